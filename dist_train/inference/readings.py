"""What a model makes of utterances, whether it is a recognizer, word detectors or a classifier."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

from dist_train.common.arrays import Features
from dist_train.common.errors import Problems
from dist_train.corpus.timed import Timed
from dist_train.corpus.utterance import Utterance
from dist_train.decoding.decoder import Decoder, Decoding
from dist_train.frontend.extraction import Extractor
from dist_train.graphs.word_lattice import WordLattice
from dist_train.models.emissions import Scorer
from dist_train.models.scores import ScoreStream
from dist_train.tasks import detection_based
from dist_train.tasks.classifier import Classifier
from dist_train.tasks.detection_based import DetectionBased
from dist_train.tasks.pruning import Heard
from dist_train.tasks.recognizer import CLASSIFIER_FILE, Recognizer
from dist_train.tasks.timing import Clock, word_presence


class Reading(NamedTuple):
    """Of one utterance. A search is made only when it is asked for."""

    words: Callable[[], list[str]]
    n_best: Callable[[int], list[tuple[list[str], float]]]
    timed: Callable[[], list[Timed]] | None = None
    lattice: Callable[[float], WordLattice | None] | None = None  # within a beam


System: TypeAlias = Recognizer | DetectionBased | Classifier
Reader: TypeAlias = Callable[[Sequence[Utterance], Problems], Iterator[tuple[str, Reading]]]


def load_system(model: Path) -> System:
    if (model / CLASSIFIER_FILE).is_file():
        return Classifier.load(model)
    if (model / detection_based.SETTINGS_FILE).is_file():
        return DetectionBased.load(model)
    return Recognizer.load(model)


def make_reader(system: System) -> Reader:
    """It gives each usable utterance's id and reading. The others go to the problems."""
    if isinstance(system, Classifier):
        return partial(_classified, system)
    if isinstance(system, DetectionBased):
        return partial(_detected, system)
    system = replace(system, frontend=system.frontend.without_length_limit())
    return partial(_decoded, system, system.decoder())


def decoded(decoder: Decoder, clock: Clock, scores: ScoreStream) -> Reading:
    decoding = Decoding(decoder, scores)

    def timed() -> list[Timed]:
        if (string := decoding.phones()) is None:
            return []
        return _spoken(clock, clock.words(string, word_presence(decoding).confidences(string)))

    return Reading(decoding.words, decoding.n_best, timed, decoding.word_lattice)


def _decoded(
    recognizer: Recognizer, decoder: Decoder, utterances: Sequence[Utterance], problems: Problems
) -> Iterator[tuple[str, Reading]]:
    scorer = Scorer(recognizer.model)
    for key, features in recognizer.features(utterances, problems):
        yield key, decoded(decoder, recognizer.clock(), scorer.stream(features))


def _classified(
    classifier: Classifier, utterances: Sequence[Utterance], problems: Problems
) -> Iterator[tuple[str, Reading]]:
    def read(distances: dict[str, float]) -> Reading:
        ranked = [([label], -distance) for label, distance in distances.items()]
        return Reading(lambda: ranked[0][0], lambda count: ranked[:count])

    return ((key, read(distances)) for key, distances in classifier.rank(utterances, problems))


def _detected(
    system: DetectionBased, utterances: Sequence[Utterance], problems: Problems
) -> Iterator[tuple[str, Reading]]:
    recognizer, judge, by_id = system.recognizer, system.judge(), {u.id: u for u in utterances}
    clock, scorer = recognizer.clock(), Scorer(recognizer.model)
    extractor = Extractor(recognizer.frontend)

    def read(key: str, features: Features) -> Reading:
        def spectra() -> Features:
            return extractor.spectra_rows([by_id[key]], problems)[0].features

        scores = scorer.score(features).scores
        judged = judge(Heard(features, lambda: scores, spectra))
        words = _spoken(clock, clock.timed(system.best(judged)))
        labels = [word.label for word in words]
        return Reading(lambda: labels, partial(system.k_best, judged), lambda: words)

    for key, features in recognizer.features(utterances, problems):
        yield key, read(key, features)


def _spoken(clock: Clock, words: list[Timed]) -> list[Timed]:
    return [word for word in words if word.label not in clock.lexicon.fillers]
