"""From utterances' audio to their features."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial

import numpy as np

from dist_train.common.arrays import Features, Floats, offsets
from dist_train.common.devices import on_tensors
from dist_train.common.errors import Problems, UserError
from dist_train.corpus.archives import read_matrix
from dist_train.corpus.audio import UnusableAudioError, check_length, decode_audio, fetch
from dist_train.corpus.silence import Levels, heeding
from dist_train.corpus.store import Row
from dist_train.corpus.utterance import Utterance
from dist_train.frontend.compiled import Recipe, finish
from dist_train.frontend.filterbank import first_filterbank
from dist_train.frontend.framing import frame_spectra
from dist_train.frontend.refiltering import filter_energies
from dist_train.frontend.settings import FULL_SCALE, FrontEndSettings
from dist_train.frontend.stacking import stacked

LOUDEST_SAMPLE = 1e6  # times full scale; much more would overflow the float32 spectra


class Extractor:
    def __init__(self, settings: FrontEndSettings, for_job: bool = False) -> None:
        """A job's settings are obeyed, and its rows carry their warnings to the driver.

        Elsewhere the user cannot set the channel. So a silent one gives way to one with sound, and
        warnings are logged at once.
        """
        self._for_job = for_job
        self._settings, self._recipe = settings, Recipe.of(settings)
        self._filters = first_filterbank(settings)
        self._dct = self._recipe.dct.T.astype(np.float32)
        self._spectra = partial(frame_spectra, settings=settings)
        self._beside = Extractor(settings.beside) if settings.beside else None
        self._fetch = lru_cache(maxsize=1)(fetch)  # segments of one recording come in a run

    def rows(
        self, group: Sequence[Utterance], problems: Problems, learned: Floats | None = None
    ) -> list[Row]:
        """A row for each utterance. The usable ones are normalised together.

        With `learned` filterbanks, their features are [banks, frames, dimensions].
        """
        settings = self._settings
        analyse: Callable[[Features], Features] = partial(self.cepstra, learned=learned)
        finish_together: Callable[[list[Features]], list[Features]] = self._finished
        if settings.archived:
            analyse = np.asarray
        elif learned is None and on_tensors() and not settings.stacked:
            from dist_train.frontend import learning  # it needs torch

            analyse = partial(learning.cepstra_on_device, settings)
            finish_together = partial(learning.finished_on_device, settings)

        def finished(cepstra: list[Features]) -> list[Features]:
            return [stacked(each, settings.stacked) for each in finish_together(cepstra)]

        return self._rows(group, problems, analyse, finished, settings.dimensions)

    def spectra_rows(self, group: Sequence[Utterance], problems: Problems) -> list[Row]:
        return self._rows(group, problems, self._spectra, list, self._settings.bins)

    def cepstra(self, samples: Features, learned: Floats | None = None) -> Features:
        """The [..., frames, cepstra] of some samples, before any normalisation."""
        spectra = self._spectra(samples)
        own = self._cepstra(spectra, self._filters if learned is None else learned)
        beside = self._beside
        return np.hstack((own, beside._cepstra(spectra, beside._filters))) if beside else own

    def _cepstra(self, spectra: Features, filters: Floats) -> Features:
        return np.log(filter_energies(spectra, filters)) @ self._dct

    def _finished(self, cepstra: list[Features]) -> list[Features]:
        if not (beside := self._beside):
            return self._normalised(cepstra)
        # An archive's one matrix serves both.
        own = self._normalised([each[:, : self._settings.cepstra] for each in cepstra])
        others = beside._normalised([each[:, -beside._settings.cepstra :] for each in cepstra])
        return [np.hstack(pair) for pair in zip(own, others, strict=True)]

    def _normalised(self, cepstra: list[Features]) -> list[Features]:
        first, joined = offsets([c.shape[-2] for c in cepstra]), np.concatenate(cepstra, axis=-2)
        if joined.ndim == 2:
            return np.split(finish(joined, first, self._recipe)[0], first[1:-1])
        banks = np.stack([finish(bank, first, self._recipe)[0] for bank in joined])
        return np.split(banks, first[1:-1], axis=1)

    def _rows(
        self,
        group: Sequence[Utterance],
        problems: Problems,
        analyse: Callable[[Features], Features],
        finish_together: Callable[[list[Features]], list[Features]],
        width: int,
    ) -> list[Row]:
        """Extract a group. Signals are big, so `analyse` maps blocks to [..., frames, columns]."""
        no_frames = np.empty((0, width), np.float32)
        rows: dict[str, Row] = {}
        usable = []
        for utterance in group:
            try:
                analysed, rate, warning = self._analysed(utterance, analyse)
            except UnusableAudioError as error:
                rows[utterance.id] = Row(utterance.id, no_frames, 0, str(error))
            except UserError as error:
                problems.include(error)
            else:
                rows[utterance.id] = Row(utterance.id, no_frames, rate, None, warning)
                usable.append(analysed)
        features = iter(finish_together(usable) if usable else [])
        return [
            row if row.problem else row._replace(features=next(features)) for row in rows.values()
        ]

    def _analysed(
        self, utterance: Utterance, analyse: Callable[[Features], Features]
    ) -> tuple[Features, int, str | None]:
        """An utterance's analysed frames, its source's rate, and any warning about its audio."""
        levels = Levels()
        blocks = [(analyse(block), rate) for block, rate in self._signal(utterance, levels)]
        warning = None if utterance.recording.slot else levels.warning()
        if warning and not self._for_job and (other := heeding(levels, utterance)) != utterance:
            return self._analysed(other, analyse)
        return np.concatenate([block for block, _ in blocks], axis=-2), blocks[0][1], warning

    def _signal(
        self, utterance: Utterance, levels: Levels | None = None
    ) -> Iterable[tuple[Features, int]]:
        """An utterance's blocks of samples, with their source's rate; or its archived matrix."""
        recording, settings = utterance.recording, self._settings
        if settings.archived != bool(recording.slot):
            kind = "Kaldi features; give it a feats.scp" if settings.archived else "audio"
            raise UserError(f"{recording}: does not suit the model, which takes {kind}")
        if recording.slot is None:
            return self._samples(utterance, levels)
        if not len(matrix := read_matrix(recording.path, recording.slot)):
            raise UnusableAudioError("has no frames")
        if matrix.shape[1] != settings.cepstra:
            raise UserError(f"{recording}: has {matrix.shape[1]} columns, not {settings.cepstra}")
        check_length(len(matrix) * settings.shift_ms / 1000, settings.max_seconds)
        if not np.abs(matrix).max() <= LOUDEST_SAMPLE:  # NaN fails too
            raise UnusableAudioError("has features that are not finite, or are huge")
        return [(matrix, 0)]

    def _samples(
        self, utterance: Utterance, levels: Levels | None
    ) -> Iterator[tuple[Features, int]]:
        """Yield blocks of samples. Each starts at the first frame that the last could not hold."""
        settings = self._settings
        data = self._fetch(utterance.recording) if utterance.recording.command else None
        # Dither is seeded by the utterance's id alone.
        random = np.random.default_rng(zlib.crc32(utterance.id.encode()))
        held, start, has_frames = np.empty(0, np.float32), 0, False
        for samples, source_rate in decode_audio(
            data, utterance, settings.sample_rate, settings.channel, settings.max_seconds, levels
        ):
            if np.abs(samples).max(initial=0) > LOUDEST_SAMPLE:
                raise UnusableAudioError("has samples far beyond full scale")
            if settings.dither:
                noise = random.standard_normal(len(samples), np.float32)
                samples = samples + settings.dither / FULL_SCALE * noise
            passed = min(start, len(held))  # frames may lie apart, so `start` may be past the end
            held = np.concatenate((held[passed:], samples)) if passed < len(held) else samples
            start -= passed
            if (spare := len(held) - start - settings.frame_samples) >= 0:
                yield held[start:], source_rate
                start += (1 + spare // settings.shift_samples) * settings.shift_samples
                has_frames = True
        if not has_frames:
            raise UnusableAudioError("is shorter than one frame")
