"""The commands that train and show the runs: run, sweep, submit, ui and log."""

import json
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from dist_train.cli import display
from dist_train.cli.importing import without_collections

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
    with without_collections():
        from dist_train.common import names
        from dist_train.stages.registry import load_job

        job = load_job(job_file, overrides or [])
    out = out or names.usual_out(job.name)
    if check:
        from dist_train.experiments.prepare import prepare_store, set_sizes, survey_job
        from dist_train.stages.estimate import described

        corpus, understood = survey_job(job, lists := out / names.CHECK)
        print(*understood, "", sep="\n", flush=True)
        with display.progress() as report:
            prepared = prepare_store(job, job.store, lists, workers, address, report, corpus)
        display.show_sets(set_sizes(prepared))
        print(f"\nThe job and its data are valid. It would train: {', '.join(job.stages)}.")
        print(described([job.estimate(data) for data in prepared.values()]))
        return
    from dist_train.experiments.run import run_job

    with display.progress() as report:
        results = run_job(job, out, workers, address, report)
    display.show_stages(results["stages"])
    print(f"\nResults are in {out}. `dist-train ui` shows the curves.")


def sweep(
    sweep_file: Annotated[Path, typer.Argument(metavar="SWEEP.toml")],
    overrides: Overrides = None,
    out: Annotated[
        Path | None, typer.Option(help="Output folder.", show_default="runs/SWEEP")
    ] = None,
    workers: Workers = None,
    address: Address = None,
    storage: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            envvar="OPTUNA_STORAGE",
            help="The study's database, which several drivers can share.",
            show_default="the one it began with, or SQLite in the output folder",
        ),
    ] = None,
) -> None:
    """Tune job keys on dev with Optuna. Running it again on the same --out resumes."""
    from dist_train.common.names import BEST_JOB, usual_out
    from dist_train.experiments.sweeps.file import load_sweep
    from dist_train.experiments.sweeps.running import run_sweep

    out = out or usual_out(sweep_file.stem)
    with display.progress() as report:
        loaded = load_sweep(sweep_file, overrides or [])
        results = run_sweep(loaded, out, workers, address, storage, report)
    winner, states = results["winner"], Counter(each["state"] for each in results["trials"])
    counts = ", ".join(f"{count} {state}" for state, count in states.items())
    print(f"Trials: {counts}. Trial {winner['number']} is best on dev:")
    for key, value in winner["values"].items():
        print(f"  {key} = {f'{value:.4g}' if isinstance(value, float) else json.dumps(value)}")
    print()
    display.show_stages(results["stages"])
    print(f"\nIts job is {out / BEST_JOB}. `dist-train ui` shows the trials.")


def submit(
    path: Annotated[Path, typer.Argument(metavar="JOB_OR_SWEEP.toml")],
    address: Annotated[str, typer.Option(metavar="URL", help="Ray's dashboard: http://HOST:8265.")],
    folder: Annotated[
        str, typer.Option(metavar="DIR", help="On the head node: where relative paths start.")
    ],
    overrides: Overrides = None,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="Output folder there.")] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Ray workers.", show_default="one per free CPU")
    ] = None,
    wait: Annotated[bool, typer.Option(help="Show its output until it ends.")] = True,
) -> None:
    """Run a job or a sweep on a cluster's head node, through Ray Jobs."""
    from dist_train.experiments import submitting

    options = [f"--{key}={value}" for key, value in (("out", out), ("workers", workers)) if value]
    submission = submitting.submit(path, overrides or [], options, address, folder)
    print(f"Submitted as {submission.id}.", flush=True)
    if wait:
        submission.follow(lambda text: print(text, end="", flush=True))


def ui(
    port: Annotated[int, typer.Option(min=1, max=65535, help="Port to serve on.")] = 5000,
) -> None:
    """Serve the MLflow UI on loopback. It opens on the latest job's criteria, side by side."""
    from dist_train.experiments.ui import serve

    serve(
        port, lambda url: print(f"The MLflow UI is starting at {url}; Ctrl-C stops it.", flush=True)
    )


def log(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="Of jobs, sweeps or single stages.")
    ],
    experiment: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The MLflow experiment.", show_default="the job's"),
    ] = None,
) -> None:
    """Log finished folders to MLflow, adding only what it lacks."""
    from dist_train.experiments.afterwards import log_folders

    log_folders(folders, experiment, lambda folder: print(f"{folder} is in MLflow.", flush=True))
