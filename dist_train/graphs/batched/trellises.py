"""The forward pass of a batch on the device, and the backward passes that it allows."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from dist_train.common.arrays import Floats, Ints
from dist_train.common.devices import put, put_together
from dist_train.graphs.batched import recursions
from dist_train.graphs.batched.layout import Placed, lay_out
from dist_train.graphs.batched.recursions import Backward, Forward, Gradients


class Trellises:
    """Sums under the scores of [all the batch's frames, states] and of [states] visits."""

    def __init__(self, batch: Sequence[Placed], scores: Tensor, visits: Tensor) -> None:
        layout, (slots, rows, self._width) = lay_out(batch)
        self.first_arc: Ints = layout.first_arc
        self._best, self._gaining = layout.best > 0, layout.gaining > 0
        self._layout, self._scores = put_together(layout), scores
        empty, gaining = scores.new_empty, int(self._gaining.any())
        self._results = empty(2, len(batch))
        self._kept = Forward(
            empty(len(layout.source)),
            empty(slots),
            empty(gaining * slots),
            empty(rows, self._width),
            empty(gaining * rows, self._width),
            *self._results,
        )
        recursions.forward.over_blocks(len(batch), self._layout, scores, visits, self._kept)

    def values(self) -> Floats:
        """Each sum's log total or mean gain, and −∞ if it has no path. The host waits for them."""
        results: Floats = self._results.numpy(force=True)
        totals, means = results
        return np.where(self._gaining & np.isfinite(totals), means, totals)

    def log_through(self, chosen: Ints) -> Floats:
        """The log total through each arc of the `chosen` sums. The host waits for them."""
        empty = self._scores.new_empty
        nowhere = Gradients(empty(0, 0), empty(0, 0, 0), empty(0, 0))
        return self._backward(chosen, nowhere).through.numpy(force=True)

    def add_gradients(self, weights: Floats, frames: Tensor, visits: Tensor) -> None:
        """For each row of [outputs, sums] weights, add the derivative of Σ weights·values."""
        out, counted = Gradients(put(weights), frames, visits), weights.any(axis=0)
        if len(summed := np.flatnonzero(counted & ~self._best)):
            self._backward(summed, out)
        if len(best := np.flatnonzero(counted & self._best)):
            recursions.trace_back.over_items(len(best), self._layout, put(best), self._kept, out)

    def _backward(self, chosen: Ints, out: Gradients) -> Backward:
        layout, scores = self._layout, self._scores
        nodes, arcs, empty = len(layout.depth), len(layout.source), scores.new_empty
        work = Backward(*empty(2, nodes), *empty(2, arcs, self._width), *empty(2, arcs))
        arguments = layout, scores, put(chosen), self._kept, work, out
        recursions.backward.over_blocks(len(chosen), *arguments)
        return work
