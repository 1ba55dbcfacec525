"""Kaldi's GMM code as a Python package: aligning and accumulating. Its update is not charged."""

from collections.abc import Sequence
from importlib.util import find_spec
from itertools import pairwise
from typing import Any

import numpy as np

from dist_train.benchmarks.peers.kaldi import BEAM, RETRY_BEAM, transducer
from dist_train.benchmarks.peers.work import Work
from dist_train.benchmarks.timing import Pass, Side, timed

INSTALLED = find_spec("kaldi_hmm_gmm") is not None


def viterbi_training(work: Work) -> Side:
    import kaldi_hmm_gmm as kaldi
    import kaldifst  # second: in the other order, some of their versions deadlock

    model, frames = work.model, [frame for each in work.features for frame in each]
    graphs = [kaldifst.compile(transducer(each, 1)) for each in work.networks]

    def mixtures(first: Sequence[int]) -> Any:
        gmms = kaldi.AmDiagGmm()
        for start, stop in pairwise(first):
            gmm = kaldi.DiagGmm(stop - start, model.means.shape[1])
            gmm.set_weights(model.weights[start:stop])
            gmm.set_invvars_and_means(1 / model.variances[start:stop], model.means[start:stop])
            gmm.compute_gconsts()
            gmms.add_pdf(gmm)
        return gmms

    whole, single = mixtures(model.first_gaussian.tolist()), mixtures(range(model.num_states + 1))

    def align() -> list[int]:
        config, labels = kaldi.AlignConfig(BEAM, RETRY_BEAM), list[int]()
        for graph, features in zip(graphs, work.features, strict=True):
            scores = kaldi.DecodableAmDiagGmmUnmapped(whole, features)
            found = kaldi.align_utterance_wrapper(config, "", 1, graph, scores, 0, 0, 0, 0, 0)[5]
            labels += found or [0] * len(features)
        return labels

    def accumulate(gmms: Any, labels: list[int]) -> Any:
        sums = kaldi.AccumAmDiagGmm()
        sums.init(gmms, int(kaldi.str_to_gmm_flags("mvw")))
        for frame, label in zip(frames, labels, strict=True):
            if label:
                sums.accumulate_for_gmm(gmms, frame, label - 1, 1.0)
        return sums

    def iterate() -> Pass:
        aligning, labels = timed(align)
        accumulating, sums = timed(lambda: accumulate(whole, labels))
        # Each frame is a call from Python, which costs no more than a frame on one Gaussian.
        calling, _ = timed(lambda: accumulate(single, labels))
        counts = np.concatenate([sums.get_acc(state).occupancy for state in range(sums.num_accs)])
        return Pass(aligning + max(accumulating - calling, 0), counts)

    return iterate
