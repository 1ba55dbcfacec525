"""A trained model, for Python programs."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dist_train.common.errors import Problems, UserError, checking
from dist_train.common.imports import allowing
from dist_train.common.text import Line
from dist_train.corpus.loose_files import as_utterances, is_one_recording
from dist_train.corpus.utterance import Utterance
from dist_train.corpus.vocabulary import words_for_model
from dist_train.decoding.alignment import Aligner
from dist_train.decoding.placing import TextAlignment
from dist_train.decoding.results import DecodingResult, decoded
from dist_train.inference.cutting import Limits, write_corpus
from dist_train.inference.text_alignment import Options, TextAligner
from dist_train.models.scores import Scores
from dist_train.tasks import model_kind
from dist_train.tasks.recognition.recognizer import Recognizer

if TYPE_CHECKING:
    import torch

File: TypeAlias = str | os.PathLike[str]
Matrix: TypeAlias = "NDArray[np.floating[Any]] | torch.Tensor"


@dataclass(frozen=True)
class Word:
    """A recognized or aligned word, with its times in seconds and its confidence."""

    word: str
    start: float  # seconds
    end: float
    confidence: float | None  # from 0 to 1; word detectors give none


@dataclass(frozen=True)
class Transcript:
    """A model's hypothesis for one utterance: its text, and its words with their times."""

    text: str
    words: tuple[Word, ...]  # empty for a classifier, whose label is the text


@dataclass(frozen=True)
class Phone:
    """An aligned phone, with its times in seconds."""

    phone: str
    start: float
    end: float


@dataclass(frozen=True)
class Mismatch:
    """A stretch in which the audio and the text differ. Either may have nothing there."""

    text: str  # the words that were not found
    start: float  # of the audio that no word accounts for; without any, `end` is the same
    end: float


@dataclass(frozen=True)
class Alignment:
    """The words of a text that were found in a recording, their phones, and what did not match."""

    words: tuple[Word, ...]
    phones: tuple[Phone, ...]
    unmatched: tuple[Mismatch, ...]


def load_model(path: File, *, allow_import: str | None = None) -> "Model":
    """Load a trained model from its directory, such as `runs/an4_quick/mmi/model`.

    A network of a user's own class is loaded only if `allow_import` is that "package.file:Class".
    """
    with allowing([allow_import]):
        return Model(path)


