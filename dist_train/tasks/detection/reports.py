"""A table of each class's scores, and a plot of its precision and recall."""

from pathlib import Path

import numpy as np

from dist_train.common.csv_files import write_rows
from dist_train.common.drawing import drawing
from dist_train.common.storage import Json
from dist_train.corpus.settings import SPLITS

REPORTS = CLASS_TABLE, PRECISION_PLOT = "classes.csv", "precision.png"


def write_class_table(folder: Path, classes: Json, weighted: Json) -> None:
    """Write a row for each set and class. The rows of the `weighted` scores have no class."""
    rows = []
    for split in SPLITS:
        for name, own in classes.items():
            phones = " ".join(own["phones"])
            rows.append({"set": split, "class": name, "phones": phones, **own[split]})
        scores = {key: weighted[split][key] for key in rows[-1] if isinstance(rows[-1][key], float)}
        rows.append({"set": split, **scores})
    cells = ([row.get(key) for key in rows[0]] for row in rows)
    write_rows(folder / CLASS_TABLE, [list(rows[0]), *cells])


def _points(classes: Json) -> dict[str, tuple[float, float]]:
    tested = {name: own["test"] for name, own in classes.items() if own["test"]["examples"]}
    return {name: (own["recall"], own["precision"]) for name, own in tested.items()}


def plot_precision(folder: Path, of_start: Json, classes: Json, start: str | None) -> None:
    before, after = _points(of_start), _points(classes)
    with drawing(folder / PRECISION_PLOT) as figure:
        figure.set_size_inches(7, 6)
        title = f"{folder.name} on the test set"
        axes = figure.add_subplot(title=title, xlabel="recall (%)", ylabel="precision (%)")
        earlier = {name: before[name] for name in after if name in before}
        for name, end in after.items():
            if name in earlier:
                axes.plot(*np.transpose([earlier[name], end]), color="0.7", linewidth=0.8, zorder=1)
            axes.annotate(name, end, xytext=(4, 3), textcoords="offset points", fontsize=8)
        if earlier:
            points = np.array(list(earlier.values())).T
            axes.scatter(*points, facecolors="white", edgecolors="0.4", label=f"before ({start})")
        axes.scatter(*np.reshape(list(after.values()), (-1, 2)).T, color="C0", label="after")
        axes.legend(frameon=False)
        axes.grid(alpha=0.3)
