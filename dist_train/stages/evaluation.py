"""Measuring a recognizer on the workers: tuning on dev, and final transcripts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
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


class _DevDecoding(NamedTuple):
    model: AcousticModel
    score: DevScore
    hypotheses: Transcripts  # of the model's best candidate


@dataclass(frozen=True)
class Evaluator:
    pool: Pool
    data: Dataset
    candidates: Sequence[Candidate]
    metric: str  # the key of `metrics` that chooses among them
    _best: list[_DevDecoding] = field(default_factory=list, init=False)  # so far, if any

    def score_dev(self, model: AcousticModel) -> DevScore:
        """Score a model on dev with its own best candidate, so that no model is favoured."""
        decoding = self._decode_dev(model)
        self._best[:] = [min((decoding, *self._best), key=lambda each: each.score.error)]
        return decoding.score

    def _decode_dev(self, model: AcousticModel) -> _DevDecoding:
        if self._best and self._best[0].model is model:
            return self._best[0]
        found = self._decode("dev", model, [each.decoder for each in self.candidates], None)
        references = self.data.references("dev")
        metrics = [self.metrics(references, hypotheses) for hypotheses in found]
        errors = [as_error(self.metric, each[self.metric]) for each in metrics]
        best = best_candidate(errors)
        score = DevScore(errors[best], metrics[best], self.candidates[best].tuned)
        return _DevDecoding(model, score, found[best])

    def transcribe(
        self, split: str, state: Checkpoint[AcousticModel], folder: Path, only: Sample = None
    ) -> dict[str, float]:
        """Decode one set as dev chose, write its hypotheses, and count its label errors."""
        if split == "dev":
            hypotheses = self._decode_dev(state.best).hypotheses
        else:
            decoder = next(each.decoder for each in self.candidates if each.tuned == state.tuned)
            (hypotheses,) = self._decode(split, state.best, [decoder], only)
        references = self.data.references(split, only)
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
