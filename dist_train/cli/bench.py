"""The bench command."""

from pathlib import Path
from typing import Annotated

import typer

from dist_train.cli import display


def bench(
    corpus: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The speech.", show_default="data/an4, or synthetic"),
    ] = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this benchmark. May be repeated.")
    ] = None,
    out: Annotated[Path, typer.Option(help="For models and made-up data.")] = Path("runs/bench"),
    listing: Annotated[
        Path | None, typer.Option("--json", metavar="FILE", help="Also write the measurements.")
    ] = None,
    job: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The recipe's job.", show_default="librispeech_mini"),
    ] = None,
    kaldi: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A checkout of Kaldi, whose scripts run its recipe."),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep the steps of Kaldi's that --out already holds.")
    ] = False,
) -> None:
    """Measure speed and memory against their targets."""
    from dist_train.benchmarks.suite import run_benchmarks

    with display.progress() as report:
        note, rows = run_benchmarks(corpus, only or [], out, listing, report, job, kaldi, resume)
    for row in (each for each in rows if each.steps):
        steps = [
            [side, name, f"{seconds:.1f}", f"{peak:.2f}", "" if wer is None else f"{wer:.2f}"]
            for side, own in row.steps.items()
            for name, seconds, peak, wer in own
        ]
        display.show_table([row.work, "step", "CPU s", "peak GiB", "WER"], steps, labels=2)
        display.results.print()
    cells = [
        [
            row.work,
            row.unit,
            "" if row.figure is None else f"{row.figure:.{0 if row.figure >= 100 else 2}f}",
            "" if row.target is None else f"{'≤' if row.at_most else '≥'} {row.target:g}",
            row.verdict,
        ]
        for row in rows
    ]
    display.show_table(["work", "unit", "measured", "target", ""], cells, labels=2)
    display.results.print(f"\n{note}")
