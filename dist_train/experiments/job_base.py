"""What every job has: a corpus, a front end and named stages."""

import re
from typing import Any, ClassVar, Generic, Self, TypeVar

import platformdirs
from pydantic import Field, model_validator

from dist_train.cluster.settings import ClusterSettings
from dist_train.common.devices import Device
from dist_train.common.errors import suggestion
from dist_train.common.places import Place
from dist_train.common.settings import Settings
from dist_train.corpus.settings import CorpusSettings
from dist_train.frontend.settings import FrontEndSettings
from dist_train.models.filterbanks import SHAPE_GROUPS, FilterbankSettings

NAME = r"[A-Za-z0-9][A-Za-z0-9_-]*"  # it becomes a folder's name
NAMED_TABLES = ("criterion", "optimizer", "metric", "prune")  # a name alone may stand for the table
USUAL_SCORING = {"dev_every": 1, "score": True}  # what leaving out these stage keys means


def only_for_recognizers(keys: list[str], kind: str) -> ValueError:
    return ValueError(
        f"only a stage that trains one recognizer takes {' and '.join(keys)}; "
        f"{kind} is scored on dev at every iteration"
    )


def default_store() -> str:
    return str(platformdirs.user_cache_path("dist-train") / "features")


class BaseStage(Settings):
    usual_optimizers: ClassVar[dict[str, str]]  # by criterion; "" stands for any other

    start: str | None = Field(
        None, description="The earlier stage whose model it starts from; else a new model."
    )
    iterations: int = Field(8, ge=0, description="Passes over the data that update the model.")
    criterion: Any
    optimizer: Any
    filterbank: FilterbankSettings | None = Field(
        None, description="A table: how learned filters are shared and moved."
    )

    @property
    def per_detector(self) -> bool:
        """Whether each class gets a model of its own."""
        return False

    @property
    def method(self) -> tuple[str, str]:
        """The names of its criterion and its optimiser, as results show them."""
        return self.criterion.name, self.optimizer.name

    @property
    def reads_spectra(self) -> bool:
        return bool(self.optimizer.learns_filters)

    @property
    def learns_shapes(self) -> bool:
        return any(group in SHAPE_GROUPS for group in self.optimizer.trained)

    @model_validator(mode="before")
    @classmethod
    def _expand_names(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        table, usual = {"optimizer": {}} | table, cls.usual_optimizers
        for key in NAMED_TABLES:
            if isinstance(table.get(key), str):
                table[key] = {"name": table[key]}
        criterion, optimizer = table.get("criterion"), table["optimizer"]
        if isinstance(criterion, dict) and isinstance(optimizer, dict):
            name = usual.get(str(criterion.get("name")), usual[""])
            table["optimizer"] = {"name": name} | optimizer
        elif optimizer == {}:
            table["optimizer"] = {"name": usual[""]}  # leave the criterion's error to stand alone
        return table

    @model_validator(mode="after")
    def _check_filterbank(self) -> Self:
        if self.filterbank and not self.optimizer.learns_filters:
            raise ValueError("filterbank has no effect without 'filters' in optimizer.groups")
        if self.filterbank and self.filterbank.sharing != "all" and not self.per_detector:
            raise ValueError("only a detector has a class: filterbank.sharing needs 'mde'")
        if self.learns_shapes and "filters" in self.optimizer.trained:
            raise ValueError(
                "'filters' frees the weights, which then have no centre, width or gain"
            )
        return self


AnyStage = TypeVar("AnyStage", bound=BaseStage)


class OnCorpus(Settings):
    """All that filling a feature store takes."""

    device: Device = Field(
        "cpu", description='Where training runs; `"cpu_tensors"` checks the GPU code on a CPU.'
    )
    cluster: ClusterSettings = ClusterSettings()
    corpus: CorpusSettings
    frontend: FrontEndSettings = FrontEndSettings()

    @property
    def reads_spectra(self) -> bool:
        return False


class BaseJob(OnCorpus, Generic[AnyStage]):
    name: str = Field(min_length=1, description="Names the run; by default the job file's stem.")
    experiment: str = Field("dist-train", min_length=1, description="The MLflow experiment.")
    store: Place = Field(
        default_factory=default_store,
        description="The feature store, which jobs can share: a folder, or a URI for pyarrow.",
    )
    stages: dict[str, AnyStage] = Field(min_length=1)

    @property
    def learns_filters(self) -> bool:
        return any(stage.optimizer.learns_filters for stage in self.stages.values())

    @property
    def reads_spectra(self) -> bool:
        return any(stage.reads_spectra for stage in self.stages.values())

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
            if stage.learns_shapes:
                self._check_gaussians(name)
        return self

    def _check_gaussians(self, name: str) -> None:
        place = f"stages.{name}.optimizer.groups: centres, bandwidths and gains"
        if self.frontend.weights or any(
            "filters" in s.optimizer.trained for s in self.lineage(name)
        ):
            raise ValueError(f"{place} are lost once the weights are free or loaded; use 'filters'")
        if not self.frontend.has_gaussians:
            raise ValueError(f"{place} need frontend.filter_shape = 'gaussian'")

    def lineage(self, name: str) -> list[AnyStage]:
        """The stages that lead to this one, from the new model to itself."""
        stage = self.stages[name]
        return [*(self.lineage(stage.start) if stage.start else ()), stage]

    def up_to(self, name: str) -> Self:
        """With only this stage, and those that lead to it."""
        start = self.stages[name].start
        earlier = self.up_to(start).stages if start else {}
        return self.model_copy(update={"stages": earlier | {name: self.stages[name]}})

    def stage_settings(self, name: str) -> dict[str, Any]:
        return self.stages[name].model_dump(mode="json", exclude_none=True)
