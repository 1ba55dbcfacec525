"""The [frontend] table of a job. It is apart from the code so that reading it needs no torch."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, model_serializer, model_validator

from dist_train.common.arrays import Floats
from dist_train.common.errors import UserError
from dist_train.common.settings import Settings
from dist_train.common.storage import read_json, reading, write_json
from dist_train.frontend.stacking import Stacking

VERSION, FILE = 1, "frontend.json"
FULL_SCALE = 32768.0  # work in steps of 16-bit audio, as Kaldi and HTK do
ENERGY_FLOOR = 1e-2  # below the rounding noise of 16-bit audio; keeps digital silence finite
VARIANCE_FLOOR = 1e-4
FIXED_BY_WEIGHTS = ("sample_rate", "spectrum", "filters", "filter_shape", "low_hz", "high_hz")
LATER_DEFAULTS = ("spectrum", "power"), ("stacked", None), ("beside", None)


class FrontEndSettings(Settings):
    load: Path | None = Field(
        None,
        exclude=True,  # its content is in the other keys, so nothing stored needs the file
        description="A learned front end, whose settings become the defaults of these keys.",
    )
    sample_rate: int = Field(16000, ge=1000, description="Audio is resampled to this rate.")
    channel: int = Field(0, ge=0, description="The channel taken from audio that has several.")
    max_seconds: float = Field(
        120.0,
        gt=0,
        description="Longer utterances are refused, but not by a recognizer's `decode`.",
    )
    frame_ms: float = Field(25.0, ge=2, description="Length of the Hamming window.")
    shift_ms: float = Field(10.0, ge=1, description="Step between frames.")
    dither: float = Field(0.0, ge=0, description="Added noise, in steps of 16-bit audio.")
    preemphasis: float = Field(0.97, ge=0, le=1, description="Pre-emphasis coefficient.")
    spectrum: Literal["power", "magnitude"] = Field("power", description="What the filters weigh.")
    filters: int = Field(26, ge=1, description="Filters, evenly spaced in mel.")
    filter_shape: Literal["triangular", "gaussian"] = Field(
        "triangular", description="On the mel axis."
    )
    weights: tuple[tuple[NonNegativeFloat, ...], ...] | None = Field(
        None, description="Instead of the mel filters: for each filter, a weight for each FFT bin."
    )
    low_hz: float = Field(20.0, ge=0, description="Lower edge of the first filter.")
    high_hz: float | None = Field(
        None, gt=0, description="Upper edge of the last filter; by default half the sample rate."
    )
    cepstra: int = Field(13, ge=1, description="Cepstral coefficients kept.")
    c0: bool = Field(True, description="Whether they start at c0, the log energy, or at c1.")
    normalise: Literal["utterance", "speaker", "none"] = Field(
        "utterance", description="Over what the cepstra's mean is removed."
    )
    normalise_variance: bool = Field(False, description="Also divide by the standard deviation.")
    deltas: int = Field(2, ge=0, le=3, description="Orders of time derivatives appended.")
    delta_window: int = Field(2, ge=1, description="Frames on each side of a derivative.")
    archived: bool = False  # not a key: the corpus's own features stand in for the cepstra
    # Nor are these. A network takes log energies in place of cepstra, so many frames in a row, and
    # perhaps the features of another front end beside each.
    stacked: int | None = Field(None, ge=1)
    beside: "FrontEndSettings | None" = None

    @model_validator(mode="before")
    @classmethod
    def _take_loaded(cls, table: Any) -> Any:
        if not (isinstance(table, dict) and isinstance(table.get("load"), str | Path)):
            return table
        loaded = dict(load_settings(Path(table["load"])))
        for key in FIXED_BY_WEIGHTS:
            if table.get(key, loaded[key]) != loaded[key]:
                raise ValueError(f"{key} is {loaded[key]!r} in the loaded front end; remove it")
        return loaded | table | {"load": None}

    @model_validator(mode="after")
    def _check_filters(self) -> Self:
        if not self.low_hz < self.top_hz <= self.sample_rate / 2:
            raise ValueError("low_hz < high_hz <= sample_rate / 2 must hold")
        if self.archived:
            return self
        if self.cepstra > self.filters:
            raise ValueError("there cannot be more cepstra than filters")
        if self.cepstra == self.filters and not self.c0:
            raise ValueError("without c0, there must be fewer cepstra than filters")
        if self.weights is not None and [*map(len, self.weights)] != [self.bins] * self.filters:
            raise ValueError(
                f"the filters' weights should be {self.filters} rows of {self.bins}, "
                f"as frame_ms = {self.frame_ms:g} gives that many FFT bins"
            )
        return self

    @model_serializer(mode="wrap")
    def _without_later_defaults(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """Stores and runs that were made before these keys existed then keep their hashes."""
        return dict(each for each in dump(self).items() if each not in LATER_DEFAULTS)

    def with_weights(self, matrix: Floats) -> Self:
        return self.model_copy(update={"weights": tuple(map(tuple, matrix.tolist()))})

    def without_length_limit(self) -> Self:
        return self.model_copy(update={"max_seconds": math.inf})

    def save(self, folder: Path) -> None:
        write_json(folder / FILE, VERSION, {"frontend": self.model_dump(mode="json")})

    @property
    def has_gaussians(self) -> bool:
        return self.filter_shape == "gaussian" and self.weights is None

    @property
    def top_hz(self) -> float:
        return self.high_hz or self.sample_rate / 2

    @property
    def frame_samples(self) -> int:
        return round(self.sample_rate * self.frame_ms / 1000)

    @property
    def shift_samples(self) -> int:
        return round(self.sample_rate * self.shift_ms / 1000)

    @property
    def frame_seconds(self) -> float:
        """The time from one frame of the features to the next."""
        return self.shift_samples * (self.stacked or 1) / self.sample_rate

    @property
    def fft_size(self) -> int:
        return 1 << (self.frame_samples - 1).bit_length()

    @property
    def bins(self) -> int:
        return self.fft_size // 2 + 1

    @property
    def dimensions(self) -> int:
        beside = self.beside.dimensions if self.beside else 0
        return (self.cepstra * (1 + self.deltas) + beside) * (self.stacked or 1)

    @property
    def stacking(self) -> Stacking:
        return Stacking(self.stacked or 1, self.cepstra) if self.beside else Stacking()


def load_settings(path: Path) -> FrontEndSettings:
    """Load a front end from a model directory, or from the file that `save` put there."""
    if path.is_dir() and not (path / FILE).exists():
        raise UserError(
            f"{path}: has no {FILE}; the model directory of a stage that learned one filterbank has"
        )
    path = path / FILE if path.is_dir() else path
    with reading(path):
        return FrontEndSettings(**read_json(path, VERSION)["frontend"] | {"load": None})
