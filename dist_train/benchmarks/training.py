"""One iteration on one core, against the peers and against a bare matrix product."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.peers import hmmlearn, kaldi, kaldi_hmm_gmm, sphinxtrain
from dist_train.benchmarks.peers.work import Work, network
from dist_train.benchmarks.subject import Subject, sized
from dist_train.benchmarks.timing import Pass, Side, race, seconds_of, timed
from dist_train.cluster.shard import Example
from dist_train.common.arrays import Floats
from dist_train.common.storage import Json
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.models.gmm.model import GmmHmm

MOST_DIFFERENT = 0.1  # the share of the frames that two sides may count for different Gaussians
LEAST_CORRELATION = 0.5  # Sphinx takes each word's best path where we sum, so its counts differ
PRODUCT_ROWS = 1024  # frames at once: the fastest way to make the bare product


class Peer(NamedTuple):
    installed: bool
    prepare: Callable[[Work], Side]
    takes_best_path: bool
    step: int  # a slow peer gets every so many utterances


PEERS = {
    "kaldi": Peer(kaldi.INSTALLED, kaldi.viterbi_training, True, 1),
    "kaldi-hmm-gmm": Peer(kaldi_hmm_gmm.INSTALLED, kaldi_hmm_gmm.viterbi_training, True, 1),
    "sphinxtrain": Peer(sphinxtrain.INSTALLED, sphinxtrain.baum_welch, False, 8),
    "hmmlearn": Peer(hmmlearn.INSTALLED, hmmlearn.baum_welch, False, 200),
}
SPHINX_MMI_STEP = 16


def maximum_likelihood(bench: Bench) -> list[Measurement]:
    return [_against_ml_peers(bench, model) for model in bench.subject.models]


def mutual_information(bench: Bench) -> list[Measurement]:
    return [row for model in bench.subject.models for row in _against_mmi_peers(bench, model)]


def _against_ml_peers(bench: Bench, model: GmmHmm) -> Measurement:
    """Race each peer with the algorithm and the beam that it uses, and report the fastest."""
    subject, examples = bench.subject, bench.subject.data.sets["train"]
    scale = subject.criterion("ml").acoustic_scale
    viterbi = MaximumLikelihood(alignment="viterbi", acoustic_scale=scale, beam=scale * kaldi.BEAM)
    ratios: dict[str, float] = {}
    details: Json = {}
    for name, peer in ((name, peer) for name, peer in PEERS.items() if peer.installed):
        train = partial(subject.training, "ml", model, viterbi if peer.takes_best_path else None)
        some = examples[:: peer.step]
        with bench.scratch() as folder:
            theirs = _on_all(peer.prepare(_work(subject, model, some, folder)), some, examples)
            best = race({"dist-train": train(examples).timed, name: theirs}, rounds=3)
        counts = train(some).iterate().numerator[:, 0]
        difference = share_that_differs(counts, best[name].answer, model)
        ratios[name] = best[name].seconds / best["dist-train"].seconds
        details[name] = {"seconds": seconds_of(best), "share_that_differs": difference}
    fastest = min(ratios, key=ratios.__getitem__, default="a peer")
    agrees = all(each["share_that_differs"] <= MOST_DIFFERENT for each in details.values())
    work = sized("ML iteration", model)
    return Measurement(work, ratios.get(fastest), f"× {fastest}", 5, details=details, agrees=agrees)


def _against_mmi_peers(bench: Bench, model: GmmHmm) -> list[Measurement]:
    subject, examples = bench.subject, bench.subject.data.sets["train"]
    ours, work = subject.training("mmi", model), sized("MMI iteration", model)
    best = race({"dist-train": ours.timed, "product": _bare_product(subject, model)}, rounds=3)
    ratio = best["dist-train"].seconds / best["product"].seconds
    product = Measurement(work, ratio, "bare products", 2, True, {"seconds": seconds_of(best)})
    if not sphinxtrain.INSTALLED:
        return [Measurement(work, None, "× sphinxtrain", 5), product]

    some, scale = examples[::SPHINX_MMI_STEP], ours.criterion.acoustic_scale
    with bench.scratch() as folder:
        theirs = sphinxtrain.mmi(_work(subject, model, some, folder), scale)
        best = race({"dist-train": ours.timed, "sphinxtrain": _on_all(theirs, some, examples)}, 2)
    sums = subject.training("mmi", model, examples=some).iterate()
    signed = (sums.numerator - sums.denominator)[:, 0]
    correlation = float(np.corrcoef(signed, best["sphinxtrain"].answer)[0, 1])
    ratio = best["sphinxtrain"].seconds / best["dist-train"].seconds
    details = {"seconds": seconds_of(best), "correlation": correlation}
    agrees = correlation >= LEAST_CORRELATION
    return [Measurement(work, ratio, "× sphinxtrain", 5, details=details, agrees=agrees), product]


def share_that_differs(ours: Floats, theirs: Floats, model: GmmHmm) -> float:
    """The share of the occupancy that differs: by Gaussian, or by state if a peer has no more."""
    if len(theirs) < len(ours):
        ours = np.add.reduceat(ours, model.first_gaussian[:-1])
    return float(np.abs(ours - theirs).sum() / (ours.sum() + theirs.sum()))


def _work(subject: Subject, model: GmmHmm, examples: Sequence[Example], folder: Path) -> Work:
    @cache
    def supervision(stage: str) -> list[Any]:
        pool = subject.training(stage, model, examples=examples).pool
        return pool.total(lambda shard: list(shard.supervision.values()))

    scale = subject.criterion("ml").acoustic_scale
    networks = [network(each.graph, model, scale) for each in supervision("ml")]
    features = [subject.features(each) for each in examples]
    competitions = partial(supervision, "mmi")
    return Work(folder, model, subject.data.lexicon, features, networks, competitions)


def _on_all(side: Side, some: Sequence[Example], examples: Sequence[Example]) -> Side:
    """Scale the time that `side` takes on `some` up to all the examples, by their frames."""
    factor = sum(each.entry.frames for each in examples) / sum(each.entry.frames for each in some)

    def scaled() -> Pass:
        seconds, answer = side()
        return Pass(factor * seconds, answer)

    return scaled


def _bare_product(subject: Subject, model: GmmHmm) -> Side:
    features = np.concatenate([subject.features(each) for each in subject.data.sets["train"]])
    powers = np.column_stack((np.ones(len(features), np.float32), features, features**2))
    factors = np.ones((powers.shape[1], model.num_gaussians), np.float32)
    out = np.zeros((PRODUCT_ROWS, model.num_gaussians), np.float32)
    blocks = np.split(powers, range(PRODUCT_ROWS, len(powers), PRODUCT_ROWS))
    return partial(timed, lambda: [np.dot(x, factors, out[: len(x)]) for x in blocks])
