"""Progress bars, warnings and tables. Users' text is never read as markup."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dist_train.cli.bars import Bars
from dist_train.common.watching import watching
from dist_train.experiments.names import CLASS_TABLE, shown, size_key, size_name
from dist_train.experiments.progress import Report

Stages: TypeAlias = Mapping[str, Mapping[str, Any]]  # entries of results.json
Show: TypeAlias = Callable[[Stages], None]

COLUMN_GAP = 2
REPEAT_AFTER = 120  # seconds

results = Console(markup=False, highlight=False, emoji=False)
messages = Console(stderr=True, markup=False, highlight=False, emoji=False)


def show_message(label: str, style: str, text: str) -> None:
    messages.print(Text.assemble((f"{label}: ", style), text), soft_wrap=True)


class WarningHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._shown: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        """Folds and trials repeat the same warnings."""
        if record.created - self._shown.get(text := record.getMessage(), 0) > REPEAT_AFTER:
            show_message("warning", "yellow", text)
        self._shown[text] = record.created


@contextmanager
def progress() -> Iterator[Report]:
    """It shows the passes over the data too, each under the task that was reported last."""
    bars = Bars(messages)
    with bars.live, watching(bars.watch):
        yield bars.report


def fits(cells: Sequence[Sequence[str]]) -> bool:
    """Whether `show_table` could print these headers and rows without folding a cell."""
    columns = ("\n".join(column).split("\n") for column in zip(*cells, strict=True))
    width = sum(max(map(cell_len, lines)) + COLUMN_GAP for lines in columns) - COLUMN_GAP
    return width <= results.width


def show_table(headers: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1) -> None:
    """The first `labels` columns are text; the others are numbers."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        table.add_column(header, justify="left" if index < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    results.print(table)


def show_sets(sizes: Mapping[str, Mapping[str, int]]) -> None:
    rows = [[role, *map(str, counts.values())] for role, counts in sizes.items()]
    show_table(["set", *next(iter(sizes.values()))], rows)


def show_stages(stages: Stages) -> None:
    """A table for each kind of stage, which a key of its entry tells."""
    kinds: dict[str, Show] = {"classes": _show_detectors, "keywords": _show_spotters}
    tables: dict[Show, dict[str, Mapping[str, Any]]] = {}
    for name, stage in stages.items():
        show = next((kinds[key] for key in kinds if key in stage), _show_recognizers)
        tables.setdefault(show, {})[name] = stage
    for index, (show, own) in enumerate(tables.items()):
        if index:
            results.print()
        show(own)
    if folds := next(iter(stages.values())).get("folds"):
        results.print(f"\nErrors are pooled over {len(folds)} folds; chosen and sizes are means.")


def _show_recognizers(stages: Stages) -> None:
    from dist_train.corpus.settings import ROLES  # --help must not wait for pydantic

    metric, *others = dict.fromkeys(shown(stage["metric"]) for stage in stages.values())
    # Words and phones in one table are told apart by a column, which takes less room.
    rates = ["metric", *ROLES] if others else [f"{role} {metric}" for role in ROLES]
    numbers = [
        [
            str(stage[size_key(metric)]),
            *([stage["metric"].upper()] if others else []),
            *(f"{stage[role][stage['metric']]:.2f}" if stage[role] else "-" for role in ROLES),
        ]
        for stage in stages.values()
    ]
    _show_summary(stages, [size_name(metric), *rates], numbers)
    _show_samples(stages)
    if ladder := {name: s["test"] for name, s in stages.items() if "misses" in (s["test"] or ())}:
        counts = ("false_alarms", "misses", "substitutions", "deletions", "insertions")
        rows = [[name, *(str(test[key]) for key in counts)] for name, test in ladder.items()]
        results.print("\nOn the test set: the detectors' errors, and then those of the sentences.")
        show_table(["stage", *(key.replace("_", " ") for key in counts)], rows)


def _show_samples(stages: Stages) -> None:
    scored = [name for name, stage in stages.items() if stage["train"]]
    by_size: dict[str, list[str]] = {}
    for name in scored:
        if sample := stages[name].get("train_sample"):
            size = f"{sample['utterances']:,} utterances ({sample['minutes']:.0f} minutes)"
            by_size.setdefault(size, []).append(name)
    for size, own in by_size.items():
        whose = "" if own == scored else f" of {', '.join(own)}"
        results.print(f"\nThe train figure{whose} is from a sample of {size}.")


def _show_detectors(stages: Stages) -> None:
    scores = [("dev", "f"), ("dev", "accuracy")]
    scores += [("test", metric) for metric in ("f", "accuracy", "precision", "recall")]
    numbers = [[f"{stage[role][key]:.2f}" for role, key in scores] for stage in stages.values()]
    _show_summary(stages, [f"{role} {key[0].upper()}" for role, key in scores], numbers)
    results.print(
        "\nF-score, class Accuracy, Precision and Recall are weighted by each class's examples; "
        f"a stage's {CLASS_TABLE} has them class by class."
    )


def _show_spotters(stages: Stages) -> None:
    scores = {"dev recall": ("dev", "recall"), "test recall": ("test", "recall")}
    scores |= {
        "FA/kw/h": ("test", "fa_per_kw_hour"),
        "FOM": ("test", "fom"),
        "TWV": ("test", "twv"),
    }
    numbers = [[f"{s[role][key]:.1f}" for role, key in scores.values()] for s in stages.values()]
    _show_summary(stages, list(scores), numbers)
    results.print(
        "\nFalse alarms per keyword per hour, figure of merit and term-weighted value are of the "
        "test set. `dist-train compare` counts false alarms at equal recall."
    )


def _show_summary(stages: Stages, headers: list[str], numbers: list[list[str]]) -> None:
    rows = [
        [
            name,
            f"{stage['criterion']}/{stage['optimizer']}",
            f"{stage['best_iteration']} of {len(stage['objective']) - 1}",
            *own,
            f"{stage['seconds']:.0f} s",
        ]
        for (name, stage), own in zip(stages.items(), numbers, strict=True)
    ]
    cells, labels = [["stage", "method", "chosen", *headers, "time"], *rows], 2
    if not fits(cells):  # a stage's name usually tells its method
        cells, labels = [[name, *rest] for name, _, *rest in cells], 1
    show_table(cells[0], cells[1:], labels)
