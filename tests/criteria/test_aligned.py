"""Cross-entropy and lattice-free MMI, against sums over every string of phones."""

import itertools
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax

from dist_train.criteria.ce import CrossEntropy
from dist_train.criteria.lf_mmi import LatticeFreeMutualInformation
from dist_train.graphs import dense_sums
from dist_train.graphs.dense_sums import DenseGraph, dense_forward_backward
from dist_train.graphs.graph import NONE, NoPathError
from dist_train.models.scores import Scores
from dist_train.models.topology import PLACES, Contexts
from tests.builders import (
    graph_of,
    random_case,
    seeds,
    supervisions,
    three_phone_systems,
    tiny_utterances,
)
from tests.oracles import assert_sums_paths, every_path, plain_scores, sum_paths

SYSTEMS, FRAMES, START, END = three_phone_systems(), 4, "<s>", "</s>"
ALIGNED = {
    "ce": CrossEntropy(acoustic_scale=0.4),
    "lf_mmi": LatticeFreeMutualInformation(acoustic_scale=0.4, cross_entropy=0.3),
    "lf_mmi_bigram": LatticeFreeMutualInformation(acoustic_scale=0.4, order=2, cross_entropy=0),
    "lf_mmi_trigram": LatticeFreeMutualInformation(acoustic_scale=0.4, order=3, cross_entropy=0),
    "lf_mmi_boosted": LatticeFreeMutualInformation(order=2, cross_entropy=0, boost=0.7),
}


def prepared(criterion, system):
    """Each utterance's supervision, under counts of longer ones too, and its scores."""
    space, model = SYSTEMS[system]
    short = [each for each in tiny_utterances(frames=FRAMES) if len(each[1]) < 3]
    kept = supervisions(criterion, space, model, short + tiny_utterances(1))
    scores = [plain_scores(model, features, criterion.acoustic_scale) for features, _ in short]
    return kept, scores


class PlainNgram:
    """Witten and Bell's interpolation, from the strings themselves."""

    def __init__(self, kept, order, topology):
        self.order, self.topology, self.phones = (
            order,
            topology,
            range(topology.in_context.shape[2]),
        )
        self.counts, self.places = Counter(), Counter()
        for place, left, phone, _ in (each.contexts for each in kept):
            self.places.update(zip(place, left, phone, strict=True))
            for history, event in self.events(phone):
                self.counts.update((history[n:], event) for n in range(len(history) + 1))

    def events(self, phones):
        yield (START,), phones[0]
        padded = [self.topology.silence, *phones, END]
        for i in range(len(phones)):
            yield tuple(padded[i : i + 2])[3 - self.order :], padded[i + 2]

    def probability(self, history, event):
        seen = {e: count for (h, e), count in self.counts.items() if h == history}
        if not history:
            return (seen.get(event, 0) + 1) / (sum(seen.values()) + len(self.phones) + 1)
        lower, kinds = self.probability(history[1:], event), max(len(seen), 1)
        return (seen.get(event, 0) + kinds * lower) / (sum(seen.values()) + kinds)

    def chains(self, phones):
        """The probability of each sequence of HMMs that these phones can have."""
        padded, table = (
            [self.topology.silence, *phones, self.topology.silence],
            self.topology.in_context,
        )
        whole, choices = np.prod([self.probability(*each) for each in self.events(phones)]), []
        for left, phone, right in zip(padded, padded[1:], padded[2:], strict=False):
            counts = np.array([self.places[place, left, phone] + 0.1 for place in range(PLACES)])
            choices.append(Counter())
            for place, share in enumerate(counts / counts.sum()):
                choices[-1][table[tuple(np.mod((place, left, phone, right), table.shape))]] += share
        return {
            hmms: whole * np.prod([own[hmm] for own, hmm in zip(choices, hmms, strict=True)])
            for hmms in itertools.product(*choices)
        }

    def paths(self, hmms, probability, scores):
        arcs = [(i, i + 1, hmm, NONE, np.log(probability) * (i == 0)) for i, hmm in enumerate(hmms)]
        return every_path(graph_of(arcs, self.topology), scores)


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("name", ["lf_mmi_bigram", "lf_mmi_trigram", "lf_mmi_boosted"])
def test_lattice_free_mmi_agrees_with_an_enumeration_of_all_phone_strings(name, system):
    criterion, topology = ALIGNED[name], SYSTEMS[system][0].topology
    kept, (scores, *_) = prepared(criterion, system)
    plain, (place, left, phone, right) = (
        PlainNgram(kept, criterion.order, topology),
        kept[0].contexts,
    )
    strings = (s for n in range(FRAMES) for s in itertools.product(plain.phones, repeat=n + 1))
    chains = {hmms: p for string in strings for hmms, p in plain.chains(string).items()}
    boosted = Scores(scores.frames.copy(), scores.visits)
    for frame, state in np.ndindex(scores.frames.shape):
        if state not in kept[0].states[max(frame - 1, 0) : frame + 2]:
            boosted.frames[frame, state] += criterion.boost
    every = [path for each in chains.items() for path in plain.paths(*each, boosted)]
    table = np.broadcast_to(topology.in_context, (PLACES, *[len(plain.phones)] * 3))
    own = tuple(table[place, left, phone, right])
    (above, right), (below, wrong) = (
        sum_paths(each, scores) for each in (plain.paths(own, chains[own], scores), every)
    )
    objective, gradient, _ = criterion.evaluate(kept[0], scores)
    assert objective == pytest.approx(above - below)
    np.testing.assert_allclose(gradient.frames, right.frames - wrong.frames, atol=1e-10)
    np.testing.assert_allclose(gradient.visits, right.visits - wrong.visits, atol=1e-10)


