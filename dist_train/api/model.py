"""A trained model, for Python programs."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dist_train.common.errors import Problems, UserError
from dist_train.corpus.utterance import Utterance
from dist_train.corpus.vocabulary import words_for_model
from dist_train.decoding.decoder import Decoder
from dist_train.inference.audio_files import as_utterances
from dist_train.inference.readings import Reader, Reading, decoded, load_system, make_reader
from dist_train.models.emissions import transition_scores
from dist_train.models.scores import Scores
from dist_train.tasks.alignment import Aligner
from dist_train.tasks.recognizer import Recognizer

if TYPE_CHECKING:
    import torch

File: TypeAlias = str | os.PathLike[str]
Matrix: TypeAlias = "NDArray[np.floating[Any]] | torch.Tensor"


@dataclass(frozen=True)
class Word:
    """A recognized word and its place in the audio."""

    word: str
    start: float  # seconds
    end: float
    confidence: float | None  # a lattice posterior; word detectors give none


@dataclass(frozen=True)
class Transcript:
    """What a model heard in one utterance."""

    text: str
    words: tuple[Word, ...]  # empty for a classifier, whose label is the text


def load_model(path: File) -> "Model":
    """From a model directory, such as `runs/an4_quick/mmi/model`."""
    return Model(path)


class Model:
    """A recognizer, word detectors or a classifier. Only a recognizer has more than decoding."""

    def __init__(self, path: File) -> None:
        self._path, self._system = Path(path), load_system(Path(path))

    def decode(self, audio: File) -> Transcript:
        """One file, normalised alone. Several of one speaker do better in `decode_files`."""
        found = self.decode_files([audio])
        if len(found) != 1:
            raise UserError(f"{audio}: holds {len(found)} utterances; use decode_files")
        return next(iter(found.values()))

    def decode_files(
        self, audio: Iterable[File], *, separately: bool = False
    ) -> dict[str, Transcript]:
        """By the files' stems. The files of a folder count as one speaker, unless `separately`."""
        utterances, problems = _utterances(audio, separately), Problems()
        found = {key: _transcript(reading) for key, reading in self._reader(utterances, problems)}
        problems.raise_if_any()
        return {each.id: found[each.id] for each in utterances}

    @property
    def num_states(self) -> int:
        """The scores that a network must give in each frame."""
        return self._recognizer.model.num_states

    def features(
        self, audio: Iterable[File], *, separately: bool = False
    ) -> dict[str, NDArray[np.float32]]:
        """The model's input, [frames, dimensions], with keys and speakers as in `decode_files`."""
        utterances, problems = _utterances(audio, separately), Problems()
        unlimited = self._recognizer.frontend.without_length_limit()
        found = dict(replace(self._recognizer, frontend=unlimited).features(utterances, problems))
        problems.raise_if_any()
        return {each.id: found[each.id].astype(np.float32) for each in utterances}

    def align(self, features: Matrix, text: str) -> NDArray[np.int64]:
        """The state in each frame of `features`, on the best path that spells `text`."""
        frames, words = as_array(features, "features"), self._spelled(text)
        if frames.shape[-1] != (width := self._recognizer.model.means.shape[1]) or frames.ndim < 2:
            raise UserError(f"features: should be [frames, {width}] (got {frames.shape})")
        if (string := self._aligner.align(frames.astype(np.float32), words)) is None:
            raise UserError(f"{frames.shape[-2]} frames are too few for the text {text!r}")
        return string.states

    def decode_scores(self, scores: Matrix, *, lm_weight: float | None = None) -> Transcript:
        """From a network's log scores, [frames, states], in place of the model's Gaussians.

        They are divided by `lm_weight`, which by default is the one that the model chose on dev.
        """
        decoder = self._decoder
        if lm_weight is not None:
            if not 0 < lm_weight < np.inf:
                raise UserError(f"lm_weight: should be a number above 0 (got {lm_weight})")
            decoder = replace(decoder, weights=decoder.weights._replace(lm_weight=lm_weight))
        return _transcript(decoded(decoder, self._recognizer.clock(), self._with_stays(scores)))

    @property
    def _recognizer(self) -> Recognizer:
        if not isinstance(self._system, Recognizer):
            raise UserError(f"{self._path}: a classifier and word detectors can only decode files")
        return self._system

    @cached_property
    def _reader(self) -> Reader:
        return make_reader(self._system)

    @cached_property
    def _decoder(self) -> Decoder:
        return self._recognizer.decoder()

    @cached_property
    def _aligner(self) -> Aligner:
        return Aligner(self._recognizer.grammar, self._recognizer.model)

    def _with_stays(self, scores: Matrix) -> Scores:
        frames = as_array(scores, "scores")
        if frames.ndim != 2 or frames.shape[1] != self.num_states:
            raise UserError(f"scores: should be [frames, {self.num_states}] (got {frames.shape})")
        log_stay, visits = transition_scores(self._recognizer.model)
        return Scores(frames + log_stay, visits)

    def _spelled(self, text: str) -> Sequence[str]:
        return words_for_model(text, repr(text), self._recognizer.grammar.lexicon)


def as_array(values: Any, name: str) -> NDArray[np.float64]:
    plain = values.detach().cpu().double().numpy() if hasattr(values, "detach") else values
    array = np.array(plain, np.float64, order="C", ndmin=1)
    if not (array.size and np.isfinite(array).all()):
        raise UserError(f"{name}: should have at least one frame, and finite numbers only")
    return array


def _utterances(audio: Iterable[File], separately: bool) -> list[Utterance]:
    files: Iterator[File] = iter([audio] if isinstance(audio, str | os.PathLike) else audio)
    return as_utterances(list(map(Path, files)), separately)


def _transcript(reading: Reading) -> Transcript:
    words = [Word(*each.rounded()) for each in reading.timed()] if reading.timed else []
    return Transcript(" ".join(reading.words()), tuple(words))
