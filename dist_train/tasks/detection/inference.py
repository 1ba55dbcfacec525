"""Detecting classes of phones in audio files, outside any job."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from dist_train.common.arrays import grouped
from dist_train.common.errors import Problems, UserError, suggestion
from dist_train.corpus.loose_files import as_utterances
from dist_train.corpus.timed import Timed, detections_line, format_ctm
from dist_train.corpus.utterance import Utterance
from dist_train.decoding.decoder import Decoding
from dist_train.decoding.results import word_presence
from dist_train.tasks import ModelKind, Predict
from dist_train.tasks.detection.detector import DETECTORS_FILE, Detector, load_detectors
from dist_train.tasks.recognition.recognizer import Recognizer


def detect_files(
    model: Path,
    audio: Sequence[Path],
    separately: bool = False,
    classes: Sequence[str] = (),
    min_score: float = 0.0,
    as_json: bool = True,
) -> Iterator[str]:
    """Yield the output lines of each usable file, and then raise if any file was unusable."""
    yield from _detect(_searches(model, classes), audio, separately, min_score, as_json)


def _searches(model: Path, classes: Sequence[str] = ()) -> list["_Search"]:
    detectors = _chosen(load_detectors(model), classes)
    return list(map(_Search, grouped(detectors, lambda each: id(each.recognizer)).values()))


def _predictor(model: Path) -> Predict:
    return partial(_detect, _searches(model), separately=False, min_score=0.0, as_json=True)


def _detect(
    searches: Sequence["_Search"],
    audio: Sequence[Path],
    separately: bool,
    min_score: float,
    as_json: bool,
) -> Iterator[str]:
    problems = Problems()
    for utterances in grouped(as_utterances(audio, separately), lambda each: each.speaker).values():
        found: dict[str, list[Timed]] = defaultdict(list)
        for search in searches:
            for key, detections in search.detections(utterances, problems):
                found[key] += [each for each in detections if (each.confidence or 0) >= min_score]
        for key, detections in found.items():
            detections.sort(key=lambda each: (each.start, each.end, each.label))
            yield _json_line(key, detections) if as_json else format_ctm(key, detections)
    problems.raise_if_any()


def _chosen(detectors: list[Detector], classes: Sequence[str]) -> list[Detector]:
    names, wanted = [detector.name for detector in detectors], set()
    for asked in classes:
        alike = [name for name in names if name.casefold() == asked.casefold()]
        if not alike:
            raise UserError(f"--class: the model has no '{asked}'; {suggestion(asked, names)}")
        wanted |= {asked} if asked in alike else set(alike)
    return [detector for detector in detectors if not classes or detector.name in wanted]


class _Search:
    """One search serves all the detectors that share a recognizer, as those have no bias."""

    def __init__(self, team: list[Detector]) -> None:
        self._team, self._recognizer = team, team[0].recognizer
        self._decoder = team[0].decoder(self._recognizer.decoder)
        self._scorer = self._recognizer.model.scorer()

    def detections(
        self, utterances: Sequence[Utterance], problems: Problems
    ) -> Iterator[tuple[str, list[Timed]]]:
        for key, features in self._recognizer.features(utterances, problems):
            decoding = Decoding(self._decoder, self._scorer.stream(features))
            if (string := decoding.phones()) is None:
                yield key, []
                continue
            presence = word_presence(decoding)
            yield key, [one for each in self._team for one in each.detections(string, presence)]


def _json_line(key: str, detections: Sequence[Timed]) -> str:
    fields = ("class", "start", "end", "score")
    return detections_line(key, fields, (each.rounded() for each in detections))


REFUSAL = "has a model for each detector; use `detect`, or name a subfolder"
MODEL = ModelKind(DETECTORS_FILE, Recognizer.load, _predictor, REFUSAL)
