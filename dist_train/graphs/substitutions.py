"""A phone string, and every string that differs from it in one chosen phone, in one graph."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.graphs.graph import NONE, make_graph
from dist_train.graphs.phone_string import PhoneString
from dist_train.graphs.windows import Windowed
from dist_train.models.topology import Contexts, Topology, hmms_of


class Substitutions(NamedTuple):
    """A string and its competitors. `competing` is two copies of it, joined by one detour each.

    So the first copy's α and the second's β are the string's own, shared by all competitors. A
    detour has three phones, as the neighbours of a new phone take other HMMs too.
    """

    reference: Windowed
    competing: Windowed
    detours: Ints  # [tokens, competitors] the arcs of the new phones

    def weighted(self, log_weights: Floats) -> Windowed:
        weight = self.competing.graph.weight.copy()
        weight[self.detours] = log_weights
        return self.competing._replace(graph=self.competing.graph._replace(weight=weight))


def substitute(
    string: PhoneString, topology: Topology, tokens: Ints, competitors: Ints, slack: int
) -> Substitutions:
    """Put each of `competitors[i]` at position `tokens[i]`. Boundaries may move `slack` frames."""
    # An empty arc at each end gives every phone two neighbours: phone i is arc i + 1 of a chain.
    chain = np.pad(hmms_of(topology, string.contexts), 1, constant_values=NONE)
    time, nodes = np.pad(string.boundaries, 1, mode="edge"), np.arange(len(chain) + 1)
    free = slack * ((time > 0) & (time < time[-1]))
    earliest, latest = np.maximum(time - free, 0), np.minimum(time + free, time[-1])

    def windowed(source: Ints, target: Ints, hmm: Ints, boundary: Ints) -> Windowed:
        word, weight = np.full(len(hmm), NONE), np.zeros(len(hmm))
        graph = make_graph(source, target, hmm, word, weight, topology)
        return Windowed(graph, earliest[boundary], latest[boundary])

    def near(offset: int, **changed: Ints) -> Ints:
        around = Contexts(*(np.take(each, at + offset, mode="clip") for each in string.contexts))
        hmms = hmms_of(topology, around._replace(**changed))
        return np.where(chain[at + offset + 1] == NONE, NONE, hmms)

    at, new = np.repeat(tokens, competitors.shape[1]), competitors.ravel()
    before = len(nodes) + np.arange(len(at))  # the nodes on either side of each new phone
    after, second = before + len(at), nodes + len(nodes) + 2 * len(at)
    competing = windowed(
        np.concatenate((nodes[:-1], at, before, after, second[:-1])),
        np.concatenate((nodes[1:], before, after, second[at + 3], second[1:])),
        np.concatenate((chain, near(-1, right=new), near(0, phone=new), near(1, left=new), chain)),
        np.concatenate((nodes, at + 1, at + 2, nodes)),
    )
    detours = competing.graph.first_arc[before].reshape(competitors.shape)
    return Substitutions(windowed(nodes[:-1], nodes[1:], chain, nodes), competing, detours)
