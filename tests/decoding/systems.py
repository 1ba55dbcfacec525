"""Small grammars with variants, shared beginnings, homophones and a pause inside a word."""

from functools import cache

import numpy as np
from hypothesis import strategies as st

from dist_train.corpus.estimation import estimate_bigram, estimate_trigram, estimate_unigram
from dist_train.corpus.lexicon import make_lexicon
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.space import Space
from dist_train.models.scores import Scores
from dist_train.models.topology import monophones
from tests.builders import exact_graph, random_tying

WORDS = {"A": ["a", "ba"], "B": ["bac", "bc"], "C": ["c"], "PAUSED": ["csb"], "SEE": ["c"]}
LEXICON = make_lexicon({word: list(map(tuple, ways)) for word, ways in WORDS.items()}, "s", [])
PLAIN = monophones([2, 1, 2, 1], LEXICON.phone_ids["s"])
TEXT = [["A", "B"], ["B", "C", "A"], ["C"], ["B", "C", "SEE", "A"], ["A", "B", "A"]]


@cache
def system(estimate=estimate_bigram, states=40, silence=0.3):
    """A search space, and the oracle's graph of the same paths."""
    topology = random_tying(PLAIN, states) if states else PLAIN
    space = Space(Grammar(LEXICON, estimate(TEXT, LEXICON.words), silence), topology)
    return space, exact_graph(space)


systems = st.builds(
    system,
    st.sampled_from([estimate_unigram, estimate_bigram, estimate_trigram]),
    st.sampled_from([0, 9, 40]),
    st.sampled_from([0.0, 0.3]),
)


def random_scores(space, seed, frames, spread=2.0):
    random, states = np.random.default_rng(seed), space.topology.states.max() + 1
    return Scores(spread * random.normal(size=(frames, states)), random.normal(size=states))
