"""The compare command and the layout of its tables."""

import json
import math
import re
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dist_train.cli import display

if TYPE_CHECKING:
    from dist_train.results.comparison import Comparison, ComparisonRow
    from dist_train.scoring.bootstrap import Estimate

TEXT_COLUMNS = 2

Unit = StrEnum("Unit", ["SPEAKER", "UTTERANCE"])
Split = StrEnum("Split", ["TEST", "DEV"])
MetricName = StrEnum("MetricName", ["F", "ACCURACY", "PRECISION", "RECALL", "PER", "TWV"])


def compare(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Run or stage folders.")],
    baselines: Annotated[
        list[str] | None,
        typer.Option(
            "--baseline",
            metavar="LABEL",
            help="The row to compare with. May be repeated, once for each table.",
            show_default="the ML start",
        ),
    ] = None,
    on: Annotated[Split, typer.Option(help="The set to compare on.")] = Split.TEST,
    by: Annotated[Unit, typer.Option(help="What the bootstrap resamples.")] = Unit.SPEAKER,
    metric: Annotated[
        MetricName, typer.Option(help="What detectors are compared by; `twv` is for spotters.")
    ] = MetricName.F,
    recall: Annotated[
        float | None,
        typer.Option(
            min=0,
            max=100,
            metavar="PERCENT",
            help="Where spotters' false alarms are counted.",
            show_default="the first one's",
        ),
    ] = None,
    resamples: Annotated[
        int, typer.Option(min=100, max=1_000_000, metavar="N", help="Bootstrap resamples.")
    ] = 10_000,
    average: Annotated[
        bool, typer.Option("--average", help="Average the stages of one name, as over seeds.")
    ] = False,
    keys: Annotated[
        list[str] | None,
        typer.Option(
            "--group", metavar="KEY", help="A table for each value of a job key. May be repeated."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    markdown: Annotated[bool, typer.Option("--markdown", help="Print Markdown tables.")] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .png or .svg of gain by model size, or by --group."),
    ] = None,
) -> None:
    """Compare stages' error rates, with intervals and a paired significance test."""
    if as_json and markdown:
        raise typer.BadParameter("choose one of --json and --markdown")
    if recall is not None and math.isnan(recall):
        raise typer.BadParameter("--recall should be a number")
    from dist_train.results import comparison, grouping, loading
    from dist_train.stages.registry import result_kinds

    tables: list[Comparison] = []
    for settings, runs in grouping.by_settings(folders, keys or []):
        stages = loading.read_stages(runs, on.value, metric.value, recall, result_kinds())
        stages = loading.averaged(stages) if average else stages
        own = comparison.compare_stages(stages, baselines or [], on.value, by.value, resamples)
        tables += (replace(table, settings=settings) for table in own)
    if plot:
        from dist_train.results.gain_plot import plot_gains

        plot_gains(tables, plot)
    if as_json:
        print(json.dumps(comparison.as_json(tables), indent=2, ensure_ascii=False))
        return
    for index, table in enumerate(tables):
        if index:
            print()
        if table.settings:
            heading = grouping.described(table.settings)
            print(f"{_escaped(heading) if markdown else heading}\n")
        (_show_markdown if markdown else _show_text)(table)


def _show_text(table: "Comparison") -> None:
    """Print a table. If it is too wide, intervals and then parts of names take a second line."""
    for interval_gap, name_gap in ((" ", "/"), ("\n", "/"), ("\n", "\n")):
        cells = _cells(table, interval_gap, name_gap)
        if display.fits(cells):
            break
    display.show_table(cells[0], cells[1:], labels=TEXT_COLUMNS)
    display.results.print(f"\n{_note(table)}")


def _show_markdown(table: "Comparison") -> None:
    headers, *rows = _cells(table, " ", "/")
    rule = ["---"] * TEXT_COLUMNS + ["---:"] * (len(headers) - TEXT_COLUMNS)
    safe = [[*map(_escaped, row[:TEXT_COLUMNS]), *row[TEXT_COLUMNS:]] for row in rows]
    for cells in (headers, rule, *safe):
        print(f"| {' | '.join(cells)} |")
    print(f"\n{_escaped(_note(table))}")


def _escaped(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", " ".join(text.splitlines()))


def _cells(table: "Comparison", interval_gap: str, name_gap: str) -> list[list[str]]:
    """A table's cells as text: the headers, and then the rows."""
    error, reduction = f"{table.split} {table.baseline.error_name}", "cut %"
    intervals = [f"{name}{interval_gap}[95% CI]" for name in (error, reduction)]
    rows = [
        [
            name_gap.join(row.stage.label.rsplit("/", 1)),
            f"{row.stage.result.criterion}{name_gap}{row.stage.result.optimizer}",
            row.stage.result.shown_size,
            "" if row.stage.train_error is None else f"{row.stage.train_error:.2f}",
            f"{row.error.value:.2f}{interval_gap}{_interval(row.error)}",
            *_reduction_and_p(row, interval_gap),
        ]
        for row in table.rows
    ]
    size = table.baseline.result.size_name
    headers = ["stage", "method", f"{size[:5]}." if name_gap == "\n" else size, "train"]
    cells = [[*headers, *intervals, "p"], *rows]
    deviations = [row.stage.deviation for row in table.rows]
    if all(each is None for each in deviations):
        return cells
    column = ["SD", *("" if each is None else f"{each:.2f}" for each in deviations)]
    return [[*row, cell] for row, cell in zip(cells, column, strict=True)]


def _reduction_and_p(row: "ComparisonRow", gap: str) -> tuple[str, str]:
    if (contrast := row.against_baseline) is None:
        return "baseline", ""
    p_value = "<0.001" if contrast.p_value < 0.001 else f"{contrast.p_value:.3f}"
    if not contrast.reduction:
        return "n/a", p_value
    return f"{contrast.reduction.value:.1f}{gap}{_interval(contrast.reduction)}", p_value


def _interval(estimate: "Estimate") -> str:
    return f"[{estimate.low:.1f}, {estimate.high:.1f}]"


def _note(table: "Comparison") -> str:
    nouns = (table.baseline.unit, "utterance", "speaker")
    sizes = zip(table.sizes.values(), nouns, strict=True)
    counts = ", ".join(f"{count:,} {noun}{'' if count == 1 else 's'}" for count, noun in sizes)
    erring = any(row.error.value for row in table.rows if row.stage is table.baseline)
    flawless = "" if erring else ", which makes no errors to cut"
    runs = len(table.baseline.runs)
    means = f" Rows are means of runs, {runs} for the baseline; SD is between them." if runs else ""
    if (recall := table.baseline.recall) is not None:
        counts += f". False alarms are per 100 keywords, at a recall of {recall:.1f}%"
    return (
        f"{counts}. Paired percentile bootstrap over {table.unit}s, {table.resamples:,} resamples. "
        f"The relative cut and two-sided p are against {table.baseline.label}{flawless}.{means}"
    )
