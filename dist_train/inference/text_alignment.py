"""Placing the words of whole transcripts in recordings of any length."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Ints, grouped
from dist_train.common.errors import Problems, UserError
from dist_train.common.spool import Spool, spooled
from dist_train.common.text import Line
from dist_train.corpus.tables import Table
from dist_train.corpus.utterance import Utterance
from dist_train.corpus.vocabulary import UNKNOWN_WORD, spelled_words, words_for_model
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
from dist_train.frontend.room_tone import FillingExtractor
from dist_train.frontend.sections import SECTION_SECONDS
from dist_train.models.acoustic import AcousticModel
from dist_train.models.gmm.fmllr import Fmllr
from dist_train.models.transforms import Transform
from dist_train.tasks.recognition.recognizer import Recognizer

log = logging.getLogger(__name__)

ADAPTING_STRIDE = 2  # half of a section's pieces are enough for its transform
LONGEST_PHONE = 200  # frames; a longer one took in a pause or a tone, which would rule a transform
FASTEST = 10  # words a second
LONGEST_FORCED = 120  # seconds without an anchor


class Options(NamedTuple):
    separately: bool = False  # each file is a speaker, not each folder
    exact: bool = False  # the text has every word that is spoken, and no other
    unknown: str | None = None  # the policy for words that the lexicon lacks: "error" or "filler"


class _Part(NamedTuple):
    """A piece of an utterance, with its features as far as the model's steps have taken them."""

    utterance: Utterance
    piece: Piece
    features: Features

    @property
    def words(self) -> list[str]:
        return [self.utterance.words[at] for at in self.piece.places]


