"""Filling digital silence, which no model of recorded speech has heard, with quiet frames."""

from functools import cached_property

import numpy as np

from dist_train.common.arrays import Features, Ints
from dist_train.frontend.extraction import Extractor
from dist_train.frontend.settings import FULL_SCALE

# Anything shorter may be like the training utterances, whose silence was left as it is.
SHORTEST_FILLED = 35  # seconds
FAINTEST, OVER_DITHER = 0.3, 1.5  # white noise, in steps of 16-bit audio; a factor
PAUSES = (0.02, 0.08)  # quantiles of the level; lower frames lie partly in the silence


class FillingExtractor(Extractor):
    """A front end for edited recordings, whose runs of zeros would spoil the normalisation."""

    def _finished(self, cepstra: list[Features]) -> list[Features]:
        plans = list(map(self._plan, cepstra))
        live = [each[..., kept, :] for each, (kept, _) in zip(cepstra, plans, strict=True)]
        pairs = zip(super()._finished(live), plans, strict=True)
        return [np.take(features, sources, axis=-2) for features, (_, sources) in pairs]

    def _plan(self, cepstra: Features) -> tuple[Ints, Ints]:
        """Choose the frames to keep, and for every frame the one among those that stands for it."""
        settings, every = self._settings, np.arange(cepstra.shape[-2])
        has_levels = settings.c0 and not settings.archived
        if not has_levels or len(every) * settings.shift_ms < 1000 * SHORTEST_FILLED:
            return every, every
        levels = self._levels(cepstra).reshape(-1, len(every)).mean(axis=0)
        if (silent := levels < self._faintest).all():
            return every, every
        live, sources = levels[~silent], np.cumsum(~silent) - 1
        low, high = np.quantile(live, PAUSES, method="nearest")
        sources[silent] = np.resize(np.flatnonzero((live >= low) & (live <= high)), silent.sum())
        return every[~silent], sources

    def _levels(self, cepstra: Features) -> Features:
        columns = self._settings.cepstra if self._settings.stacked else 1  # log energies, or c0
        return cepstra[..., :columns].mean(axis=-1)

    @cached_property
    def _faintest(self) -> float:
        """The level of the faintest noise that counts as recorded."""
        noise = np.random.default_rng(0).standard_normal(self._settings.sample_rate, np.float32)
        steps = max(FAINTEST, OVER_DITHER * self._settings.dither)
        return float(self._levels(self.cepstra(steps / FULL_SCALE * noise)).mean())
