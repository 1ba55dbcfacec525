"""What a classifier's stage shows besides its scores: its confusions."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dist_train.common import names
from dist_train.common.arrays import Ints
from dist_train.common.csv_files import write_rows
from dist_train.common.drawing import can_draw, drawing
from dist_train.common.errors import Problems
from dist_train.corpus.transcripts import read_transcripts

REPORTS = CONFUSION_TABLE, CONFUSION_PLOT = "confusion.csv", "confusion.png"
MOST_NAMED, MOST_NUMBERED = 60, 20  # classes, for labels and counts to be legible


def write_confusions(folder: Path) -> None:
    """Write the test set's confusion matrix, [reference, hypothesis], as a table and a plot."""
    problems = Problems()
    references, hypotheses = (
        read_transcripts(folder / f"test.{ending}", problems)
        for ending in (names.REFERENCES, names.HYPOTHESES)
    )
    problems.raise_if_any()
    pairs = [(line.text, hypotheses[key].text) for key, line in references.items()]
    unique, indices = np.unique(pairs, return_inverse=True)
    labels, counts = unique.tolist(), np.zeros((len(unique), len(unique)), np.int64)
    np.add.at(counts, tuple(indices.reshape(-1, 2).T), 1)
    rows = ([label, *row] for label, row in zip(labels, counts, strict=True))
    write_rows(folder / CONFUSION_TABLE, [["true / chosen", *labels], *rows])
    with drawing(folder / CONFUSION_PLOT) as figure:
        _draw_confusions(figure, labels, counts, f"{folder.name} on the test set")


def _draw_confusions(figure: Figure, labels: list[str], counts: Ints, title: str) -> None:
    side = min(3.5 + 0.2 * len(labels), 12)
    figure.set_size_inches(side, side)
    axes = figure.add_subplot(title=title, xlabel="chosen", ylabel="true")
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axes.imshow(np.sqrt(shares), cmap="Blues", vmin=0, vmax=1)  # the root shows rare confusions
    if len(labels) <= MOST_NAMED:
        # The font lacks some scripts, whose labels go by their place in the table.
        labels = [label if can_draw(label) else f"#{n}" for n, label in enumerate(labels, start=1)]
        upright = 90 if max(map(len, labels)) > 2 else 0
        axes.set_xticks(range(len(labels)), labels, rotation=upright, fontsize=8)
        axes.set_yticks(range(len(labels)), labels, fontsize=8)
    for row, column in np.argwhere(counts) if len(labels) <= MOST_NUMBERED else ():
        colour = "white" if shares[row, column] > 0.4 else "black"
        axes.text(column, row, counts[row, column], ha="center", va="center", color=colour, size=8)
