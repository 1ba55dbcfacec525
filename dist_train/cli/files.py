"""The commands that work on loose files, outside any job: decode, align and score."""

import json
import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from dist_train.cli.importing import without_collections
from dist_train.common.arguments import AudioFiles, ModelFolder, Separately

LONGEST_N_BEST = 1000  # the search's time grows with the square of the length

Format = StrEnum("Format", ["TRN", "CTM", "JSON"])


def decode(
    model: ModelFolder,
    audio: AudioFiles,
    form: Annotated[
        Format, typer.Option("--format", help="ctm and json have word times and confidences.")
    ] = Format.TRN,
    n_best: Annotated[
        int | None,
        typer.Option(
            min=1, max=LONGEST_N_BEST, metavar="N", help="List the N best sentences (trn, json)."
        ),
    ] = None,
    separately: Separately = False,
    lattices: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also write word lattices, as HTK SLF and OpenFst text."),
    ] = None,
    lattice_beam: Annotated[
        float, typer.Option(min=0, help="They keep the paths this close to the best.")
    ] = 8.0,
) -> None:
    """Print the words of each audio file, by default as a NIST trn line."""
    if n_best and form is Format.CTM:
        raise typer.BadParameter("a CTM holds one sentence; use --n-best with trn or json")
    if not math.isfinite(lattice_beam):
        raise typer.BadParameter("--lattice-beam should be a finite number")
    with without_collections():
        from dist_train.inference.decoding import decode_files

    asked = (lattices, lattice_beam) if lattices else None
    for lines in decode_files(model, audio, separately, form.value, n_best, asked):
        print(lines, end="", flush=True)


def align(
    model: ModelFolder,
    transcripts: Annotated[
        Path,
        typer.Argument(metavar="TRANSCRIPTS", help="NIST trn or Kaldi text; ids are file stems."),
    ],
    audio: AudioFiles,
    phones: Annotated[bool, typer.Option("--phones", help="Print phones, not words.")] = False,
    textgrid: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also write STEM.TextGrid, with word and phone tiers."),
    ] = None,
    separately: Separately = False,
) -> None:
    """Print the times of each audio file's known words as a NIST CTM."""
    with without_collections():
        from dist_train.inference.alignment import align_files

    for lines in align_files(model, transcripts, audio, separately, phones, textgrid):
        print(lines, end="", flush=True)


def score(
    reference: Annotated[Path, typer.Argument(metavar="REF")],
    hypothesis: Annotated[Path, typer.Argument(metavar="HYP")],
    folding: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Fold both sides with this phone map.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the counts as JSON.")] = False,
) -> None:
    """Count word errors between two transcript files (NIST trn or Kaldi text)."""
    from dist_train.inference.scoring import score_files

    counts = score_files(reference, hypothesis, folding)
    if as_json:
        print(json.dumps(counts.metrics()))
    else:
        print(
            f"WER {counts.wer:.2f}%: {counts.errors} errors in {counts.words} words "
            f"({counts.substitutions} sub, {counts.deletions} del, {counts.insertions} ins); "
            f"{counts.wrong_utterances} of {counts.utterances} utterances wrong"
        )
