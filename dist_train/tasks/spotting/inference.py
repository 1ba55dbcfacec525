"""Spotting keywords in audio files of any length, outside any job."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dist_train.common.arrays import grouped
from dist_train.common.errors import Problems, UserError
from dist_train.corpus.audio import UnusableAudioError, duration
from dist_train.corpus.lexicon import read_weighted_pronunciations, variant_probabilities
from dist_train.corpus.loose_files import as_utterances
from dist_train.corpus.timed import Timed, detections_line, format_ctm
from dist_train.corpus.utterance import Utterance
from dist_train.tasks import ModelKind
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.tasks.spotting.spotter import SPOTTER_FILE, Spotter, sound_alike, spelled_keywords

# In seconds. A window is normalised alone, like one speaker, and reaches past its own part.
WINDOW, MARGIN = 30.0, 2.0
SEAM = 0.25  # two windows may place one keyword a little differently
CONFIDENCE_SLOPE = 0.1


class Spot(NamedTuple):
    timed: Timed
    score: float


def spot_files(
    model: Path,
    audio: Sequence[Path],
    separately: bool = False,
    keywords: Sequence[str] = (),
    lexicon: Path | None = None,
    threshold: float | None = None,
    as_json: bool = True,
) -> Iterator[str]:
    """Yield the output lines of each usable file, and then raise if any file was unusable."""
    spotter, problems = Spotter.load(model), Problems()
    spotter = _with_pronunciations(spotter, lexicon) if lexicon else spotter
    spotter = spotter if threshold is None else replace(spotter, threshold=threshold)
    search = _Search(spotter, spelled_keywords(keywords, spotter.lexicon, "--keyword"), problems)
    for utterances in grouped(as_utterances(audio, separately), lambda each: each.speaker).values():
        for key, spots in search.of_speaker(utterances):
            yield _json_line(key, spots) if as_json else format_ctm(key, [s.timed for s in spots])
    problems.raise_if_any()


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
    def __init__(self, spotter: Spotter, asked: Sequence[str], problems: Problems) -> None:
        # The trained keywords stay as competitors: the threshold was chosen with them.
        competitors = [
            word
            for word in spotter.keywords
            if not any(sound_alike(word, each, spotter.lexicon) for each in asked)
        ]
        self._network = replace(spotter, keywords=(*competitors, *asked)).network()
        self._shown, self._problems = set(asked or spotter.keywords), problems
        self._recognizer = spotter.recognizer.without_length_limit()
        self._scorer, self._threshold = spotter.recognizer.model.scorer(), spotter.threshold

    def of_speaker(self, utterances: Sequence[Utterance]) -> Iterator[tuple[str, list[Spot]]]:
        """Yield the spots of each file. Short files are normalised together, and come first."""
        seconds = {}
        for each in utterances:
            try:
                seconds[each] = 0.0 if each.recording.slot else duration(each.recording)
            except UnusableAudioError as error:
                self._problems.add(each.recording, str(error))
            except UserError as error:
                self._problems.include(error)
        yield from self._spots([each for each in seconds if seconds[each] <= WINDOW + MARGIN])
        for each in seconds:
            if seconds[each] > WINDOW + MARGIN:
                yield each.id, self._in_windows(each, seconds[each])

    def _in_windows(self, whole: Utterance, seconds: float) -> list[Spot]:
        count = math.ceil(seconds / WINDOW)
        kept: list[Spot] = []
        for index in range(count):
            first, last = seconds * index / count, seconds * (index + 1) / count
            window = replace(whole, start=max(first - MARGIN, 0), end=min(last + MARGIN, seconds))
            own = [
                spot
                for _, spots in self._spots([window])
                for spot in spots
                if first - SEAM <= _middle(spot) < last + SEAM
            ]
            known_until = kept[-1].timed.end if kept else 0.0
            kept += [spot for spot in own if _middle(spot) >= known_until]
        return kept

    def _spots(self, utterances: Sequence[Utterance]) -> Iterator[tuple[str, list[Spot]]]:
        (lexicon, shift), starts = self._recognizer.clock(), {u.id: u.start for u in utterances}
        for key, features in self._recognizer.features(utterances, self._problems):
            scores = self._scorer.score(features, self._network.states).scores
            spans, _, ratios = self._network.find(scores)
            spots = []
            for (word, start, end), log_ratio in zip(spans.rows(), ratios.tolist(), strict=True):
                if log_ratio > self._threshold and lexicon.words[word] in self._shown:
                    sure = 1 / (1 + math.exp(-CONFIDENCE_SLOPE * (log_ratio - self._threshold)))
                    onset, offset = starts[key] + start * shift, starts[key] + end * shift
                    spots.append(Spot(Timed(lexicon.words[word], onset, offset, sure), log_ratio))
            yield key, spots


def _middle(spot: Spot) -> float:
    return (spot.timed.start + spot.timed.end) / 2


def _json_line(key: str, spots: Sequence[Spot]) -> str:
    fields = ("keyword", "start", "end", "confidence", "score")
    rows = ((*timed.rounded(), round(score, 3)) for timed, score in spots)
    return detections_line(key, fields, rows)


MODEL = ModelKind(SPOTTER_FILE, Recognizer.load, spot_files)
