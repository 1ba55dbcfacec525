"""Measuring a recognizer on the workers: tuning on dev, and final transcripts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

from dist_train.cluster.pool import Pool
from dist_train.common import names
from dist_train.common.storage import write_text
from dist_train.corpus.transcripts import write_trn
from dist_train.decoding.decoder import Decoder
from dist_train.models.acoustic import AcousticModel
from dist_train.results.result import as_error
from dist_train.scoring.word_errors import total_errors
from dist_train.tasks.recognition.settings import best_candidate
from dist_train.training.checkpoint import Checkpoint, DevScore
from dist_train.training.dataset import Dataset
from dist_train.training.passes import Sample, decode

Transcripts: TypeAlias = dict[str, list[str]]


class Candidate(NamedTuple):
    tuned: dict[str, float]  # the settings that tell it from the others
    decoder: Decoder


@dataclass(frozen=True)
class Evaluator:
    pool: Pool
    data: Dataset
    candidates: Sequence[Candidate]
    metric: str  # the key of `metrics` that chooses among them

    def score_dev(self, model: AcousticModel) -> DevScore:
        """Score a model on dev with its own best candidate, so that no model is favoured."""
        found = self._decode("dev", model, [each.decoder for each in self.candidates], None)
        references = self.data.references("dev")
        metrics = [self.metrics(references, hypotheses) for hypotheses in found]
        errors = [as_error(self.metric, each[self.metric]) for each in metrics]
        best = best_candidate(errors)
        return DevScore(errors[best], metrics[best], self.candidates[best].tuned)

    def transcribe(
        self, split: str, state: Checkpoint[AcousticModel], folder: Path, only: Sample = None
    ) -> dict[str, float]:
        """Decode one set as dev chose, write its hypotheses, and count its label errors."""
        decoder = next(each.decoder for each in self.candidates if each.tuned == state.tuned)
        references = self.data.references(split, only)
        (hypotheses,) = self._decode(split, state.best, [decoder], only)
        self.write(split, references, hypotheses, folder)
        return total_errors(references, hypotheses).metrics(self.data.metric)

    def metrics(self, references: Transcripts, hypotheses: Transcripts) -> dict[str, float]:
        return total_errors(references, hypotheses).metrics(self.data.metric)

    def write(
        self, split: str, references: Transcripts, hypotheses: Transcripts, folder: Path
    ) -> None:
        write_trn(folder / f"{split}.{names.HYPOTHESES}", hypotheses)

    def _decode(
        self, split: str, model: AcousticModel, decoders: Sequence[Decoder], only: Sample
    ) -> list[Transcripts]:
        found = decode(self.pool, split, model, decoders, only)
        return [{key: self.data.scored(words) for key, words in each.items()} for each in found]


def write_references(
    data: Dataset, split: str, folder: Path, own: Transcripts | None = None
) -> None:
    """Write a set's speakers and transcripts. A stage that scores other ones gives its `own`."""
    references = data.references(split) if own is None else own
    write_trn(folder / f"{split}.{names.REFERENCES}", references)
    scored = (each for each in sorted(data.sets[split]) if each.id in references)
    speakers = "".join(f"{each.id}\t{each.speaker}\n" for each in scored)
    write_text(folder / f"{split}.{names.SPEAKERS}", speakers)
