"""The plots that any finished stage gets: its curves, and the filters that it learned."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dist_train.common import names
from dist_train.common.arrays import Floats
from dist_train.common.drawing import drawing
from dist_train.frontend.filterbank import first_filterbank, in_hertz, mel_axis
from dist_train.frontend.settings import FrontEndSettings
from dist_train.frontend.shapes import FIRST_WIDTH, first_shapes
from dist_train.models.filterbanks import Filterbanks
from dist_train.results.result import Result, shown

PANELS_ACROSS = 4


def write_reports(result: Result, folder: Path, start: Result | None) -> None:
    """Write the curves and the task's own reports, unless they are there."""
    if len(result.objective) > 1 and not (folder / names.CURVE_PLOT).exists():
        with drawing(folder / names.CURVE_PLOT) as figure:
            _draw_curves(figure, folder.name, result)
    if not all((folder / name).exists() for name in result.reports):
        result.write_reports(folder, start)


def _draw_curves(figure: Figure, name: str, result: Result) -> None:
    figure.set_size_inches(8, 3.2)
    figure.suptitle(name)
    curves = {
        f"training objective of {result.criterion}": result.objective,
        f"dev {shown(result.metric)} (%)": result.dev_curve,
    }
    known = {k: {i: y for i, y in enumerate(v) if y is not None} for k, v in curves.items()}
    drawn = {label: points for label, points in known.items() if points}
    panels = figure.subplots(1, len(drawn), squeeze=False, sharex=True)[0]
    for axes, (label, points) in zip(panels, drawn.items(), strict=True):
        axes.plot(list(points), list(points.values()), marker=".")
        axes.axvline(result.best_iteration, color="0.5", linestyle=":", label="chosen")
        axes.set(xlabel="iteration", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
    axes.legend(frameon=False)


def plot_filters(learned: dict[str, Filterbanks], frontend: FrontEndSettings, folder: Path) -> None:
    first, *others = learned.values()
    if not others and len(first.matrices) == 1:
        with drawing(folder / names.SHIFT_PLOT) as figure:
            _draw_shifts(figure, first, frontend)
    with drawing(folder / names.FILTER_PLOT) as figure:
        _draw_filters(figure, learned, frontend)


def _draw_filters(
    figure: Figure, learned: dict[str, Filterbanks], frontend: FrontEndSettings
) -> None:
    panels = {"loaded" if frontend.weights else "mel": first_filterbank(frontend)}
    for name, filters in learned.items():
        for bank, matrix in enumerate(filters.matrices):
            panels[_bank_title(name, bank, len(filters.matrices))] = matrix
    across = PANELS_ACROSS if len(panels) > PANELS_ACROSS else 1
    down = math.ceil(len(panels) / across)
    figure.set_size_inches(max(4 * across, 8), 0.6 + 1.7 * down)
    figure.set_layout_engine("tight")  # the constrained one takes seconds for so many panels
    kilohertz = np.linspace(0, frontend.sample_rate / 2000, frontend.bins)
    for index, (title, matrix) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(down, across, index)
        axes.plot(kilohertz, matrix.T, linewidth=0.6)
        axes.set_title(title, fontsize=9)
        axes.tick_params(labelsize=7)
    figure.supxlabel("kHz", fontsize=9)


def _bank_title(name: str, bank: int, banks: int) -> str:
    if banks == 1:
        return name
    return f"{name}: {'other phones' if bank == 0 else 'class' if banks == 2 else f'state {bank}'}"


def shifts(filters: Filterbanks, frontend: FrontEndSettings) -> tuple[Floats, Floats]:
    """Measure [3, filters] before and after: centres, half-height widths (Hz) and gains (dB)."""
    if len(filters.shapes):
        before, after = first_shapes(frontend.filters), filters.shapes[0]
    else:
        axis = mel_axis(frontend)
        before = _fitted(first_filterbank(frontend), axis)
        after = _fitted(filters.matrices[0], axis)

    def physical(shapes: Floats) -> Floats:
        half = 0.5 * np.exp(shapes[1]) / FIRST_WIDTH
        low, centre, high = (in_hertz(shapes[0] + side * half, frontend) for side in (-1, 0, 1))
        return np.stack([centre, high - low, 10 * shapes[2] / math.log(10)])

    return physical(before), physical(after)


def _fitted(weights: Floats, axis: Floats) -> Floats:
    """The shapes of the Gaussians with the same mean, variance and peak."""
    masses = weights * np.gradient(axis) + 1e-30  # a filter may hold one bin, or none
    masses /= masses.sum(axis=1, keepdims=True)
    centres = masses @ axis
    variances = (masses * (axis - centres[:, None]) ** 2).sum(axis=1)
    return np.stack([centres, 0.5 * np.log(variances), np.log(weights.max(axis=1) + 1e-30)])


def _draw_shifts(figure: Figure, filters: Filterbanks, frontend: FrontEndSettings) -> None:
    before, after = shifts(filters, frontend)
    figure.set_size_inches(7, 6)
    labels = ("shift of centre (Hz)", "change of bandwidth (Hz)", "change of gain (dB)")
    panels = figure.subplots(3, sharex=True)
    for axes, label, change in zip(panels, labels, after - before, strict=True):
        axes.stem(before[0] / 1000, change, basefmt="0.6")
        axes.set_ylabel(label, fontsize=9)
        axes.grid(alpha=0.3)
    axes.set_xlabel("each filter's first centre (kHz)")
