"""Progress bars, warnings and tables. Users' text is never read as markup."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dist_train.cli.bars import Bars
from dist_train.common.progress import Report, watching
from dist_train.common.secrets import redacted

COLUMN_GAP = 2
REPEAT_AFTER = 120  # seconds

results = Console(markup=False, highlight=False, emoji=False)
messages = Console(stderr=True, markup=False, highlight=False, emoji=False)


def show_message(label: str, style: str, text: str) -> None:
    messages.print(Text.assemble((f"{label}: ", style), redacted(text)), soft_wrap=True)


class WarningHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._shown: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        """Show a warning unless it came lately, as folds and trials repeat the same ones."""
        if record.created - self._shown.get(text := record.getMessage(), 0) > REPEAT_AFTER:
            show_message("warning", "yellow", text)
        self._shown[text] = record.created


@contextmanager
def progress() -> Iterator[Report]:
    """Show progress bars, with each pass over the data under the task that was reported last."""
    bars = Bars(messages)
    with bars.live, watching(bars.watch):
        yield bars.report


def fits(cells: Sequence[Sequence[str]]) -> bool:
    """Whether `show_table` could print these headers and rows without folding a cell."""
    columns = ("\n".join(column).split("\n") for column in zip(*cells, strict=True))
    width = sum(max(map(cell_len, lines)) + COLUMN_GAP for lines in columns) - COLUMN_GAP
    return width <= results.width


def show_table(headers: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1) -> None:
    """Print a table whose first `labels` columns are text, and whose others are numbers."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        table.add_column(header, justify="left" if index < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    results.print(table)


def show_sets(sizes: Mapping[str, Mapping[str, int]]) -> None:
    rows = [[split, *map(str, counts.values())] for split, counts in sizes.items()]
    show_table(["set", *next(iter(sizes.values()))], rows)


def show_stages(stored: Mapping[str, Any]) -> None:
    """Print the tables of the stages in a results.json."""
    from dist_train.results.tables import stage_tables  # --help must not wait for these
    from dist_train.stages.registry import result_type

    stages = {name: result_type(each).model_validate(each) for name, each in stored.items()}
    for index, (rows, title, notes) in enumerate(stage_tables(stages)):
        if index:
            results.print(f"\n{title}" if title else "")
        headers = ["stage", *next(iter(rows.values()))]
        cells = [headers, *([name, *row.values()] for name, row in rows.items())]
        if cells[0][1] == "method" and not fits(cells):  # a stage's name usually tells its method
            cells = [[name, *rest] for name, _, *rest in cells]
        show_table(cells[0], cells[1:], labels=1 + (cells[0][1] == "method"))
        for note in notes:
            results.print(f"\n{note}")
    if folds := next(iter(stages.values())).folds:
        results.print(f"\nErrors are pooled over {len(folds)} folds; chosen and sizes are means.")
