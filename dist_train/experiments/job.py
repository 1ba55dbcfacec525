"""What a job is: a corpus, a front end and named stages."""

import re
from pathlib import Path
from typing import Any, Literal, Self

import platformdirs
from pydantic import Field, model_validator

from dist_train.common.errors import suggestion
from dist_train.common.settings import Settings
from dist_train.corpus.settings import CorpusSettings
from dist_train.criteria import AnyCriterion
from dist_train.frontend.settings import FrontEndSettings
from dist_train.models.fmllr import FmllrSettings
from dist_train.models.gmm_hmm import ModelSettings
from dist_train.models.lda import LdaSettings
from dist_train.models.tying import TreeSettings
from dist_train.optimizers import AnyOptimizer
from dist_train.tasks.recognition import DecodeSettings

NAME = r"[A-Za-z0-9][A-Za-z0-9_-]*"  # it becomes a folder's name
NAMED_TABLES = ("criterion", "optimizer")  # a name alone may stand for the table


def default_store() -> Path:
    return platformdirs.user_cache_path("dist-train") / "features"


class Stage(Settings):
    start: str | None = Field(
        None, description="The earlier stage whose model it starts from; else a flat start."
    )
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
        "unigram", description="What training competes under; estimated from the training text."
    )
    iterations: int = Field(8, ge=0, description="Parameter updates.")
    criterion: AnyCriterion
    optimizer: AnyOptimizer
    decode: DecodeSettings | None = Field(
        None, description="Keys of `[decode]` that differ for this stage alone."
    )

    @model_validator(mode="before")
    @classmethod
    def _expand_names(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        table = {"optimizer": {}} | table
        for key in NAMED_TABLES:
            if isinstance(table.get(key), str):
                table[key] = {"name": table[key]}
        criterion, optimizer = table.get("criterion"), table["optimizer"]
        if isinstance(criterion, dict) and isinstance(optimizer, dict):
            usual = "em" if criterion.get("name") == "ml" else "ebw"
            table["optimizer"] = {"name": usual} | optimizer
        elif optimizer == {}:
            table["optimizer"] = {"name": "ebw"}  # leave the criterion's error to stand alone
        return table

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
        return self


class Job(Settings):
    name: str = Field(min_length=1, description="Names the run; by default the job file's stem.")
    experiment: str = Field("dist-train", min_length=1, description="The MLflow experiment.")
    store: Path = Field(
        default_factory=default_store, description="The feature store, which jobs can share."
    )
    corpus: CorpusSettings
    frontend: FrontEndSettings = FrontEndSettings()
    model: ModelSettings = ModelSettings()
    decode: DecodeSettings = DecodeSettings()
    stages: dict[str, Stage] = Field(min_length=1)

    @model_validator(mode="after")
    def _check_stages(self) -> Self:
        earlier: list[str] = []
        for name, stage in self.stages.items():
            if not re.fullmatch(NAME, name):
                raise ValueError(f"stages.{name}: a name has only letters, digits, '_' and '-'")
            if stage.start is not None and stage.start not in earlier:
                hint = suggestion(stage.start, earlier) if earlier else "it is the first"
                raise ValueError(
                    f"stages.{name}.start: '{stage.start}' is no earlier stage; {hint}"
                )
            earlier.append(name)
            self._check_places(name)
        return self

    def _check_places(self, name: str) -> None:
        lineage = self.lineage(name)
        trees = [stage.tree for stage in lineage if stage.tree]
        if lineage[-1].units and not lineage[-1].tree and trees and trees[-1].word_places:
            raise ValueError(
                f"stages.{name}.units: its start's tree asks about places in words, which phone "
                "recognition lacks; give this stage a tree"
            )

    def lineage(self, name: str) -> list[Stage]:
        """The stages that lead to this one, from the flat start to itself."""
        stage = self.stages[name]
        return [*(self.lineage(stage.start) if stage.start else ()), stage]

    def decoding(self, name: str) -> DecodeSettings:
        own = self.stages[name].decode
        return self.decode.model_copy(update=own.model_dump(exclude_unset=True) if own else {})

    def stage_settings(self, name: str) -> dict[str, Any]:
        stage = self.stages[name].model_copy(update={"decode": self.decoding(name)})
        return stage.model_dump(mode="json", exclude_none=True)
