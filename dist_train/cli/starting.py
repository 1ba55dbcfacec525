"""The commands for a first run: demo, jobs, init, prepare and synthesize."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from dist_train.cli import display
from dist_train.cli.compare import compare
from dist_train.cli.run import Address, Overrides, Workers, run

DEMO_CORPUS, DEMO_SPEAKERS = Path("data/synthetic"), 80

Corpus = Annotated[Path, typer.Argument(metavar="CORPUS_DIR")]


def demo(workers: Workers = None) -> None:
    """Compare MMI, MPE and MCE offline, on synthetic speech that is written to data/synthetic."""
    from dist_train.common.names import usual_out
    from dist_train.config.shipped import shipped_job
    from dist_train.corpus.synthetic import NOISY

    is_taken = DEMO_CORPUS.is_dir() and not NOISY.is_in(DEMO_CORPUS)
    corpus = DEMO_CORPUS.with_name("synthetic_noisy") if is_taken else DEMO_CORPUS
    if not corpus.is_dir():
        synthesize(corpus, noisy=True)
    run(shipped_job("demo"), [f"corpus.path={corpus}"], workers=workers)
    print(f"\n$ dist-train compare {usual_out('demo')}")
    compare([usual_out("demo")])
    print(
        "\nThe speech is synthetic, so these figures show the tool, and rank no criteria.\n"
        "To see the runs side by side in MLflow, run `dist-train ui` here, and open its address."
    )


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


def synthesize(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    noisy: Annotated[
        bool, typer.Option("--noisy", help="The demo's: more voices, words that rhyme, and noise.")
    ] = False,
) -> None:
    """Write a small corpus of synthetic speech, for trying the tool offline."""
    from dist_train.corpus.synthetic import NOISY, write_synthetic_corpus

    if noisy:
        write_synthetic_corpus(folder, DEMO_SPEAKERS, speech=NOISY)
    else:
        write_synthetic_corpus(folder)
    print(f"Wrote a synthetic corpus to {folder}.")
