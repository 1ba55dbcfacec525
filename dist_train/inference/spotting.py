"""Spotting keywords in audio files of any length, outside any job."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dist_train.common.errors import Problems, UserError
from dist_train.corpus.audio import UnusableAudioError, duration
from dist_train.corpus.lexicon import read_weighted_pronunciations, variant_probabilities
from dist_train.corpus.timed import Timed, format_ctm
from dist_train.corpus.utterance import Utterance
from dist_train.inference.audio_files import as_utterances
from dist_train.models.emissions import Scorer
from dist_train.tasks.spotting import Spotter, sound_alike, spelled_keywords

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
    separately: bool,
    keywords: Sequence[str],
    lexicon: Path | None,
    threshold: float | None,
    as_json: bool,
) -> Iterator[str]:
    """The lines of each usable file; after them, an error if any was not."""
    spotter, problems = Spotter.load(model), Problems()
    spotter = _with_pronunciations(spotter, lexicon) if lexicon else spotter
    spotter = spotter if threshold is None else replace(spotter, threshold=threshold)
    search = _Search(spotter, spelled_keywords(keywords, spotter.lexicon, "--keyword"), problems)
    speakers, write = defaultdict(list), _json_line if as_json else _ctm_lines
    for utterance in as_utterances(audio, separately):
        speakers[utterance.speaker].append(utterance)
    for utterances in speakers.values():
        for key, spots in search.of_speaker(utterances):
            yield write(key, spots)
    problems.raise_if_any()


def _with_pronunciations(spotter: Spotter, path: Path) -> Spotter:
    problems, lexicon = Problems(), spotter.lexicon
    added, weights = read_weighted_pronunciations(path, problems)
    for word, ways in added.items():
        if unknown := sorted({phone for way in ways for phone in way} - set(lexicon.phones)):
            problems.add(path, f"'{word}' has phones that the model lacks: {' '.join(unknown)}")
    problems.raise_if_any()
    probabilities = {word: own for word, own in lexicon.probabilities.items() if word not in added}
    probabilities |= variant_probabilities(added, weights)
    wider = replace(
        lexicon, pronunciations=lexicon.pronunciations | added, probabilities=probabilities
    )
    grammar = replace(spotter.recognizer.grammar, lexicon=wider)
    return replace(spotter, recognizer=replace(spotter.recognizer, grammar=grammar))


class _Search:
    def __init__(self, spotter: Spotter, asked: Sequence[str], problems: Problems) -> None:
        """The trained keywords stay as rivals: the threshold was chosen with them."""
        rivals = [
            word
            for word in spotter.keywords
            if not any(sound_alike(word, each, spotter.lexicon) for each in asked)
        ]
        self._network = replace(spotter, keywords=(*rivals, *asked)).network()
        self._shown, self._problems = set(asked or spotter.keywords), problems
        unlimited = spotter.recognizer.frontend.without_length_limit()
        self._recognizer = replace(spotter.recognizer, frontend=unlimited)
        self._scorer, self._threshold = Scorer(spotter.recognizer.model), spotter.threshold

    def of_speaker(self, utterances: Sequence[Utterance]) -> Iterator[tuple[str, list[Spot]]]:
        """Short files are normalised together, and come first."""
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
            spans, _, leads = self._network.find(
                self._scorer.score(features, self._network.states).scores
            )
            spots = []
            for (word, start, end), lead in zip(spans.rows(), leads.tolist(), strict=True):
                if lead > self._threshold and lexicon.words[word] in self._shown:
                    sure = 1 / (1 + math.exp(-CONFIDENCE_SLOPE * (lead - self._threshold)))
                    times = starts[key] + start * shift, starts[key] + end * shift
                    spots.append(Spot(Timed(lexicon.words[word], *times, sure), lead))
            yield key, spots


def _middle(spot: Spot) -> float:
    return (spot.timed.start + spot.timed.end) / 2


def _ctm_lines(key: str, spots: Sequence[Spot]) -> str:
    return format_ctm(key, [spot.timed for spot in spots])


def _json_line(key: str, spots: Sequence[Spot]) -> str:
    fields = ("keyword", "start", "end", "confidence", "score")
    rows = ((*timed.rounded(), round(score, 3)) for timed, score in spots)
    listed = [dict(zip(fields, row, strict=True)) for row in rows]
    return json.dumps({"id": key, "detections": listed}, ensure_ascii=False) + "\n"
