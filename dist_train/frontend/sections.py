"""The features of a recording of any length, a few minutes at a time."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dist_train.common.arrays import Features, Floats
from dist_train.common.errors import UserError
from dist_train.corpus.archives import read_matrix
from dist_train.corpus.audio import UnusableAudioError, channel_levels, duration
from dist_train.corpus.silence import heeding
from dist_train.corpus.utterance import Utterance
from dist_train.frontend.room_tone import FillingExtractor
from dist_train.frontend.settings import FrontEndSettings
from dist_train.frontend.stacking import stacked

# A section is long enough to normalise and adapt on, and short enough to follow a new speaker.
SECTION_SECONDS, LONG_SECONDS = 200, 300
SEARCHED_SECONDS, PAUSE_SECONDS = 30, 0.3  # where a section's end is sought, and what is


def is_long(utterance: Utterance, settings: FrontEndSettings) -> bool:
    """Tell whether an utterance has several sections. One that cannot be read has none."""
    recording = utterance.recording
    if utterance.end is not None:
        return utterance.end - utterance.start > LONG_SECONDS
    with suppress(UnusableAudioError, UserError):
        if recording.slot is None:
            return duration(recording) - utterance.start > LONG_SECONDS
        frames = len(read_matrix(recording.path, recording.slot))
        return frames * settings.shift_ms / 1000 > LONG_SECONDS
    return False


class SectionExtractor(FillingExtractor):
    def sections(self, utterance: Utterance, learned: Floats | None = None) -> Iterator[Features]:
        """Yield runs of frames that end in pauses. Each is normalised alone."""
        rate = 1000 / self._settings.shift_ms
        last, pause = round(SECTION_SECONDS * rate), max(round(PAUSE_SECONDS * rate), 1)
        first = last - round(SEARCHED_SECONDS * rate)
        held: list[tuple[Features, Features]] = []
        try:
            if not utterance.recording.slot:
                utterance = heeding(channel_levels(utterance, self._settings.channel), utterance)
            for block, _ in self._signal(utterance):
                held.append(self._with_energies(block, learned))
                while sum(len(energies) for _, energies in held) > LONG_SECONDS * rate:
                    cepstra, energies = _joined(held)
                    end = first + _quietest(energies[first:last], pause)
                    end -= end % (self._settings.stacked or 1)
                    yield self._section(cepstra[..., :end, :])
                    held = [(cepstra[..., end:, :], energies[end:])]
        except UnusableAudioError as error:
            raise UserError(f"{utterance.recording}: {error}") from None
        yield self._section(_joined(held)[0])

    def _section(self, cepstra: Features) -> Features:
        return stacked(self._finished([cepstra])[0], self._settings.stacked)

    def _with_energies(self, block: Features, learned: Floats | None) -> tuple[Features, Features]:
        if self._settings.archived:  # Kaldi's first column is the log energy, or follows it
            return block, block[:, 0]
        cepstra, shift = self.cepstra(block, learned), self._settings.shift_samples
        steps = np.resize(block, (cepstra.shape[-2], shift))
        return cepstra, steps.var(axis=1)


def _joined(blocks: list[tuple[Features, Features]]) -> tuple[Features, Features]:
    cepstra, energies = zip(*blocks, strict=True)
    return np.concatenate(cepstra, axis=-2), np.concatenate(energies)


def _quietest(energies: Features, width: int) -> int:
    """Find the middle of the quietest run of `width` frames."""
    return int(np.convolve(energies, np.ones(width), "valid").argmin()) + width // 2
