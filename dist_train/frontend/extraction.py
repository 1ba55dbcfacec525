"""From utterances' audio to their features."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from dist_train.common.arrays import Features, Floats, offsets
from dist_train.common.devices import on_tensors
from dist_train.common.errors import Problems, UserError
from dist_train.corpus.archives import read_matrix
from dist_train.corpus.audio import UnusableAudioError, check_length, decode_audio, fetch
from dist_train.corpus.store import Row
from dist_train.corpus.utterance import Utterance
from dist_train.frontend.compiled import Recipe, finish
from dist_train.frontend.filterbank import first_filterbank
from dist_train.frontend.framing import frame_spectra
from dist_train.frontend.settings import ENERGY_FLOOR, FULL_SCALE, FrontEndSettings

LOUDEST_SAMPLE = 1e6  # times full scale; much more would overflow the float32 spectra


class Extractor:
    def __init__(self, settings: FrontEndSettings) -> None:
        self._settings, self._recipe = settings, Recipe.of(settings)
        self._filters = first_filterbank(settings).T.astype(np.float32)
        self._dct = self._recipe.dct.T.astype(np.float32)
        self._fetch = lru_cache(maxsize=1)(fetch)  # segments of one recording come in a run

    def rows(
        self, group: Sequence[Utterance], problems: Problems, learned: Floats | None = None
    ) -> list[Row]:
        """A row for each utterance. The usable ones are normalised together.

        With `learned` filterbanks, their features are [banks, frames, dimensions].
        """

        def features(signals: Iterable[Features]) -> list[Features]:
            if self._settings.archived:
                return self._finished(list(signals))
            if on_tensors() and learned is None:
                from dist_train.frontend.learning import features_on_device  # it needs torch

                return features_on_device(self._settings, signals)
            if learned is None:
                return self._finished(list(map(self.cepstra, signals)))
            if not (held := list(map(self._spectra, signals))):
                return []
            from dist_train.frontend.learning import Refiltered  # so does this

            joined, lengths = np.concatenate(held), list(map(len, held))
            return Refiltered(self._settings, learned, joined, lengths).features

        return self._rows(group, problems, features, self._settings.dimensions)

    def spectra_rows(self, group: Sequence[Utterance], problems: Problems) -> list[Row]:
        return self._rows(group, problems, lambda s: [*map(self._spectra, s)], self._settings.bins)

    def cepstra(self, samples: Features) -> Features:
        """Before any normalisation."""
        energies = self._spectra(samples) @ self._filters
        return np.log(np.maximum(energies, np.float32(ENERGY_FLOOR))) @ self._dct

    def _finished(self, cepstra: list[Features]) -> list[Features]:
        if not cepstra:
            return []
        first = offsets(list(map(len, cepstra)))
        return np.split(finish(np.concatenate(cepstra), first, self._recipe)[0], first[1:-1])

    def _spectra(self, samples: Features) -> Features:
        return frame_spectra(samples, self._settings)

    def _rows(
        self,
        group: Sequence[Utterance],
        problems: Problems,
        convert: Callable[[Iterable[Features]], list[Features]],
        width: int,
    ) -> list[Row]:
        no_frames = np.empty((0, width), np.float32)
        rows: dict[str, Row] = {}

        def usable_signals() -> Iterator[Features]:  # one at a time: they are large
            for utterance in group:
                try:
                    samples, rate = self._signal(utterance)
                except UnusableAudioError as error:
                    rows[utterance.id] = Row(utterance.id, no_frames, 0, str(error))
                except UserError as error:
                    problems.include(error)
                else:
                    rows[utterance.id] = Row(utterance.id, no_frames, rate, None)
                    yield samples

        features = iter(convert(usable_signals()))
        return [
            row if row.problem else row._replace(features=next(features)) for row in rows.values()
        ]

    def _signal(self, utterance: Utterance) -> tuple[Features, int]:
        """Its samples and their first rate; or else its matrix from an archive."""
        recording, settings = utterance.recording, self._settings
        if settings.archived != bool(recording.slot):
            kind = "Kaldi features; give it a feats.scp" if settings.archived else "audio"
            raise UserError(f"{recording}: does not suit the model, which takes {kind}")
        if recording.slot is None:
            return self._samples(utterance)
        if not len(matrix := read_matrix(recording.path, recording.slot)):
            raise UnusableAudioError("has no frames")
        if matrix.shape[1] != settings.cepstra:
            raise UserError(f"{recording}: has {matrix.shape[1]} columns, not {settings.cepstra}")
        check_length(len(matrix) * settings.shift_ms / 1000, settings.max_seconds)
        if not np.abs(matrix).max() <= LOUDEST_SAMPLE:  # NaN fails too
            raise UnusableAudioError("has features that are not finite, or are huge")
        return matrix, 0

    def _samples(self, utterance: Utterance) -> tuple[Features, int]:
        settings = self._settings
        data = self._fetch(utterance.recording) if utterance.recording.command else None
        audio = decode_audio(
            data, utterance, settings.sample_rate, settings.channel, settings.max_seconds
        )
        if len(audio.samples) < settings.frame_samples:
            raise UnusableAudioError("is shorter than one frame")
        if np.abs(audio.samples).max() > LOUDEST_SAMPLE:
            raise UnusableAudioError("has samples far beyond full scale")
        samples = audio.samples
        if settings.dither:  # seeded by the utterance's id alone
            random = np.random.default_rng(zlib.crc32(utterance.id.encode()))
            noise = random.standard_normal(len(samples), np.float32)
            samples = samples + settings.dither / FULL_SCALE * noise
        return samples, audio.source_rate
