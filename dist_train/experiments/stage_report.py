"""What a stage shows besides its scores: a table of classes, and plots of detectors and filters."""

import csv
import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dist_train.common.sheets import as_text
from dist_train.common.storage import Json, write_text
from dist_train.corpus.settings import ROLES
from dist_train.experiments import names
from dist_train.experiments.classifier_job import ClassifierJob
from dist_train.experiments.classifier_report import write_classifier_report
from dist_train.experiments.filter_plots import plot_filters
from dist_train.experiments.job import Job
from dist_train.experiments.plots import drawing
from dist_train.models.filterbanks import Filterbanks
from dist_train.tasks.classifier import Classifier
from dist_train.tasks.detector_files import load_detectors
from dist_train.tasks.recognizer import Recognizer


def write_report(job: Job | ClassifierJob, name: str, entries: Json, folder: Path) -> None:
    """`entries` are those of the stages so far. What is there already is not made again."""
    stage, entry, model = job.stages[name], entries[name], folder / names.MODEL_FOLDER
    if "classes" in entry and not (folder / names.PRECISION_PLOT).exists():
        write_text(folder / names.CLASS_TABLE, class_table(entry))
        before = entries.get(stage.start or "", {}).get("classes", {})
        with drawing(folder / names.PRECISION_PLOT) as figure:
            _draw_precision(
                figure, before, entry["classes"], f"{name} on the test set", stage.start
            )
    if isinstance(job, ClassifierJob):
        write_classifier_report(name, entry, folder)
    plotted = (folder / names.FILTER_PLOT).exists()
    if stage.optimizer.learns_filters and model.exists() and not plotted:
        learned = _learned_filters(job, name, model)
        plot_filters({k: v for k, v in learned.items() if v}, job.frontend, folder)


def _learned_filters(
    job: Job | ClassifierJob, name: str, model: Path
) -> dict[str, Filterbanks | None]:
    if isinstance(job, ClassifierJob):
        return {name: Classifier.load(model).model.filters}
    if job.stages[name].per_detector:
        return {each.name: each.recognizer.model.filters for each in load_detectors(model)}
    return {name: Recognizer.load(model).model.filters}


def class_table(entry: Json) -> str:
    """CSV, with a row for each set and class. The weighted scores have no class."""
    text, rows = io.StringIO(), []
    for role in ROLES:
        for name, own in entry["classes"].items():
            labels = {"class": as_text(name), "phones": as_text(" ".join(own["phones"]))}
            rows.append({"set": role, **labels, **own[role]})
        scores = {key: entry[role][key] for key in rows[-1] if isinstance(rows[-1][key], float)}
        rows.append({"set": role, **scores})
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        {k: round(v, 2) if isinstance(v, float) else v for k, v in row.items()} for row in rows
    )
    return text.getvalue()


def _draw_precision(
    figure: Figure, before: Json, after: Json, title: str, start: str | None
) -> None:
    def point(own: Json) -> tuple[float, float]:
        return own["test"]["recall"], own["test"]["precision"]

    figure.set_size_inches(7, 6)
    axes = figure.add_subplot(title=title, xlabel="recall (%)", ylabel="precision (%)")
    tested = {name: point(own) for name, own in after.items() if own["test"]["examples"]}
    earlier = {name: point(before[name]) for name in tested if name in before}
    for name, end in tested.items():
        if name in earlier:
            axes.plot(*zip(earlier[name], end, strict=True), color="0.7", linewidth=0.8, zorder=1)
        axes.annotate(name, end, xytext=(4, 3), textcoords="offset points", fontsize=8)
    if earlier:
        points = np.array(list(earlier.values())).T
        axes.scatter(*points, facecolors="white", edgecolors="0.4", label=f"before ({start})")
    axes.scatter(*np.reshape(list(tested.values()), (-1, 2)).T, color="C0", label="after")
    axes.legend(frameon=False)
    axes.grid(alpha=0.3)
