"""The commands for a first run: demo, jobs, init, prepare and synthesize."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from dist_train.cli import display
from dist_train.cli.run import Address, Overrides, Workers, run

DEMO_CORPUS = Path("data/synthetic")

Corpus = Annotated[Path, typer.Argument(metavar="CORPUS_DIR")]


def demo(workers: Workers = None) -> None:
    """Run the main job offline, on synthetic speech that is written to data/synthetic."""
    from dist_train.config.shipped import MAIN_JOB, shipped_job

    if not DEMO_CORPUS.is_dir():
        synthesize(DEMO_CORPUS)
    run(shipped_job(MAIN_JOB), [f"corpus.path={DEMO_CORPUS}", "name=demo"], workers=workers)


def jobs(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the jobs and sweeps that come with the package, or print one."""
    from dist_train.config.shipped import shipped_job, shipped_jobs, summary

    if name:
        print(shipped_job(name.removesuffix(".toml")).read_text(encoding="utf-8"), end="")
    else:
        rows = [[key, summary(path)] for key, path in shipped_jobs().items()]
        display.show_table(["name", "what it does"], rows, labels=2)


def init(
    corpus: Corpus,
    out: Annotated[
        Path | None, typer.Option(metavar="JOB.toml", help="The job.", show_default="CORPUS.toml")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Detect a corpus's layout, and write a commented job for it."""
    from dist_train.experiments.first_job import write_first_job

    out = out or Path(f"{corpus.resolve().name.split('.')[0] or 'job'}.toml")
    print(*write_first_job(corpus, overrides or [], out), sep="\n")
    print(f"Wrote {out}. To train: dist-train run {shlex.quote(str(out))}")


def prepare(
    corpus: Corpus,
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
    from dist_train.experiments.prepare import load_preparation, prepare_store, set_sizes

    settings = load_preparation(corpus, job, overrides or [])
    with display.progress() as report:
        prepared = prepare_store(settings, out, None, workers, address, report)
    display.show_sets(set_sizes(prepared))


def synthesize(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write a small corpus of synthetic speech, for trying the tool offline."""
    from dist_train.corpus.synthetic import write_synthetic_corpus

    write_synthetic_corpus(folder)
    print(f"Wrote a synthetic corpus to {folder}.")
