"""Progress and the time left: as bars on a terminal, and as lines in a log file."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import monotonic

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from dist_train.common.progress import Tell

LINE_EVERY = 30.0  # seconds of silence in a log file, before a line that tells only progress
BRIEF = 5.0  # seconds; a pass that has lasted less gets no line, and less time left is not shown


@dataclass
class _Task:
    bar: TaskID
    first: int  # the steps that were done when it was first reported
    paced_from: tuple[int, float] | None = None  # steps and time; the first step includes start-up


class Bars:
    """The progress of a command's tasks and of their passes. Threads may share it."""

    def __init__(self, console: Console, clock: Callable[[], float] = monotonic) -> None:
        self.live = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=24),
            TimeElapsedColumn(),
            TextColumn("{task.fields[note]}", markup=False),
            console=console,
            refresh_per_second=4,
            disable=not console.is_terminal,
        )
        self._clock, self._latest_line, self._lock = clock, clock(), threading.Lock()
        self._tasks: dict[str, _Task] = {}
        self._unfinished: list[str] = []  # a pass belongs to the last of them

    def report(self, task: str, done: int, total: int, note: str = "") -> None:
        """Update a task's bar. A log file gets a line for each step that has a note."""
        with self._lock:
            if is_new := task not in self._tasks:
                self._tasks[task] = _Task(self.live.add_task(task, note=""), done)
            others = [each for each in self._unfinished if each != task]
            self._unfinished = [*others, task] if done < total else others
            own, left = self._tasks[task], ""
            if own.paced_from:
                steps, since = own.paced_from
                left = _time_left(self._clock() - since, done - steps, total - done)
            elif done > own.first:
                own.paced_from = done, self._clock()
            text = ", ".join(filter(None, (note, left)))
            self.live.update(own.bar, completed=done, total=total, note=text)
            if note or done == total or (self._has_been_silent() and not is_new):
                self._log(f"{task} {done}/{total} {text}".rstrip())

    @contextmanager
    def watch(self, label: str) -> Iterator[Tell]:
        """Give a pass a bar, from when it first tells its progress until it ends."""
        started, owner = self._clock(), "".join(f"{task}: " for task in self._unfinished[-1:])
        bar: TaskID | None = None

        def tell(share: float) -> None:
            nonlocal bar
            elapsed = self._clock() - started
            left = _time_left(elapsed, share, 1 - share)
            text = ", ".join(filter(None, (f"{int(100 * share)}%", left)))
            with self._lock:
                if bar is None:
                    bar = self.live.add_task(owner + label, total=1, note="")
                self.live.update(bar, completed=share, note=text)
                if elapsed >= BRIEF and share < 1 and self._has_been_silent():
                    self._log(f"{owner}{label} {text}")

        try:
            yield tell
        finally:
            if bar is not None:
                self.live.remove_task(bar)

    def _has_been_silent(self) -> bool:
        return self._clock() - self._latest_line >= LINE_EVERY

    def _log(self, line: str) -> None:
        if self.live.disable:
            self.live.console.print(line, soft_wrap=True)
            self._latest_line = self._clock()


def _time_left(elapsed: float, done: float, remaining: float) -> str:
    if done <= 0 or (seconds := round(elapsed * remaining / done)) < BRIEF:
        return ""
    hours, minutes = divmod(seconds // 60, 60)
    larger = f"{hours}:{minutes:02}" if hours else minutes
    return f"about {larger}:{seconds % 60:02} left"
