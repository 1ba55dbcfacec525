"""Measuring a recognizer on the workers: tuning on dev, and final transcripts."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.common.storage import write_text
from dist_train.corpus.transcripts import write_trn
from dist_train.decoding.decoder import Decoder
from dist_train.experiments import names
from dist_train.experiments.dataset import Dataset
from dist_train.experiments.outcomes import Outcomes
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.scoring.detection import align_strings, count_outcomes
from dist_train.scoring.metrics import Metric, percentages
from dist_train.scoring.word_errors import total_errors
from dist_train.tasks.classes import Classes
from dist_train.tasks.recognition import best_candidate
from dist_train.training import passes
from dist_train.training.checkpoint import DevScore

Transcripts: TypeAlias = dict[str, list[str]]


class Candidate(NamedTuple):
    tuned: dict[str, float]  # the settings that tell it from the others
    decoder: Decoder


class Detecting(NamedTuple):
    classes: Classes
    metric: Metric


@dataclass(frozen=True)
class Evaluator:
    pool: Pool
    data: Dataset
    candidates: Sequence[Candidate]
    detecting: Detecting | None = None  # else the error rate chooses

    @property
    def metric(self) -> str:
        return self.detecting.metric.name if self.detecting else self.data.metric

    def score_dev(self, model: GmmHmm) -> DevScore:
        """Every model gets its own best candidate, so that none is favoured by another's."""
        found = self._decode("dev", model, [each.decoder for each in self.candidates])
        references = self.data.references("dev")
        metrics = [self._metrics(references, hypotheses) for hypotheses in found]
        values = [each[self.metric] for each in metrics]
        errors = [100 - value for value in values] if self.detecting else values
        best = best_candidate(errors)
        return DevScore(errors[best], metrics[best], self.candidates[best].tuned)

    def transcribe(
        self,
        role: str,
        model: GmmHmm,
        tuned: dict[str, float],
        folder: Path,
        only: Container[str] | None = None,
    ) -> dict[str, float]:
        """Decode one set, write its hypotheses and any outcomes, and count its label errors."""
        decoder = next(each.decoder for each in self.candidates if each.tuned == tuned)
        references = self.data.references(role, only)
        (hypotheses,) = self._decode(role, model, [decoder], only)
        write_trn(folder / f"{role}.{names.HYPOTHESES}", hypotheses)
        if self.detecting:
            _outcomes(references, hypotheses, self.detecting.classes).save(folder, role)
        return total_errors(references, hypotheses).metrics(self.data.metric)

    def _metrics(self, references: Transcripts, hypotheses: Transcripts) -> dict[str, float]:
        if self.detecting is None:
            return total_errors(references, hypotheses).metrics(self.data.metric)
        outcomes = _outcomes(references, hypotheses, self.detecting.classes)
        return percentages(outcomes.totals, self.detecting.metric)

    def _decode(
        self,
        role: str,
        model: GmmHmm,
        decoders: Sequence[Decoder],
        only: Container[str] | None = None,
    ) -> list[Transcripts]:
        found = passes.decode(self.pool, role, model, decoders, only)
        return [{key: self.data.scored(words) for key, words in each.items()} for each in found]


def write_references(
    data: Dataset, role: str, folder: Path, own: Transcripts | None = None
) -> None:
    """The set's transcripts, unless the stage has its `own`."""
    references = data.references(role) if own is None else own
    write_trn(folder / f"{role}.{names.REFERENCES}", references)
    scored = (each for each in sorted(data.sets[role]) if each.id in references)
    speakers = "".join(f"{each.id}\t{each.speaker}\n" for each in scored)
    write_text(folder / f"{role}.{names.SPEAKERS}", speakers)


def _outcomes(references: Transcripts, hypotheses: Transcripts, classes: Classes) -> Outcomes:
    keys = sorted(references)
    aligned = align_strings((references[key], hypotheses[key]) for key in keys)
    counts = np.stack([count_outcomes(aligned, members) for members in classes.values()], axis=1)
    return Outcomes(keys, list(classes), counts)
