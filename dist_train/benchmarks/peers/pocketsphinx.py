"""PocketSphinx in its fastest form: the tree search alone, with its usual beams."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from dist_train.benchmarks.peers import sphinx_files as files
from dist_train.benchmarks.timing import Pass
from dist_train.common.arrays import Features
from dist_train.corpus.arpa import format_arpa
from dist_train.decoding.grammar import Grammar
from dist_train.models.gmm.model import GmmHmm

PROGRAM = "pocketsphinx_batch"
INSTALLED = shutil.which(PROGRAM) is not None


def decode(
    folder: Path, model: GmmHmm, grammar: Grammar, features: Sequence[Features], lm_weight: float
) -> Pass:
    """Decode the features. The pass's answer is the words of each utterance."""
    lexicon = grammar.lexicon
    names = {word: files.word_name(lexicon, number) for word, number in lexicon.word_ids.items()}
    files.write_model(folder, model, lexicon)
    language_model = grammar.language_model.respelled(lambda word: names.get(word, word))
    (folder / "lm").write_text(format_arpa(language_model))
    command = [PROGRAM, *files.write_features(folder, features), "-ncep", str(model.means.shape[1])]
    command += ["-hmm", ".", "-dict", "dictionary", "-lm", "lm", "-lw", str(lm_weight)]
    command += ["-fwdflat", "no", "-bestpath", "no", "-hyp", "hypotheses"]
    seconds = files.seconds_without_start(command, "-ctl", folder, features)
    words = {v: k for k, v in names.items()}
    lines = (folder / "hypotheses").read_text().splitlines()
    return Pass(seconds, [[words[name] for name in line.split("(")[0].split()] for line in lines])
