"""Word recognition: the best path through the language model's graph, scored by word errors."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

from pydantic import Field, PositiveFloat

from dist_train.common.settings import Settings
from dist_train.corpus.lexicon import Lexicon
from dist_train.graphs.graph import Graph, NoPathError, with_word_penalty, words_on
from dist_train.graphs.viterbi import best_path
from dist_train.models.scores import Scores
from dist_train.scoring.word_errors import WordErrors


class Weights(NamedTuple):
    """A path scores acoustic / lm_weight + log P(words) − word_penalty per word."""

    lm_weight: float
    word_penalty: float


class DecodeSettings(Settings):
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


class Decoder:
    def __init__(self, graph: Graph, lexicon: Lexicon, weights: Weights, beam: float) -> None:
        self._graph = with_word_penalty(graph, weights.word_penalty)
        self._lexicon = lexicon
        self._scale = 1 / weights.lm_weight
        self._beam = beam

    def transcribe(self, scores: Scores) -> list[str]:
        """The words, from unscaled scores; none if the audio is too short for any sentence."""
        try:
            path = best_path(self._graph, scores.scaled(self._scale), self._beam)
        except NoPathError:
            return []
        words = [self._lexicon.words[word] for word in words_on(self._graph, path.spans.arc)]
        return scored_words(words, self._lexicon)


def scored_words(words: Iterable[str], lexicon: Lexicon) -> list[str]:
    return [word for word in words if word not in lexicon.fillers]


def best_candidate(errors: Sequence[WordErrors]) -> int:
    """The index with the fewest errors; of several, the middle one, which is the safest."""
    fewest = min(each.errors for each in errors)
    tied = [index for index, each in enumerate(errors) if each.errors == fewest]
    return tied[len(tied) // 2]
