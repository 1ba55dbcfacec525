"""Decoding audio files, outside any job."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dist_train.common.arrays import Features
from dist_train.common.errors import Problems, UserError
from dist_train.corpus.timed import Timed, format_ctm
from dist_train.corpus.transcripts import trn_line
from dist_train.corpus.utterance import Utterance
from dist_train.experiments.audio_files import as_utterances
from dist_train.frontend.extraction import Extractor
from dist_train.models.emissions import Scorer
from dist_train.models.scores import Scores
from dist_train.tasks import detection_based
from dist_train.tasks.classifier import Classifier
from dist_train.tasks.detection_based import DetectionBased
from dist_train.tasks.pruning import Heard
from dist_train.tasks.recognizer import CLASSIFIER_FILE, Recognizer
from dist_train.tasks.timing import Clock


class Reading(NamedTuple):
    """Of one file. Each format makes only the searches that it needs."""

    words: Callable[[], list[str]]
    timed: Callable[[], list[Timed]]
    n_best: Callable[[int], list[tuple[list[str], float]]]


def decode_files(
    model: Path, audio: Sequence[Path], separately: bool, form: str, n_best: int | None
) -> Iterator[str]:
    """The lines of each usable file, as trn, ctm or json; after them, an error if any was not."""
    if (model / CLASSIFIER_FILE).is_file():
        yield from _classify_files(model, audio, separately, form, n_best)
        return
    problems, detects = Problems(), (model / detection_based.SETTINGS_FILE).is_file()
    system = DetectionBased.load(model) if detects else Recognizer.load(model)
    utterances, write = as_utterances(audio, separately), {"trn": _trn, "ctm": _ctm, "json": _json}
    if isinstance(system, Recognizer):
        readings = _decoded(system, utterances, problems)
    else:
        readings = _detected(system, utterances, problems)
    for key, reading in readings:
        yield write[form](key, reading, n_best)
    problems.raise_if_any()


def _classify_files(
    model: Path, audio: Sequence[Path], separately: bool, form: str, n_best: int | None
) -> Iterator[str]:
    if form == "ctm":
        raise UserError(f"{model}: a classifier labels whole files, without times; use trn or json")
    classifier, problems = Classifier.load(model), Problems()
    for key, distances in classifier.rank(as_utterances(audio, separately), problems):
        labels = list(distances)[: n_best or 1]
        if form == "json":
            ranked = [{"text": label, "score": round(-distances[label], 3)} for label in labels]
            content = {"id": key, "text": labels[0], "n_best": ranked}
            yield json.dumps(content, ensure_ascii=False) + "\n"
        else:
            yield _trn_lines(key, [[label] for label in labels], numbered=n_best is not None)
    problems.raise_if_any()


def _trn_lines(key: str, sentences: Sequence[Sequence[str]], numbered: bool) -> str:
    keys = (f"{key}-{rank}" if numbered else key for rank in range(1, len(sentences) + 1))
    return "".join(trn_line(*pair) + "\n" for pair in zip(keys, sentences, strict=True))


def _decoded(
    recognizer: Recognizer, utterances: Sequence[Utterance], problems: Problems
) -> Iterator[tuple[str, Reading]]:
    decoder, clock, scorer = recognizer.decoder(), recognizer.clock(), Scorer(recognizer.model)

    def timed(scores: Scores) -> list[Timed]:
        if (string := decoder.search(scores)) is None:
            return []
        return _spoken(clock, clock.words(string, decoder.presence(scores).confidences(string)))

    for key, features in recognizer.features(utterances, problems):
        scores = scorer.score(features).scores
        words, n_best = partial(decoder.transcribe, scores), partial(decoder.n_best, scores)
        yield key, Reading(words, partial(timed, scores), n_best)


def _detected(
    system: DetectionBased, utterances: Sequence[Utterance], problems: Problems
) -> Iterator[tuple[str, Reading]]:
    recognizer, judge, by_id = system.recognizer, system.judge(), {u.id: u for u in utterances}
    clock, scorer = recognizer.clock(), Scorer(recognizer.model)
    extractor = Extractor(recognizer.frontend)

    def read(key: str, features: Features) -> Reading:
        scores = scorer.score(features).scores
        judged = judge(
            Heard(
                features,
                lambda: scores,
                lambda: extractor.spectra_rows([by_id[key]], problems)[0].features,
            )
        )
        words = _spoken(clock, clock.timed(system.best(judged)))
        labels = [word.label for word in words]
        return Reading(lambda: labels, lambda: words, partial(system.k_best, judged))

    for key, features in recognizer.features(utterances, problems):
        yield key, read(key, features)


def _spoken(clock: Clock, words: list[Timed]) -> list[Timed]:
    return [word for word in words if word.label not in clock.lexicon.fillers]


def _trn(key: str, reading: Reading, n_best: int | None) -> str:
    if n_best is None:
        return _trn_lines(key, [reading.words()], numbered=False)
    # Audio too short for any sentence keeps its empty line, as it does without a list.
    return _trn_lines(key, [words for words, _ in reading.n_best(n_best)] or [[]], numbered=True)


def _ctm(key: str, reading: Reading, _: int | None) -> str:
    return format_ctm(key, reading.timed())


def _json(key: str, reading: Reading, n_best: int | None) -> str:
    words, found = reading.timed(), reading.n_best(n_best or 1)
    content = {
        "id": key,
        "text": " ".join(word.label for word in words),
        "words": [
            {"word": label, "start": start, "end": end, "confidence": confidence}
            for label, start, end, confidence in (word.rounded() for word in words)
        ],
        "n_best": [{"text": " ".join(each), "score": round(score, 3)} for each, score in found],
    }
    return json.dumps(content, ensure_ascii=False) + "\n"
