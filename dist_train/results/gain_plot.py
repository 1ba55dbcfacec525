"""The gain of discriminative training against the size of the model that it starts from."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dist_train.common.drawing import drawing
from dist_train.common.errors import UserError
from dist_train.results.comparison import Comparison
from dist_train.scoring.bootstrap import CONFIDENCE, Estimate

log = logging.getLogger(__name__)

MARKERS = "osD^vPX"  # with the ten colours, 70 different lines
TICK_LABELS_ACROSS = 9


class Point(NamedTuple):
    gaussians: float  # of the start
    start_error: float
    criterion: str
    reduction: Estimate


def plot_gains(comparisons: Sequence[Comparison], path: Path) -> None:
    with drawing(path) as figure:
        draw_gains(figure, comparisons)


def draw_gains(figure: Figure, comparisons: Sequence[Comparison]) -> None:
    panels = [(each, points) for each in comparisons if (points := _points(each))]
    if not panels:
        raise UserError("--plot: needs a discriminative stage together with its start stage")
    # A criterion looks the same in every panel.
    criteria = list(dict.fromkeys(point.criterion for _, points in panels for point in points))
    figure.set_size_inches(9, 4.2 * len(panels))
    for index, (comparison, points) in enumerate(panels, start=1):
        axes = figure.add_subplot(len(panels), 1, index)
        octaves = _draw_size_axis(axes, points)
        _draw_lines(axes, points, criteria, octaves)
        _name_axes(axes, comparison)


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
            size, error = contrast.other.result.size, errors[contrast.other.label]
            points.append(Point(size, error, stage.result.criterion, contrast.reduction))
    return points


def _draw_size_axis(axes: Axes, points: list[Point]) -> float:
    """Draw the axis of model sizes, and return its width in octaves."""
    starts = sorted({(point.gaussians, point.start_error) for point in points})
    smallest, largest = starts[0][0], starts[-1][0]
    margin = max(0.5, math.log2(largest / smallest) / 8)
    octaves = math.log2(largest / smallest) + 2 * margin
    # Labels that would overlap are stacked under the first of their ticks.
    labels: dict[float, list[str]] = {}
    anchor = smallest
    for gaussians, error in starts:
        if math.log2(gaussians / anchor) > octaves / TICK_LABELS_ACROSS:
            anchor = gaussians
        labels.setdefault(gaussians, [])
        labels[anchor].append(f"{gaussians:.0f} ({error:.1f}%)")
    axes.set_xscale("log")
    axes.set_xlim(smallest / 2**margin, largest * 2**margin)
    axes.set_xticks(list(labels), ["\n".join(lines) for lines in labels.values()], fontsize=8)
    axes.minorticks_off()
    return octaves


def _draw_lines(axes: Axes, points: list[Point], criteria: list[str], octaves: float) -> None:
    placed = _side_by_side(points, criteria, octaves)
    ends = [0.0, *(end for point in points for end in point.reduction if math.isfinite(end))]
    margin = max(1.0, 0.06 * (max(ends) - min(ends)))
    bottom = min(ends) - margin  # an interval with no lower end runs off the panel
    axes.set_ylim(bottom, max(ends) + margin)
    axes.axhline(0, color="0.4", linewidth=0.8)
    lines, names = [], []
    for index, criterion in enumerate(criteria):
        if own := [(x, point.reduction) for x, point in placed if point.criterion == criterion]:
            xs, reductions = zip(*own, strict=True)
            values, lows, highs = zip(*reductions, strict=True)
            colour, marker = f"C{index % 10}", MARKERS[index % len(MARKERS)]
            axes.vlines(xs, [max(low, bottom) for low in lows], highs, color=colour, alpha=0.6)
            lines += axes.plot(xs, values, color=colour, marker=marker)
            names.append(criterion)
    axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _side_by_side(
    points: list[Point], criteria: list[str], octaves: float
) -> list[tuple[float, Point]]:
    """Give each point its x. Those of one size are set apart, so that their intervals show."""
    placed = []
    for size in sorted({point.gaussians for point in points}):
        same = [point for point in points if point.gaussians == size]
        same.sort(key=lambda point: criteria.index(point.criterion))
        step = octaves * min(0.012, 0.1 / len(same))
        for slot, point in enumerate(same):
            placed.append((size * 2 ** (step * (slot - (len(same) - 1) / 2)), point))
    return placed


def _name_axes(axes: Axes, comparison: Comparison) -> None:
    metric, utterances = comparison.baseline.error_name, comparison.sizes["utterances"]
    axes.set_title(
        f"{comparison.split} set of {comparison.baseline.label}: {utterances:,} utterances, "
        f"{CONFIDENCE:.0%} intervals by {comparison.unit}",
        fontsize=10,
    )
    axes.set_xlabel(f"{comparison.baseline.result.size_name} of the start stage (its {metric})")
    axes.set_ylabel(f"relative {metric} cut against the start (%)")
    axes.grid(axis="y", alpha=0.3)
