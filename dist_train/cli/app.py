"""The commands. Each imports what it needs when it runs, so that --help answers at once."""

import gc
import io
import json
import logging
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from dist_train import __version__
from dist_train.cli import display
from dist_train.cli.compare import compare
from dist_train.common.errors import UserError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a job key. May be repeated."),
]
Workers = Annotated[
    int | None,
    typer.Option(min=0, help="Ray workers; 0 runs in this process.", show_default="one per CPU"),
]
Address = Annotated[
    str | None,
    typer.Option(help="Join this Ray cluster (HOST:PORT or auto) instead of starting one."),
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dist-train {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Discriminative training of HMM speech recognizers, data-parallel on Ray."""


@app.command()
def run(
    job_file: Annotated[Path, typer.Argument(metavar="JOB.toml")],
    overrides: Overrides = None,
    out: Annotated[
        Path | None, typer.Option(help="Output folder.", show_default="runs/JOB")
    ] = None,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Train a job's stages. Running it again on the same --out resumes."""
    from dist_train.experiments.job_file import load_job
    from dist_train.experiments.run import run_job

    job = load_job(job_file, overrides or [])
    out = out or Path("runs", job.name)
    with display.progress() as report:
        results = run_job(job, out, workers, address, report)
    display.show_stages(results["stages"])
    print(f"\nResults are in {out}. `dist-train ui` shows the curves.")


@app.command()
def prepare(
    corpus: Annotated[Path, typer.Argument(metavar="CORPUS_DIR")],
    out: Annotated[Path, typer.Option(help="The store. A job uses it with --set store=DIR.")],
    job: Annotated[
        Path | None, typer.Option(help="Take the corpus and front-end settings from this job.")
    ] = None,
    overrides: Overrides = None,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Validate a corpus and write its feature store."""
    from dist_train.experiments.prepare import load_preparation, prepare_store

    settings = load_preparation(corpus, job, overrides or [])
    with display.progress() as report:
        summary = prepare_store(settings, out, workers, address, report).summary()
    rows = [[role, *map(str, counts.values())] for role, counts in summary.items()]
    display.show_table(["set", *summary["train"]], rows)


@app.command()
def decode(
    model: Annotated[Path, typer.Argument(metavar="MODEL_DIR")],
    audio: Annotated[list[Path], typer.Argument(metavar="AUDIO...")],
    separately: Annotated[
        bool,
        typer.Option(
            "--separately", help="Take each file, not each folder, as one speaker to normalise."
        ),
    ] = False,
) -> None:
    """Print the words of each audio file as a NIST trn line."""
    from dist_train.corpus.transcripts import trn_line
    from dist_train.experiments.files import decode_files

    for key, words in decode_files(model, audio, separately):
        print(trn_line(key, words), flush=True)


@app.command()
def score(
    reference: Annotated[Path, typer.Argument(metavar="REF")],
    hypothesis: Annotated[Path, typer.Argument(metavar="HYP")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the counts as JSON.")] = False,
) -> None:
    """Count word errors between two transcript files (NIST trn or Kaldi text)."""
    from dist_train.experiments.files import score_files

    counts = score_files(reference, hypothesis)
    if as_json:
        print(json.dumps(counts.metrics()))
    else:
        print(
            f"WER {counts.wer:.2f}%: {counts.errors} errors in {counts.words} words "
            f"({counts.substitutions} sub, {counts.deletions} del, {counts.insertions} ins); "
            f"{counts.wrong_utterances} of {counts.utterances} utterances wrong"
        )


app.command()(compare)


@app.command()
def ui(
    port: Annotated[int, typer.Option(min=1, max=65535, help="Port to serve on.")] = 5000,
) -> None:
    """Serve the MLflow UI on this machine's loopback address."""
    from dist_train.experiments.tracking import ui_command

    arguments, environment = ui_command(port)
    print(f"The MLflow UI is starting at http://127.0.0.1:{port}; Ctrl-C stops it.", flush=True)
    os.execve(arguments[0], arguments, environment)


@app.command()
def synthesize(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write a small corpus of synthetic speech, for trying the tool offline."""
    from dist_train.corpus.synthetic import write_synthetic_corpus

    write_synthetic_corpus(folder)
    print(f"Wrote a synthetic corpus to {folder}.")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # transcripts are UTF-8 in any locale
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    package_log = logging.getLogger("dist_train")
    package_log.handlers, package_log.propagate = [display.WarningHandler()], False
    gc.set_threshold(100_000)  # the large imports spend a fifth of their time in collections
    try:
        app()
    except (UserError, OSError) as error:
        display.show_message("error", "bold red", str(error))
        sys.exit(1)
    finally:
        gc.freeze()  # and the last collection would take a second
