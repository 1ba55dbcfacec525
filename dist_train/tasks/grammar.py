"""What may be said, and how."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from dist_train.corpus.estimation import estimate_unigram
from dist_train.corpus.language_model import END, LanguageModel, Ngram, from_tables
from dist_train.corpus.lexicon import Lexicon
from dist_train.graphs.building import build_graph
from dist_train.graphs.graph import Graph
from dist_train.models.topology import Topology


@dataclass(frozen=True)
class Grammar:
    lexicon: Lexicon
    language_model: LanguageModel
    silence_probability: float

    def graph(self, topology: Topology) -> Graph:
        # Where silence is a label, as in TIMIT, an optional one would take its frames.
        labelled = (
            self.lexicon.silence in self.lexicon.pronunciations and self.lexicon.spells_phones
        )
        optional = 0.0 if labelled else self.silence_probability
        return build_graph(self.language_model, self.lexicon, topology, optional)

    def uniform(self) -> "Grammar":
        """Any sequence of the lexicon's words, which the language model may not allow."""
        return replace(self, language_model=estimate_unigram([], self.lexicon.words))

    def loop(self, words: Iterable[str]) -> "Grammar":
        """Any sequence of these words, at no cost."""
        free: dict[Ngram, float] = {(word,): 0.0 for word in (*sorted(words), END)}
        return replace(self, language_model=from_tables(free, {}))
