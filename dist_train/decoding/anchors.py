"""Cutting a long recording and its text into pieces that can be aligned one by one.

The audio is decoded with a trigram of the text, and cut where the two agree for several words.
Moreno, Joerg, Van Thong and Glickman, "A recursive algorithm for the forced alignment of very
long audio segments".
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Ints, row_ranks
from dist_train.common.compiled import kernel
from dist_train.common.word_spans import WordSpans
from dist_train.corpus.estimation import GAP, estimate_trigram
from dist_train.decoding.decoder import Decoder
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.lattices import Weights
from dist_train.decoding.space import Space
from dist_train.decoding.tolerant import quick_scores
from dist_train.graphs.graph import NONE
from dist_train.graphs.phone_string import word_spans
from dist_train.models.acoustic import AcousticModel
from dist_train.models.scores import Scores

MOST_CELLS, SPARE_WORDS = 400_000, 10  # frames times words of a piece: about 30 s of speech
EDGE_FRAMES, EDGE_WORDS = 1500, 60  # what is aligned at each end of a stretch without anchors
FRAMES_AT_ONCE = 2000  # of the decoding; a word that is lost between two runs is just no anchor
WEIGHTS, BEAM, MAX_ACTIVE = Weights(10.0, 0.0), 9.0, 1000
AGREEING = 3  # words on each side of a cut
PAUSE_FRAMES, SHORT_PIECE, LONG_PIECE = 10, 400, 1200
ROUNDS = 3  # a stretch without anchors is decoded again, with a trigram of its own words


class Piece(NamedTuple):
    """Frames of a recording, and places in its text. Either may leave out its middle."""

    frames: Ints
    places: Ints
    subsampling: int = 1  # of a network, whose frames count as so many

    @property
    def is_small(self) -> bool:
        return len(self.frames) * self.subsampling * (len(self.places) + SPARE_WORDS) <= MOST_CELLS

    def edges(self) -> "Piece":
        frames = _edges(self.frames, EDGE_FRAMES // self.subsampling)
        return self._replace(frames=frames, places=_edges(self.places, EDGE_WORDS))


def _edges(items: Ints, count: int) -> Ints:
    return items if len(items) <= 2 * count else np.append(items[:count], items[-count:])


class Anchoring:
    """One recording and its words. `read` gives the model's input for some frames."""

    def __init__(
        self,
        grammar: Grammar,
        model: AcousticModel,
        read: Callable[[Ints], Features],
        words: Sequence[str],
    ) -> None:
        self._grammar, self._model, self._read, self._words = grammar, model, read, words

    def pieces(self, whole: Piece, rounds: int = ROUNDS) -> Iterator[Piece]:
        """Yield pieces that cover `whole`. Only one without anchors may still be large."""
        if whole.is_small or not rounds or not len(cuts := self._cuts(whole)):
            yield whole
            return
        for (start, first), (end, last) in pairwise([(0, 0), *cuts, (None, None)]):
            piece = whole._replace(frames=whole.frames[start:end], places=whole.places[first:last])
            yield from self.pieces(piece, rounds - 1)

    def _cuts(self, whole: Piece) -> list[tuple[int, int]]:
        """Choose pairs of a frame and a place, both counted within `whole`."""
        known = self._grammar.lexicon.word_ids
        words = [self._words[at] if self._words[at] in known else GAP for at in whole.places]
        if sum(word != GAP for word in words) < 2 * AGREEING:
            return []
        spans = self._decoded(whole.frames, words)
        after, places = agreements(spans.word, np.array([known.get(w, NONE) for w in words]))
        pauses = spans.start[after] - spans.end[after - 1]
        frames = spans.start[after] - pauses // 2
        chosen = _spaced(frames * whole.subsampling, pauses * whole.subsampling)
        return [(frames[each], places[each]) for each in chosen]

    def _decoded(self, frames: Ints, words: Sequence[str]) -> WordSpans:
        grammar = self._grammar.with_model(estimate_trigram([words], ()))
        decoder = Decoder(Space(grammar, self._model.topology), WEIGHTS, BEAM, MAX_ACTIVE)
        scorer, found = self._model.scorer(), [np.empty((3, 0), np.int64)]
        for first in range(0, len(frames), FRAMES_AT_ONCE):
            scores = quick_scores(scorer, self._read(frames[first : first + FRAMES_AT_ONCE]))
            if string := decoder.search(Scores(np.asarray(scores, np.float64), scorer.visits)):
                word, start, end = word_spans(string, self._model.topology.silence)
                found.append(np.array([word, first + start, first + end]))
        return WordSpans(*np.hstack(found))


def _spaced(frames: Ints, pauses: Ints) -> Iterator[int]:
    """Choose among possible cuts: one in a pause soon, and any before a piece grows long."""
    last = 0
    for index, following in enumerate([*frames[1:], math.inf][: len(frames)]):
        in_pause = pauses[index] >= PAUSE_FRAMES and frames[index] - last >= SHORT_PIECE
        if in_pause or following - last > LONG_PIECE:
            last = frames[index]
            yield index


def agreements(hypothesis: Ints, text: Ints) -> tuple[Ints, Ints]:
    """Find the word boundaries around which both sequences agree, as rising indices into each.

    The longest common subsequence is one of n-grams: single words would match all over the text.
    """
    order = 2 * AGREEING
    if min(len(hypothesis), len(text)) < order:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    ngrams = [np.lib.stride_tricks.sliding_window_view(each, order) for each in (hypothesis, text)]
    ours, theirs = np.split(row_ranks(np.vstack(ngrams)), [len(ngrams[0])])
    places = np.argsort(theirs, kind="stable")
    first, stop = (np.searchsorted(theirs[places], ours, side) for side in ("left", "right"))
    pairs = _longest_chain(first, stop, places) + AGREEING
    return pairs[:, 0], pairs[:, 1]


@kernel
def _longest_chain(first: Ints, stop: Ints, places: Ints) -> Ints:
    """The most pairs (i, j) that rise in both, where i may go with places[first[i]:stop[i]].

    Hunt and Szymanski, "A fast algorithm for computing longest common subsequences".
    """
    links = [(NONE, NONE, NONE)]  # a pair, and the link before it
    # For each length, the chain that ends at the lowest j: that j, and its last link.
    lowest, ending, longest = np.full(len(first) + 1, NONE), np.zeros(len(first) + 1, np.int64), 0
    for i in range(len(first)):
        length = longest + 1
        for index in range(stop[i] - 1, first[i] - 1, -1):
            j = places[index]
            while lowest[length - 1] >= j:
                length -= 1
            if length > longest or j < lowest[length]:
                if links[ending[length]][0] != i:
                    ending[length] = len(links)
                    links.append(links[0])
                links[ending[length]] = i, j, ending[length - 1]
                lowest[length], longest = j, max(longest, length)
    pairs, link = np.empty((longest, 2), np.int64), ending[longest]
    for row in range(longest - 1, -1, -1):
        pairs[row, 0], pairs[row, 1], link = links[link]
    return pairs
