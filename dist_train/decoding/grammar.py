"""The grammar: a lexicon and a language model, which say what can be recognized."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

from dist_train.common.per_object import once_per_object
from dist_train.common.storage import fingerprint
from dist_train.corpus.estimation import estimate_unigram
from dist_train.corpus.language_model import END, LanguageModel, Ngram, from_tables
from dist_train.corpus.lexicon import Lexicon
from dist_train.decoding.assembly import expand
from dist_train.decoding.compiling import compile_network
from dist_train.decoding.contexts import tabulate_hmms
from dist_train.decoding.network import Network
from dist_train.decoding.network_cache import VERSION, cached_network
from dist_train.graphs.graph import Graph
from dist_train.models.topology import Topology

WORTH_STORING = 50_000  # n-grams; a smaller model compiles in a moment


@dataclass(frozen=True, eq=False)
class Grammar:
    lexicon: Lexicon
    language_model: LanguageModel  # of the search
    silence_probability: float
    rescoring_model: LanguageModel | None = None  # takes its place on the search's lattices

    def __getstate__(self) -> dict[str, object]:
        """Pickle without the network, which a worker finds by the key."""
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"key": self.key}

    @cached_property
    def optional_silence(self) -> float:
        """The silence probability, or 0 where silence is a label (TIMIT) and needs its frames."""
        lexicon = self.lexicon
        labelled = lexicon.silence in lexicon.words and lexicon.spells_phones
        return 0.0 if labelled else self.silence_probability

    @cached_property
    def key(self) -> str:
        """A hash of all that the network depends on."""
        inputs = {"lexicon": self.lexicon.digest, "model": self.language_model.digest}
        return fingerprint(inputs | {"silence": self.silence_probability, "layout": VERSION})

    @cached_property
    def network(self) -> Network:
        build = partial(compile_network, self.language_model, self.lexicon, self.optional_silence)
        small = self.language_model.size < WORTH_STORING
        return build() if small else cached_network(self.key, build)

    def graph(self, topology: Topology) -> Graph:
        """Every sentence, with all contexts multiplied out. It suits small grammars only."""
        return expand(self.network, tabulate_hmms(topology), topology)

    def with_model(self, language_model: LanguageModel) -> "Grammar":
        return replace(self, language_model=language_model, rescoring_model=None)

    def uniform(self) -> "Grammar":
        """A grammar of any sequence of the lexicon's words, whatever the model allows."""
        return self._uniform

    @cached_property
    def _uniform(self) -> "Grammar":
        return self.with_model(_uniform_model(self.lexicon))

    def loop(self, words: Iterable[str]) -> "Grammar":
        """A grammar of any sequence of these words, at no cost."""
        free: dict[Ngram, float] = {(word,): 0.0 for word in (*sorted(words), END)}
        return self.with_model(from_tables(free, {}))


@once_per_object
def _uniform_model(lexicon: Lexicon) -> LanguageModel:
    return estimate_unigram([], lexicon.words)
