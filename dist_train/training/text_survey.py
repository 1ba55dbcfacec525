"""Counts over a corpus from its texts alone, for a loss that has no alignments of it."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dist_train.common.arrays import members
from dist_train.corpus.lexicon import Lexicon
from dist_train.criteria.aligned import Aligned, OnAlignment
from dist_train.graphs.phone_string import contexts_of
from dist_train.models.topology import Topology, hmms_of

PAUSE_SHARE = 0.15  # of the gaps between words: about that of read speech


def summary_of_texts(
    criterion: OnAlignment, texts: Iterable[Sequence[str]], lexicon: Lexicon, topology: Topology
) -> Any:
    """Survey each text in its words' first pronunciations, with one frame in each state."""
    pause = (lexicon.silence,)

    def survey(words: Sequence[Sequence[str]]) -> Any:
        phone = np.array([lexicon.phone_ids[each] for word in words for each in word])
        ends = np.isin(np.arange(len(phone)) + 1, np.cumsum([*map(len, words)]))
        contexts = contexts_of(phone, ends, topology.silence)
        states = topology.states[members(topology.first, hmms_of(topology, contexts))]
        return criterion.survey(Aligned(contexts, states, topology))

    counts = 0 * survey([pause])
    for text in texts:
        words = [lexicon.pronunciations[word][0] for word in text]
        counts += (1 - PAUSE_SHARE) * survey([pause, *words, pause])
        counts += PAUSE_SHARE * survey([pause, *(way for word in words for way in (word, pause))])
    return criterion.summary(counts, topology)
