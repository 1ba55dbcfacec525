"""Any criterion as a torch loss on a padded batch of scores."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dist_train.criteria.base import Criterion
from dist_train.graphs.graph import NoPathError
from dist_train.models.acoustic import AcousticModel
from dist_train.models.scores import Scores


class BatchLoss(NamedTuple):
    losses: Tensor  # [utterances] minus each one's objective; NaN if its scores are not finite
    failures: dict[int, NoPathError]  # of those without a path, whose loss and gradient are zero


def batch_loss(
    criterion: Criterion[Any],
    model: AcousticModel,
    scores: Tensor,
    lengths: Sequence[int],
    supervisions: Sequence[Any],
) -> BatchLoss:
    """Evaluate unscaled [utterances, frames, states] scores, with the `model`'s transitions.

    The utterances are taken one by one, so only the gradient grows with the batch.
    """
    # Half precision would overflow on a log likelihood, and lose small slopes before scaling.
    precision = torch.promote_types(scores.dtype, torch.float32)
    slopes = torch.zeros(scores.shape, dtype=precision, device=scores.device)
    (stays, visits), scale = model.transition_scores(), criterion.acoustic_scale
    losses, failures = [0.0] * len(scores), {}
    for index, (length, supervision) in enumerate(zip(lengths, supervisions, strict=True)):
        frames = scores[index, :length].detach().to(precision).numpy(force=True) + stays
        if not np.isfinite(frames).all():
            losses[index] = slopes[index, :length] = math.nan
            continue
        frames *= scale
        try:
            objective, gradient, _ = criterion.evaluate(supervision, Scores(frames, scale * visits))
        except NoPathError as error:
            failures[index] = error.with_traceback(None)
            continue
        losses[index], slopes[index, :length] = -objective, torch.from_numpy(gradient.frames)
    values = _WithSlopes.apply(scores, losses, slopes.mul_(-scale))  # type: ignore[no-untyped-call]
    return BatchLoss(values, failures)


class _WithSlopes(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, scores: Tensor, values: list[float], slopes: Tensor) -> Tensor:
        context.save_for_backward(slopes)
        return slopes.new_tensor(values)

    @staticmethod
    @once_differentiable
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        return outer[:, None, None] * context.saved_tensors[0], None, None
