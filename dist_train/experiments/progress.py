"""How long work tells its caller where it is."""

from typing import Any, Protocol

from dist_train.experiments.names import shown


class Report(Protocol):
    def __call__(self, task: str, done: int, total: int, note: str = "") -> None: ...


def report_nothing(task: str, done: int, total: int, note: str = "") -> None:
    pass


def dev_note(entry: dict[str, Any]) -> str:
    return f"dev {shown(entry['metric'])} {entry['dev'][entry['metric']]:.2f}"
