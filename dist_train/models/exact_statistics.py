"""Any model's statistics, summed exactly over a corpus of any size."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from dist_train.common.exact_sums import high_bits
from dist_train.models.acoustic import Statistics

# A sum stays exact for so long, unless each frame adds over 14,000 to that very sum.
FRAMES_BETWEEN_CARRIES = 2**16


@dataclass
class ExactStatistics:
    """Statistics in two parts. A pass adds to `low` as ever, so the accumulator pays nothing."""

    low: Statistics
    _high: dict[str, Any] = field(default_factory=dict)  # of the fields that have needed it
    _carried_at: int = 0  # frames

    def carry_if_due(self) -> None:
        """Make room in `low`. A pass calls this after each utterance."""
        if self.low.frames - self._carried_at < FRAMES_BETWEEN_CARRIES:
            return
        due = self._due()
        self._high, self._carried_at = _added(self._high, due), self.low.frames
        for name, high in due.items():
            sums = getattr(self.low, name)
            sums -= high  # an array changes in place, as the pass may hold it
            setattr(self.low, name, sums)

    def _due(self) -> dict[str, Any]:
        """The high bits of each field of `low` that has any."""
        named = ((each.name, getattr(self.low, each.name)) for each in fields(self.low))
        found = {name: high_bits(own) for name, own in named if _is_float64(own)}
        return {name: high for name, high in found.items() if high is not None}

    def _carried(self) -> "ExactStatistics":
        due = self._due()
        lows = {name: getattr(self.low, name) - high for name, high in due.items()}
        return ExactStatistics(replace(self.low, **lows), _added(self._high, due))

    def __add__(self, other: "ExactStatistics") -> "ExactStatistics":
        one, other = self._carried(), other._carried()
        return ExactStatistics(one.low + other.low, _added(one._high, other._high))

    @property
    def value(self) -> Statistics:
        """The statistics in one part, with the float64 nearest to each sum."""
        joined = {name: high + getattr(self.low, name) for name, high in self._high.items()}
        return replace(self.low, **joined)


def _is_float64(sums: object) -> bool:
    return isinstance(sums, float) or (isinstance(sums, np.ndarray) and sums.dtype == np.float64)


def _added(one: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    return one | other | {name: one[name] + other[name] for name in one.keys() & other.keys()}
