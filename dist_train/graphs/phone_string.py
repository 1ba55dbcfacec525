"""A path as its phones, with their times and contexts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Ints
from dist_train.common.word_spans import WordSpans
from dist_train.graphs.graph import NONE, Graph
from dist_train.graphs.viterbi import Alignment, best_path
from dist_train.models.scores import Scores
from dist_train.models.topology import BEGINS_WORD, ENDS_WORD, Contexts


class PhoneString(NamedTuple):
    contexts: Contexts  # one for each phone, silences included
    word: Ints  # set on the last phone of a word
    boundaries: Ints  # [phones + 1] frames
    states: Ints  # [frames]


def phone_string(graph: Graph, path: Alignment) -> PhoneString:
    spoken = graph.hmm[path.spans.arc] != NONE
    arcs, silence = path.spans.arc[spoken], graph.topology.silence
    phone, word = graph.topology.phone[graph.hmm[arcs]], graph.word[arcs]
    contexts = contexts_of(phone, word != NONE, silence)
    return PhoneString(contexts, word, np.append(0, path.spans.end[spoken]), path.states)


def best_string(graph: Graph, scores: Scores, beam: float) -> PhoneString:
    """The phones of a graph's best path: for a transcript's graph, its forced alignment."""
    return phone_string(graph, best_path(graph, scores, beam))


def contexts_of(phone: Ints, ends_word: NDArray[np.bool_], silence: int) -> Contexts:
    ends = ends_word | (phone == silence)
    place = BEGINS_WORD * np.append(True, ends[:-1]) + ENDS_WORD * ends
    return Contexts(place, np.append(silence, phone[:-1]), phone, np.append(phone[1:], silence))


def word_spans(string: PhoneString, silence: int) -> WordSpans:
    """The words' frames. An optional silence before a word is no part of it."""
    ends = np.flatnonzero(string.word != NONE)
    spoken = np.flatnonzero((string.contexts.phone != silence) | (string.word != NONE))
    firsts = spoken[np.searchsorted(spoken, np.append(0, ends + 1)[:-1])]
    return WordSpans(string.word[ends], string.boundaries[firsts], string.boundaries[ends + 1])