class TextAligner:
    """A recognizer that is ready to align any number of recordings."""

    def __init__(self, recognizer: Recognizer) -> None:
        self.recognizer = recognizer.without_length_limit()
        self.lexicon = recognizer.grammar.lexicon
        self._last = TolerantAligner(recognizer.grammar, recognizer.model)
        self._steps = [
            (TolerantAligner(recognizer.grammar, step.model), Fmllr(step.model, step.settings))
            if isinstance(step, Adaptation)
            else step
            for step in recognizer.steps
        ]

    def align(
        self, utterances: Sequence[Utterance], texts: Table, options: Options, problems: Problems
    ) -> Iterator[tuple[Utterance, TextAlignment]]:
        """Align the utterances that have a text. All count toward their speakers' normalisation."""
        unknown: Counter[str] = Counter()
        for own in grouped(utterances, lambda each: each.speaker).values():
            short, long = self.recognizer.by_length(own)
            usable = {}
            for each in (each for each in own if each.id in texts):
                with problems.catching():
                    usable[each.id] = self._spelled(each, texts[each.id], options, each in long)
                    unknown.update(
                        w for w in usable[each.id].words if w not in self.lexicon.word_ids
                    )
            for utterance, pieces in self._of_short(short, usable, options.exact, problems):
                with problems.catching():
                    yield utterance, self._timed(utterance, pieces, options.exact)
            for utterance in (usable[each.id] for each in long if each.id in usable):
                with problems.catching():
                    pieces = list(self._of_long(utterance, options.exact))
                    yield utterance, self._timed(utterance, pieces, options.exact)
        if unknown:
            listed = ", ".join(f"{word} ({count}×)" for word, count in unknown.most_common(20))
            warning = "%d word(s) are not in the model's lexicon, and are aligned as any speech: %s"
            log.warning(warning, len(unknown), listed)

    def _spelled(self, utterance: Utterance, line: Line, options: Options, long: bool) -> Utterance:
        lexicon = self.lexicon
        # By default as in the model's job. But no long text is free of unknown words.
        lenient = long or bool(lexicon.in_any_case(UNKNOWN_WORD))
        if options.unknown == "filler" or (options.unknown is None and lenient):
            words = spelled_words(line.text, lexicon)
        else:
            words = words_for_model(line.text, line.place, lexicon)
        return replace(utterance, words=words, text_place=line.place)

    def _of_short(
        self, short: list[Utterance], usable: dict[str, Utterance], exact: bool, problems: Problems
    ) -> Iterator[tuple[Utterance, list[Placed]]]:
        """Align short recordings, which are normalised and adapted to as one speaker."""
        parts = []
        for key, features in self.recognizer.unadapted(short, problems, FillingExtractor).items():
            if key in usable:
                with problems.catching(), spooled([features]) as spool:
                    pieces = self._pieces(usable[key], spool, exact)
                    parts += [_Part(usable[key], each, spool.read(each.frames)) for each in pieces]
        found = zip(parts, self._of_speaker(parts, exact), strict=True)
        for key, pairs in grouped(found, lambda pair: pair[0].utterance.id).items():
            yield usable[key], [each for _, each in pairs]

    def _of_long(self, utterance: Utterance, exact: bool) -> Iterator[Placed]:
        """Align a long recording. Each few minutes of it are adapted to as one speaker."""
        with spooled(self.recognizer.sections(utterance)) as spool:
            sections = max(round(spool.frames * self.recognizer.clock().shift / SECTION_SECONDS), 1)
            pieces = self._pieces(utterance, spool, exact)
            for own in grouped(pieces, lambda p: p.frames[0] * sections // spool.frames).values():
                parts = [_Part(utterance, each, spool.read(each.frames)) for each in own]
                yield from self._of_speaker(parts, exact, ADAPTING_STRIDE)

    def _pieces(self, utterance: Utterance, spool: Spool, exact: bool) -> list[Piece]:
        (transforms, model), stacking = self._before_adaptation, self.recognizer.frontend.stacking

        def read(frames: Ints) -> Features:
            features = stacking.for_steps(stored := spool.read(frames))
            for transform in transforms:
                features = transform.apply(features)
            return stacking.with_stepped(stored, features)

        anchoring = Anchoring(self.recognizer.grammar, model, read, utterance.words)
        whole = Piece(np.arange(spool.frames), np.arange(len(utterance.words)), model.subsampling)
        pieces, shift = list(anchoring.pieces(whole)), self.recognizer.clock().shift
        if not exact:
            return [each if each.is_small else each.edges() for each in pieces]
        for times in (each.frames * shift for each in pieces if not each.is_small):
            if times[-1] - times[0] > LONGEST_FORCED:
                raise UserError(
                    f"{utterance.text_place}: is no exact text of {utterance.recording}, as "
                    f"nothing matches from {times[0]:.0f} to {times[-1]:.0f} s"
                )
        return pieces

    @cached_property
    def _before_adaptation(self) -> tuple[list[Transform], AcousticModel]:
        """The first model that the features meet, and the transforms that lead to it.

        A network has frames of its own, so it is that model, and goes without its adaptation.
        """
        transforms: list[Transform] = []
        for step in self.recognizer.steps:
            if isinstance(step, Transform):
                transforms.append(step)
            elif not self.recognizer.frontend.stacked:
                return transforms, step.model
        return transforms, self.recognizer.model

    def _of_speaker(self, parts: list[_Part], exact: bool, stride: int = 1) -> list[Placed]:
        stacking = self.recognizer.frontend.stacking
        stepped = [each._replace(features=stacking.for_steps(each.features)) for each in parts]
        for step in self._steps if parts else ():
            some = stepped[::stride]
            transform = step if isinstance(step, Transform) else _adapted(*step, some, exact)
            stepped = [each._replace(features=transform.apply(each.features)) for each in stepped]
        parts = [
            part._replace(features=stacking.with_stepped(part.features, own.features))
            for part, own in zip(parts, stepped, strict=True)
        ]
        paths = (self._last.align(each.features, each.words, exact) for each in parts)
        topology, pairs = self.recognizer.model.topology, zip(paths, parts, strict=True)
        return [placed(path, part.piece, topology) for path, part in pairs]

    def _timed(self, utterance: Utterance, pieces: Sequence[Placed], exact: bool) -> TextAlignment:
        found = timed_alignment(pieces, utterance.words, self.recognizer.clock())
        words, missing = len(utterance.words), len(utterance.words) - len(found.words)
        # A few words of a text that is far too long prove nothing.
        is_hopeless = words > FASTEST * found.seconds and len(found.words) < SMALLEST_ISLAND
        if missing and (exact or is_hopeless):
            cause = f"{utterance.recording} is too short for its words"
            raise UserError(f"{utterance.text_place}: {cause}")
        return found


def _adapted(aligner: TolerantAligner, fmllr: Fmllr, parts: list[_Part], exact: bool) -> Transform:
    """Fit a speaker's transform to the frames that match the text."""
    aligned = []
    for part in parts:
        if path := aligner.align(part.features, part.words, exact):
            lengths = np.diff(path.string.boundaries)
            is_brief = np.repeat(lengths <= LONGEST_PHONE, lengths)
            matched = (path.string.states < aligner.states) & is_brief
            aligned.append((part.features[matched], path.string.states[matched]))
    return fmllr.estimate(aligned)
