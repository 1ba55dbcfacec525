"""SphinxTrain's `bw`: Baum-Welch, and MMI on word lattices. Its update is not charged to it."""

import shutil
from collections import defaultdict
from functools import partial
from typing import NamedTuple

from dist_train.benchmarks.peers import sphinx_files as files
from dist_train.benchmarks.peers.work import Work
from dist_train.benchmarks.timing import Pass, Side
from dist_train.corpus.lexicon import Lexicon
from dist_train.criteria.competition import Competition
from dist_train.graphs.graph import NONE
from dist_train.graphs.lattice import Lattice

FOLDERS = "/usr/lib/sphinxtrain:/usr/libexec/sphinxtrain:/usr/local/libexec/sphinxtrain"
PROGRAM = shutil.which("bw", path=FOLDERS)
BEAMS = ["-abeam", "1e-58", "-bbeam", "1e-10"]  # our forward beam; its recipes have 1e-90
KINDS = ("numlat", "denlat")
INSTALLED = PROGRAM is not None


class WordArc(NamedTuple):
    start: int
    end: int
    word: str


def baum_welch(work: Work) -> Side:
    """Prepare `bw`. It is given the silences and pronunciations, which it cannot choose."""
    return partial(_run, work, _write_inputs(work), "gauden_counts")


def mmi(work: Work, scale: float) -> Side:
    """Prepare `bw` for MMI, on word lattices that are made from our lattices."""
    options = [*_write_inputs(work), "-mmie", "yes", "-mmie_type", "ci", "-lw", str(1 / scale)]
    options += ["-mixwreest", "no", "-tmatreest", "no", "-latdir", "."]
    for number, competition in enumerate(work.competitions()):
        for kind, lattice in zip(KINDS, competition[:2], strict=True):
            lines = _lattice_lines(_word_arcs(lattice, work.lexicon))
            files.write_lines(work.folder / f"u{number}.{kind}", lines)

    def iterate() -> Pass:
        num, den = (_run(work, [*options, "-latext", k], f"{k}_gauden_counts") for k in KINDS)
        return Pass(num.seconds + den.seconds, num.answer - den.answer)

    return iterate


def _write_inputs(work: Work) -> list[str]:
    """Write the model, features and transcripts, and return the options that name them."""
    files.write_model(work.folder, work.model, work.lexicon)
    texts = (" ".join(_reference_words(each, work.lexicon)) for each in work.competitions())
    files.write_lines(work.folder / "text", (f"{s} (u{n})" for n, s in enumerate(texts)))
    options = [*files.write_features(work.folder, work.features), *BEAMS, "-timing", "no"]
    options += ["-hmmdir", ".", "-dictfn", "dictionary", "-ts2cbfn", ".cont.", "-accumdir", "."]
    mixture = work.model.num_gaussians // work.model.num_states
    return [*options, "-lsnfn", "text", "-topn", str(mixture)]


def _run(work: Work, options: list[str], counts: str) -> Pass:
    command = [str(PROGRAM), *options]
    seconds = files.seconds_without_start(command, "-ctlfn", work.folder, work.features)
    return Pass(seconds, files.read_counts(work.folder / counts, work.model.num_gaussians))


def _reference_words(competition: Competition[Lattice], lexicon: Lexicon) -> list[str]:
    reference, words, phones = competition.reference, [], []
    for phone, word in zip(reference.contexts.phone, reference.word, strict=True):
        phones.append(phone)
        if word != NONE or phones == [competition.topology.silence]:
            words.append(files.SILENCE if word == NONE else files.word_name(lexicon, word, phones))
            phones = []
    return words


def _word_arcs(lattice: Lattice, lexicon: Lexicon) -> dict[WordArc, float]:
    """The lattice's words and silences with their times, and the weight of each."""
    graph, found = lattice.graph, {}
    # For each node, the unfinished words that reach it: their start and phones, and their weight.
    open_at: dict[int, dict[tuple[int, tuple[int, ...]], float]] = defaultdict(dict)
    open_at[0][0, ()] = 0.0
    arcs = zip(graph.source, graph.target, graph.hmm, graph.word, graph.weight, strict=True)
    for source, target, hmm, word, weight in arcs:
        for (start, phones), paid in open_at[source].items():
            phones, end = phones if hmm == NONE else (*phones, hmm), int(lattice.time[target])
            if word == NONE and phones != (graph.topology.silence,):
                open_at[target][start, phones] = paid + weight
                continue
            name = files.SILENCE if word == NONE else files.word_name(lexicon, word, phones)
            found[WordArc(start, end, name)] = paid + weight
            open_at[target][end, ()] = 0.0
    return found


def _lattice_lines(weights: dict[WordArc, float]) -> list[str]:
    """A lattice in Sphinx's format: arcs and frames count from 1, and arc 0 is either end."""
    arcs, starting, ending = sorted(weights), defaultdict(list), defaultdict(list)
    for number, arc in enumerate(arcs, 1):
        starting[arc.start].append(str(number))
        ending[arc.end].append(str(number))
    lines = ["Total arcs:", str(len(arcs)), "True arcs:", str(len(arcs)), "arc_id"]
    for number, arc in enumerate(arcs, 1):
        before, after = ending.get(arc.start, ["0"]), starting.get(arc.end, ["0"])
        lines.append(
            f"{number} {arc.word} {arc.start + 1} {arc.end} {weights[arc]:f} {len(before)} "
            f"{len(after)} < {' '.join(before)} > {' '.join(after)}"
        )
    return lines
