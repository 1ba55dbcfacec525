"""The [frontend] table of a job. It is apart from the code so that reading it needs no torch."""

from typing import Literal, Self

from pydantic import Field, model_validator

from dist_train.common.settings import Settings


class FrontEndSettings(Settings):
    sample_rate: int = Field(16000, ge=1000, description="Audio is resampled to this rate.")
    channel: int = Field(0, ge=0, description="The channel taken from audio that has several.")
    max_seconds: float = Field(120.0, gt=0, description="Longer utterances are refused.")
    frame_ms: float = Field(25.0, ge=2, description="Length of the Hamming window.")
    shift_ms: float = Field(10.0, ge=1, description="Step between frames.")
    dither: float = Field(0.0, ge=0, description="Added noise, in steps of 16-bit audio.")
    preemphasis: float = Field(0.97, ge=0, le=1, description="Pre-emphasis coefficient.")
    filters: int = Field(26, ge=1, description="Triangular filters, evenly spaced in mel.")
    low_hz: float = Field(20.0, ge=0, description="Lower edge of the first filter.")
    high_hz: float | None = Field(
        None, gt=0, description="Upper edge of the last filter; by default half the sample rate."
    )
    cepstra: int = Field(13, ge=1, description="Cepstral coefficients kept, c0 included.")
    normalise: Literal["utterance", "speaker", "none"] = Field(
        "utterance", description="Over what the cepstra's mean is removed."
    )
    normalise_variance: bool = Field(False, description="Also divide by the standard deviation.")
    deltas: int = Field(2, ge=0, le=3, description="Orders of time derivatives appended.")
    delta_window: int = Field(2, ge=1, description="Frames on each side of a derivative.")

    @model_validator(mode="after")
    def _check_filters(self) -> Self:
        if not self.low_hz < self.top_hz <= self.sample_rate / 2:
            raise ValueError("low_hz < high_hz <= sample_rate / 2 must hold")
        if self.cepstra > self.filters:
            raise ValueError("there cannot be more cepstra than filters")
        return self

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
    def fft_size(self) -> int:
        return 1 << (self.frame_samples - 1).bit_length()

    @property
    def bins(self) -> int:
        return self.fft_size // 2 + 1

    @property
    def dimensions(self) -> int:
        return self.cepstra * (1 + self.deltas)
