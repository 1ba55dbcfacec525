"""What a stage shows besides its scores: its curves, and reports on detectors and filters."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dist_train.common.sheets import write_rows
from dist_train.common.storage import Json
from dist_train.corpus.settings import ROLES
from dist_train.experiments import names
from dist_train.experiments.classifier_job import ClassifierJob
from dist_train.experiments.job import Job
from dist_train.experiments.reports.classifier import write_classifier_report
from dist_train.experiments.reports.drawing import drawing
from dist_train.experiments.reports.filters import plot_filters
from dist_train.experiments.reports.spotter import write_spotter_report
from dist_train.models.filterbanks import Filterbanks
from dist_train.tasks.classifier import Classifier
from dist_train.tasks.detector_files import load_detectors
from dist_train.tasks.recognizer import Recognizer


def write_report(job: Job | ClassifierJob, name: str, entries: Json, folder: Path) -> None:
    """`entries` are those of the stages so far. What is there already is not made again."""
    stage, entry, model = job.stages[name], entries[name], folder / names.MODEL_FOLDER
    if len(entry["objective"]) > 1 and not (folder / names.CURVE_PLOT).exists():
        with drawing(folder / names.CURVE_PLOT) as figure:
            _draw_curves(figure, name, entry)
    if "classes" in entry and not (folder / names.PRECISION_PLOT).exists():
        write_rows(folder / names.CLASS_TABLE, _class_table(entry))
        before = entries.get(stage.start or "", {}).get("classes", {})
        with drawing(folder / names.PRECISION_PLOT) as figure:
            _draw_precision(
                figure, before, entry["classes"], f"{name} on the test set", stage.start
            )
    if "keywords" in entry:
        write_spotter_report(name, entries, folder)
    if isinstance(job, ClassifierJob):
        write_classifier_report(name, folder)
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


def _class_table(entry: Json) -> list[list[object]]:
    """A row for each set and class. The weighted scores have no class."""
    rows = []
    for role in ROLES:
        for name, own in entry["classes"].items():
            rows.append(
                {"set": role, "class": name, "phones": " ".join(own["phones"]), **own[role]}
            )
        scores = {key: entry[role][key] for key in rows[-1] if isinstance(rows[-1][key], float)}
        rows.append({"set": role, **scores})
    return [list(rows[0]), *([row.get(key) for key in rows[0]] for row in rows)]


def _draw_curves(figure: Figure, name: str, entry: Json) -> None:
    figure.set_size_inches(8, 3.2)
    figure.suptitle(name)
    curves = {
        f"training objective of {entry['criterion']}": entry["objective"],
        f"dev {names.shown(entry['metric'])} (%)": entry["curves"][f"dev_{entry['metric']}"],
    }
    known = {k: {i: y for i, y in enumerate(v) if y is not None} for k, v in curves.items()}
    drawn = {label: points for label, points in known.items() if points}
    panels = figure.subplots(1, len(drawn), squeeze=False, sharex=True)[0]
    for axes, (label, points) in zip(panels, drawn.items(), strict=True):
        axes.plot(list(points), list(points.values()), marker=".")
        axes.axvline(entry["best_iteration"], color="0.5", linestyle=":", label="chosen")
        axes.set(xlabel="iteration", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
    axes.legend(frameon=False)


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
