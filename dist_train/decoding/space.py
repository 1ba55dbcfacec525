"""A grammar under one set of HMMs: the searches that decoding and training make in it."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TypeAlias

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.decoding.assembly import Phones, assemble, expand
from dist_train.decoding.contexts import Hmms, tabulate_hmms
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.lattices import ScoredLattice, Weights
from dist_train.decoding.network import Network, reweighted, words_of
from dist_train.decoding.rescoring import Rescorer
from dist_train.decoding.search import Found, search
from dist_train.decoding.transcripts import spelling
from dist_train.graphs.graph import NONE, Graph, NoPathError, count_nodes
from dist_train.graphs.lattice import Lattice, LatticeSettings, with_segments
from dist_train.graphs.phone_string import PhoneString, best_string
from dist_train.graphs.trellis import RETRY_WIDENING
from dist_train.models.scores import Scores, ScoreStream
from dist_train.models.topology import Contexts, Topology

# Given the name of a search and a way to make it, its result: from a store if that has it.
LatticeLookup: TypeAlias = Callable[[str, Callable[[], Sequence[Ints]]], Sequence[Ints]]

AS_THEY_ARE = Weights(1.0, 0.0)
FIRST_MARGIN = 2.0  # an N-best list is sought this close to the best path, and then further out
NOTHING = np.zeros(0, np.int64)


class Space:
    """The search space. `reweighting` makes a path weigh factor·(weight − penalty per word)."""

    def __init__(
        self, grammar: Grammar, topology: Topology, reweighting: tuple[float, float] | None = None
    ) -> None:
        self.grammar, self.topology, self.reweighting = grammar, topology, reweighting
        self._recall: LatticeLookup = lambda _name, make: make()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Pickle without the tables, which a worker derives quicker than it receives them."""
        return Space, (self.grammar, self.topology, self.reweighting)

    def recalling(self, recall: LatticeLookup) -> "Space":
        """The same space, for an utterance whose searches are stored."""
        other = Space(self.grammar, self.topology, self.reweighting)
        vars(other).update(vars(self), _network=self._network, _hmms=self._hmms, _recall=recall)
        return other

    @cached_property
    def _network(self) -> Network:
        network = self.grammar.network
        return reweighted(network, *self.reweighting) if self.reweighting else network

    @cached_property
    def _hmms(self) -> Hmms:
        return tabulate_hmms(self.topology)

    @cached_property
    def _whole(self) -> Graph:
        return expand(self._network, self._hmms, self.topology)

    @cached_property
    def _rescorer(self) -> Rescorer | None:
        model = self.grammar.rescoring_model
        return Rescorer.of(model, self.grammar.lexicon) if model else None

    def whole(self) -> Graph:
        return self._whole

    def numerator(self, words: Ints) -> Graph:
        return expand(spelling(self._network, words)[0], self._hmms, self.topology)

    def lattice(
        self, scores: ScoreStream, settings: LatticeSettings, weights: Weights
    ) -> ScoredLattice:
        """Search, and rescore if the grammar has a model for that."""
        return self._scored(self._search(scores, settings, weights), weights, settings.beam)

    def best_words(self, scores: ScoreStream, settings: LatticeSettings, weights: Weights) -> Ints:
        """The best sentence. Unless it is rescored, the search's own best path needs no lattice."""
        if self._rescorer:
            lattice = self.lattice(scores, settings, weights)
            return lattice.words(lattice.best_path(weights))
        found = self._search(scores, settings.model_copy(update={"beam": 0.0}), weights)
        words = words_of(self._network, self._network.arcs["pronunciation"][found.phones.arc])
        return words[words != NONE]

    def n_best(
        self,
        scores: ScoreStream,
        count: int,
        settings: LatticeSettings,
        weights: Weights,
        ignored: Ints = NOTHING,
    ) -> list[tuple[Ints, float]]:
        """Sentences and their scores, best first; fewer than `count` only if no more survive.

        The search keeps every start time of a phone, so each sentence has its own best alignment.
        """
        beam, unlimited = settings.search_beam, float(np.finfo(np.float32).max)
        widest = {"beam": beam, "boundary_beam": beam, "arcs_per_frame": unlimited}
        found = self._search(scores, settings.model_copy(update=widest), weights)
        margin = settings.beam if self._rescorer else FIRST_MARGIN
        while True:
            lattice = self._scored(found.within(margin), weights, margin)
            best = lattice.n_best(weights, count, ignored)
            # A sentence that is further behind than the margin may have lost its best path.
            sure = len(best) == count and best[0][1] - best[-1][1] <= margin
            if sure or margin >= found.behind.max():
                return best
            margin *= 2

    def best_sentences(self, score: Callable[[], Scores], count: int, beam: float) -> list[Ints]:
        def make() -> list[Ints]:
            found = self.n_best(score(), count, LatticeSettings(search_beam=beam), AS_THEY_ARE)
            return [words for words, _ in found]

        return list(self._recall(f"{count} best within {beam!r}", make))

    def denominator(
        self, words: Ints, score: Callable[[], Scores], settings: LatticeSettings
    ) -> tuple[Lattice, PhoneString]:
        name = f"lattice {settings.model_dump_json(exclude_none=True)}"
        found = self._recall(name, lambda: self._compete(words, score(), settings))
        graph, time, _ = assemble(self._network, self._hmms, self.topology, Phones(*found[:4]))
        return with_segments(graph, time), PhoneString(Contexts(*found[4:8]), *found[8:])

    def _compete(self, words: Ints, scores: Scores, settings: LatticeSettings) -> list[Ints]:
        """The columns of the lattice's phones, and then those of the transcript's best path."""
        network, origin = spelling(self._network, words)
        numerator = expand(network, self._hmms, self.topology)
        reference = best_string(numerator, scores, settings.search_beam)
        aligned = self._align(network, scores, settings)  # the free search may lose the transcript
        phones = [np.column_stack(aligned._replace(arc=origin[aligned.arc]))]
        with suppress(NoPathError):  # if the beam lets no word end, nothing competes
            phones.append(np.column_stack(self._search(scores, settings, AS_THEY_ARE).phones))
        rows = np.concatenate(phones)
        rows = rows[np.lexsort(rows.T)]
        distinct = rows[np.diff(rows, axis=0, prepend=NONE).any(axis=1)]  # a path counts once
        return [*np.ascontiguousarray(distinct.T), *reference.contexts, *reference[1:]]

    def _align(self, network: Network, scores: Scores, settings: LatticeSettings) -> Phones:
        """Force an alignment. It must reach the end, so it alone retries with a wider beam."""
        for beam in (settings.search_beam, RETRY_WIDENING * settings.search_beam, math.inf):
            try:
                wider = settings.model_copy(update={"search_beam": beam, "max_active": None})
                found = search(network, self._hmms, scores, wider, forced=True)
            except NoPathError:
                continue
            if not found.partial:
                return found.phones
        raise NoPathError(f"no path fits its {len(scores.frames)} frames")

    def _search(self, scores: ScoreStream, settings: LatticeSettings, weights: Weights) -> Found:
        scale, penalty = 1 / weights.lm_weight, weights.word_penalty
        return search(self._network, self._hmms, scores, settings, scale, penalty)

    def _scored(self, found: Found, weights: Weights, beam: float) -> ScoredLattice:
        network, hmms = self._network, self._hmms
        graph, time, origin = assemble(network, hmms, self.topology, found.phones, found.partial)
        lattice = ScoredLattice(graph, time, np.append(found.acoustic, 0.0)[origin])
        if self._rescorer is None:
            return lattice
        weight = np.append(self._lexical_weights(found.phones), 0.0)[origin]
        weight[graph.target == count_nodes(graph) - 1] = math.log1p(-self.grammar.optional_silence)
        lattice = lattice._replace(graph=graph._replace(weight=weight))
        return self._rescorer.rescore(lattice, weights, beam)

    def _lexical_weights(self, phones: Phones) -> Floats:
        """What the phones weigh by pronunciations and optional silence alone."""
        network, silence = self._network, self.grammar.optional_silence
        arcs, weights = network.arcs[phones.arc], np.zeros(len(phones.arc))
        named, no_silence = arcs["pronunciation"] != NONE, math.log1p(-silence)
        weights[named] = network.log_probability[arcs["pronunciation"][named]] + no_silence
        if silence > 0:  # only the optional silence reaches a history without naming a word
            weights[~named & (arcs["target"] < len(network.empty_target))] = math.log(silence)
        return weights
