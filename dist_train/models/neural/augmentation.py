"""Random changes to a network's features, which stand in for speakers and rooms that it lacks.

Jaitly and Hinton, "Vocal tract length perturbation (VTLP) improves speech recognition"; Park and
others, "SpecAugment: a simple data augmentation method for automatic speech recognition".
"""

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Features, Floats, Ints
from dist_train.common.settings import Settings
from dist_train.models.neural.settings import Architecture

MEL_SPAN = 2.5  # of filters up to 8 kHz, in units of 1127 mel
BAND_MASKS, LONGEST_TIME_MASK = 2, 16  # the second in frames of the front end
COLOUR_TERMS = 4


class Augmentation(Settings):
    tempo: float = Field(
        0.15, ge=0, le=0.5, description="Largest change of pace; only for `ce` and `lf_mmi`."
    )
    warp: float = Field(0.12, ge=0, le=0.5, description="Largest stretch of the frequency axis.")
    colour: float = Field(
        0.2, ge=0, description="Size of a smooth random spectrum, in standard deviations."
    )
    band_masks: float = Field(0.15, ge=0, le=0.5, description="Mean share of filters blanked.")
    time_masks: float = Field(0.05, ge=0, le=0.5, description="Mean share of frames blanked.")
    distortion: float = Field(
        0.3, ge=0, description="Size of a random affine map on `adapted` or archived features."
    )

    def applied(
        self, features: Features, layout: Architecture, frames: int, random: np.random.Generator
    ) -> tuple[Features, Ints]:
        """Change a network's features, and stretch them to so many `frames`.

        The second result is, for each new frame, the old one that is nearest.
        """
        stacked, pace = layout.stacked, len(features) / frames
        places = (np.arange(frames * stacked) + 0.5) * pace - 0.5
        rows = _resampled(features.reshape(len(features) * stacked, -1), places)
        energies, others = np.split(rows, [layout.filters], axis=1)
        energies[:], others[:] = self._respoken(energies, random), self._distorted(others, random)
        count = random.poisson(self.time_masks * len(rows) / (LONGEST_TIME_MASK / 2))
        rows[_masked(len(rows), count, LONGEST_TIME_MASK, random)] = 0
        return rows.reshape(frames, -1), ((np.arange(frames) + 0.5) * pace).astype(np.int64)

    def _respoken(self, energies: Features, random: np.random.Generator) -> Features:
        filters = energies.shape[1]
        # Scaling hertz by e^u moves a frequency f by 1127·u·f / (f + 700) mel.
        place = (np.arange(filters) + 0.5) / filters
        shifts = self.warp * random.uniform(-1, 1) * -np.expm1(-MEL_SPAN * place) / MEL_SPAN
        energies = _resampled(energies.T, np.arange(filters) + filters * shifts).T
        terms = np.cos(np.pi * np.outer(np.arange(COLOUR_TERMS), place))
        energies += random.normal(0, self.colour / np.sqrt(COLOUR_TERMS / 2), COLOUR_TERMS) @ terms
        energies[:, _masked(filters, BAND_MASKS, self.band_masks * filters, random)] = 0
        return energies

    def _distorted(self, features: Features, random: np.random.Generator) -> Features:
        """Change features as a speaker's transform would that is somewhat wrong."""
        size = features.shape[1]
        mixing = random.normal(0, self.distortion / np.sqrt(max(2 * size, 1)), (size, size))
        moved = features + features @ mixing + random.normal(0, self.distortion, size)
        return moved * (random.uniform(size=size) >= self.band_masks)


def _resampled(rows: Features, places: Floats) -> Features:
    """Interpolate linearly between rows. Places beyond the ends take the end rows."""
    places = places.clip(0, len(rows) - 1)
    low = places.astype(np.int64)
    share = (places - low)[:, None].astype(rows.dtype)
    return rows[low] * (1 - share) + rows[np.minimum(low + 1, len(rows) - 1)] * share


def _masked(size: int, count: int, widest: float, random: np.random.Generator) -> Ints:
    """The places that lie in any of `count` random stretches."""
    widths = random.uniform(0, widest, (count, 1))
    behind = np.arange(size) + 0.5 - random.uniform(0, 1, (count, 1)) * (size - widths)
    return np.flatnonzero(((behind >= 0) & (behind < widths)).any(axis=0))
