"""A network's frames: several of the front end's in a row, each with log energies first.

Any further columns are the features of the network's start, to which the model's steps apply.
"""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features


class Stacking(NamedTuple):
    """Where in some features those lie that the steps take. By default they are all."""

    frames: int = 1
    filters: int = 0

    def for_steps(self, features: Features) -> Features:
        if not self.filters:
            return features
        return np.ascontiguousarray(self._unstacked(features)[:, self.filters :])

    def with_stepped(self, features: Features, stepped: Features) -> Features:
        """Put what the steps have made in the place of what they took."""
        if not self.filters:
            return stepped
        energies = self._unstacked(features)[:, : self.filters]
        return np.hstack((energies, stepped)).reshape(len(features), -1)

    def _unstacked(self, features: Features) -> Features:
        return features.reshape(len(features) * self.frames, -1)


def stacked(features: Features, count: int | None) -> Features:
    """Lay so many frames side by side. Any that are left over at the end are dropped."""
    if not count:
        return features
    frames = max(len(features) // count, 1)
    return features.take(np.arange(frames * count), axis=0, mode="clip").reshape(frames, -1)
