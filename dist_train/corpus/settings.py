"""The [corpus] table of a job."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, field_validator, model_validator

from dist_train.common.settings import Settings

SPLITS = ("train", "dev", "test")  # each is also the key that names its set

Names: TypeAlias = str | tuple[str, ...]


class CorpusSettings(Settings):
    path: Path = Field(description="The corpus folder, or a manifest. Its layout is detected.")
    train: Names = Field("train", description="Name of the training set, or a list of names.")
    dev: Names = Field("dev", description="The same for the dev set, if the corpus has one.")
    test: Names = Field("test", description="The same for the test set, if the corpus has one.")
    audio: Path | None = Field(
        None, description="The folder of a manifest's or a list's audio, if that lies elsewhere."
    )
    tiers: tuple[str, ...] | None = Field(
        None, min_length=1, description="The tiers of the TextGrids that hold the transcripts."
    )
    speaker_pattern: str | None = Field(
        None,
        description="A regular expression, whose group finds the speaker in an utterance's id.",
    )
    held_out: Literal["speakers", "utterances"] = Field(
        "speakers", description="What of the training set is held out for a missing set."
    )
    held_out_share: float = Field(0.15, gt=0, lt=1, description="Their share.")
    held_out_seed: int = Field(0, description="Chooses which are held out.")
    folds: int = Field(
        0,
        description="Cross-validate: pool all sets, and test on each of this many groups "
        "of speakers.",
    )
    shared_dev: bool | None = Field(
        None, description="With folds: keep one dev set for all, on which no fold tests."
    )
    speeds: tuple[Annotated[float, Field(ge=0.5, le=2, strict=True)], ...] = Field(
        (), description="Also train on copies of the audio at these speeds, such as [0.9, 1.1]."
    )
    join_clips: int = Field(
        1, ge=1, description="Join each speaker's clips into strings of up to this many."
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
    language_model_text: Path | None = Field(
        None, description="A text, one sentence a line: decode with a Kneser-Ney trigram of it."
    )
    rescoring_model: Path | None = Field(
        None, description="A larger ARPA model, which rescores the lattices of every decoding."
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

    @field_validator(*SPLITS, mode="before")
    @classmethod
    def _name_or_names(cls, given: object) -> object:
        names = given if isinstance(given, list | tuple) else [given]
        if not (names and all(isinstance(name, str) for name in names)):
            raise ValueError(f"should be a set's name in quotes, or a list of them (got {given!r})")
        if len(set(names)) < len(names):
            raise ValueError(f"names a set twice (got {given!r})")
        return given

    @field_validator("tiers", mode="before")
    @classmethod
    def _one_or_several(cls, given: object) -> object:
        return (given,) if isinstance(given, str) else given

    @field_validator("speaker_pattern")
    @classmethod
    def _one_group(cls, pattern: str | None) -> str | None:
        try:
            if pattern is not None and re.compile(pattern).groups != 1:
                raise ValueError(f"needs one group, in round brackets (got {pattern!r})")
        except re.error as error:
            raise ValueError(f"is not a regular expression: {error}") from None
        return pattern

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
        if self.language_model and self.language_model_text:
            raise ValueError("language_model and language_model_text exclude each other")
        return self

    def sets_of(self, split: str) -> tuple[str, ...]:
        names: Names = getattr(self, split)
        return (names,) if isinstance(names, str) else names

    @property
    def named_sets(self) -> set[str]:
        return {name for split in SPLITS for name in self.sets_of(split)}

    @property
    def only_set(self) -> str:
        """The name of a corpus's one set, if it has none of its own."""
        names = self.sets_of("train")
        return names[0] if len(names) == 1 else "train"

    @property
    def other_speeds(self) -> list[float]:
        return sorted(set(self.speeds) - {1})
