"""Spotting keywords in audio files of any length, outside any job."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import grouped
from dist_train.common.errors import Problems, UserError
from dist_train.corpus.audio import UnusableAudioError, duration
from dist_train.corpus.lexicon import read_weighted_pronunciations, variant_probabilities
from dist_train.corpus.loose_files import as_utterances
from dist_train.corpus.timed import Timed, detections_line, format_ctm
from dist_train.corpus.utterance import Utterance
from dist_train.tasks import ModelKind, Predict
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.tasks.spotting.calibration import Calibration, worth_accepting
from dist_train.tasks.spotting.search import detect
from dist_train.tasks.spotting.spotter import SPOTTER_FILE, Spotter, sound_alike, spelled_keywords

# In seconds. A window is normalised alone, like one speaker, and reaches past its own part.
WINDOW, MARGIN = 30.0, 2.0
SEAM = 0.25  # two windows may place one keyword a little differently
UNCALIBRATED_SLOPE = 0.1  # of the confidence of a spotter of version 1


class Spot(NamedTuple):
    timed: Timed
    score: float


class Searched(NamedTuple):
    """All that the search proposes in one file."""

    key: str
    spots: list[Spot]
    seconds: float


def spot_files(
    model: Path,
    audio: Sequence[Path],
    separately: bool = False,
    keywords: Sequence[str] = (),
    lexicon: Path | None = None,
    threshold: float | None = None,
    as_json: bool = True,
    for_twv: bool = False,
) -> Iterator[str]:
    """Yield the output lines of each usable file, and then raise if any file was unusable."""
    spotter = Spotter.load(model)
    if for_twv and spotter.calibration is None:
        raise UserError(f"--twv: {model} has no calibration; train its stage again to get one")
    spotter = _with_pronunciations(spotter, lexicon) if lexicon else spotter
    threshold = -math.inf if for_twv else threshold
    spotter = spotter if threshold is None else replace(spotter, threshold=threshold)
    search = _Search(spotter, spelled_keywords(keywords, spotter.lexicon, "--keyword"))
    yield from _spot(search, audio, separately, as_json, spotter.twv_beta if for_twv else None)


def _predictor(model: Path) -> Predict:
    search = _Search(Spotter.load(model), ())
    return partial(_spot, search, separately=False, as_json=True, twv_beta=None)


def _spot(
    search: "_Search",
    audio: Sequence[Path],
    separately: bool,
    as_json: bool,
    twv_beta: float | None,
) -> Iterator[str]:
    problems = Problems()
    speakers = grouped(as_utterances(audio, separately), lambda each: each.speaker).values()
    files = chain.from_iterable(search.of_speaker(each, problems) for each in speakers)
    for key, spots, _ in files if twv_beta is None else _decided(list(files), twv_beta):
        yield _json_line(key, spots) if as_json else format_ctm(key, [s.timed for s in spots])
    problems.raise_if_any()


def _decided(files: Sequence[Searched], beta: float) -> list[Searched]:
    """Keep the spots that are worth accepting, given how often all the files hold each keyword."""
    every = [spot.timed for each in files for spot in each.spots]
    _, keyword = np.unique([timed.label for timed in every], return_inverse=True)
    probabilities = np.array([timed.confidence for timed in every], np.float64)
    verdicts = iter(worth_accepting(keyword, probabilities, sum(f.seconds for f in files), beta))
    return [each._replace(spots=[s for s in each.spots if next(verdicts)]) for each in files]


def _with_pronunciations(spotter: Spotter, path: Path) -> Spotter:
    problems, lexicon = Problems(), spotter.lexicon
    added, weights = read_weighted_pronunciations(path, problems)
    for word, variants in added.items():
        if unknown := sorted({phone for each in variants for phone in each} - set(lexicon.phones)):
            problems.add(path, f"'{word}' has phones that the model lacks: {' '.join(unknown)}")
    problems.raise_if_any()
    probabilities = {word: own for word, own in lexicon.probabilities.items() if word not in added}
    probabilities |= variant_probabilities(added, weights)
    pronunciations = lexicon.pronunciations | added
    wider = replace(lexicon, pronunciations=pronunciations, probabilities=probabilities)
    grammar = replace(spotter.recognizer.grammar, lexicon=wider)
    return replace(spotter, recognizer=replace(spotter.recognizer, grammar=grammar))


class _Search:
    def __init__(self, spotter: Spotter, asked: Sequence[str]) -> None:
        # The trained keywords stay as competitors: the threshold was chosen with them.
        competitors = [
            word
            for word in spotter.keywords
            if not any(sound_alike(word, each, spotter.lexicon) for each in asked)
        ]
        self._search = replace(spotter, keywords=(*competitors, *asked)).search()
        self._shown = set(asked or spotter.keywords)
        self._recognizer = spotter.recognizer.without_length_limit()
        self._scorer, self._threshold = spotter.recognizer.model.scorer(), spotter.threshold
        uncalibrated = Calibration(UNCALIBRATED_SLOPE, -UNCALIBRATED_SLOPE * spotter.threshold)
        self._calibration = spotter.calibration or uncalibrated

    def of_speaker(self, utterances: Sequence[Utterance], problems: Problems) -> Iterator[Searched]:
        """Yield the spots of each file. Short files are normalised together, and come first."""
        seconds = {}
        for each in utterances:
            try:
                end = 0.0 if each.recording.slot else each.end or duration(each.recording)
                seconds[each] = end - each.start
            except UnusableAudioError as error:
                problems.add(each.recording, str(error))
            except UserError as error:
                problems.include(error)
        short = [each for each in seconds if seconds[each] <= WINDOW + MARGIN]
        yield from self._spots(short, problems)
        for each in seconds:
            if seconds[each] > WINDOW + MARGIN:
                spots = self._in_windows(each, seconds[each], problems)
                yield Searched(each.id, spots, seconds[each])

    def _in_windows(self, whole: Utterance, seconds: float, problems: Problems) -> list[Spot]:
        count = math.ceil(seconds / WINDOW)
        kept: list[Spot] = []
        known_until: dict[str, float] = {}  # by keyword, as those of a lattice may overlap
        for index in range(count):
            first, last = seconds * index / count, seconds * (index + 1) / count
            start, end = max(first - MARGIN, 0), min(last + MARGIN, seconds)
            window = replace(whole, start=whole.start + start, end=whole.start + end)
            own = [
                spot
                for searched in self._spots([window], problems, start)
                for spot in searched.spots
                if first - SEAM <= _middle(spot) < last + SEAM
            ]
            own = [spot for spot in own if _middle(spot) >= known_until.get(spot.timed.label, 0)]
            known_until |= {spot.timed.label: spot.timed.end for spot in own}
            kept += own
        return kept

    def _spots(
        self, utterances: Sequence[Utterance], problems: Problems, delay: float = 0.0
    ) -> Iterator[Searched]:
        lexicon, shift = self._recognizer.clock()
        for key, features in self._recognizer.features(utterances, problems):
            spans, scores = detect(self._search, self._scorer, features)
            confidences, spots = self._calibration.probabilities(scores).tolist(), []
            rows = zip(spans.rows(), scores.tolist(), confidences, strict=True)
            for (word, start, end), score, confidence in rows:
                if score > self._threshold and lexicon.words[word] in self._shown:
                    onset, offset = delay + start * shift, delay + end * shift
                    spots.append(Spot(Timed(lexicon.words[word], onset, offset, confidence), score))
            yield Searched(key, spots, features.shape[-2] * shift)


def _middle(spot: Spot) -> float:
    return (spot.timed.start + spot.timed.end) / 2


def _json_line(key: str, spots: Sequence[Spot]) -> str:
    fields = ("keyword", "start", "end", "confidence", "score")
    rows = ((*timed.rounded(), round(score, 3)) for timed, score in spots)
    return detections_line(key, fields, rows)


MODEL = ModelKind(SPOTTER_FILE, Recognizer.load, _predictor)
