"""A job that trains a prototype classifier of whole tokens."""

from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from dist_train.common.settings import Settings
from dist_train.criteria.prototype import AnyTokenCriterion
from dist_train.experiments.job_base import USUAL_SCORING, BaseJob, BaseStage, only_for_recognizers
from dist_train.models.prototypes import ClassifierSettings
from dist_train.optimizers.descent import AnyTokenOptimizer


class SegmentSettings(Settings):
    model: Path = Field(description="A recognizer's model directory, which aligns the corpus.")
    phones: tuple[str, ...] = Field(min_length=2, description="The phones to cut out and classify.")


class ClassifierStage(BaseStage):
    usual_optimizers: ClassVar[dict[str, str]] = {"kmeans": "lloyd", "": "gpd"}

    criterion: AnyTokenCriterion
    optimizer: AnyTokenOptimizer

    @model_validator(mode="before")
    @classmethod
    def _refuse_scoring_keys(cls, table: Any) -> Any:
        if isinstance(table, dict) and (keys := [key for key in USUAL_SCORING if key in table]):
            raise only_for_recognizers(keys, "a classifier")
        return table

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        criterion, usual = self.criterion.name, self.usual_optimizers
        if self.optimizer.name != (needed := usual.get(criterion, usual[""])):
            raise ValueError(f"'{self.optimizer.name}' cannot train '{criterion}'; use '{needed}'")
        if criterion == "kmeans" and self.start is not None:
            raise ValueError("'kmeans' makes a new model, so it has no start")
        if criterion != "kmeans" and self.start is None:
            raise ValueError(f"'{criterion}' needs start = the name of a 'kmeans' stage")
        return self


class ClassifierJob(BaseJob[ClassifierStage]):
    classifier: ClassifierSettings = ClassifierSettings()
    segments: SegmentSettings | None = None

    @model_validator(mode="after")
    def _check_normalisation(self) -> Self:
        if self.learns_filters and self.frontend.normalise == "speaker":
            raise ValueError(
                "frontend.normalise: a classifier learns filters token by token, so it cannot "
                "normalise over a speaker; use 'utterance' or 'none'"
            )
        return self
