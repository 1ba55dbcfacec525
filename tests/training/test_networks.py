"""Every criterion's gradient by a network's weights, and the parts of an epoch."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dist_train.graphs.alignments import Alignments
from dist_train.graphs.graph import NoPathError
from dist_train.models import acoustic
from dist_train.models.neural import running
from dist_train.models.neural.augmentation import Augmentation
from dist_train.models.neural.model import NetworkHmm
from dist_train.models.neural.running import Scoring
from dist_train.models.neural.settings import NetworkSettings
from dist_train.models.topology import monophones
from dist_train.optimizers.stepping import orthogonalised
from dist_train.training.batch_loss import batch_loss
from dist_train.training.epochs import batch_sizes
from tests.builders import seeds, statistics_function, supervisions, tiny_utterances
from tests.criteria.test_criteria import CRITERIA, SYSTEMS
from tests.tasks.spotting import test_criteria as spotting

SPOTTER = spotting.SYSTEMS["triphones"]
CASES = {name: (each, SYSTEMS["triphones"][0], tiny_utterances) for name, each in CRITERIA.items()}
CASES |= {
    name: (SPOTTER.criterion(keys), SPOTTER.space, spotting.utterances)
    for name, keys in spotting.CRITERIA.items()
}


def tiny_network(topology, has_garbage=False, layers=1):
    """The built-in network in double precision, on one filter and one other feature."""
    states, table = int(topology.states.max()) + 1, {"layers": layers, "width": 4, "dropout": 0}
    architecture = NetworkSettings(subsampling=1, **table).architecture(1, 1, states - has_garbage)
    model = NetworkHmm.new(topology, architecture, 0)
    weights = {name: each.astype(np.float64) for name, each in model.weights.items()}
    weights |= {name: weights[name] / 10 for name in ("exit.weight", "exit.bias")}
    return replace(model, weights=weights, self_loops=np.full(states, 0.5))


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_by_the_weights_agrees_with_finite_differences(name, monkeypatch):
    """Both ways to it: by summed statistics, and as mini-batches take it, through padding."""
    (criterion, space, make), step = CASES[name], 1e-7
    monkeypatch.setattr(running, "GARBAGE_HANDICAP", 2.6)  # or it would beat untrained states
    model = tiny_network(space.topology, space is SPOTTER.space)
    utterances = [(x[: len(x) - i % 2], words) for i, (x, words) in enumerate(make(frames=9))]
    statistics_of = statistics_function(criterion, space, model, utterances)
    analytic = criterion.acoustic_scale * model.gradient(statistics_of(model))["weights"]
    assert np.abs(analytic).max() > 0.001
    for nudge in step * np.random.default_rng(0).normal(size=(2, len(analytic))):
        up, down = (statistics_of(model.moved({"weights": s * nudge})).objective for s in (1, -1))
        assert (up - down) / (2 * step) == pytest.approx(analytic @ nudge / step, 1e-5, 1e-6)

    kept, scorer = (
        supervisions(criterion, space, model, utterances),
        model.scorer(criterion.acoustic_scale),
    )
    pairs = zip(kept, utterances, strict=True)
    informed = criterion.given(
        sum(criterion.tally(k, scorer.score(x).scores) for k, (x, _) in pairs)
    )
    scoring = Scoring(model)
    batch, lengths = scoring.padded([features for features, _ in utterances])
    loss = batch_loss(informed, model, scoring(batch, lengths), lengths.tolist(), kept).losses.sum()
    slopes = torch.cat([each.ravel() for each in torch.autograd.grad(loss, scoring.parameters())])
    np.testing.assert_allclose(-slopes, analytic, atol=1e-6)


@pytest.mark.parametrize(
    ("module", "mixed", "has_it", "expected"),
    [
        (None, None, True, torch.bfloat16),
        (None, None, False, torch.float32),
        (None, True, False, torch.float32),
        (None, False, True, torch.float32),
        ("own:Module", None, True, torch.float32),
        ("own:Module", True, True, torch.bfloat16),
    ],
)
def test_mixed_precision_needs_the_device_and_keeps_about_the_gradient(
    module, mixed, has_it, expected, monkeypatch
):
    monkeypatch.setattr(running, "has_bfloat16", lambda: has_it)
    architecture = NetworkSettings(layers=1, width=16).architecture(4, 1, 3)
    scoring = Scoring(NetworkHmm.new(monophones([1, 1, 1], 0), architecture, 0)).eval()
    scoring.architecture, seen = architecture.model_copy(update={"module": module}), []
    batch = scoring.padded([np.random.default_rng(0).normal(size=(40, architecture.inputs))])
    exact = scoring(*batch)
    scoring.network.register_forward_hook(lambda _, __, outputs: seen.append(outputs.dtype))
    with scoring.precision(mixed):
        scores = scoring(*batch)
    assert (seen, scores.dtype) == ([expected], torch.float32)
    one, other = (
        torch.cat([g.ravel() for g in torch.autograd.grad(s.square().sum(), scoring.parameters())])
        for s in (exact, scores)
    )
    assert (one - other).norm() < 0.1 * one.norm()


def test_a_long_utterance_scores_the_same_in_blocks(monkeypatch):
    scorer = tiny_network(monophones([1, 1, 1], 0), layers=2).scorer()
    features = np.random.default_rng(0).normal(size=(130, 2))
    monkeypatch.setattr(acoustic, "MOST_CELLS", 30)
    blocks = list(scorer.stream(features).blocks())
    assert len(blocks) > 2
    np.testing.assert_allclose(np.vstack(blocks), scorer.score(features).scores.frames)


@given(st.lists(st.lists(st.integers(1, 900), max_size=30), min_size=1, max_size=4))
def test_batches_hold_every_utterance_and_are_bounded(lengths):
    shares = [[SimpleNamespace(entry=SimpleNamespace(frames=n)) for n in own] for own in lengths]
    sizes = batch_sizes(shares, 1000 * len(shares))
    for own in lengths:
        assert sum(sizes) >= len(own)
        for batch in np.split(np.sort(own)[::-1], np.cumsum(sizes)):
            assert len(batch) * batch.max(initial=0) <= 1500


@given(st.lists(st.integers(1, 12), min_size=1, max_size=8), st.integers(1, 4))
def test_a_subsampled_alignment_keeps_every_state_or_is_refused(durations, subsampling):
    topology, phones = monophones([1, 2], 0), np.arange(len(durations)) % 2
    rows = np.column_stack((0 * phones, phones, np.cumsum(durations))).astype(np.int32)
    alignments = Alignments.of(topology, subsampling, {"a": rows})
    frames, expected = sum(durations) // subsampling, [s for p in phones for s in ([0], [1, 2])[p]]
    if frames < len(expected):
        with pytest.raises(NoPathError):
            alignments.string("a", frames)
        return
    string = alignments.string("a", frames)
    assert len(string.states) == frames
    assert string.states[np.diff(string.states, prepend=-1) != 0].tolist() == expected
    if min(durations) >= 3 * subsampling:
        assert np.abs(string.boundaries[1:] - rows[:, 2] / subsampling).max() < 1


@given(seeds, st.integers(5, 40))
def test_augmentation_moves_the_labels_with_the_speech_and_can_be_turned_off(seed, frames):
    random, off = np.random.default_rng(seed), dict.fromkeys(Augmentation.model_fields, 0)
    clock = np.repeat(np.arange(60, dtype=np.float32), 4).reshape(20, 12)  # 3 frames of 4 features
    clock.flags.writeable, layout = False, NetworkSettings().architecture(3, 1, 5)
    stretched, times = Augmentation(**off).applied(clock, layout, frames, random)
    assert np.abs(stretched[:, 4] - (3 * times + 1)).max() <= 1.5
    np.testing.assert_array_equal(Augmentation(**off).applied(clock, layout, 20, random)[0], clock)
    assert (Augmentation().applied(clock, layout, 20, random)[0] != clock).any()


@pytest.mark.parametrize("shape", [(40, 90), (90, 40)])
def test_muon_keeps_a_matrixs_directions_and_evens_out_their_sizes(shape):
    matrix = torch.from_numpy(np.random.default_rng(0).normal(size=shape))
    matrix *= torch.logspace(0, 1, shape[1])
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    sizes = left.T @ orthogonalised(matrix) @ right.T / max(shape) ** 0.5
    np.testing.assert_allclose(sizes, torch.diag(sizes.diag()), atol=1e-9)
    assert 0.65 < sizes.diag().min() < sizes.diag().max() < 1.25
