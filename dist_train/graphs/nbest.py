"""The N best word sequences, exactly."""

import math
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.common.compiled import kernel
from dist_train.graphs.graph import NONE, Graph, count_nodes
from dist_train.graphs.semiring import BEST
from dist_train.graphs.trellis import Trellis, forward
from dist_train.models.scores import Scores

FIRST_MARGIN = 4.0


class Hypothesis(NamedTuple):
    words: Ints
    score: float  # of the best path that spells them
    visited: Ints  # that path's states, one for each stay
    stays: Ints  # frames


class _Lists(NamedTuple):
    """For each node and each state of each arc, the best distinct ways to finish, best first."""

    score: Floats  # [cells, N]
    suffix: Ints  # [cells, N] an id for the words still to come
    stay: Ints  # [cells, N] the next stay in a state, as a row of `stays`
    size: Ints  # [cells]


def n_best(graph: Graph, scores: Scores, count: int, beam: float = math.inf) -> list[Hypothesis]:
    """The `count` best hypotheses, best first; fewer only if no more survive `beam`.

    Every cell keeps its N best suffixes, so nothing that could be among the best is merged away.
    To be quick it drops what cannot come within a margin of the best path, and doubles the margin
    until the list is full or nothing was dropped.
    """
    if count < 1:
        raise ValueError("an N-best list has at least one entry")
    trellis = forward(graph, scores, BEST, beam)
    margin = FIRST_MARGIN
    while True:
        totals, suffixes, links, first_stays, stays, dropped = _search(
            trellis, graph, scores.frames, count, margin
        )
        if len(totals) == count or not dropped:
            break
        margin *= 2
    shift = trellis.shift.sum()
    return [
        Hypothesis(_spell(suffix, links), total + shift, *_follow(stay, stays))
        for suffix, total, stay in zip(suffixes, totals, first_stays, strict=True)
    ]


@kernel
def _search(
    trellis: Trellis, graph: Graph, frames: Floats, count: int, margin: float
) -> tuple[Floats, Ints, Ints, Ints, Ints, bool]:
    first, states = graph.topology.first, graph.topology.states
    nodes, width = count_nodes(graph), trellis.token_alpha.shape[1]
    # Cells: the nodes at this boundary, the nodes at the one before, then each arc's states.
    cells = 2 * nodes + len(graph.hmm) * width
    labels = np.empty((2, cells, count), np.int64)
    lists = _Lists(np.empty((cells, count)), labels[0], labels[1], np.zeros(cells, np.int64))
    stays = [(NONE, NONE, NONE)]  # state, end, the next stay; 0 is the utterance's end
    suffix_ids = {(NONE, NONE): 0}  # (first word, the rest) to id; 0 is the empty suffix
    threshold = trellis.node_alpha[trellis.first_node_token[-1] - 1] - margin
    here, earlier, dropped = 0, nodes, False
    _offer(lists, here + nodes - 1, 0.0, 0, 0)

    for t in range(len(frames) - 1, -2, -1):
        begin, end = trellis.first_node_token[t + 1], trellis.first_node_token[t + 2]
        node_tokens = range(end - 1, begin - 1, -1)
        for node_token in node_tokens:
            node = trellis.token_node[node_token]
            for arc in range(graph.first_arc[node], graph.first_arc[node + 1]):
                after = here + graph.target[arc]
                if graph.hmm[arc] == NONE and lists.size[after]:
                    value, word = trellis.arc_value[arc], graph.word[arc]
                    _extend(lists, after, here + node, value, word, suffix_ids)
            dropped |= _prune(lists, here + node, threshold - trellis.node_alpha[node_token])
        if t < 0:
            break

        for token in range(trellis.first_token[t], trellis.first_token[t + 1]):
            arc = trellis.token_arc[token]
            hmm, cell = graph.hmm[arc], 2 * nodes + arc * width
            length = first[hmm + 1] - first[hmm]
            for j in range(length):
                following = cell + j + 1 if j + 1 < length else here + graph.target[arc]
                for rank in range(lists.size[following]):
                    score, suffix = lists.score[following, rank], lists.suffix[following, rank]
                    if _offer(lists, cell + j, score, suffix, len(stays)):
                        stays.append((states[first[hmm] + j], t + 1, lists.stay[following, rank]))
                if lists.size[cell + j]:
                    dropped |= _prune(lists, cell + j, threshold - trellis.token_alpha[token, j])
                    emission = frames[t, states[first[hmm] + j]] - trellis.shift[t]
                    for rank in range(lists.size[cell + j]):
                        lists.score[cell + j, rank] += emission
            if trellis.token_entry[token] != NONE and lists.size[cell]:
                value, word = trellis.arc_value[arc], graph.word[arc]
                _extend(lists, cell, earlier + graph.source[arc], value, word, suffix_ids)
            if trellis.token_previous[token] == NONE:
                lists.size[cell : cell + length] = 0
        for node_token in node_tokens:
            lists.size[here + trellis.token_node[node_token]] = 0
        here, earlier = earlier, here

    links = np.empty((len(suffix_ids), 2), np.int64)
    for (word, rest), suffix in suffix_ids.items():
        links[suffix, 0], links[suffix, 1] = word, rest
    found = lists.size[here]
    totals, suffixes = lists.score[here, :found], lists.suffix[here, :found]
    return totals, suffixes, links, lists.stay[here, :found], np.array(stays), dropped


