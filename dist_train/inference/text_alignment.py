"""Placing the words of whole transcripts in recordings of any length."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Ints, grouped
from dist_train.common.errors import Problems, UserError
from dist_train.common.spool import Spool, spooled
from dist_train.corpus.utterance import Utterance
from dist_train.decoding.adaptation import Adaptation
from dist_train.decoding.anchors import Anchoring, Piece
from dist_train.decoding.placing import (
    SMALLEST_ISLAND,
    Placed,
    TextAlignment,
    placed,
    timed_alignment,
)
from dist_train.decoding.tolerant import TolerantAligner
from dist_train.frontend.sections import SECTION_SECONDS
from dist_train.models.acoustic import AcousticModel
from dist_train.models.gmm.fmllr import Fmllr
from dist_train.models.transforms import Transform
from dist_train.tasks.recognition.recognizer import Recognizer

ADAPTING_STRIDE = 2  # half of a section's pieces are enough for its transform
FASTEST = 10  # words a second


class _Part(NamedTuple):
    """A piece of an utterance, with its features as far as the model's steps have taken them."""

    utterance: Utterance
    piece: Piece
    features: Features

    @property
    def words(self) -> list[str]:
        return [self.utterance.words[at] for at in self.piece.places]


class TextAligner:
    """A recognizer that is ready to align. Its utterances' words are spelled as its lexicon's."""

    def __init__(self, recognizer: Recognizer) -> None:
        self.recognizer = recognizer.without_length_limit()
        self._last = TolerantAligner(recognizer.grammar, recognizer.model)
        self._steps = [
            (TolerantAligner(recognizer.grammar, step.model), Fmllr(step.model, step.settings))
            if isinstance(step, Adaptation)
            else step
            for step in recognizer.steps
        ]

    def align(
        self,
        utterances: Sequence[Utterance],
        transcribed: Sequence[Utterance],
        problems: Problems,
        exact: bool = False,
    ) -> Iterator[tuple[Utterance, TextAlignment]]:
        """Align the `transcribed`. The other utterances count toward speakers' normalisation."""
        usable = {each.id: each for each in transcribed}
        for own in grouped(utterances, lambda each: each.speaker).values():
            short, long = self.recognizer.by_length(own)
            parts = []
            for key, features in self.recognizer.unadapted(short, problems).items():
                if key in usable:
                    with spooled([features]) as spool:
                        pieces = self._pieces(usable[key], spool, exact)
                        parts += [_Part(usable[key], p, spool.read(p.frames)) for p in pieces]
            found = zip(parts, self._of_speaker(parts, exact), strict=True)
            for key, pairs in grouped(found, lambda pair: pair[0].utterance.id).items():
                with problems.catching():
                    yield usable[key], self._timed(usable[key], [each for _, each in pairs])
            for utterance in (usable[each.id] for each in long if each.id in usable):
                with problems.catching():
                    yield utterance, self._timed(utterance, list(self._of_long(utterance, exact)))

    def _of_long(self, utterance: Utterance, exact: bool) -> Iterator[Placed | None]:
        """Align a long recording. Each few minutes of it are adapted to as one speaker."""
        with spooled(self.recognizer.sections(utterance)) as spool:
            sections = max(round(spool.frames * self.recognizer.clock().shift / SECTION_SECONDS), 1)
            pieces = self._pieces(utterance, spool, exact)
            for own in grouped(pieces, lambda p: p.frames[0] * sections // spool.frames).values():
                parts = [_Part(utterance, each, spool.read(each.frames)) for each in own]
                yield from self._of_speaker(parts, exact, ADAPTING_STRIDE)

    def _pieces(self, utterance: Utterance, spool: Spool, exact: bool) -> list[Piece]:
        transforms, model = self._before_adaptation

        def read(frames: Ints) -> Features:
            features = spool.read(frames)
            for transform in transforms:
                features = transform.apply(features)
            return features

        anchoring = Anchoring(self.recognizer.grammar, model, read, utterance.words)
        pieces = anchoring.pieces(Piece(np.arange(spool.frames), np.arange(len(utterance.words))))
        return [each if each.is_small or exact else each.edges() for each in pieces]

    @cached_property
    def _before_adaptation(self) -> tuple[list[Transform], AcousticModel]:
        """The first model that the features meet, and the transforms that lead to it."""
        transforms: list[Transform] = []
        for step in self.recognizer.steps:
            if isinstance(step, Adaptation):
                return transforms, step.model
            transforms.append(step)
        return transforms, self.recognizer.model

    def _of_speaker(self, parts: list[_Part], exact: bool, stride: int = 1) -> list[Placed | None]:
        for step in self._steps if parts else ():
            some = parts[::stride]
            transform = step if isinstance(step, Transform) else _adapted(*step, some, exact)
            parts = [each._replace(features=transform.apply(each.features)) for each in parts]
        paths = (self._last.align(each.features, each.words, exact) for each in parts)
        topology = self.recognizer.model.topology
        return [
            path and placed(path, part.piece, topology)
            for part, path in zip(parts, paths, strict=True)
        ]

    def _timed(self, utterance: Utterance, pieces: Sequence[Placed | None]) -> TextAlignment:
        if all(pieces):
            clock, words = self.recognizer.clock(), utterance.words
            found = timed_alignment([*filter(None, pieces)], words, clock)
            seconds = max(each.end for each in (*found.phones, *found.unmatched))
            # A few words of a text that is far too long prove nothing.
            if len(words) <= FASTEST * seconds or len(found.words) >= min(
                len(words), SMALLEST_ISLAND
            ):
                return found
        raise UserError(f"{utterance.text_place}: {utterance.recording} is too short for its words")


def _adapted(aligner: TolerantAligner, fmllr: Fmllr, parts: list[_Part], exact: bool) -> Transform:
    """Fit a speaker's transform to the frames that match the text."""
    aligned = []
    for part in parts:
        if path := aligner.align(part.features, part.words, exact):
            matched = path.string.states < aligner.states
            aligned.append((part.features[matched], path.string.states[matched]))
    return fmllr.estimate(aligned)
