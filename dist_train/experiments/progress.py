"""How long work tells its caller where it is."""

from typing import Protocol


class Report(Protocol):
    def __call__(self, task: str, done: int, total: int, note: str = "") -> None: ...


def report_nothing(task: str, done: int, total: int, note: str = "") -> None:
    pass
