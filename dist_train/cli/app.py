"""The commands. Each imports what it needs when it runs, so that --help answers at once."""

import gc
import io
import logging
import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from dist_train import __version__
from dist_train.cli import display
from dist_train.cli.bench import bench
from dist_train.cli.compare import compare
from dist_train.cli.files import align, decode, detect, score, spot
from dist_train.cli.options import Address, Overrides, Workers
from dist_train.cli.sweeps import submit, sweep
from dist_train.common.errors import UserError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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
    out: Annotated[
        str,
        typer.Option(
            metavar="DIR", help="The store, or its URI. A job uses it with --set store=DIR."
        ),
    ],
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
        summary = prepare_store(settings, out, workers, address, report)
    rows = [[role, *map(str, counts.values())] for role, counts in summary.items()]
    display.show_table(["set", *next(iter(summary.values()))], rows)


for command in (sweep, submit, decode, align, detect, spot, score, compare, bench):
    app.command()(command)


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
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a scheduler's Ctrl-C
    try:
        app()
    except (UserError, OSError, ArithmeticError) as error:
        display.show_message("error", "bold red", str(error))
        sys.exit(1)
    finally:
        gc.freeze()  # and the last collection would take a second
