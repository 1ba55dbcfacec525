"""A stage's `network` table, and the part of it that a model keeps."""

import re
from typing import Self

from pydantic import Field, JsonValue, model_validator

from dist_train.common.settings import Settings
from dist_train.frontend.settings import FrontEndSettings

IMPORT_PATH = r"^[A-Za-z_][\w.]*:[A-Za-z_][\w.]*$"
BUILT_IN_KEYS = ("layers", "width", "dropout")


class NetworkSettings(Settings):
    filters: int = Field(40, ge=1, description="Mel filters, whose log energies are its input.")
    subsampling: int = Field(
        3, ge=1, le=8, description="Frames of the front end in each frame of its scores."
    )
    adapted: bool = Field(
        False, description="Also give it the start's features, after any LDA and fMLLR."
    )
    layers: int = Field(6, ge=1, description="Blocks of the built-in network; each sees further.")
    width: int = Field(224, ge=1, description="Units between its blocks; twice as many in them.")
    dropout: float = Field(0.1, ge=0, lt=1, description="The share of those that training drops.")
    module: str | None = Field(
        None, description='Your own `torch.nn.Module` in its place, as `"package.file:Class"`.'
    )
    options: dict[str, JsonValue] = Field({}, description="Keyword arguments of that class.")
    seed: int = Field(0, ge=0, lt=2**32, description="Of the first weights.")

    @model_validator(mode="after")
    def _check_module(self) -> Self:
        if self.module is None and self.options:
            raise ValueError("options are for a module of your own; set module")
        if self.module is not None and not re.match(IMPORT_PATH, self.module):
            raise ValueError(f"module should be like 'package.file:Class', not {self.module!r}")
        fields = type(self).model_fields
        changed = [key for key in BUILT_IN_KEYS if getattr(self, key) != fields[key].default]
        if self.module and changed:
            raise ValueError(f"{changed[0]} is for the built-in network; a module takes options")
        return self

    def frontend(self, of_job: FrontEndSettings) -> FrontEndSettings:
        """The job's front end, up to its normalised log energies. Archived features stay."""
        own: dict[str, object] = {
            "stacked": self.subsampling,
            "deltas": 0,
            "normalise_variance": True,
        }
        own |= {"beside": of_job if self.adapted else None}
        normalise = "utterance" if of_job.normalise == "none" else of_job.normalise
        filters = of_job.filters if of_job.weights else self.filters
        sizes = {} if of_job.archived else {"filters": filters, "cepstra": filters, "c0": True}
        return of_job.model_copy(update=own | sizes | {"normalise": normalise})

    def architecture(self, filters: int, others: int, outputs: int) -> "Architecture":
        """A frame of the front end has so many log energies, and then so many other features."""
        sizes = {"stacked": self.subsampling, "filters": filters}
        options = self.options if self.module else self.model_dump(include={*BUILT_IN_KEYS}) | sizes
        inputs = self.subsampling * (filters + others)
        return Architecture(
            module=self.module, inputs=inputs, outputs=outputs, options=options, **sizes
        )


class Architecture(Settings):
    """How to build a network: `module(inputs, outputs, **options)`."""

    module: str | None  # None for the built-in one
    inputs: int
    outputs: int
    options: dict[str, JsonValue]
    stacked: int  # frames of the front end that lie side by side in the inputs
    filters: int  # the log energies with which each of those begins
