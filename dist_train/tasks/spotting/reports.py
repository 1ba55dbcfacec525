"""A spotter's table of keywords, and its DET curve: its misses against its false alarms."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr, ndtri

from dist_train.common.csv_files import write_rows
from dist_train.common.drawing import drawing
from dist_train.common.storage import Json
from dist_train.corpus.settings import SPLITS
from dist_train.tasks.spotting.metrics import hits_by_false_alarms, spotting_metrics
from dist_train.tasks.spotting.spots import Spots

KEYWORD_TABLE, DET_PLOT = "keywords.csv", "det.png"
MISS_TICKS = (0.5, 1, 2, 5, 10, 20, 40, 60, 80, 90)  # percent


def write_keyword_table(path: Path, keywords: Json, overall: Json) -> None:
    """Write a row for each set and keyword, and one without a keyword for each set's total."""
    listed = (*keywords.items(), ("", overall))
    rows = ([split, keyword, *own[split].values()] for split in SPLITS for keyword, own in listed)
    write_rows(path, [["set", "keyword", *overall["test"]], *rows])


def plot_det(path: Path, stages: Sequence[Path]) -> None:
    """Draw the test set's curve for each of these stages' folders."""
    with drawing(path) as figure:
        axes = figure.add_subplot(
            title="on the test set; dots mark the thresholds chosen on dev",
            xlabel="false alarms per keyword per hour",
            ylabel="misses (%)",
        )
        for folder in stages:
            _draw_det(axes, Spots.load(folder, "test"), folder.name)
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.set_yscale("function", functions=(lambda p: ndtri(p / 100), lambda z: 100 * ndtr(z)))
        axes.set_yticks(MISS_TICKS, [f"{tick:g}" for tick in MISS_TICKS])
        axes.set_ylim(MISS_TICKS[0], MISS_TICKS[-1])
        axes.legend(frameon=False)
        axes.grid(alpha=0.3)


def _draw_det(axes: Axes, spots: Spots, label: str) -> None:
    """Draw one curve. Neither axis reaches zero, so what lies beyond is drawn at the edge."""
    trials, least = spots.trials, 0.5 / spots.trials.keyword_hours
    hits, chosen = hits_by_false_alarms(trials), spotting_metrics(trials, 0.0)
    rates = np.append(np.arange(len(hits)) / trials.keyword_hours, chosen["fa_per_kw_hour"])
    misses = 100 - np.append(100 * hits / max(chosen["occurrences"], 1), chosen["recall"])
    rates, misses = np.maximum(rates, least), np.clip(misses, MISS_TICKS[0], MISS_TICKS[-1])
    (line,) = axes.step(rates[:-1], misses[:-1], where="post", label=label)
    axes.plot(rates[-1], misses[-1], "o", color=line.get_color())
