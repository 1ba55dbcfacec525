"""Brute force: slow, plain, and sharing no search code with the package."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

from dist_train.graphs.cpu_sums import CpuSums
from dist_train.graphs.forward_backward import PathSum
from dist_train.graphs.graph import NONE
from dist_train.graphs.summed import Summed
from dist_train.models.scores import Posteriors, Scores


class Path(NamedTuple):
    score: float
    words: tuple
    states: tuple  # one for each frame
    visited: tuple  # one for each stay
    spans: tuple  # (arc, start, end)


def every_path(graph, scores):
    frames, final = len(scores.frames), len(graph.first_arc) - 2

    def extend(node, path):
        now = len(path.states)
        if node == final and now == frames:
            yield path
        for arc in np.flatnonzero(graph.source == node):
            hmm, word = graph.hmm[arc], graph.word[arc]
            first = graph.topology.first
            chain = [] if hmm == NONE else graph.topology.states[first[hmm] : first[hmm + 1]]
            for stays in itertools.product(range(1, frames - now + 1), repeat=len(chain)):
                if now + sum(stays) > frames:
                    continue
                states = [s for s, stay in zip(chain, stays, strict=True) for _ in range(stay)]
                score = graph.weight[arc] + sum(scores.visits[s] for s in chain)
                score += sum(scores.frames[t, s] for t, s in enumerate(states, start=now))
                longer = Path(
                    path.score + score,
                    path.words + (() if word == NONE else (int(word),)),
                    (*path.states, *states),
                    (*path.visited, *chain),
                    (*path.spans, (int(arc), now, now + len(states))),
                )
                yield from extend(graph.target[arc], longer)

    return [path for path in extend(0, Path(0.0, (), (), (), ())) if path.score > -np.inf]


def sum_paths(paths, scores):
    total = logsumexp([path.score for path in paths])
    frames, visits = np.zeros(scores.frames.shape), np.zeros(scores.visits.shape)
    for path in paths:
        share = np.exp(path.score - total)
        frames[np.arange(len(frames)), path.states] += share
        np.add.at(visits, list(path.visited), share)
    return total, Posteriors(frames, visits)


def spelled_out(summed, scores):
    """A value and its derivative, with the derivative as an array."""
    (value, derivative), total = summed, Posteriors.zeros(scores)
    derivative(total, 1.0)
    return PathSum(value, total)


def lattice_sum(lattice, scores):
    sums = CpuSums([Summed(lattice)], scores)
    return PathSum(sums.values[0], sums.gradient(0))


def assert_sums_paths(result, paths, scores):
    total, posteriors = sum_paths(paths, scores)
    np.testing.assert_allclose(result.log_total, total, rtol=1e-10, atol=1e-9)
    np.testing.assert_allclose(result.posteriors.frames, posteriors.frames, atol=1e-9)
    np.testing.assert_allclose(result.posteriors.visits, posteriors.visits, atol=1e-9)


def gaussian_log_densities(model, features):
    """[frames, Gaussians], weights included."""
    densities = norm.logpdf(features[:, None], model.means, np.sqrt(model.variances))
    return densities.sum(axis=2) + np.log(model.weights)


def plain_scores(model, features, scale=1.0):
    densities = gaussian_log_densities(model, features)
    groups = itertools.pairwise(model.first_gaussian)
    mixtures = np.column_stack([logsumexp(densities[:, a:b], axis=1) for a, b in groups])
    stay = model.self_loops
    return Scores(scale * (mixtures + np.log(stay)), scale * np.log((1 - stay) / stay))


def hmms_in_context(topology, phones, word_ends):
    """The HMM of each phone. Silence ends a word, and lies beyond both ends of the string."""
    ends = [end or phone == topology.silence for phone, end in zip(phones, word_ends, strict=True)]
    padded, table, hmms = [topology.silence, *phones, topology.silence], topology.in_context, []
    for i in range(len(phones)):
        place = (i == 0 or ends[i - 1]) + 2 * ends[i]
        hmms.append(int(table[tuple(np.mod((place, *padded[i : i + 3]), table.shape))]))
    return hmms
