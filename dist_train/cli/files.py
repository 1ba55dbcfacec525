"""The commands that work on loose files, outside any job: decode, align, cut and score."""

import json
import math
import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from dist_train.cli.importing import without_collections
from dist_train.common.arguments import AllowImport, AudioFiles, ModelFolder, Separately
from dist_train.common.imports import allowing

LONGEST_N_BEST = 1000  # the search's time grows with the square of the length

Format = StrEnum("Format", ["TRN", "CTM", "JSON"])
AlignmentFormat = StrEnum("AlignmentFormat", ["CTM", "JSON"])
UnknownWords = StrEnum("UnknownWords", ["ERROR", "FILLER"])

Transcripts = Annotated[
    Path,
    typer.Argument(
        metavar="TRANSCRIPTS",
        help="A list by id (NIST trn, Kaldi text), one file's plain text, or a corpus.",
    ),
]
Unknown = Annotated[
    UnknownWords | None,
    typer.Option(
        help="For a word not in the lexicon: refuse its file, or align it as any speech.",
        show_default="filler for a long file or a model with <unk>",
    ),
]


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
    allow_import: AllowImport = None,
) -> None:
    """Print the words of each audio file, by default as a NIST trn line."""
    if n_best and form is Format.CTM:
        raise typer.BadParameter("a CTM holds one sentence; use --n-best with trn or json")
    if not math.isfinite(lattice_beam):
        raise typer.BadParameter("--lattice-beam should be a finite number")
    with without_collections():
        from dist_train.inference.decoding import decode_files

    asked = (lattices, lattice_beam) if lattices else None
    with allowing([allow_import]):
        for lines in decode_files(model, audio, separately, form.value, n_best, asked):
            print(lines, end="", flush=True)


def align(
    model: ModelFolder,
    transcripts: Transcripts,
    audio: AudioFiles,
    phones: Annotated[bool, typer.Option("--phones", help="Print phones, not words.")] = False,
    confidence: Annotated[
        bool, typer.Option("--confidence", help="Add each word's confidence to the CTM.")
    ] = False,
    form: Annotated[
        AlignmentFormat,
        typer.Option("--format", help="json has words, confidences, phones and mismatches."),
    ] = AlignmentFormat.CTM,
    textgrid: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also write ID.TextGrid, with word and phone tiers."),
    ] = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Trust the text: place every word, and nothing else.")
    ] = False,
    unknown_words: Unknown = None,
    separately: Separately = False,
    allow_import: AllowImport = None,
) -> None:
    """Print the times of a transcript's words in audio of any length, and what does not match."""
    with without_collections():
        from dist_train.inference.alignment import Output, align_files
        from dist_train.inference.text_alignment import Options

    options = Options(separately, exact, unknown_words)
    output = Output(form is AlignmentFormat.JSON, phones, confidence, textgrid)
    with allowing([allow_import]):
        for lines in align_files(model, transcripts, audio, options, output):
            print(lines, end="", flush=True)


def cut(
    model: ModelFolder,
    transcripts: Transcripts,
    audio: AudioFiles,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the corpus.")],
    max_seconds: Annotated[float, typer.Option(min=1, help="The longest utterance.")] = 15.0,
    min_confidence: Annotated[
        float, typer.Option(min=0, max=1, help="Leave out an utterance with a word less sure.")
    ] = 0.05,
    separately: Separately = False,
    allow_import: AllowImport = None,
) -> None:
    """Cut recordings with whole transcripts into a corpus of the utterances that match."""
    with without_collections():
        from dist_train.inference.cutting import Limits, cut_files

    with allowing([allow_import]):
        for made in cut_files(
            model, transcripts, audio, separately, out, Limits(max_seconds, min_confidence)
        ):
            minutes = f"{made.seconds / 60:.1f} of {made.source_seconds / 60:.1f} minutes"
            print(f"Wrote {made.utterances:,} utterances to {out}: {minutes}.")
            print(f"To train: dist-train init {shlex.quote(str(out))}")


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
