"""The two searches for keywords: in a loop with the garbage model, or in a lattice of words."""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Features, Floats, Ints
from dist_train.common.settings import Settings
from dist_train.common.word_spans import WordSpans
from dist_train.decoding.decoder import Decoder
from dist_train.graphs.keyword_posteriors import propose
from dist_train.graphs.keywords import KeywordNetwork
from dist_train.models.acoustic import Scorer
from dist_train.models.scores import WhereSearched
from dist_train.tasks.recognition.recognizer import Recognizer


class SearchSettings(Settings):
    lm_weight: float | None = Field(
        None, gt=0, description="By default, the one that dev chose for the recognizer."
    )
    word_penalty: float | None = Field(None, description="By default, the recognizer's.")
    beam: float | None = Field(None, gt=0, description="Search beam; by default, the recognizer's.")

    def applied_to(self, recognizer: Recognizer) -> Recognizer:
        weights = self.model_dump(exclude={"beam"}, exclude_none=True)
        beam = self.beam or recognizer.beam
        return replace(recognizer, weights=recognizer.weights._replace(**weights), beam=beam)


class Detections(NamedTuple):
    spans: WordSpans
    scores: Floats  # log ratios of the paths with and without each, in unscaled log likelihood


class LatticeSearch(NamedTuple):
    """Keywords are scored by their posterior odds in a decoder's lattice."""

    decoder: Decoder
    keywords: Ints

    @property
    def words(self) -> Ints:
        """All the words that it could seek: those that are not fillers, as the garbage word is."""
        grammar = self.decoder.space.grammar
        words = grammar.language_model.vocabulary - set(grammar.lexicon.fillers)
        return np.flatnonzero([word in words for word in grammar.lexicon.words])


Search: TypeAlias = KeywordNetwork | LatticeSearch


def detect(search: Search, scorer: Scorer, features: Features) -> Detections:
    """Find all that a search proposes in one utterance, in the order of time."""
    if isinstance(search, KeywordNetwork):
        spans, _, log_ratios = search.find(scorer.score(features, search.states).scores)
        return Detections(spans, log_ratios)
    lattice = search.decoder.lattice(scorer.score(features, WhereSearched()).scores)
    if lattice is None:
        return Detections(WordSpans(*np.empty((3, 0), np.int64)), np.empty(0))
    weights = search.decoder.weights
    crossings = lattice.viterbi_posteriors(weights)
    proposals = propose(lattice.graph, lattice.time, crossings, search.keywords)
    return Detections(proposals.spans, weights.lm_weight * proposals.log_odds(crossings)[0])
