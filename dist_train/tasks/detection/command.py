"""The `detect` and `assess` commands."""

from pathlib import Path
from typing import Annotated

import typer

from dist_train.common.arguments import AllowImport, AudioFiles, ModelFolder, Separately
from dist_train.common.imports import allowing


def detect(
    model: ModelFolder,
    audio: AudioFiles,
    classes: Annotated[
        list[str] | None,
        typer.Option("--class", metavar="NAME", help="Only this detector. May be repeated."),
    ] = None,
    min_score: Annotated[
        float, typer.Option(min=0, max=1, metavar="P", help="Drop detections that score less.")
    ] = 0.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON line per file.")] = False,
    separately: Separately = False,
    allow_import: AllowImport = None,
) -> None:
    """Print each audio file's detections, with times and scores, as a NIST CTM."""
    from dist_train.tasks.detection.inference import detect_files

    with allowing([allow_import]):
        for lines in detect_files(model, audio, separately, classes or [], min_score, as_json):
            print(lines, end="", flush=True)


def assess(
    model: ModelFolder,
    transcripts: Annotated[
        Path,
        typer.Argument(metavar="TRANSCRIPTS", help="NIST trn or Kaldi text; ids are file stems."),
    ],
    audio: AudioFiles,
    lexicon: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Pronunciations, for a model that knows only phones."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON line per file.")] = False,
    separately: Separately = False,
    allow_import: AllowImport = None,
) -> None:
    """Print each expected phone with its times, a score and its likeliest substitute."""
    from dist_train.tasks.detection.assessment import assess_files

    with allowing([allow_import]):
        for lines in assess_files(model, transcripts, audio, separately, lexicon, as_json):
            print(lines, end="", flush=True)


COMMANDS = [detect, assess]
