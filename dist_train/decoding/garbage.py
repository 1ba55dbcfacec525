"""The garbage word: one more phone, of one state, that stands for any speech."""

import numpy as np

from dist_train.corpus.lexicon import Lexicon, Pronunciations
from dist_train.models.topology import Topology, count_phones

GARBAGE = "<garbage>"  # a word and its one phone


def with_garbage_word(lexicon: Lexicon) -> Lexicon:
    if GARBAGE in lexicon.phones:
        return lexicon
    words: Pronunciations = {**lexicon.pronunciations, GARBAGE: [(GARBAGE,)]}
    phones, fillers = [*lexicon.phones, GARBAGE], [*lexicon.fillers, GARBAGE]
    return Lexicon(words, phones, lexicon.silence, fillers, lexicon.probabilities)


def with_garbage_phone(topology: Topology) -> Topology:
    """Add the garbage phone's HMM. As a neighbour of a triphone, it counts as silence."""
    phones, table = count_phones(topology), topology.in_context
    sources = np.append(np.arange(phones), topology.silence)
    for axis in (1, 2, 3):
        if axis == 2 or table.shape[axis] > 1:
            table = table.take(sources, axis)
    table[:, :, phones] = len(topology.phone)
    return topology._replace(
        first=np.append(topology.first, topology.first[-1] + 1),
        states=np.append(topology.states, topology.states.max() + 1),
        phone=np.append(topology.phone, phones),
        in_context=table,
    )