@kernel
def _extend(
    lists: _Lists,
    later: int,
    cell: int,
    score: float,
    word: int,
    suffix_ids: dict[tuple[int, int], int],
) -> None:
    """Offer `cell` each way to finish from `later`, with a score and perhaps a word in front."""
    for rank in range(lists.size[later]):
        suffix = lists.suffix[later, rank]
        if word != NONE:
            if (word, suffix) not in suffix_ids:
                suffix_ids[word, suffix] = len(suffix_ids)
            suffix = suffix_ids[word, suffix]
        _offer(lists, cell, lists.score[later, rank] + score, suffix, lists.stay[later, rank])


@kernel
def _offer(lists: _Lists, cell: int, score: float, suffix: int, stay: int) -> bool:
    size, rank = lists.size[cell], 0
    while rank < size and lists.suffix[cell, rank] != suffix:
        rank += 1
    rank = min(rank, lists.score.shape[1] - 1)  # its own entry, a free one, or else the worst
    if rank == size:
        lists.size[cell] += 1
    elif score <= lists.score[cell, rank]:
        return False
    while rank > 0 and lists.score[cell, rank - 1] < score:
        lists.score[cell, rank] = lists.score[cell, rank - 1]
        lists.suffix[cell, rank] = lists.suffix[cell, rank - 1]
        lists.stay[cell, rank] = lists.stay[cell, rank - 1]
        rank -= 1
    lists.score[cell, rank], lists.suffix[cell, rank], lists.stay[cell, rank] = score, suffix, stay
    return True


@kernel
def _prune(lists: _Lists, cell: int, floor: float) -> bool:
    """Drop entries below `floor`. True if a wider margin would have kept one."""
    size = lists.size[cell]
    while lists.size[cell] and lists.score[cell, lists.size[cell] - 1] < floor:
        lists.size[cell] -= 1
    kept = lists.size[cell]
    return kept < size and floor < math.inf and lists.score[cell, kept] > -math.inf


@kernel
def _spell(suffix: int, links: Ints) -> Ints:
    words = []
    while suffix != 0:
        words.append(links[suffix, 0])
        suffix = links[suffix, 1]
    return np.array(words)


@kernel
def _follow(stay: int, stays: Ints) -> tuple[Ints, Ints]:
    states, ends = [], [0]
    while stay != 0:
        states.append(stays[stay, 0])
        ends.append(stays[stay, 1])
        stay = stays[stay, 2]
    return np.array(states), np.diff(np.array(ends))
