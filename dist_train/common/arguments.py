"""The arguments of the commands that run a model on audio files."""

from pathlib import Path
from typing import Annotated

import typer

ModelFolder = Annotated[Path, typer.Argument(metavar="MODEL_DIR")]
AudioFiles = Annotated[
    list[Path], typer.Argument(metavar="AUDIO...", help="Files, folders, manifests or Kaldi lists.")
]
Separately = Annotated[
    bool,
    typer.Option(
        "--separately", help="Take each file, not each folder, as one speaker to normalise."
    ),
]
AllowImport = Annotated[
    str | None,
    typer.Option(
        metavar="FILE:CLASS", help="Let the model import this class of yours for its network."
    ),
]
