"""The `mix` command."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from dist_train.cli import display
from dist_train.cli.run import Overrides
from dist_train.cli.starting import Corpus

MOST_DECIBELS = 90  # about the range of 16-bit audio

Split = StrEnum("Split", ["TRAIN", "DEV", "TEST"])


def mix(
    corpus: Corpus,
    noise: Annotated[Path, typer.Argument(metavar="NOISE_DIR", help="Audio files, at any depth.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the noisy corpus.")],
    snr: Annotated[float, typer.Option(metavar="DB", help="The signal-to-noise ratio.")],
    clean: Annotated[
        list[Split] | None, typer.Option(help="A set that gets no noise. May be repeated.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Chooses each utterance's noise.")] = 0,
    overrides: Overrides = None,
) -> None:
    """Write a copy of a corpus with recorded noise mixed in."""
    if not abs(snr) <= MOST_DECIBELS:
        raise typer.BadParameter(f"--snr should be between -{MOST_DECIBELS} and {MOST_DECIBELS}")
    from dist_train.corpus.noise import write_noisy_corpus
    from dist_train.experiments.prepare import load_preparation

    settings = load_preparation(corpus, None, overrides or []).corpus
    with display.progress() as report:
        count = write_noisy_corpus(settings, noise, out, snr, clean or [], seed, report)
    print(f"Wrote {count:,} utterances to {out}.")
