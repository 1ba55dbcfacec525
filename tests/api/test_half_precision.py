"""The torch modules under autocast, and with half-precision inputs."""

from pathlib import Path

import pytest
import torch

import dist_train

STORED = Path(__file__).parents[1] / "formats/v1"
pytestmark = pytest.mark.parametrize("half", [torch.float16, torch.bfloat16], ids=str)


@pytest.fixture
def front_end():
    return dist_train.load_frontend(STORED / "classifier/shapes/model").requires_grad_()


def loud_and_quiet(front_end):
    noise = torch.rand(2, front_end.sample_rate // 4, generator=torch.Generator().manual_seed(0))
    return (2 * noise - 1) * torch.tensor([[1.0], [0.01]])


def features_and_gradients(front_end, waveforms):
    features = front_end(waveforms.requires_grad_())
    inputs = waveforms, front_end.filterbank
    return features, *torch.autograd.grad(features.sin().sum(), inputs)


def test_autocast_changes_neither_the_features_nor_their_gradients(front_end, half):
    expected = features_and_gradients(front_end, loud_and_quiet(front_end))
    with torch.autocast("cpu", half):
        found = features_and_gradients(front_end, loud_and_quiet(front_end))
    torch.testing.assert_close(found, expected)


def test_half_waveforms_and_a_half_module_do_not_overflow(front_end, half):
    waveforms = loud_and_quiet(front_end).to(half)
    expected = front_end(waveforms.float())
    torch.testing.assert_close(front_end(waveforms), expected)
    found, by_waveforms, _ = features_and_gradients(front_end.to(half), waveforms)
    assert found.dtype == half
    assert by_waveforms.isfinite().all()
    assert (found - expected).abs().max() < 4 * torch.finfo(half).eps * expected.abs().max()


@pytest.mark.parametrize("criterion", ["ml", "mmi"])
def test_a_loss_of_half_scores_is_that_of_the_same_scores_in_full(criterion, half):
    model = dist_train.load_model(STORED / "adapted/sat/model")
    loss, generator = dist_train.SequenceLoss(model, criterion), torch.Generator().manual_seed(0)
    # They sum to more than a float16 holds.
    scores = (4 * torch.randn(400, model.num_states, generator=generator) - 200).to(half)
    found = []
    for own in (scores.float().requires_grad_(), scores.requires_grad_()):
        with torch.autocast("cpu", half, enabled=own.dtype == half):
            value = loss(own, "ME SEE")
        (1024 * value).backward()  # as a gradient scaler does
        found.append((value, own.grad.to(half)))
    torch.testing.assert_close(*found, rtol=0, atol=0)
