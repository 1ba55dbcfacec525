"""Forced alignment: the best path that spells a transcript."""

from collections.abc import Sequence

import numpy as np

from dist_train.common.arrays import Features
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.space import Space
from dist_train.graphs.graph import NoPathError, used_states
from dist_train.graphs.phone_string import PhoneString, best_string
from dist_train.models.acoustic import AcousticModel
from dist_train.models.scores import Reached

ACOUSTIC_SCALE, BEAM = 0.1, 30.0


class Aligner:
    def __init__(self, grammar: Grammar, model: AcousticModel) -> None:
        self._word_ids = grammar.lexicon.word_ids
        self._space = Space(grammar.uniform(), model.topology)
        self._scorer = model.scorer(ACOUSTIC_SCALE)
        self.filters = model.filters

    def align(self, features: Features, words: Sequence[str]) -> PhoneString | None:
        """The best path for the words; None if one is unknown, or the audio is too short."""
        if any(word not in self._word_ids for word in words):
            return None
        try:
            spelled = self._space.numerator(np.array([self._word_ids[w] for w in words], np.int64))
            scores = self._scorer.score(features, Reached(used_states(spelled))).scores
            return best_string(spelled, scores, BEAM)
        except NoPathError:
            return None