@pytest.mark.parametrize("system", SYSTEMS)
def test_cross_entropy_is_the_log_posterior_of_the_aligned_states_under_their_priors(system):
    kept, every = prepared(ALIGNED["ce"], system)
    counts = Counter(state for each in kept for state in each.states)
    for supervision, scores in zip(kept, every, strict=False):
        priors = np.log([counts[state] + 1 for state in range(len(scores.visits))])
        posteriors = log_softmax(scores.frames + priors, axis=1)
        objective, gradient, _ = ALIGNED["ce"].evaluate(supervision, scores)
        right = np.eye(len(priors))[supervision.states]
        assert objective == pytest.approx((right * posteriors).sum())
        np.testing.assert_allclose(gradient.frames, right - np.exp(posteriors), atol=1e-12)


@pytest.mark.parametrize("most_values", [1, 2**23])
@given(seed=seeds, in_logs=st.booleans())
def test_the_dense_sum_is_that_of_all_paths_however_little_it_may_hold(most_values, seed, in_logs):
    graph, scores = random_case(seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dense_sums, "MOST_VALUES", most_values)
        found = dense_forward_backward(DenseGraph.of(graph), scores, in_logs)
    assert_sums_paths(found, every_path(graph, scores), scores)


def test_the_dense_sum_refuses_too_few_frames():
    graph = graph_of([(0, 1, 2, NONE, 0.0)], random_case(0)[0].topology)
    with pytest.raises(NoPathError, match="its 2 frames"):
        dense_forward_backward(DenseGraph.of(graph), Scores(np.zeros((2, 5)), np.zeros(5)))


def test_scores_too_far_apart_for_probabilities_are_summed_in_logarithms():
    graph = graph_of([(0, 1, 2, NONE, 0.0)], random_case(0)[0].topology)
    scores = Scores(900 * np.random.default_rng(0).normal(size=(5, 5)), np.zeros(5))
    found = dense_forward_backward(DenseGraph.of(graph), scores)
    assert_sums_paths(found, every_path(graph, scores), scores)


def test_the_memory_of_a_long_utterance_is_bounded(monkeypatch):
    criterion, frames = ALIGNED["lf_mmi_bigram"], 3000
    (short, *_), (scores, *_) = prepared(criterion, "monophones")
    phones = Contexts(*(np.tile(each, frames // FRAMES // 2) for each in short.contexts))
    long = short._replace(contexts=phones, states=np.zeros(frames, np.int64))
    scores = Scores(np.zeros((frames, len(scores.visits))), scores.visits)
    expected = criterion.evaluate(long, scores).objective
    monkeypatch.setattr(dense_sums, "MOST_VALUES", 2**16)
    tracemalloc.start()
    assert criterion.evaluate(long, scores).objective == pytest.approx(expected)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * frames * len(phones.phone) / 5  # of all forward values at once
