"""A language model and a lexicon as a graph, in plain Python: an oracle for the network."""

import math
from typing import NamedTuple

import numpy as np

from dist_train.corpus.language_model import END, LanguageModel, shortened
from dist_train.corpus.lexicon import Lexicon
from dist_train.graphs.graph import NONE, Graph, make_graph
from dist_train.models.topology import Topology, without_context
from tests.exact.context import with_context


def build_graph(
    language_model: LanguageModel, lexicon: Lexicon, topology: Topology, silence_probability: float
) -> Graph:
    """Every sentence of the words that the model and the lexicon share.

    Each history has two nodes: words arrive at the first, where silence may repeat, and leave
    from the second. Backing off is an empty arc, so a listed n-gram can also be reached that way.
    """
    # Longest first: backing off must lead to higher nodes.
    ngrams, levels = language_model.ngrams, language_model.levels()
    histories = [
        node
        for level in reversed(levels)
        for node in range(level.start, level.stop)
        if node == 0 or ngrams.first_child[node] < ngrams.first_child[node + 1]
    ]
    arrival = {history: 1 + 2 * index for index, history in enumerate(histories)}
    departure = {history: node + 1 for history, node in arrival.items()}
    arcs = _Arcs(first_free_node=1 + 2 * len(histories))

    history, weight = language_model.start
    arcs.add(0, arrival[history], weight)
    for history in histories:
        arcs.add(arrival[history], departure[history], math.log1p(-silence_probability))
        if silence_probability > 0:
            silence = lexicon.phone_ids[lexicon.silence]
            arcs.add(arrival[history], arrival[history], math.log(silence_probability), silence)
        if history:
            shorter, weight = shortened(ngrams, ngrams.suffix[history])
            weight += ngrams.backoff[history]
            arcs.add(departure[history], departure[shorter], weight)

    endings, unigrams = [], []
    entries: dict[tuple[str, int], int] = {}  # words that are shared by the longer histories
    parents = language_model.parents()
    for ngram in np.flatnonzero(language_model.listed()).tolist():
        source, word = departure[parents[ngram]], language_model.words[ngrams.word[ngram]]
        log_probability = ngrams.log_probability[ngram]
        if word == END:
            endings.append((source, log_probability))
        elif word in lexicon.pronunciations:
            history, weight = shortened(ngrams, ngram)
            if parents[ngram] == 0:
                unigrams.append(_Word(word, log_probability + weight, arrival[history]))
                continue
            if (word, history) not in entries:
                entries[word, history] = entry = arcs.new_node()
                _add_tree(arcs, lexicon, entry, [_Word(word, 0.0, arrival[history])])
            arcs.add(source, entries[word, history], log_probability + weight)
    _add_tree(arcs, lexicon, departure[0], unigrams)

    final = arcs.new_node()
    for source, weight in endings:
        arcs.add(source, final, weight)
    phones = arcs.graph(without_context(topology))
    return phones if len(topology.phone) == len(lexicon.phones) else with_context(phones, topology)


class _Arcs:
    def __init__(self, first_free_node: int) -> None:
        self._nodes = first_free_node
        self._labels: list[tuple[int, int, int, int]] = []
        self._weights: list[float] = []

    def new_node(self) -> int:
        self._nodes += 1
        return self._nodes - 1

    def add(
        self, source: int, target: int, weight: float, hmm: int = NONE, word: int = NONE
    ) -> None:
        self._labels.append((source, target, hmm, word))
        self._weights.append(weight)

    def graph(self, topology: Topology) -> Graph:
        source, target, hmm, word = np.array(self._labels, np.int64).T
        return make_graph(source, target, hmm, word, np.array(self._weights), topology)


class _Word(NamedTuple):
    spelling: str
    weight: float
    target: int


def _add_tree(arcs: _Arcs, lexicon: Lexicon, root: int, words: list[_Word]) -> None:
    """Pronunciations share their beginnings, so a search starts few phones at each word boundary.

    Each arc carries the weight of the best word below it, less what was paid above, so that the
    beam sees the language model early. A word's variants are equally likely.
    """
    ways = []
    for word in words:
        variants = lexicon.pronunciations[word.spelling]
        for variant in variants if word.weight > -math.inf else ():
            phones = tuple(lexicon.phone_ids[phone] for phone in variant)
            ways.append((word, phones, word.weight - math.log(len(variants))))
    branches: dict[tuple[int, ...], tuple[int, float]] = {(): (root, 0.0)}  # node, weight paid
    for word, phones, weight in sorted(ways, key=lambda way: -way[2]):
        for length in range(1, len(phones)):
            if phones[:length] not in branches:
                node, paid = branches[phones[: length - 1]]
                branches[phones[:length]] = (branch := arcs.new_node()), weight
                arcs.add(node, branch, weight - paid, phones[length - 1])
        node, paid = branches[phones[:-1]]
        arcs.add(node, word.target, weight - paid, phones[-1], lexicon.word_ids[word.spelling])
