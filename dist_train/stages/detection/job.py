"""The keys of a job with detectors, and their checks."""

from collections.abc import Sequence
from typing import Any, ClassVar, cast

from pydantic import Field, model_validator

from dist_train.common.errors import UserError
from dist_train.common.storage import Json
from dist_train.config.recognizer import HmmJob, HmmStageSettings, RecognizerSettings, every_few
from dist_train.config.stage import StageSettings, criterion_name
from dist_train.corpus.folding import folded
from dist_train.corpus.lexicon import Lexicon, phone_lexicon
from dist_train.corpus.reading import Corpus
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.criteria.registry import criteria
from dist_train.tasks.detection.classes import (
    DetectionSettings,
    asked_classes,
    require_examples,
)
from dist_train.tasks.detection.detector import (
    BiasSettings,
)
from dist_train.tasks.detection.mce_detector import MceDetectorKeys
from dist_train.tasks.detection.mde import MdeKeys
from dist_train.tasks.detection.metrics import AnyMetric, FScore
from dist_train.training.dataset import scored_labels


class SharedDetectorSettings(RecognizerSettings):
    """A phone recognizer, which serves as the detector of every class."""

    metric: AnyMetric = FScore()

    @classmethod
    def claims(cls, table: Json) -> bool:
        return "metric" in table


class DetectorStageSettings(HmmStageSettings):
    """A stage in which each class gets a model of its own."""

    noun: ClassVar[str] = "a detector"
    usual_optimizers: ClassVar[dict[str, str]] = {"ml": "em", "": "rprop"}
    has_class: ClassVar[bool] = True

    criterion: MaximumLikelihood | MdeKeys | MceDetectorKeys = Field(discriminator="name")
    metric: AnyMetric = FScore()
    bias: BiasSettings | None = Field(
        None, description="A table: tune a bias for each detector on dev."
    )
    shortest: int | None = Field(None, ge=1, strict=True)  # these two are as a recognizer's
    dev_every: int | None = Field(None, ge=0, strict=True)

    @property
    def dev_iterations(self) -> set[int]:
        return every_few(self.dev_every, self.iterations)

    @classmethod
    def claims(cls, table: Json) -> bool:
        return "bias" in table or (criterion_name(table) != "ml" and super().claims(table))

    @classmethod
    def refusal(cls, keys: Sequence[str], table: Json) -> str:
        if "score" in keys:
            return (
                "only a stage that trains one recognizer takes score; detectors are always scored"
            )
        return f"a detector keeps its start's features and decoder; set {' and '.join(keys)} there"

    def check_lineage(self, earlier: Sequence[StageSettings]) -> None:
        super().check_lineage(earlier)
        if self.iterations and any(isinstance(s, type(self)) and s.bias for s in earlier):
            raise ValueError(".start: training ignores a bias, so tune it last")
        if self.filterbank and self.filterbank.start:
            if self.learns_shapes:
                raise ValueError(".filterbank.start: its weights are free; train 'filters'")
            if any(each.optimizer.learns_filters for each in earlier):
                raise ValueError(".filterbank.start: an earlier stage has learned the filters")

    def check_follower(self, follower: StageSettings) -> None:
        if not isinstance(follower, DetectorStageSettings):
            raise ValueError(
                f".start: '{follower.start}' has a model for each detector, from which only "
                "detectors can start"
            )

    def count_models(self, job: HmmJob, labels: Sequence[str]) -> int:
        classes, _ = asked_classes(cast(DetectionJob, job).detection or DetectionSettings(), labels)
        return len(classes)

    @model_validator(mode="before")
    @classmethod
    def _check_bias(cls, table: Any) -> Any:
        name = criterion_name(table)
        if name in criteria() and (name != "ml" or table.get("iterations") != 0):
            raise ValueError("bias needs 'mde' or 'mce_detector', or 'ml' with iterations = 0")
        if name == "ml" and "start" not in table:
            raise ValueError("bias needs start = the name of a stage that recognizes phones")
        return table


class DetectionJob(HmmJob):
    detection: DetectionSettings | None = None

    def check_stage(self, name: str) -> None:
        detects = isinstance(self.stages[name], SharedDetectorSettings | DetectorStageSettings)
        if detects and self.detection is None:
            raise ValueError(": needs a [detection] table, which may be empty")
        super().check_stage(name)

    def detects(self, name: str, lexicon: Lexicon) -> bool:
        """Whether a stage is scored by classes, given the lexicon of the corpus."""
        return bool(self.detection and (lexicon.spells_phones or self.phone_source(name)))

    def further_inputs(self, corpus: Corpus) -> dict[str, Json]:
        inputs, lexicon = super().further_inputs(corpus), corpus.lexicon
        if self.detection is None:
            return inputs
        advice = 'the corpus has words, so give an ML stage units = "phones"'
        for name, stage in self.stages.items():
            if self.detects(name, lexicon):
                inputs[name] |= self.model_dump(mode="json", include={"detection"})
            elif isinstance(stage, DetectorStageSettings):
                raise UserError(f"stages.{name}.start: a detector starts from phones; {advice}")
        if not any(self.detects(name, lexicon) for name in self.stages):
            raise UserError(f"detection: no stage recognizes phones; {advice}")

        phones = lexicon if lexicon.spells_phones else phone_lexicon(lexicon)
        classes, named = asked_classes(self.detection, scored_labels(phones, corpus.folding))
        words = {word for each in corpus.sets.values() for one in each for word in one.words}
        spoken = (p for word in words for way in lexicon.pronunciations.get(word, ()) for p in way)
        wanted = {name: members for name, members in classes.items() if name in named}
        require_examples(wanted, folded(spoken, corpus.folding), "the corpus")
        return inputs
