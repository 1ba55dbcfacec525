"""Rescoring the K best sentences of the combination, by what only a whole sentence can show.

Ma, Tsao and Lee, "A study on detection based automatic speech recognition", section 4.2.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import product
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from pydantic import Field, NonNegativeFloat

from dist_train.common.arrays import Floats, Ints, offsets, owners
from dist_train.common.settings import Settings
from dist_train.corpus.language_model import END, LanguageModel, advance
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.space import Space
from dist_train.graphs.graph import Graph
from dist_train.models.acoustic import UtterancePass
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.tasks.recognition.settings import best_candidate
from dist_train.tasks.word_detectors.detectors import BEAM, best_score

Sentences: TypeAlias = list[tuple[list[str], float]]  # with their scores, best first

IMPOSSIBLE = -1e9  # a log probability that stays finite under a weight of zero
KEPT_GRAPHS = 1024


class RescoringSettings(Settings):
    k: int = Field(10, ge=2, le=1000, description="The best sentences that are rescored.")
    shares: tuple[Annotated[float, Field(ge=0, le=1)], ...] = Field(
        (0.0, 0.2, 0.4, 0.6, 0.8, 1.0),
        min_length=1,
        description="Candidates for the share of a sentence's alignment in its score.",
    )
    lm_weights: tuple[NonNegativeFloat, ...] = Field(
        (0.0, 3.0, 6.0, 12.0, 24.0), min_length=1, description="Candidates."
    )
    word_penalties: tuple[float, ...] = Field(
        (-80.0, -40.0, -20.0, 0.0, 20.0, 40.0, 80.0),
        min_length=1,
        description="Candidates, beside the combination's own penalty.",
    )


class Rescoring(NamedTuple):
    k: int
    share: float
    lm_weight: float
    sentence_word_penalty: float

    def scores(self, measures: Floats) -> Floats:
        """Weigh the [sentences, 4] measures of a `SentenceScorer`."""
        weights = 1 - self.share, self.share, self.lm_weight, -self.sentence_word_penalty
        return (measures * weights).sum(axis=1)

    def ranked(self, sentences: Sentences, measures: Floats) -> Sentences:
        scores = self.scores(measures)
        return [(sentences[i][0], float(scores[i])) for i in np.argsort(-scores, kind="stable")]


class SentenceScorer:
    """Aligns a sentence with its whole utterance, free of the detectors' boundaries and gaps."""

    def __init__(self, aligner: Recognizer, grammar: Grammar) -> None:
        """`aligner` must score the utterances, and `grammar` gives the language model."""
        self._grammar, self._topology = aligner.grammar.uniform(), aligner.model.topology
        self._language_model = grammar.rescoring_model or grammar.language_model

    @cached_property
    def _graph(self) -> Callable[[tuple[str, ...]], Graph]:
        """It is made on first use, as a cache cannot be sent to a worker."""
        space, ids = Space(self._grammar, self._topology), self._grammar.lexicon.word_ids

        @lru_cache(KEPT_GRAPHS)
        def graph(words: tuple[str, ...]) -> Graph:
            return space.numerator(np.array([ids[word] for word in words], np.int64))

        return graph

    def measure(self, utterance: UtterancePass, sentences: Sentences) -> Floats:
        """Each sentence's score so far, log likelihood, log probability and number of words."""
        rows = [
            (
                score,
                best_score(self._graph(tuple(words)), utterance.scores, BEAM),
                log_probability(self._language_model, words),
                len(words),
            )
            for words, score in sentences
        ]
        return np.maximum(rows, IMPOSSIBLE)


def log_probability(model: LanguageModel, words: Sequence[str]) -> float:
    history, total = model.start
    for word in (*words, END):
        history, step = advance(model.ngrams, history, model.word_ids.get(word, -1))
        total += step
    return total


def tune_rescoring(
    settings: RescoringSettings, measures: Sequence[Floats], errors: Ints
) -> Rescoring:
    """Try all candidates, given each utterance's measures and the errors of every sentence."""
    first, rows = offsets(list(map(len, measures))), np.concatenate(measures)
    utterance = owners(first)
    rank = np.arange(len(rows)) - first[utterance]

    def count(rescoring: Rescoring) -> int:
        table = np.full((len(measures), settings.k), -np.inf)
        table[utterance, rank] = rescoring.scores(rows)
        return int(errors[first[:-1] + table.argmax(axis=1)].sum())

    axes = settings.shares, settings.lm_weights, settings.word_penalties
    tried = [Rescoring(settings.k, *each) for each in product(*map(sorted, axes))]
    return tried[best_candidate(list(map(count, tried)))]
