"""The model with which each detector starts: that of its start, with the filters that it learns."""

import logging

from dist_train.cluster.pool import Pool
from dist_train.common.errors import UserError
from dist_train.frontend.filterbank import denser_filterbank
from dist_train.models.acoustic import AcousticModel
from dist_train.models.gmm.model import GmmHmm
from dist_train.stages.detection.job import DetectionJob, DetectorStageSettings
from dist_train.stages.starting import with_filterbanks
from dist_train.tasks.detection.cues import DENSITY, Band, cue_bands
from dist_train.tasks.detection.detector import Detector
from dist_train.training.single_pass import retrained

log = logging.getLogger(__name__)


class FirstModels:
    """Makes the first models of one stage. Detectors that need the same pass share it."""

    def __init__(self, pool: Pool, job: DetectionJob, stage: DetectorStageSettings) -> None:
        self._pool, self._job, self._stage = pool, job, stage
        self._unsplit: dict[tuple[int, tuple[Band, ...]], AcousticModel] = {}

    def of(self, start: Detector) -> AcousticModel:
        phonetic = self._stage.filterbank and self._stage.filterbank.start
        bands = cue_bands(start.phones) if phonetic else ()
        if phonetic and not bands:
            log.warning(
                "%s keeps the front end's filters: only ARPAbet phones have cues", start.name
            )
        model = self._with_bands(start, bands)
        return with_filterbanks(self._pool, self._job, self._stage, model, start.class_states())

    def _with_bands(self, start: Detector, bands: tuple[Band, ...]) -> AcousticModel:
        """The model before any bank is split off for the class."""
        if (key := (id(start.recognizer), bands)) in self._unsplit:
            return self._unsplit[key]
        if not bands:
            model = with_filterbanks(self._pool, self._job, self._stage, start.recognizer.model)
        elif isinstance(usual := self._with_bands(start, ()), GmmHmm):
            matrix = denser_filterbank(self._job.frontend, bands, DENSITY)
            model = retrained(self._pool, usual, start.recognizer.decoder.space, matrix)
        else:
            raise UserError(f"filterbank.start needs Gaussians, and this model is a '{usual.kind}'")
        return self._unsplit.setdefault(key, model)
