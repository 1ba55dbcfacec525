"""The network of a transcript that may be wrong: its words in a row, and detours around them."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dist_train.common.arrays import offsets
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.network import ARC, Network
from dist_train.graphs.graph import NONE
from dist_train.models.topology import BEGINS_WORD, ENDS_WORD

# In the log units of a language model. They are high, so that a doubtful word keeps its place.
DETOUR_COST, SKIPPED_WORD_COST = 10.0, 0.5
JUMPS = (1, 4, 16)  # the words that one frame of a detour can pass over
UNKNOWN_PHONES = 6  # the frames that an unknown word lasts at least
WHOLE = BEGINS_WORD + ENDS_WORD


def text_network(words: Sequence[str], grammar: Grammar, detours: bool) -> Network:
    """Lay out the words with optional silence. A word's number is its place in `words`.

    Two phones follow the lexicon's: the first spells the words that it lacks, and the second
    fills a detour, which may take any time and pass over any words.
    """
    lexicon, pause = grammar.lexicon, grammar.optional_silence
    silence, unknown = lexicon.phone_ids[lexicon.silence], len(lexicon.phones)
    garbage = unknown + 1
    # Before each word and after the last: where a word arrives, a detour waits, and both go on.
    arrival, aside, departure = np.arange(1, 3 * len(words) + 4).reshape(-1, 3).T.tolist()
    empty_target = np.full(nodes := departure[-1] + 1, NONE, np.int32)
    empty_target[0], empty_target[arrival], empty_target[aside] = arrival[0], departure, departure
    empty_weight = np.zeros(nodes)
    empty_weight[arrival] = math.log1p(-pause)

    arcs = [(departure[-1], 0.0, NONE, silence, WHOLE, NONE)]  # a source, and the fields of `ARC`
    arcs += [(node, math.log(pause), node, silence, WHOLE, NONE) for node in arrival if pause]
    for at, node in enumerate(aside if detours else ()):
        arcs.append((departure[at], -DETOUR_COST, node, garbage, WHOLE, NONE))
        arcs += [(node, 0.0, node, phone, WHOLE, NONE) for phone in (garbage, silence)]
        for jump in (jump for jump in JUMPS if at + jump < len(aside)):
            arcs.append((node, -SKIPPED_WORD_COST * jump, aside[at + jump], garbage, WHOLE, NONE))
    for at, word in enumerate(words):
        ways = [([unknown] * UNKNOWN_PHONES, 0.0)]
        if word in lexicon.pronunciations:
            spelled = ([lexicon.phone_ids[p] for p in way] for way in lexicon.pronunciations[word])
            ways = list(zip(spelled, lexicon.log_probabilities(word), strict=True))
        for phones, weight in ways:
            path = [departure[at], *range(nodes, nodes := nodes + len(phones) - 1), arrival[at + 1]]
            for depth, (source, target) in enumerate(pairwise(path)):
                begins, last = depth == 0 or phones[depth - 1] == silence, target == path[-1]
                place = BEGINS_WORD * begins + ENDS_WORD * (last or phones[depth] == silence)
                paid = weight if depth == 0 else 0.0
                arcs.append((source, paid, target, phones[depth], place, at if last else NONE))

    arcs.sort(key=lambda arc: arc[0])
    first_arc = offsets(np.bincount([arc[0] for arc in arcs], minlength=nodes)).astype(np.int32)
    records, none = np.array([arc[1:] for arc in arcs], ARC), np.zeros(0, np.int64)
    places = np.arange(len(words))
    return Network(
        first_arc, records, empty_target, empty_weight, none, places, np.zeros(0), none, none
    )
