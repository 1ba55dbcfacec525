"""The commands that train a job and show its runs."""

import os
from pathlib import Path
from typing import Annotated

import typer

from dist_train.cli import display
from dist_train.cli.options import Address, Overrides, Workers


def run(
    job_file: Annotated[
        Path, typer.Argument(metavar="JOB.toml", help="Or a name from `dist-train jobs`.")
    ],
    overrides: Overrides = None,
    out: Annotated[
        Path | None, typer.Option(help="Output folder.", show_default="runs/JOB")
    ] = None,
    workers: Workers = None,
    address: Address = None,
    check: Annotated[
        bool, typer.Option("--check", help="Validate the job and estimate its cost; train nothing.")
    ] = False,
) -> None:
    """Train a job's stages. Running it again on the same --out resumes."""
    from dist_train.experiments import names
    from dist_train.experiments.job_file import load_job

    job = load_job(job_file, overrides or [])
    out = out or names.usual_out(job.name)
    if check:
        from dist_train.experiments.estimate import estimate
        from dist_train.experiments.prepare import prepare_store, set_sizes

        with display.progress() as report:
            prepared = prepare_store(job, job.store, out / names.CHECK, workers, address, report)
        display.show_sets(set_sizes(prepared))
        print(f"\nThe job and its data are valid. It would train: {', '.join(job.stages)}.")
        print(estimate(job, prepared.values()).described())
        return
    from dist_train.experiments.run import run_job

    with display.progress() as report:
        results = run_job(job, out, workers, address, report)
    display.show_stages(results["stages"])
    print(f"\nResults are in {out}. `dist-train ui` shows the curves.")


def ui(
    port: Annotated[int, typer.Option(min=1, max=65535, help="Port to serve on.")] = 5000,
) -> None:
    """Serve the MLflow UI on this machine's loopback address."""
    from dist_train.experiments.tracking import ui_command

    arguments, environment = ui_command(port)
    print(f"The MLflow UI is starting at http://127.0.0.1:{port}; Ctrl-C stops it.", flush=True)
    os.execve(arguments[0], arguments, environment)
