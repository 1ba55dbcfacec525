"""The [corpus] table of a job."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from dist_train.common.settings import Settings

ROLES = ("train", "dev", "test")  # each is also the key that names its set


class CorpusSettings(Settings):
    path: Path = Field(description="The corpus folder, or a manifest. Its layout is detected.")
    train: str = Field("train", description="Name of the training set in the corpus.")
    dev: str = Field("dev", description="Name of the dev set, if the corpus has one.")
    test: str = Field("test", description="Name of the test set, if the corpus has one.")
    held_out: Literal["speakers", "utterances"] = Field(
        "speakers", description="What of the training set is held out for a missing set."
    )
    held_out_share: float = Field(0.15, gt=0, lt=1, description="Their share.")
    held_out_seed: int = Field(0, description="Chooses which are held out.")
    folds: int = Field(
        0,
        description=(
            "Cross-validate: pool all sets, and test on each of this many groups of speakers."
        ),
    )
    speeds: tuple[Annotated[float, Field(ge=0.5, le=2, strict=True)], ...] = Field(
        (), description="Also train on copies of the audio at these speeds, such as [0.9, 1.1]."
    )
    lexicon: Path | None = Field(None, description="A lexicon to use instead of the corpus's.")
    whole_words: bool = Field(False, description="Use no lexicon: each word is one HMM.")
    letters: bool = Field(False, description="Use no lexicon: spell each word by its letters.")
    archives: bool = Field(
        False, description="Take the features in Kaldi's `feats.scp`, though there is a `wav.scp`."
    )
    language_model: Path | None = Field(
        None, description="An ARPA model to decode with instead of the corpus's."
    )
    folding: Path | None = Field(
        None, description="A map that merges phones for scoring, instead of the corpus's."
    )
    silence_phone: str | None = Field(
        None, pattern=r"^\S+$", description="The silence phone, if the corpus does not name it."
    )
    unknown_words: Literal["error", "skip", "filler"] = Field(
        "error", description="For a word not in the lexicon: stop, skip its utterance, or map it."
    )
    allow_commands: bool = Field(False, description="Run the shell commands that give audio.")
    max_skipped_share: float = Field(
        0.1, ge=0, le=1, description="Stop if more than this share of utterances is skipped."
    )

    @field_validator("folds")
    @classmethod
    def _none_or_several(cls, folds: int) -> int:
        if folds < 0 or folds == 1:
            raise ValueError(f"should be 0, for no cross-validation, or at least 2 (got {folds})")
        return folds

    @model_validator(mode="after")
    def _one_lexicon(self) -> Self:
        if len(given := [k for k in ("lexicon", "whole_words", "letters") if getattr(self, k)]) > 1:
            raise ValueError(f"{' and '.join(given)} exclude each other; remove one")
        return self

    @property
    def other_speeds(self) -> list[float]:
        return sorted(set(self.speeds) - {1})
