"""A job that trains HMMs: recognizers and detectors."""

from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from dist_train.criteria import AnyCriterion
from dist_train.criteria.detection import DetectorCriterion
from dist_train.criteria.spotting import SpottingCriterion
from dist_train.experiments.job_base import USUAL_SCORING, BaseJob, BaseStage, only_for_recognizers
from dist_train.models.fmllr import FmllrSettings
from dist_train.models.gmm_hmm import ModelSettings
from dist_train.models.lda import LdaSettings
from dist_train.models.tying import TreeSettings
from dist_train.optimizers import AnyOptimizer
from dist_train.scoring.metrics import AnyMetric, FScore
from dist_train.tasks.classes import DetectionSettings
from dist_train.tasks.detection import BiasSettings
from dist_train.tasks.detection_based import WordDetectorSettings
from dist_train.tasks.pruning import AnyPruning, SignalPruning
from dist_train.tasks.recognition import DecodeSettings
from dist_train.tasks.spotting import SpottingSettings

WORD_KEYS = ("word_detectors", "prune")


class Stage(BaseStage):
    usual_optimizers: ClassVar[dict[str, str]] = {
        "ml": "em",
        "ml_garbage": "em",
        "minimum_error": "rprop",
        "mde": "rprop",
        "mce_detector": "rprop",
        "": "ebw",
    }

    units: Literal["phones"] | None = Field(
        None, description='With `"phones"`, it and the stages after it recognize phones.'
    )
    fmllr: FmllrSettings | None = Field(
        None, description="A table: adapt the features to each speaker."
    )
    lda: LdaSettings | None = Field(
        None, description="A table: project the features by LDA and MLLT."
    )
    tree: TreeSettings | None = Field(None, description="A table: start anew with tied triphones.")
    language_model: Literal["uniform", "unigram", "bigram"] = Field(
        "unigram", description="What training competes under: a model of the training text's words."
    )
    criterion: AnyCriterion
    optimizer: AnyOptimizer
    metric: AnyMetric = FScore()
    bias: BiasSettings | None = Field(
        None, description="A table: tune a bias for each detector on dev."
    )
    decode: DecodeSettings | None = Field(
        None, description="Keys of `[decode]` that differ for this stage alone."
    )
    dev_every: int | None = Field(
        None,
        ge=0,
        strict=True,
        description="Score dev every N iterations (1 if unset) and at the last; 0: only the last.",
    )
    score: bool | None = Field(
        None, description="With `false`, no set is scored: the stage only serves later ones."
    )
    word_detectors: WordDetectorSettings | None = Field(
        None, description="A table: recognize by a detector for each word, with the start's model."
    )
    prune: AnyPruning | None = Field(
        None, discriminator="name", description="A step that prunes the start's word detectors."
    )

    @model_validator(mode="before")
    @classmethod
    def _train_nothing_for_word_detectors(cls, table: Any) -> Any:
        if not isinstance(table, dict) or not (keys := [k for k in WORD_KEYS if k in table]):
            return table
        if others := sorted(table.keys() & cls.model_fields.keys() - {"start", keys[0]}):
            raise ValueError(f"a stage with {keys[0]} has no use for {' and '.join(others)}")
        if "start" not in table:
            raise ValueError(f"{keys[0]} needs start = the name of an earlier stage")
        return table | {"criterion": "ml", "iterations": 0}

    @property
    def detects_words(self) -> bool:
        return bool(self.word_detectors or self.prune)

    @property
    def method(self) -> tuple[str, str]:
        if self.detects_words:
            return "word_detectors", self.prune.name if self.prune else "unpruned"
        return super().method

    @property
    def reads_spectra(self) -> bool:
        return super().reads_spectra or isinstance(self.prune, SignalPruning)

    @property
    def per_detector(self) -> bool:
        return isinstance(self.criterion, DetectorCriterion) or self.bias is not None

    @property
    def spots(self) -> bool:
        return isinstance(self.criterion, SpottingCriterion)

    @property
    def scored(self) -> bool:
        return self.score is not False

    @property
    def dev_iterations(self) -> set[int]:
        """The iterations whose models are scored on dev."""
        if not self.scored:
            return set()
        every = 1 if self.dev_every is None else self.dev_every
        return {*(range(0, self.iterations, every) if every else ()), self.iterations}

    @model_validator(mode="after")
    def _check_scoring(self) -> Self:
        keys = [key for key in USUAL_SCORING if getattr(self, key) is not None]
        if keys and (self.per_detector or self.spots):
            raise only_for_recognizers(keys, "a spotter" if self.spots else "a detector")
        if not self.scored and self.dev_every is not None:
            raise ValueError("a stage with score = false never scores dev; leave out dev_every")
        return self

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.criterion.discriminative:
            if self.optimizer.name == "em":
                raise ValueError(
                    f"'em' cannot train '{self.criterion.name}'; "
                    "use 'ebw', 'rprop', 'gpd' or 'quickprop'"
                )
            if self.start is None:
                raise ValueError(f"'{self.criterion.name}' needs start = the name of an ML stage")
            if self.lda or self.tree:
                raise ValueError("lda and tree start a new model, so they need criterion = 'ml'")
        for key in ("units", "fmllr", "lda", "tree"):
            if getattr(self, key) and self.start is None:
                raise ValueError(f"{key} needs start = the name of a stage that can align the data")
        if self.optimizer.needs_reference and not self.criterion.has_reference:
            raise ValueError(f"'{self.criterion.name}' has no ML statistics to smooth toward")
        return self

    @model_validator(mode="after")
    def _check_filters(self) -> Self:
        if self.optimizer.learns_filters and self.optimizer.name == "ebw":
            raise ValueError("'ebw' cannot train filters; use 'rprop', 'gpd' or 'quickprop'")
        if self.optimizer.learns_filters and not self.criterion.discriminative:
            raise ValueError("'ml' cannot train filters: they would only shrink the features")
        return self

    @model_validator(mode="after")
    def _check_detectors(self) -> Self:
        if not self.per_detector:
            return self
        if not isinstance(self.criterion, DetectorCriterion) and (
            self.iterations or self.criterion.discriminative
        ):
            raise ValueError("bias needs 'mde' or 'mce_detector', or 'ml' with iterations = 0")
        if self.start is None:
            raise ValueError("bias needs start = the name of a stage that recognizes phones")
        fixed = {"units", "fmllr", "lda", "tree", "language_model", "decode"}
        if keys := sorted(fixed & self.model_fields_set):
            raise ValueError(
                f"a detector keeps its start's features and decoder; set {' and '.join(keys)} there"
            )
        return self

    @model_validator(mode="after")
    def _check_spotter(self) -> Self:
        if self.spots and self.start is None:
            raise ValueError("a spotter needs start = the name of a stage that recognizes words")
        fixed = {"units", "fmllr", "lda", "tree", "language_model", "decode", "metric", "bias"}
        if self.spots and (keys := sorted(fixed & self.model_fields_set)):
            raise ValueError(f"a spotter has no use for {' and '.join(keys)}")
        return self


