"""The scores of a batch of listed paths on the device, and the way back to the frames."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from dist_train.common.arrays import Floats, offsets
from dist_train.common.device_kernels import DeviceArray, DeviceKernel, add_to, each_item
from dist_train.common.devices import put, put_together
from dist_train.graphs.path_list import PathList


class _Steps(NamedTuple):
    """One entry for each path in each disputed frame."""

    path: DeviceArray  # numbered through the batch
    frame: DeviceArray
    state: DeviceArray
    enters: DeviceArray


class ListedPaths:
    """Lists of paths, each with its first row in the scores of [all the batch's frames, states]."""

    def __init__(
        self, lists: Sequence[tuple[PathList, int]], scores: Tensor, visits: Tensor
    ) -> None:
        self.first_path = offsets([paths.weights.size for paths, _ in lists])
        parts = [_steps(*each, first) for each, first in zip(lists, self.first_path, strict=False)]
        self._steps = put_together(_Steps(*map(np.concatenate, zip(*parts, strict=True))))
        self._totals = put(np.concatenate([paths.weights.ravel() for paths, _ in lists]))
        _score.over_items(len(self._steps.path), self._steps, scores, visits, self._totals)

    def totals(self) -> Floats:
        """Each path's score. The host waits for them."""
        return self._totals.numpy(force=True)

    def add_gradients(self, weights: Floats, frames: Tensor, visits: Tensor) -> None:
        """For each row of [outputs, paths] weights, add the derivative of Σ weights·totals."""
        _spread.over_items(len(self._steps.path), self._steps, put(weights), frames, visits)


def _steps(paths: PathList, first_frame: int, first_path: int) -> _Steps:
    count = paths.weights.shape[1]
    path = first_path + count * paths.piece[:, None] + np.arange(count)
    columns = path, np.repeat(first_frame + paths.times, count), paths.states, paths.enters
    return _Steps(*(column.astype(np.int32).ravel() for column in columns))


@DeviceKernel
def _score(steps: _Steps, scores: DeviceArray, visits: DeviceArray, totals: DeviceArray) -> None:
    for step in each_item(len(steps.path)):
        state = steps.state[step]
        score = scores[steps.frame[step], state] + steps.enters[step] * visits[state]
        add_to(totals, steps.path[step], score)


@DeviceKernel
def _spread(steps: _Steps, weights: DeviceArray, frames: DeviceArray, visits: DeviceArray) -> None:
    """The transpose of `_score`."""
    for step in each_item(len(steps.path)):
        for output in range(len(weights)):
            state, weight = steps.state[step], weights[output, steps.path[step]]
            add_to(frames, (output, steps.frame[step], state), weight)
            if steps.enters[step]:
                add_to(visits, (output, state), weight)
