"""Forward-backward over a batch of graphs and lattices, in torch and with no beam."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dist_train.common.devices import put
from dist_train.graphs.graph import NONE
from dist_train.graphs.unrolling import Placed, unroll


class BatchedSums:
    """A batch's sums over paths, under `Scores` of [all its frames, states] and [states]."""

    def __init__(self, batch: Sequence[Placed], frames: Tensor, visits: Tensor) -> None:
        self._shape, self._edges = frames.shape, unroll(batch, len(visits))
        edges, gain = self._edges, self._edges.gain.clone()
        score = edges.weight + _taken(frames, edges.cell) + _taken(visits, edges.visit)
        for index, (summed, own) in enumerate(batch):
            frame_gains = summed.gains and summed.gains.frames
            for total, added in ((score, summed.bonus), (gain, frame_gains)):
                if added is not None:
                    chosen = ((edges.owner == index) & (edges.cell != NONE)).nonzero()[:, 0]
                    own_cells = edges.cell[chosen] - own.start * len(visits)
                    total[chosen] += put(added).ravel()[own_cells]

        gaining = [each.summed.gains is not None for each in batch]
        gains = gain if any(gaining) else None
        alpha, before = _sweep(edges.source, edges.target, edges.level, edges.first, score, gains)
        beta, after = _sweep(edges.target, edges.source, -edges.level, edges.last, score, gains)
        totals, means = alpha[edges.last], before[edges.last]
        through = alpha[edges.source] + score + beta[edges.target] - totals[edges.owner]
        # The derivative of a mean gain is a posterior, times the gain of its paths less the mean.
        excess = before[edges.source] + gain + after[edges.target] - means[edges.owner]
        has_gains = torch.tensor(gaining, device=frames.device)
        self._slopes = through.exp().nan_to_num(0) * torch.where(has_gains[edges.owner], excess, 1)
        self.values = torch.where(has_gains & totals.isfinite(), means, totals)  # −∞ with no path

    def gradient(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of Σ weights·values by the frames' scores, and by the visits'."""
        edges, (frames, states) = self._edges, self._shape
        slopes = weights[edges.owner] * self._slopes
        by_cell, by_visit = (
            slopes.new_zeros(size + 1).index_add_(0, index + 1, slopes)[1:]  # NONE is −1
            for size, index in ((frames * states, edges.cell), (states, edges.visit))
        )
        return by_cell.reshape(frames, states), by_visit


def _taken(scores: Tensor, index: Tensor) -> Tensor:
    return torch.where(index == NONE, 0, scores.ravel()[index])


def _sweep(
    source: Tensor, target: Tensor, level: Tensor, first: Tensor, score: Tensor, gain: Tensor | None
) -> tuple[Tensor, Tensor]:
    """For each vertex, the log sum of the paths from `first`, and their mean gain."""
    levels, order = level[target].sort()
    sizes = levels.unique_consecutive(return_counts=True)[1].tolist()
    alpha = score.new_full(level.shape, -math.inf).index_fill_(0, first, 0)
    peak, total = alpha.clamp(min=torch.finfo(score.dtype).min), alpha.exp()
    mean = torch.zeros_like(alpha)
    for edges in order.split(sizes):
        come, go = source[edges], target[edges]
        arriving = alpha[come] + score[edges]
        best = peak.scatter_reduce_(0, go, arriving, "amax")[go]
        shares = (arriving - best).exp()
        summed = total.index_add_(0, go, shares)[go]
        alpha[go] = best + summed.log()
        if gain is not None:
            mean.index_add_(0, go, shares / summed.clamp(min=1) * (mean[come] + gain[edges]))
    return alpha, mean