class Job(BaseJob[Stage]):
    model: ModelSettings = ModelSettings()
    decode: DecodeSettings = DecodeSettings()
    detection: DetectionSettings | None = None
    spotting: SpottingSettings | None = None

    @model_validator(mode="after")
    def _check_lineages(self) -> Self:
        for name in self.stages:
            self._check_places(name)
            self._check_detection(name)
            self._check_filters(name)
            self._check_spotting(name)
            self._check_word_detectors(name)
        return self

    def _check_word_detectors(self, name: str) -> None:
        *earlier, stage = self.lineage(name)
        if bool(stage.prune) != (bool(earlier) and earlier[-1].detects_words):
            raise ValueError(
                f"stages.{name}.start: a stage with prune, and no other, starts from one with "
                "word_detectors or prune"
            )
        if stage.detects_words and any(each.units for each in earlier):
            raise ValueError(f"stages.{name}.start: word detectors cannot follow units")

    def _check_spotting(self, name: str) -> None:
        *earlier, stage = self.lineage(name)
        from_spotter = bool(earlier) and earlier[-1].spots
        if from_spotter and not stage.spots:
            raise ValueError(f"stages.{name}.start: only a spotter can start from a spotter")
        if not stage.spots:
            return
        if self.spotting is None:
            raise ValueError(f"stages.{name}: needs a [spotting] table with its keywords")
        if stage.criterion.discriminative and not from_spotter:
            raise ValueError(f"stages.{name}.start: should name an 'ml_garbage' stage, or a later")
        if any(each.fmllr or each.units for each in earlier):
            raise ValueError(f"stages.{name}.start: a spotter cannot follow fmllr or units")

    def _check_detection(self, name: str) -> None:
        *earlier, stage = self.lineage(name)
        if self.detection is None and (stage.per_detector or "metric" in stage.model_fields_set):
            raise ValueError(f"stages.{name}: needs a [detection] table, which may be empty")
        if earlier and earlier[-1].per_detector and not stage.per_detector:
            raise ValueError(
                f"stages.{name}.start: '{stage.start}' has a model for each detector, from which "
                "only detectors can start"
            )
        if stage.per_detector and stage.iterations and any(each.bias for each in earlier):
            raise ValueError(f"stages.{name}.start: training ignores a bias, so tune it last")

    def _check_filters(self, name: str) -> None:
        lineage = self.lineage(name)
        learned = [stage.optimizer.learns_filters for stage in lineage]
        if any(learned) and any(stage.fmllr or stage.lda for stage in lineage):
            raise ValueError(f"stages.{name}: learned filters do not combine with fmllr or lda")
        if any(learned) and lineage[-1].tree:
            raise ValueError(f"stages.{name}.tree: build the tree before filters are learned")

    def _check_places(self, name: str) -> None:
        lineage = self.lineage(name)
        trees = [stage.tree for stage in lineage if stage.tree]
        if lineage[-1].units and not lineage[-1].tree and trees and trees[-1].word_places:
            raise ValueError(
                f"stages.{name}.units: its start's tree asks about places in words, which phone "
                "recognition lacks; give this stage a tree"
            )

    def decoding(self, name: str) -> DecodeSettings:
        own = self.stages[name].decode
        return self.decode.model_copy(update=own.model_dump(exclude_unset=True) if own else {})

    def stage_settings(self, name: str) -> dict[str, Any]:
        stage = self.stages[name]
        decodes = not (stage.per_detector or stage.spots or stage.detects_words)
        decoding = self.decoding(name) if decodes else None
        stage = stage.model_copy(update={"decode": decoding})
        # Writing out what is usual must not make a finished stage look changed.
        usual = {key for key, value in USUAL_SCORING.items() if getattr(stage, key) == value}
        return stage.model_dump(mode="json", exclude_none=True, exclude=usual)
