"""Word recognition: the best path through the language model's graph, scored by word errors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat

from dist_train.common.arrays import Ints
from dist_train.common.settings import Settings
from dist_train.corpus.lexicon import Lexicon
from dist_train.graphs.graph import NONE, Graph, NoPathError, with_word_penalty
from dist_train.graphs.lattice import Lattice, make_lattice
from dist_train.graphs.lattice_search import LatticeSettings, search_spans
from dist_train.graphs.nbest import n_best
from dist_train.graphs.phone_string import PhoneString, phone_string
from dist_train.graphs.viterbi import best_path
from dist_train.graphs.word_lattice import WordLattice, word_lattice
from dist_train.models.scores import Scores
from dist_train.tasks.timing import Presence, word_presence


class Weights(NamedTuple):
    """A path scores acoustic / lm_weight + log P(words) − word_penalty per word."""

    lm_weight: float
    word_penalty: float


class DecodeSettings(Settings):
    language_model: Literal["corpus", "uniform", "unigram", "bigram"] = Field(
        "corpus", description="The corpus's own, or one estimated from the training text."
    )
    lm_weights: tuple[PositiveFloat, ...] = Field(
        (6.0, 9.0, 13.0, 18.0), min_length=1, description="Candidates, tried on dev."
    )
    word_penalties: tuple[float, ...] = Field(
        (0.0, 1.0), min_length=1, description="Candidates, tried on dev with each LM weight."
    )
    beam: float = Field(16.0, gt=0, description="Search beam, in the language model's log units.")

    def candidates(self) -> list[Weights]:
        pairs = product(sorted(set(self.lm_weights)), sorted(set(self.word_penalties)))
        return [Weights(*pair) for pair in pairs]


@dataclass(frozen=True)
class Decoder:
    graph: Graph
    lexicon: Lexicon
    weights: Weights
    beam: float
    offsets: Scores | None = None  # [states] added to the unscaled scores

    @cached_property
    def _graph(self) -> Graph:
        return with_word_penalty(self.graph, self.weights.word_penalty)

    def graph_at(self, acoustic_scale: float) -> Graph:
        """The graph in which scores of this scale rank the paths as this decoder does."""
        factor = acoustic_scale * self.weights.lm_weight
        return self._graph._replace(weight=factor * self._graph.weight)

    def search(self, scores: Scores) -> PhoneString | None:
        """The best path, from unscaled scores; None if the audio is too short for any sentence."""
        try:
            path = best_path(self._graph, self._scaled(scores), self.beam)
        except NoPathError:
            return None
        return phone_string(self._graph, path)

    def transcribe(self, scores: Scores) -> list[str]:
        string = self.search(scores)
        return self._spelled(string.word[string.word != NONE]) if string else []

    def n_best(self, scores: Scores, count: int) -> list[tuple[list[str], float]]:
        """Sentences and their log scores, best first. Of those alike but for fillers, the best."""
        fillers = [i for i, word in enumerate(self.lexicon.words) if word in self.lexicon.fillers]
        words = np.where(np.isin(self._graph.word, fillers), NONE, self._graph.word)
        graph = self._graph._replace(word=words)
        try:
            found = n_best(graph, self._scaled(scores), count, self.beam)
        except NoPathError:
            return []
        return [(self._spelled(each.words), float(each.score)) for each in found]

    def presence(self, scores: Scores) -> Presence:
        scaled = self._scaled(scores)
        return word_presence(self._lattice(scaled, LatticeSettings(search_beam=self.beam)), scaled)

    def word_lattice(self, scores: Scores, beam: float) -> WordLattice | None:
        """None if the audio is too short for any sentence."""
        scaled, settings = self._scaled(scores), LatticeSettings(search_beam=self.beam, beam=beam)
        try:
            return word_lattice(self._lattice(scaled, settings), scaled)
        except NoPathError:
            return None

    def _lattice(self, scaled: Scores, settings: LatticeSettings) -> Lattice:
        return make_lattice(self._graph, search_spans(self._graph, scaled, settings))

    def _scaled(self, scores: Scores) -> Scores:
        if self.offsets:
            scores = Scores(
                scores.frames + self.offsets.frames, scores.visits + self.offsets.visits
            )
        return scores.scaled(1 / self.weights.lm_weight)

    def _spelled(self, words: Ints) -> list[str]:
        return scored_words((self.lexicon.words[word] for word in words), self.lexicon)


def scored_words(words: Iterable[str], lexicon: Lexicon) -> list[str]:
    return [word for word in words if word not in lexicon.fillers]


def best_candidate(errors: Sequence[float]) -> int:
    """The index with the fewest errors; of several, the middle one, which is the safest."""
    tied = [index for index, each in enumerate(errors) if each == min(errors)]
    return tied[len(tied) // 2]
