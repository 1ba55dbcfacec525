"""A decoder's word lattices as HTK's Standard Lattice Format and as OpenFst's text."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dist_train.common.storage import plain_name, write_text
from dist_train.decoding.lattices import Weights
from dist_train.decoding.results import Clock
from dist_train.graphs.graph import NONE
from dist_train.graphs.word_lattice import WordLattice

SYMBOLS_FILE, EPSILON, NULL = "words.txt", "<eps>", "!NULL"


class LatticeWriter(NamedTuple):
    """Writes lattices whose scores are already weighted as the decoder weighs them."""

    folder: Path
    clock: Clock
    weights: Weights

    def write_symbols(self) -> None:
        spoken = (self._name(word, EPSILON) for word in range(len(self.clock.lexicon.words)))
        words = [EPSILON, *spoken]
        write_text(self.folder / SYMBOLS_FILE, "".join(f"{w} {n}\n" for n, w in enumerate(words)))

    def write(self, utterance: str, lattice: WordLattice) -> None:
        name = plain_name(utterance)
        write_text(self.folder / f"{name}.slf", "".join(self._slf(utterance, lattice)))
        write_text(self.folder / f"{name}.fst.txt", "".join(self._fst(lattice)))

    def _name(self, word: int, no_word: str) -> str:
        """A word's spelling. One that is the format's mark for `no_word` gains an underscore."""
        if word == NONE:
            return no_word
        name = self.clock.lexicon.words[word]
        if name == no_word:
            while name in self.clock.lexicon.word_ids:
                name += "_"
        return name

    def _slf(self, utterance: str, lattice: WordLattice) -> Iterator[str]:
        """Yield the SLF lines. HTK scores a path by a + lmscale·l + wdpenalty for each word."""
        scale, penalty = self.weights
        yield f"VERSION=1.0\nUTTERANCE={_escaped(utterance)}\n"
        yield f"lmscale={scale:g} wdpenalty={0 - scale * penalty:g}\n"
        yield f"N={len(lattice.time)} L={len(lattice.word)}\n"
        for node, time in enumerate(lattice.time):
            yield f"I={node} t={time * self.clock.shift:.3f}\n"
        arcs = zip(*lattice[1:], strict=True)
        for arc, (source, target, word, acoustic, weight) in enumerate(arcs):
            name = _escaped(self._name(word, NULL))
            scores = f"a={scale * acoustic:.4f} l={weight + penalty * (word != NONE):.4f}"
            yield f"J={arc} S={source} E={target} W={name} {scores}\n"

    def _fst(self, lattice: WordLattice) -> Iterator[str]:
        for source, target, word, acoustic, weight in zip(*lattice[1:], strict=True):
            name = self._name(word, EPSILON)
            yield f"{source}\t{target}\t{name}\t{name}\t{0 - acoustic - weight:.4f}\n"
        yield f"{len(lattice.time) - 1}\n"


def _escaped(text: str) -> str:
    """Escape backslashes, spaces and a leading quote, which HTK reads as opening a quotation."""
    return re.sub(r"^['\"]|[\\\s]", lambda found: f"\\{found[0]}", text)
