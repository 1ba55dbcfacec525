"""The keys that every `[stages.NAME]` table has. Each kind of stage adds its own."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from dist_train.common.settings import Settings, alternatives, name_of
from dist_train.common.storage import Json
from dist_train.models.filterbanks import SHAPE_GROUPS, FilterbankSettings

NAMED_TABLES = ("criterion", "optimizer", "metric", "prune")  # a name alone may stand for the table
SCORING_KEYS = {"dev_every": 1, "score": True}  # of a recognizer, with what leaving them out means


class StageSettings(Settings):
    noun: ClassVar[str]  # what messages call a stage of this kind
    usual_optimizers: ClassVar[dict[str, str]]  # by criterion; "" stands for any other
    has_class: ClassVar[bool] = False  # whether each model serves one class of phones

    start: str | None = Field(
        None, description="The earlier stage whose model it starts from; else a new model."
    )
    iterations: int = Field(8, ge=0, description="Passes over the data that update the model.")
    criterion: Any
    optimizer: Any
    filterbank: FilterbankSettings | None = Field(
        None, description="A table: how learned filters are shared and moved."
    )

    @classmethod
    def claims(cls, table: Json) -> bool:
        """Whether a table describes a stage of this kind. By default its criterion tells."""
        kinds = alternatives(cls.model_fields["criterion"].annotation)
        return criterion_name(table) in map(name_of, kinds)

    @classmethod
    def refusal(cls, keys: Sequence[str], table: Json) -> str:
        """The message for keys that only other kinds of stage take."""
        if scoring := [key for key in SCORING_KEYS if key in keys]:
            return (
                f"only a stage that trains one recognizer takes {' and '.join(scoring)}; "
                f"{cls.noun} is scored on dev at every iteration"
            )
        return f"{cls.noun} has no use for {' and '.join(keys)}"

    def check_lineage(self, earlier: Sequence["StageSettings"]) -> None:
        """Raise a ValueError, which starts with the key at fault, if it cannot follow these."""

    def check_follower(self, follower: "StageSettings") -> None:
        """Raise a ValueError, which starts with the key at fault, if `follower` cannot follow."""

    @property
    def method(self) -> tuple[str, str]:
        """The names of its criterion and its optimiser, as results show them."""
        return self.criterion.name, self.optimizer.name

    @property
    def scored(self) -> bool:
        return True

    @property
    def dev_iterations(self) -> set[int]:
        """The iterations whose models are scored on dev."""
        return set(range(self.iterations + 1))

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
        if isinstance(table.get("criterion"), dict) and isinstance(table["optimizer"], dict):
            name = usual.get(criterion_name(table), usual[""])
            table["optimizer"] = {"name": name} | table["optimizer"]
        elif table["optimizer"] == {}:
            table["optimizer"] = {"name": usual[""]}  # leave the criterion's error to stand alone
        return table

    @model_validator(mode="after")
    def _check_filterbank(self) -> Self:
        if self.filterbank and not self.optimizer.learns_filters:
            raise ValueError("filterbank has no effect without 'filters' in optimizer.groups")
        if self.filterbank and self.filterbank.sharing != "all" and not self.has_class:
            raise ValueError("only a detector has a class: filterbank.sharing needs 'mde'")
        if self.filterbank and self.filterbank.start and not self.has_class:
            raise ValueError("only a detector has a class: filterbank.start needs 'mde'")
        if self.learns_shapes and "filters" in self.optimizer.trained:
            raise ValueError(
                "'filters' frees the weights, which then have no centre, width or gain"
            )
        return self


def criterion_name(table: Json) -> str:
    """The name of the criterion in a stage's table, which has not been validated yet."""
    criterion = table.get("criterion")
    return str(criterion.get("name") if isinstance(criterion, dict) else criterion)


def read_stage(kinds: Sequence[type[StageSettings]], table: Any) -> StageSettings:
    """Validate a table as the last kind that claims it, or else as the first kind."""
    if not isinstance(table, dict):
        return kinds[0].model_validate(table)
    kind = next((each for each in reversed(kinds) if each.claims(table)), kinds[0])
    known = {*SCORING_KEYS, *(key for each in kinds for key in each.model_fields)}
    if foreign := sorted(table.keys() & known - kind.model_fields.keys()):
        raise ValueError(kind.refusal(foreign, table))
    return kind.model_validate(table)
