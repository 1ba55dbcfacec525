"""Noticing audio that is silent, or whose sound is in another channel than the one taken."""

import logging
from dataclasses import replace

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.corpus.audio_formats.window import Samples
from dist_train.corpus.utterance import Utterance

log = logging.getLogger(__name__)

# Powers, where full scale is 1.
SILENT = 10 ** (-84 / 10)  # two steps of 16-bit audio, so dither counts as silence
FAINT = 10 ** (-50 / 10)
FAR_BELOW = 10 ** (-30 / 10)
ALL_SILENT = "is silent"


class Levels:
    """The power of each channel, gathered over the blocks of an utterance."""

    def __init__(self) -> None:
        self.taken = 0  # the channel
        self._count = 0
        self._energies: Floats = np.zeros(1)

    def add(self, block: Samples, taken: int) -> None:
        with np.errstate(all="ignore"):  # only the channel taken need be finite
            powers = np.nan_to_num([channel.var() for channel in block.T], posinf=0)
        self.taken, self._count = taken, self._count + len(block)
        self._energies = self._energies + len(block) * powers.astype(np.float64)

    @property
    def better_channel(self) -> int | None:
        """The loudest channel, if the one taken is silent, or nearly so beside it."""
        powers = self._energies / max(self._count, 1)
        own, loudest = powers[self.taken], powers.max()
        if loudest > SILENT and own < min(FAINT, FAR_BELOW * loudest):
            return int(powers.argmax())
        return None

    def warning(self) -> str | None:
        """What is wrong with the audio, as the rest of a sentence that starts with its name."""
        if (better := self.better_channel) is not None:
            return f"is silent in channel {self.taken}, but not in channel {better}"
        return ALL_SILENT if self._energies.max() <= SILENT * self._count else None


def audible(levels: Levels, utterance: Utterance) -> Utterance:
    """The utterance in its loudest channel, if the one taken is silent and no list has named it."""
    if (better := levels.better_channel) is None or utterance.recording.channel is not None:
        return utterance
    return replace(utterance, recording=replace(utterance.recording, channel=better))


def heeding(levels: Levels, utterance: Utterance) -> Utterance:
    """Warn of an utterance's silence, and return it in the channel that is `audible`."""
    other = audible(levels, utterance)
    if warning := levels.warning():
        instead = ", which is taken instead of the model's frontend.channel" * (other != utterance)
        log.warning("%s %s%s", utterance.recording, warning, instead)
    return other
