import re

import numpy as np

from dist_train.corpus.lexicon import make_lexicon
from dist_train.decoding.lattices import Weights
from dist_train.decoding.results import Clock
from dist_train.graphs.graph import NONE
from dist_train.graphs.word_lattice import WordLattice
from dist_train.tasks.recognition.lattice_files import LatticeWriter


def test_words_that_are_spelled_like_the_marks_for_silence_stay_words(tmp_path):
    lexicon = make_lexicon({word: [("a",)] for word in ("!NULL", "<eps>", "<eps>_")}, "sil", [])
    nodes, zeros = np.arange(5), np.zeros(4)
    lattice = WordLattice(nodes, nodes[:-1], nodes[1:], np.array([NONE, 0, 1, 2]), zeros, zeros)
    writer = LatticeWriter(tmp_path, Clock(lexicon, 0.01), Weights(1.0, 0.0))
    writer.write_symbols()
    writer.write("u", lattice)
    slf, fst, symbols = ((tmp_path / n).read_text() for n in ("u.slf", "u.fst.txt", "words.txt"))
    assert re.findall(r" W=(\S+)", slf) == ["!NULL", "!NULL_", "<eps>", "<eps>_"]
    labels = [line.split()[2] for line in fst.splitlines()[:-1]]
    assert labels == ["<eps>", "!NULL", "<eps>__", "<eps>_"]
    assert symbols.splitlines() == [f"{label} {number}" for number, label in enumerate(labels)]
