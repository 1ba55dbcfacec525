"""The `spot` command."""

import math
from pathlib import Path
from typing import Annotated

import typer

from dist_train.common.arguments import AllowImport, AudioFiles, ModelFolder, Separately
from dist_train.common.imports import allowing


def spot(
    model: ModelFolder,
    audio: AudioFiles,
    keywords: Annotated[
        list[str] | None,
        typer.Option(
            "--keyword",
            metavar="WORD",
            help="Any word of the lexicon. May be repeated.",
            show_default="the trained ones",
        ),
    ] = None,
    lexicon: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Pronunciations of further words.")
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(metavar="SCORE", help="Keep what scores more.", show_default="chosen on dev"),
    ] = None,
    twv: Annotated[
        bool,
        typer.Option("--twv", help="Keep what raises the term-weighted value of all this audio."),
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON line per file.")] = False,
    separately: Separately = False,
    allow_import: AllowImport = None,
) -> None:
    """Print the keywords in audio of any length, with times and confidences, as a NIST CTM."""
    if threshold is not None and not math.isfinite(threshold):
        raise typer.BadParameter("--threshold should be a finite number")
    if threshold is not None and twv:
        raise typer.BadParameter("choose one of --threshold and --twv")
    from dist_train.tasks.spotting.inference import spot_files

    options = keywords or [], lexicon, threshold, as_json, twv
    with allowing([allow_import]):
        for lines in spot_files(model, audio, separately, *options):
            print(lines, end="", flush=True)


COMMANDS = [spot]
