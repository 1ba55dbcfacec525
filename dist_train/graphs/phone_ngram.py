"""The graph of all phone strings under an n-gram of aligned speech: a lattice-free denominator.

The orders are interpolated by Witten and Bell's rule. Lower ones are reached by empty arcs, so a
sum over paths gives exactly the interpolated probability, and every string has some.
"""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints, row_ranks
from dist_train.graphs.graph import NONE, Graph, make_graph, number_nodes
from dist_train.models.topology import PLACES, Contexts, Topology, count_phones, hmms_of


def ngram_counts(string: Contexts, phones: int) -> Floats:
    """Count a string's trigrams, and then its phones' places in their words, in one row."""
    trigrams, places = (
        np.zeros((phones, phones + 1, phones + 1)),
        np.zeros((PLACES, phones, phones)),
    )
    np.add.at(trigrams, _trigrams(string, phones), 1)
    np.add.at(places, string[:3], 1)
    return np.append(trigrams, places)


def _trigrams(string: Contexts, phones: int) -> tuple[Ints, Ints, Ints]:
    """The number `phones` stands for the start in the middle, and for the end on the right."""
    left, phone = string.left, string.phone
    return np.append(left[0], left), np.append(phones, phone), np.append(phone, phones)


class PhoneNgram(NamedTuple):
    """P(c | a, b) = own[a, b, c] + backoff[a, b] · bigram[b, c]. A place depends on (a, b)."""

    own: Floats
    backoff: Floats
    bigram: Floats
    places: Floats  # [places, a, b]
    topology: Topology

    @classmethod
    def estimate(cls, counts: Floats, order: int, topology: Topology) -> "PhoneNgram":
        phones = count_phones(topology)
        trigrams, places = np.split(counts, [phones * (phones + 1) ** 2])
        trigrams = trigrams.reshape(phones, phones + 1, phones + 1)
        own, backoff = _witten_bell(trigrams * (order > 2))
        after_one, left_over = _witten_bell(pairs := trigrams.sum(axis=0))
        unigram = (pairs.sum(axis=0) + 1) / (pairs.sum() + phones + 1)
        places = places.reshape(PLACES, phones, phones) + 0.1
        bigram = after_one + left_over[:, None] * unigram
        backoff[:, phones], own[:, phones] = 1, 0  # the start has no phone before it
        return cls(own, backoff, bigram, places / places.sum(axis=0), topology)

    def string(self, string: Contexts) -> Graph:
        """The one chain of a string's HMMs, with the weight that they have in `graph`."""
        a, b, c = _trigrams(string, count_phones(self.topology))
        hmm, nodes = hmms_of(self.topology, string), np.arange(len(string.phone))
        weight = np.log(self._hmm_probabilities(string, hmm))
        weight[0] += np.log(self.own[a, b, c] + self.backoff[a, b] * self.bigram[b, c]).sum()
        return make_graph(nodes, nodes + 1, hmm, np.full(len(hmm), NONE), weight, self.topology)

    def _hmm_probabilities(self, contexts: Contexts, hmm: Ints) -> Floats:
        """Sum the probabilities of the places in which each phone would have that same HMM."""
        anywhere = hmms_of(self.topology, contexts._replace(place=np.arange(PLACES)[:, None]))
        return (self.places[:, contexts.left, contexts.phone] * (anywhere == hmm)).sum(axis=0)

    def graph(self) -> Graph:
        """Build the graph. Its nodes, in order, are the start and these four kinds:

        after b and a, if trigrams follow them; after b; before b, which follows a; the end. An HMM
        suits only some right neighbours, so the first two kinds are also told apart by that set.
        """
        topology, phones = self.topology, count_phones(self.topology)
        every = Contexts(*np.indices((PLACES, phones, phones, phones)).reshape(4, -1))
        table, silence = hmms_of(topology, every), topology.silence
        follows = np.zeros((len(topology.phone), phones + 1), bool)
        follows[table, every.right] = True
        follows[:, phones] = follows[:, silence]
        kind = row_ranks(np.column_stack((topology.phone, follows)).astype(np.int64))
        kinds = int(kind.max()) + 1
        first_after, first_before = 1 + phones * kinds, 1 + (phones + 1) * kinds

        def before(b: Ints, c: Ints) -> Ints:
            return first_before + np.where(c == phones, phones**2, b * phones + c)

        chosen = np.unique(table * phones + every.left, return_index=True)[1]
        contexts, hmm = Contexts(*(each[chosen] for each in every)), table[chosen]
        a, b = contexts.left, contexts.phone
        has_own, after_one = self.backoff[a, b] < 1, first_after + kind[hmm]
        after = np.where(has_own, 1 + a * kinds + kind[hmm], after_one)
        arcs = [(before(a, b), after, hmm, self._hmm_probabilities(contexts, hmm))]

        def add_empty(source: Ints, target: Ints, probability: Floats) -> None:
            arcs.append((source, target, np.full(len(source), NONE), probability))

        for nodes, longer in ((after, True), (after_one, False)):
            one = np.unique(nodes, return_index=True)[1]  # an arc that stands for each node
            one = one[has_own[one]] if longer else one
            onward = self.own[a[one], b[one]] if longer else self.bigram[b[one]]
            row, c = np.nonzero(onward * follows[hmm[one]])
            add_empty(nodes[one[row]], before(b[one[row]], c), onward[row, c])
            if longer:
                add_empty(nodes[one], after_one[one], self.backoff[a[one], b[one]])
        first = np.arange(phones)
        add_empty(0 * first, before(0 * first + silence, first), self.bigram[phones, first])
        source, target, hmms, probability = map(np.concatenate, zip(*arcs, strict=True))
        _, source, target = number_nodes(source, target)
        no_words = np.full(len(hmms), NONE)
        return make_graph(source, target, hmms, no_words, np.log(probability), topology)


def _witten_bell(counts: Floats) -> tuple[Floats, Floats]:
    """Each event's count over its history's total and kinds, and the share that is left over."""
    kinds = np.maximum(np.count_nonzero(counts, axis=-1), 1)
    totals = counts.sum(axis=-1) + kinds
    return counts / totals[..., None], kinds / totals
