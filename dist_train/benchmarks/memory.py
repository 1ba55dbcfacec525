"""This process's memory, as Linux counts it."""

import re
from pathlib import Path


def private_gib() -> float:
    return _status("RssAnon")


def peak_gib() -> float:
    """The peak of resident memory, mapped files included."""
    return _status("VmHWM")


def forget_peak() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def _status(key: str) -> float:
    found = re.search(rf"{key}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert found
    return int(found[1]) / 2**20
