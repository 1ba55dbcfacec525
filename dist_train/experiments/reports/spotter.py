"""What a spotter's stage shows besides its scores: a table of keywords, and its DET curve."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr, ndtri

from dist_train.common.sheets import write_rows
from dist_train.common.storage import Json
from dist_train.corpus.settings import ROLES
from dist_train.experiments import names
from dist_train.experiments.reports.drawing import drawing
from dist_train.experiments.spots import Spots
from dist_train.scoring.spotting import hits_by_false_alarms, spotting_metrics

MISS_TICKS = (0.5, 1, 2, 5, 10, 20, 40, 60, 80, 90)  # percent


def write_spotter_report(name: str, entries: Json, folder: Path) -> None:
    if (folder / names.DET_PLOT).exists():
        return
    entry = entries[name]
    write_rows(folder / names.KEYWORD_TABLE, _keyword_table(entry))
    with drawing(folder / names.DET_PLOT) as figure:
        axes = figure.add_subplot(
            title="on the test set; dots mark the thresholds chosen on dev",
            xlabel="false alarms per keyword per hour",
            ylabel="misses (%)",
        )
        shown = [each for each in (entry["start"], name) if "keywords" in entries[each]]
        for each in shown:
            _draw_det(axes, Spots.load(folder.parent / each, "test"), each)
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.set_yscale("function", functions=(lambda p: ndtri(p / 100), lambda z: 100 * ndtr(z)))
        axes.set_yticks(MISS_TICKS, [f"{tick:g}" for tick in MISS_TICKS])
        axes.set_ylim(MISS_TICKS[0], MISS_TICKS[-1])
        axes.legend(frameon=False)
        axes.grid(alpha=0.3)


def _draw_det(axes: Axes, spots: Spots, label: str) -> None:
    """Neither axis reaches zero, so what lies beyond is drawn at the edge."""
    trials, least = spots.trials, 0.5 / spots.trials.keyword_hours
    hits, chosen = hits_by_false_alarms(trials), spotting_metrics(trials, 0.0)
    rates = np.append(np.arange(len(hits)) / trials.keyword_hours, chosen["fa_per_kw_hour"])
    misses = 100 - np.append(100 * hits / max(chosen["occurrences"], 1), chosen["recall"])
    rates, misses = np.maximum(rates, least), np.clip(misses, MISS_TICKS[0], MISS_TICKS[-1])
    (line,) = axes.step(rates[:-1], misses[:-1], where="post", label=label)
    axes.plot(rates[-1], misses[-1], "o", color=line.get_color())


def _keyword_table(entry: Json) -> list[list[object]]:
    """The rows without a keyword are of all."""
    listed = (*entry["keywords"].items(), ("", entry))
    rows = ([role, keyword, *own[role].values()] for role in ROLES for keyword, own in listed)
    return [["set", "keyword", *entry["test"]], *rows]
