"""The gain of discriminative training against the size of its model, or against a job key."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dist_train.common.arrays import grouped
from dist_train.common.drawing import drawing
from dist_train.common.errors import UserError
from dist_train.results.comparison import Comparison
from dist_train.results.grouping import described
from dist_train.scoring.bootstrap import CONFIDENCE, Estimate

log = logging.getLogger(__name__)

MARKERS = "osD^vPX"  # with the ten colours, 70 different lines
TICK_LABELS_ACROSS = 9


class Point(NamedTuple):
    size: float  # of the start, or the value of a job key
    start_error: float  # of the stage against which the cut is measured
    line: str  # a criterion, or a stage
    reduction: Estimate


class Panel(NamedTuple):
    points: list[Point]
    title: str
    xlabel: str
    ylabel: str


def plot_gains(comparisons: Sequence[Comparison], path: Path) -> None:
    with drawing(path) as figure:
        draw_gains(figure, comparisons)


def draw_gains(figure: Figure, comparisons: Sequence[Comparison]) -> None:
    """Draw a panel for each table, or for each series of tables along the first grouping key."""
    if any(each.settings for each in comparisons):
        panels = list(map(_by_setting, grouped(comparisons, _series).values()))
        needed = "a discriminative stage besides the baseline"
    else:
        panels = list(map(_by_size, comparisons))
        needed = "a discriminative stage together with its start stage"
    if not (panels := [panel for panel in panels if panel.points]):
        raise UserError(f"--plot: needs {needed}")
    # A line looks the same in every panel.
    lines = list(dict.fromkeys(point.line for panel in panels for point in panel.points))
    figure.set_size_inches(9, 4.2 * len(panels))
    for index, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(len(panels), 1, index, xlabel=panel.xlabel, ylabel=panel.ylabel)
        _draw_lines(axes, panel.points, lines, _draw_size_axis(axes, panel.points))
        axes.set_title(panel.title, fontsize=10)
        axes.grid(axis="y", alpha=0.3)


def _by_size(comparison: Comparison) -> Panel:
    baseline = comparison.baseline
    return Panel(
        _points(comparison),
        _title(comparison, baseline.label),
        f"{baseline.result.size_name} of the start stage (its {baseline.error_name})",
        f"relative {baseline.error_name} cut against the start (%)",
    )


def _other_settings(comparison: Comparison) -> str:
    return described(dict(list(comparison.settings.items())[1:]))


def _series(comparison: Comparison) -> tuple[str, str]:
    return _other_settings(comparison), comparison.metric


def _by_setting(series: list[Comparison]) -> Panel:
    """Each stage's cut against its table's baseline, by the value of the first key."""
    first, points = series[0], []
    key, metric = next(iter(first.settings)), first.baseline.error_name
    for table in series:
        if type(size := table.settings[key]) not in (int, float) or size <= 0:
            raise UserError(
                f"--plot: needs the first --group to be a number above 0; {key} = {size}"
            )
        for row in table.rows:
            if row.stage.result.discriminative and (contrast := row.against_baseline):
                if contrast.reduction is None:
                    log.warning("%s is not plotted: its baseline makes no errors", row.stage.label)
                    continue
                points.append(
                    Point(size, table.baseline.error, row.stage.label, contrast.reduction)
                )
    baselines = " or ".join(dict.fromkeys(table.baseline.label for table in series))
    return Panel(
        points,
        _title(first, _other_settings(first) or baselines),
        f"{key} ({metric} of {baselines})",
        f"relative {metric} cut against {baselines} (%)",
    )


def _title(comparison: Comparison, subject: str) -> str:
    return (
        f"{comparison.split} set of {subject}: {comparison.sizes['utterances']:,} utterances, "
        f"{CONFIDENCE:.0%} intervals by {comparison.unit}"
    )


def _points(comparison: Comparison) -> list[Point]:
    errors = {row.stage.label: row.error.value for row in comparison.rows}
    points = []
    for row in comparison.rows:
        stage, contrast = row.stage, row.against_start
        if not stage.result.discriminative:
            continue
        if contrast is None:
            log.warning("%s is not plotted: its start stage is not in its table", stage.label)
        elif contrast.reduction is None:
            log.warning("%s is not plotted: its start stage makes no errors", stage.label)
        else:
            size, error = contrast.other.result.extent, errors[contrast.other.label]
            points.append(Point(size, error, stage.result.criterion, contrast.reduction))
    return points


def _draw_size_axis(axes: Axes, points: list[Point]) -> float:
    """Draw the axis of model sizes, and return its width in octaves."""
    starts = sorted({(point.size, point.start_error) for point in points})
    smallest, largest = starts[0][0], starts[-1][0]
    margin = max(0.5, math.log2(largest / smallest) / 8)
    octaves = math.log2(largest / smallest) + 2 * margin
    # Labels that would overlap are stacked under the first of their ticks.
    labels: dict[float, list[str]] = {}
    anchor = smallest
    for size, error in starts:
        if math.log2(size / anchor) > octaves / TICK_LABELS_ACROSS:
            anchor = size
        labels.setdefault(size, [])
        labels[anchor].append(f"{size:.12g} ({error:.1f}%)")
    axes.set_xscale("log")
    axes.set_xlim(smallest / 2**margin, largest * 2**margin)
    axes.set_xticks(list(labels), ["\n".join(lines) for lines in labels.values()], fontsize=8)
    axes.minorticks_off()
    return octaves


def _draw_lines(axes: Axes, points: list[Point], names: list[str], octaves: float) -> None:
    placed = _side_by_side(points, names, octaves)
    ends = [0.0, *(end for point in points for end in point.reduction if math.isfinite(end))]
    margin = max(1.0, 0.06 * (max(ends) - min(ends)))
    bottom = min(ends) - margin  # an interval with no lower end runs off the panel
    axes.set_ylim(bottom, max(ends) + margin)
    axes.axhline(0, color="0.4", linewidth=0.8)
    lines, shown = [], []
    for index, name in enumerate(names):
        if own := [(x, point.reduction) for x, point in placed if point.line == name]:
            xs, reductions = zip(*own, strict=True)
            values, lows, highs = zip(*reductions, strict=True)
            colour, marker = f"C{index % 10}", MARKERS[index % len(MARKERS)]
            axes.vlines(xs, [max(low, bottom) for low in lows], highs, color=colour, alpha=0.6)
            lines += axes.plot(xs, values, color=colour, marker=marker)
            shown.append(name)
    axes.legend(lines, shown, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _side_by_side(
    points: list[Point], names: list[str], octaves: float
) -> list[tuple[float, Point]]:
    """Give each point its x. Those of one size are set apart, so that their intervals show."""
    placed = []
    for size in sorted({point.size for point in points}):
        same = [point for point in points if point.size == size]
        same.sort(key=lambda point: names.index(point.line))
        step = octaves * min(0.012, 0.1 / len(same))
        for slot, point in enumerate(same):
            placed.append((size * 2 ** (step * (slot - (len(same) - 1) / 2)), point))
    return placed
