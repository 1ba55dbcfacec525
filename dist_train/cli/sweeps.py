"""The commands for larger runs: sweep, and submit."""

import json
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from dist_train.cli import display
from dist_train.cli.options import Address, Overrides, Workers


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
            help="The study's database.",
            show_default="SQLite in the output folder",
        ),
    ] = None,
) -> None:
    """Tune job keys on dev with Optuna. Running it again on the same --out resumes."""
    from dist_train.experiments.names import BEST_JOB, usual_out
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
