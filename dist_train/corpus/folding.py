"""Foldings: maps that merge phones, so that confusing them is not scored as an error."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from dist_train.common.errors import Problems
from dist_train.common.text import read_lines

Folding: TypeAlias = dict[str, str | None]  # None deletes the phone

COMMENT = re.compile(r"^(;;|//).*|(^|\s)#.*")  # not within a name: h# is a phone


def read_folding(path: Path) -> Folding:
    """Read lines of `FROM TO`, or of a phone to delete. Of Kaldi's 3 columns, the last 2 count."""
    rows = [(place, COMMENT.sub("", text).split()) for place, text in read_lines(path)]
    rows = [(place, fields) for place, fields in rows if fields]
    # One width for the whole file, or a stray word would silently shift its line's columns.
    widths = [len(fields) for _, fields in rows]
    width = 3 if widths.count(3) > widths.count(2) else 2
    expected = "three phones, as on the other lines" if width == 3 else "FROM TO"
    problems = Problems()
    folding: Folding = {}
    first_places: dict[str, str] = {}
    for place, fields in rows:
        if len(fields) not in (1, width):
            problems.add(place, f"expected {expected}, or one phone to delete")
            continue
        phone, target = (fields[0], None) if len(fields) == 1 else (fields[-2], fields[-1])
        first_places.setdefault(phone, place)
        if folding.setdefault(phone, target) != target:
            problems.add(place, f"'{phone}' is folded differently at {first_places[phone]}")
    problems.raise_if_any()
    return folding


def folded(labels: Iterable[str], folding: Folding) -> list[str]:
    """Map each label once. Those that `folding` does not list stay as they are."""
    return [target for label in labels if (target := folding.get(label, label)) is not None]
