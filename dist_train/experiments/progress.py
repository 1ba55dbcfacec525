"""How long work tells its caller where it is."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from dist_train.experiments.names import shown

Watch: TypeAlias = Callable[[Sequence[Mapping[str, float]]], None]  # gets the curves so far


class Report(Protocol):
    def __call__(self, task: str, done: int, total: int, note: str = "") -> None: ...


def report_nothing(task: str, done: int, total: int, note: str = "") -> None:
    pass


def labelled(report: Report, label: str) -> Report:
    return lambda task, done, total, note="": report(f"{label} {task}", done, total, note)


def dev_note(entry: dict[str, Any]) -> str:
    if entry["dev"] is None:
        return "not scored"
    return f"dev {shown(entry['metric'])} {entry['dev'][entry['metric']]:.2f}"
