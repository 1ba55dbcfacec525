"""Word recognition: one search of an utterance, and all that its lattice then tells."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.common.threads import Cached
from dist_train.corpus.lexicon import Lexicon
from dist_train.decoding.lattices import BestPath, ScoredLattice, Weights
from dist_train.decoding.space import Space
from dist_train.graphs.graph import NoPathError
from dist_train.graphs.lattice import LatticeSettings
from dist_train.graphs.phone_string import PhoneString
from dist_train.graphs.word_lattice import WordLattice
from dist_train.models.scores import Scores, ScoreStream

LATTICE_BEAM = LatticeSettings().beam
# One lattice serves LM weights within this factor of each other, and penalties this far apart.
WEIGHT_RANGE, PENALTY_RANGE = 2.0, 2.0


@dataclass(frozen=True)
class Decoder:
    """A search of unscaled scores. Audio that is too short for any word gives nothing."""

    space: Space
    weights: Weights
    beam: float
    max_active: int | None = None
    offsets: Scores | None = None  # [states] added to the unscaled scores

    @property
    def lexicon(self) -> Lexicon:
        return self.space.grammar.lexicon

    def space_at(self, acoustic_scale: float) -> Space:
        """The space in which scores of this scale rank the paths as this decoder does."""
        reweighting = acoustic_scale * self.weights.lm_weight, self.weights.word_penalty
        return Space(self.space.grammar, self.space.topology, reweighting)

    def search(self, scores: ScoreStream) -> PhoneString | None:
        return Decoding(self, scores, self._least_beam).phones()

    def transcribe(self, scores: ScoreStream) -> list[str]:
        settings = self._settings(LATTICE_BEAM)
        try:
            return self.spelled(self.space.best_words(self.biased(scores), settings, self.weights))
        except NoPathError:
            return []

    def lattice(self, scores: ScoreStream, beam: float = LATTICE_BEAM) -> ScoredLattice | None:
        try:
            return self.space.lattice(self.biased(scores), self._settings(beam), self.weights)
        except NoPathError:
            return None

    def words_in(self, lattice: ScoredLattice | None) -> list[str]:
        """The best sentence under this decoder's weights, in any decoder's lattice."""
        return self.spelled(lattice.words(lattice.best_path(self.weights))) if lattice else []

    def n_best(self, scores: ScoreStream, count: int) -> list[tuple[list[str], float]]:
        """Sentences and their log scores, best first. Of those alike but for fillers, the best."""
        fillers = np.array([self.lexicon.word_ids[word] for word in self.lexicon.fillers], np.int64)
        settings = self._settings(LATTICE_BEAM)
        try:
            found = self.space.n_best(self.biased(scores), count, settings, self.weights, fillers)
        except NoPathError:
            return []
        return [(self.spelled(words), score) for words, score in found]

    def biased(self, scores: ScoreStream) -> ScoreStream:
        return _Biased(scores, self.offsets) if self.offsets else scores

    @property
    def _least_beam(self) -> float:
        """The lattice beam that the best path needs: none, unless the lattice is rescored."""
        return LATTICE_BEAM if self.space.grammar.rescoring_model else 0.0

    def _settings(self, beam: float) -> LatticeSettings:
        return LatticeSettings(search_beam=self.beam, beam=beam, max_active=self.max_active)

    def spelled(self, words: Ints) -> list[str]:
        return scored_words((self.lexicon.words[word] for word in words), self.lexicon)


class _Biased(NamedTuple):
    scores: ScoreStream
    offsets: Scores

    @property
    def visits(self) -> Floats:
        return self.scores.visits + self.offsets.visits

    def blocks(self) -> Iterator[Floats]:
        return (frames + self.offsets.frames for frames in self.scores.blocks())


class Decoding:
    """One utterance under one decoder. Its words, times and confidences share one search."""

    def __init__(self, decoder: Decoder, scores: ScoreStream, beam: float = LATTICE_BEAM) -> None:
        self._decoder, self._scores, self._beam = decoder, scores, beam
        self._weights = decoder.weights

    @Cached
    def lattice(self) -> ScoredLattice | None:
        return self._decoder.lattice(self._scores, self._beam)

    @Cached
    def _best(self) -> BestPath:
        assert self.lattice
        return self.lattice.best_path(self._weights)

    def words(self) -> list[str]:
        return self._decoder.spelled(self.lattice.words(self._best)) if self.lattice else []

    def phones(self) -> PhoneString | None:
        return self.lattice and self.lattice.phones(self._best, self._decoder.biased(self._scores))

    def posteriors(self) -> Floats:
        """The posterior of each arc of the lattice."""
        assert self.lattice
        return self.lattice.posteriors(self._weights, self._decoder.biased(self._scores))

    def n_best(self, count: int) -> list[tuple[list[str], float]]:
        if count > 1:
            return self._decoder.n_best(self._scores, count)
        return [(self.words(), self._best.score)] if self.lattice else []

    def word_lattice(self, beam: float) -> WordLattice | None:
        same = beam == self._beam
        lattice = self.lattice if same else self._decoder.lattice(self._scores, beam)
        return lattice and lattice.of_words(self._weights)


def transcribe_together(decoders: Sequence[Decoder], scores: ScoreStream) -> list[list[str]]:
    """Each decoder's words. Those that differ only a little in their weights share one lattice."""
    found: dict[int, list[str]] = {}
    for group in _sharing(decoders):
        middle = decoders[group[(len(group) - 1) // 2]]
        if len(group) == 1:
            found[group[0]] = middle.transcribe(scores)
        else:
            lattice = middle.lattice(scores)
            found |= {index: decoders[index].words_in(lattice) for index in group}
    return [found[index] for index in range(len(decoders))]


def _sharing(decoders: Sequence[Decoder]) -> list[list[int]]:
    """Groups of the decoders' indices, each in the order of their weights."""

    def alike(one: Decoder, other: Decoder) -> bool:
        return (
            (one.beam, one.max_active) == (other.beam, other.max_active)
            and one.space is other.space
            and one.offsets is other.offsets
            and other.weights.lm_weight <= WEIGHT_RANGE * one.weights.lm_weight
            and abs(other.weights.word_penalty - one.weights.word_penalty) <= PENALTY_RANGE
        )

    groups: list[list[int]] = []
    for index in sorted(range(len(decoders)), key=lambda index: decoders[index].weights):
        own = (group for group in groups if alike(decoders[group[0]], decoders[index]))
        if (group := next(own, None)) is None:
            groups.append(group := [])
        group.append(index)
    return groups


def scored_words(words: Iterable[str], lexicon: Lexicon) -> list[str]:
    return [word for word in words if word not in lexicon.fillers]
