"""Filterbanks as parameters of the model: one for all states, or several."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, Ints
from dist_train.common.settings import Settings
from dist_train.common.storage import Arrays, group, joined
from dist_train.frontend import shapes
from dist_train.frontend.filterbank import first_filterbank, mel_axis
from dist_train.frontend.settings import FrontEndSettings

FilterGroup: TypeAlias = Literal["centres", "bandwidths", "gains", "filters"]
FILTER_GROUPS: tuple[FilterGroup, ...] = get_args(FilterGroup)
SHAPE_GROUPS = FILTER_GROUPS[:3]  # the rows of a bank's shapes; "filters" are its free weights


class FilterbankSettings(Settings):
    sharing: Literal["all", "class", "state"] = Field(
        "all", description="One filterbank; or one more for a detector's class, or for each state."
    )
    offset: float = Field(
        1e-4, gt=0, description="Weights move in log(weight + offset), so a zero can grow."
    )
    start: Literal["phonetic"] | None = Field(
        None, description='With `"phonetic"`, filters start denser where a class has its cues.'
    )


class Filterbanks(NamedTuple):
    matrices: Floats  # [banks, filters, FFT bins]
    of_state: Ints  # [states] the bank whose features each state reads
    offset: float
    # [2, dimensions] the mean and variance of all speech. Densities over the features of different
    # banks cannot be compared, so with several banks each is divided by this one's.
    background: Floats
    shapes: Floats = np.empty((0, 3, 0))  # [banks, 3, filters], while the filters are Gaussians
    axis: Floats = np.empty(0)  # [FFT bins]

    @classmethod
    def first(
        cls, frontend: FrontEndSettings, states: int, offset: float, background: Floats
    ) -> "Filterbanks":
        """Start from the front end's own bank, for all states."""
        bank = cls(first_filterbank(frontend)[None], np.zeros(states, int), offset, background)
        if not frontend.has_gaussians:
            return bank
        first = shapes.first_shapes(frontend.filters)
        return bank._replace(shapes=first[None], axis=mel_axis(frontend))

    def copied(self, banks: Ints, of_state: Ints) -> "Filterbanks":
        own = self.shapes[banks] if len(self.shapes) else self.shapes
        return self._replace(matrices=self.matrices[banks], of_state=of_state, shapes=own)

    def freed(self) -> "Filterbanks":
        return self._replace(shapes=self.shapes[:0])

    def moved(self, steps: Mapping[Any, Floats]) -> "Filterbanks":
        """Take steps: the centres' in filter spacings, and the other groups' in logarithms."""
        if "filters" in steps:
            pairs = zip(self.matrices, steps["filters"], strict=True)
            matrices = [shapes.moved_weights(bank, step, self.offset) for bank, step in pairs]
            return self.freed()._replace(matrices=np.stack(matrices))
        if steps.keys().isdisjoint(SHAPE_GROUPS):
            return self
        rest = np.zeros_like(self.shapes[:, 0])
        stacked = np.stack([steps.get(each, rest) for each in SHAPE_GROUPS], axis=1)
        pairs = zip(self.shapes, stacked, strict=True)
        moved = [shapes.moved_shapes(bank, step, self.axis) for bank, step in pairs]
        matrices = [shapes.gaussian_weights(bank, self.axis) for bank in moved]
        return self._replace(matrices=np.stack(matrices), shapes=np.stack(moved))

    def by_steps(self, by_matrices: Floats) -> Floats:
        """Turn a gradient by the weights into the one by the steps of the free weights."""
        return (self.matrices + self.offset) * by_matrices

    def gradients(self, by_steps: Floats) -> dict[str, Floats]:
        """The gradient of each group that these banks have."""
        found: dict[str, Floats] = {"filters": by_steps}
        if len(self.shapes):
            banks = zip(by_steps, self.matrices, self.shapes, strict=True)
            rows = [shapes.by_shapes(by, w, self.offset, own, self.axis) for by, w, own in banks]
            found |= dict(zip(SHAPE_GROUPS, np.stack(rows, axis=1), strict=True))
        return found

    def export(self, frontend: FrontEndSettings, folder: Path) -> None:
        """Save a single bank as a front end. Several make no front end, and are not written."""
        if len(self.matrices) == 1:
            frontend.with_weights(self.matrices[0]).save(folder)


def filter_arrays(filters: Filterbanks | None) -> Arrays:
    own = filters._asdict() if filters else {}
    return joined({"filters": {name: np.asarray(value) for name, value in own.items()}})


def filters_from(arrays: Arrays) -> Filterbanks | None:
    own: dict[str, Any] = group(arrays, "filters")
    return Filterbanks(**own)._replace(offset=float(own["offset"])) if own else None