class Model:
    """A trained recognizer, or word detectors or a classifier, which can only decode files."""

    def __init__(self, path: File) -> None:
        self._path, self._system = Path(path), model_kind(Path(path)).load(Path(path))

    def decode(self, audio: File) -> Transcript:
        """Decode one file, normalised alone. Several of a speaker do better in `decode_files`."""
        found = self.decode_files([audio])
        if len(found) != 1:
            raise UserError(f"{audio}: holds {len(found)} utterances; use decode_files")
        return next(iter(found.values()))

    def decode_files(
        self, audio: Iterable[File], *, separately: bool = False
    ) -> dict[str, Transcript]:
        """Decode audio files, and return their transcripts by the files' stems.

        The files of a folder are normalised and adapted to as one speaker, unless `separately`.
        """
        utterances, problems = _utterances(audio, separately), Problems()
        results = self._system.transcribe(utterances, problems)
        found = {key: _transcript(result) for key, result in results}
        problems.raise_if_any()
        return {each.id: found[each.id] for each in utterances}

    def align_file(self, audio: File, text: str, *, exact: bool = False) -> Alignment:
        """Place the words of `text` in one file of any length, as `align_files` does."""
        return next(iter(self.align_files({audio: text}, exact=exact).values()))

    def align_files(
        self, texts: Mapping[File, str], *, separately: bool = False, exact: bool = False
    ) -> dict[str, Alignment]:
        """Align audio files with their texts, and return the results by the files' stems.

        Unless `exact`, a text may lack some of the speech, or have words that were not spoken.
        A word that the lexicon lacks is aligned as any speech, with a confidence of zero.
        """
        with checking() as problems:
            aligned = self._aligned(texts, Options(separately, exact, "filler"), problems)
            return {utterance.id: _alignment(found) for utterance, found in aligned}

    def cut(
        self,
        texts: Mapping[File, str],
        out: File,
        *,
        max_seconds: float = Limits().max_seconds,
        min_confidence: float = Limits().min_confidence,
        separately: bool = False,
    ) -> int:
        """Cut audio files with their whole texts into a corpus; return its number of utterances."""
        with checking() as problems:
            aligned = self._aligned(texts, Options(separately, unknown="filler"), problems)
            limits = Limits(max_seconds, min_confidence)
            return write_corpus(aligned, self._recognizer, Path(out), limits).utterances

    @property
    def num_states(self) -> int:
        """The number of HMM states, which is how many scores a network gives in each frame."""
        return self._recognizer.model.num_states

    def features(
        self, audio: Iterable[File], *, separately: bool = False
    ) -> dict[str, NDArray[np.float32]]:
        """Return the model's input for each audio file, [frames, dimensions], by the file's stem.

        The files of a folder count as one speaker, unless `separately`.
        """
        utterances, problems = _utterances(audio, separately), Problems()
        found = dict(self._recognizer.without_length_limit().features(utterances, problems))
        problems.raise_if_any()
        return {each.id: found[each.id].astype(np.float32) for each in utterances}

    def align(self, features: Matrix, text: str) -> NDArray[np.int64]:
        """Force-align `features`, [frames, dimensions], to `text`; return each frame's state."""
        frames, words = self._as_features(features), self._spelled(text)
        if (string := self._aligner.align(frames, words)) is None:
            raise UserError(f"{frames.shape[-2]} frames are too few for the text {text!r}")
        return string.states

    def scores(self, features: Matrix) -> NDArray[np.float64]:
        """Return the model's own log scores, [frames, states], for some of its `features`."""
        model = self._recognizer.model
        frames = model.scorer().score(self._as_features(features)).scores.frames
        return frames - model.transition_scores()[0]

    def decode_scores(self, scores: Matrix, *, lm_weight: float | None = None) -> Transcript:
        """Decode a network's log scores, [frames, states], in place of the model's own.

        They are divided by `lm_weight`, which by default is the one that the model chose on dev.
        """
        decoder = self._recognizer.decoder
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
    def _aligner(self) -> Aligner:
        return Aligner(self._recognizer.grammar, self._recognizer.model)

    @cached_property
    def _text_aligner(self) -> TextAligner:
        return TextAligner(self._recognizer)

    def _aligned(
        self, texts: Mapping[File, str], options: Options, problems: Problems
    ) -> Iterator[tuple[Utterance, TextAlignment]]:
        if lists := [each for each in texts if not is_one_recording(Path(each))]:
            raise UserError(f"{lists[0]}: is not an audio file, so it cannot have one text")
        utterances = _utterances(texts, options.separately)
        pairs = zip(utterances, texts.values(), strict=True)
        lines = {each.id: Line(f"the text of '{each.id}'", text) for each, text in pairs}
        return self._text_aligner.align(utterances, lines, options, problems)

    def _as_features(self, features: Matrix) -> NDArray[np.float32]:
        frames = _as_array(features, "features")
        if frames.shape[-1] != (width := self._recognizer.model.dimensions) or frames.ndim < 2:
            raise UserError(f"features: should be [frames, {width}] (got {frames.shape})")
        return frames.astype(np.float32)

    def _with_stays(self, scores: Matrix) -> Scores:
        frames = _as_array(scores, "scores")
        if frames.ndim != 2 or frames.shape[1] != self.num_states:
            raise UserError(f"scores: should be [frames, {self.num_states}] (got {frames.shape})")
        log_stay, visits = self._recognizer.model.transition_scores()
        return Scores(frames + log_stay, visits)

    def _spelled(self, text: str) -> Sequence[str]:
        return words_for_model(text, repr(text), self._recognizer.grammar.lexicon)


def _as_array(values: Any, name: str) -> NDArray[np.float64]:
    plain = values.detach().cpu().double().numpy() if hasattr(values, "detach") else values
    array = np.array(plain, np.float64, order="C", ndmin=1)
    if not (array.size and np.isfinite(array).all()):
        raise UserError(f"{name}: should have at least one frame, and finite numbers only")
    return array


def _utterances(audio: Iterable[File], separately: bool) -> list[Utterance]:
    files = [audio] if isinstance(audio, str | os.PathLike) else audio
    return as_utterances([Path(each) for each in files], separately)


def _transcript(result: DecodingResult) -> Transcript:
    words = [Word(*each.rounded()) for each in result.timed()] if result.timed else []
    return Transcript(" ".join(result.words()), tuple(words))


def _alignment(found: TextAlignment) -> Alignment:
    return Alignment(
        tuple(Word(*each.rounded()) for each in found.words),
        tuple(Phone(*each.rounded()[:3]) for each in found.phones),
        tuple(Mismatch(*each.timed.rounded()[:3]) for each in found.unmatched),
    )
