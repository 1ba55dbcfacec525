"""The interval tiers of a Praat TextGrid, in its long or its short text form."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from praatio.utilities.errors import PraatioException
from praatio.utilities.textgrid_io import parseTextgridStr

from dist_train.common.errors import UserError
from dist_train.common.text import raw_blocks, read_lines
from dist_train.corpus.timed import Timed

HEAD = re.compile(r'File type ?= ?"ooTextFile.*\n.*"TextGrid"\n')
TIER_COUNT = re.compile(r"<exists>\n(?:size ?= ?)?(\d{1,9})$", re.MULTILINE)
# After a tier's class come its name, its start, its end, and the number of its entries.
ENTRY_COUNT = re.compile(r'"(?:Interval|Text)Tier"\n.*\n.*\n.*\n[^\d\n]*(\d{1,9})$', re.MULTILINE)
ODD_TIME = re.compile(
    r"^((?:xmin|xmax|number) ?= ?)?(-\d[\d.]*(?:e[-+]?\d+)?|\d[\d.]*e[-+]?\d\d?)$", re.MULTILINE
)
SAVE_AS_TEXT = 'in Praat, choose "Save as text file"'
ROUNDING = 1e-3  # seconds


class Tier(NamedTuple):
    name: str
    end: float  # seconds
    intervals: list[Timed]  # those with text, in order


def read_tiers(path: Path) -> list[Tier]:
    """Read the interval tiers. Point tiers hold no speech, and are left out."""
    if next(raw_blocks(path, 12), b"") == b"ooBinaryFile":
        raise UserError(f"{path}: is a binary TextGrid; {SAVE_AS_TEXT}")
    text = "".join(f"{line.text}\n" for line in read_lines(path))
    if not (head := HEAD.match(text)):
        raise UserError(f"{path}:1: is not a TextGrid in the long or short form; {SAVE_AS_TEXT}")
    if "<absent>" in text and "Tier" not in text:
        return []
    try:
        tiers = parseTextgridStr(f"{head[0]}\n{_plain(text[head.end() :])}", True)["tiers"]
        # praatio stops at a fault without a word, so the file's own counts are the check.
        promised = [int(count) for count in (*TIER_COUNT.findall(text), *ENTRY_COUNT.findall(text))]
        if promised != [len(tiers), *(len(tier["entries"]) for tier in tiers)]:
            raise ValueError("it does not have as many tiers and intervals as it says")
        return [_tier(tier) for tier in tiers if tier["class"] == "IntervalTier"]
    except (PraatioException, IndexError):
        raise UserError(f"{path}: is damaged or cut off: a field is missing") from None
    except (ValueError, OverflowError) as error:
        raise UserError(f"{path}: is damaged or cut off: {str(error)[:200]}") from None


def _plain(text: str) -> str:
    """Respell what praatio would misread or refuse: signs, exponents and older field names."""
    text = re.sub(r"^time ?=", "number =", text, flags=re.MULTILINE)
    text = re.sub(r"^item ?\[", "item [", text, flags=re.MULTILINE)
    return ODD_TIME.sub(lambda time: f"{time[1] or ''}{max(0.0, float(time[2])):.6f}", text)


def _tier(tier: dict[str, Any]) -> Tier:
    name, intervals, reached = " ".join(tier["name"].split()), [], 0.0
    for number, (first, last, label) in enumerate(tier["entries"], start=1):
        if text := " ".join(label.split()):
            start, end = float(first), float(last)
            if not max(reached - ROUNDING, 0) <= start < end < math.inf:
                raise ValueError(f"interval {number} of '{name}' runs from {first} to {last}")
            intervals.append(Timed(text, start, reached := end))
    return Tier(name, max(reached, tier["xmax"]), intervals)
