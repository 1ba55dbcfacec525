"""From utterances' audio to their features."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np
import torch

from dist_train.common.arrays import Features, Floats
from dist_train.common.errors import Problems, UserError
from dist_train.corpus.audio import UnusableAudioError, decode_audio, fetch
from dist_train.corpus.store import Row
from dist_train.corpus.utterance import Utterance
from dist_train.frontend.cepstra import FrontEnd
from dist_train.frontend.learning import Refiltered
from dist_train.frontend.settings import FrontEndSettings
from dist_train.frontend.spectra import power_spectra

LOUDEST_SAMPLE = 1e6  # times full scale; much more would overflow the float32 spectra


class Extractor:
    def __init__(self, settings: FrontEndSettings) -> None:
        torch.set_num_threads(1)  # a worker has one CPU, and the rounding must not vary
        self._settings = settings
        self._front_end = FrontEnd(settings)
        self._fetch = lru_cache(maxsize=1)(fetch)  # segments of one recording come in a run

    def rows(
        self, group: Sequence[Utterance], problems: Problems, learned: Floats | None = None
    ) -> list[Row]:
        """A row for each utterance. The usable ones are normalised together.

        With `learned` filterbanks, their features are [banks, frames, dimensions].
        """

        def features(spectra: Iterable[torch.Tensor]) -> list[Features]:
            if learned is None:
                return [each.numpy() for each in self._front_end(spectra)]
            if not (held := [each.numpy() for each in spectra]):
                return []
            lengths = list(map(len, held))
            return Refiltered(self._settings, learned, np.concatenate(held), lengths).features

        return self._rows(group, problems, features, self._settings.dimensions)

    def spectra_rows(self, group: Sequence[Utterance], problems: Problems) -> list[Row]:
        return self._rows(group, problems, lambda s: [e.numpy() for e in s], self._settings.bins)

    @torch.no_grad()
    def _rows(
        self,
        group: Sequence[Utterance],
        problems: Problems,
        convert: Callable[[Iterable[torch.Tensor]], list[Features]],
        width: int,
    ) -> list[Row]:
        no_frames = np.empty((0, width), np.float32)
        rows: dict[str, Row] = {}

        def usable_spectra() -> Iterator[torch.Tensor]:  # one at a time: spectra are large
            for utterance in group:
                try:
                    spectra, rate = self._spectra(utterance)
                except UnusableAudioError as error:
                    rows[utterance.id] = Row(utterance.id, no_frames, 0, str(error))
                except UserError as error:
                    problems.include(error)
                else:
                    rows[utterance.id] = Row(utterance.id, no_frames, rate, None)
                    yield spectra

        features = iter(convert(usable_spectra()))
        return [
            row if row.problem else row._replace(features=next(features)) for row in rows.values()
        ]

    def _spectra(self, utterance: Utterance) -> tuple[torch.Tensor, int]:
        settings = self._settings
        data = self._fetch(utterance.recording) if utterance.recording.command else None
        audio = decode_audio(
            data, utterance, settings.sample_rate, settings.channel, settings.max_seconds
        )
        if len(audio.samples) < settings.frame_samples:
            raise UnusableAudioError("is shorter than one frame")
        if np.abs(audio.samples).max() > LOUDEST_SAMPLE:
            raise UnusableAudioError("has samples far beyond full scale")
        spectra = power_spectra(torch.from_numpy(audio.samples), settings, utterance.id)
        return spectra, audio.source_rate
