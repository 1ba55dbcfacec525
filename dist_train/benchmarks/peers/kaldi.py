"""Kaldi's own programs: gmm-align-compiled and gmm-acc-stats-ali. Its update is not charged."""

import re
import shutil
import struct
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from dist_train.benchmarks.peers.work import PeerNetwork, Work
from dist_train.benchmarks.processes import measured
from dist_train.benchmarks.timing import Pass, Side
from dist_train.common.arrays import Floats
from dist_train.models.gmm.model import GmmHmm

BEAM, RETRY_BEAM = 100.0, 400.0  # its recipes' 10 and 40, at their acoustic scale of 0.1
INSTALLED = shutil.which("gmm-align-compiled") is not None


def viterbi_training(work: Work) -> Side:
    def run(*command: str) -> float:
        return measured(*command, folder=work.folder).seconds

    (work.folder / "text.mdl").write_text("".join(f"{t}\n" for t in _model_text(work.model)))
    run("gmm-copy", "text.mdl", "model")
    graphs = (f"u{n}\n{transducer(each, 2)}\n" for n, each in enumerate(work.networks))
    (work.folder / "graphs.txt").write_text("".join(graphs))
    run("fstcopy", "ark,t:graphs.txt", "ark:graphs")
    matrices = [
        f"u{n} \0BFM ".encode() + struct.pack("<bibi", 4, len(x), 4, x.shape[1]) + x.tobytes()
        for n, x in enumerate(work.features)
    ]
    (work.folder / "features").write_bytes(b"".join(matrices))
    align = ["gmm-align-compiled", f"--beam={BEAM}", f"--retry-beam={RETRY_BEAM}"]
    # The graphs already have the weights of the transitions.
    align += ["--acoustic-scale=1", "--transition-scale=0", "--self-loop-scale=0"]

    def iterate() -> Pass:
        starting = 2 * run("gmm-info", "model")  # each program loads its libraries and the model
        seconds = run(*align, "model", "ark:graphs", "ark:features", "ark:ali")
        seconds += run("gmm-acc-stats-ali", "model", "ark:features", "ark:ali", "sums")
        sums = measured("gmm-sum-accs", "--binary=false", "-", "sums", folder=work.folder).output
        counts = " ".join(re.findall(r"<OCCUPANCY>\s+\[([^]]*)", sums)).split()
        return Pass(seconds - starting, np.array(counts, np.float64))

    return iterate


def transducer(network: PeerNetwork, labels_each: int) -> str:
    """A network as OpenFst text. State s owns `labels_each` labels, and uses the first."""
    weights = np.vstack((network.start, network.moves))
    labels = labels_each * network.states + 1  # 0 is epsilon
    arcs = (
        f"{source} {node + 1} {labels[node]} 0 {-np.log(weights[source, node])}\n"
        for source, node in zip(*weights.nonzero(), strict=True)
    )
    ends = (f"{node + 1} {-np.log(network.end[node])}\n" for node in network.end.nonzero()[0])
    return "".join([*arcs, *ends])


def _model_text(model: GmmHmm) -> Iterator[str]:
    """A model as Kaldi text, in which each state is a phone of its own with two transitions."""
    phones = range(1, model.num_states + 1)
    yield f"<TransitionModel> <Topology> <TopologyEntry> <ForPhones> {' '.join(map(str, phones))}"
    yield "</ForPhones> <State> 0 <PdfClass> 0 <Transition> 0 0.5 <Transition> 1 0.5 </State>"
    yield f"<State> 1 </State> </TopologyEntry> </Topology> <Triples> {len(phones)}"
    yield from (f"{phone} 0 {phone - 1}" for phone in phones)
    yield f"</Triples> <LogProbs> {_text(np.full(2 * len(phones) + 1, np.log(0.5)))} </LogProbs>"
    yield f"</TransitionModel> <DIMENSION> {model.means.shape[1]} <NUMPDFS> {len(phones)}"
    for own in (slice(*ends) for ends in pairwise(model.first_gaussian)):
        yield f"<DiagGMM> <WEIGHTS> {_text(model.weights[own])}"
        yield f"<MEANS_INVVARS> {_text(model.means[own] / model.variances[own])}"
        yield f"<INV_VARS> {_text(1 / model.variances[own])} </DiagGMM>"


def _text(values: Floats) -> str:
    rows = (" ".join(map(str, row)) for row in np.atleast_2d(values).tolist())
    return "[ " + "\n".join(rows) + " ]\n"
