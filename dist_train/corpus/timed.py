"""Labels with times, as NIST CTM and as Praat's TextGrid."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple


class Timed(NamedTuple):
    label: str
    start: float  # seconds
    end: float
    confidence: float | None = None

    def rounded(self) -> "Timed":
        sure = None if self.confidence is None else round(self.confidence, 3)
        return Timed(self.label, round(self.start, 3), round(self.end, 3), sure)


def format_ctm(utterance: str, labels: Sequence[Timed]) -> str:
    """Format labels as CTM lines. Spaces part the fields, so those of an id become underscores."""
    name, lines = re.sub(r"\s", "_", utterance), []
    # Rounding the ends, not the durations, keeps neighbours from overlapping.
    for label, start, end, confidence in map(Timed.rounded, labels):
        sure = "" if confidence is None else f" {confidence:.3f}"
        lines.append(f"{name} 1 {start:.3f} {end - start:.3f} {label}{sure}\n")
    return "".join(lines)


def format_textgrid(tiers: Mapping[str, Sequence[Timed]], duration: float) -> str:
    """Format tiers in TextGrid's long text form. Gaps become empty intervals, as Praat requires."""
    extent = ["xmin = 0", f"xmax = {duration:.4f}"]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *extent]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, labels) in enumerate(tiers.items(), start=1):
        intervals = _without_gaps(labels, duration)
        fields = ['class = "IntervalTier"', f"name = {_quoted(name)}", *extent]
        fields.append(f"intervals: size = {len(intervals)}")
        for index, (label, start, end, _) in enumerate(intervals, start=1):
            fields += [f"intervals [{index}]:", f"    xmin = {start:.4f}", f"    xmax = {end:.4f}"]
            fields.append(f"    text = {_quoted(label)}")
        lines += [f"    item [{number}]:", *(f"        {field}" for field in fields)]
    return "\n".join([*lines, ""])


def _without_gaps(labels: Sequence[Timed], duration: float) -> list[Timed]:
    intervals, now = [], 0.0
    for each in (*labels, Timed("", duration, duration)):
        if each.start > now:
            intervals.append(Timed("", now, each.start))
        intervals.append(each)
        now = each.end
    return intervals[:-1]


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def detections_line(key: str, fields: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """One utterance's detections as a line of JSON, with these names for their values."""
    listed = [dict(zip(fields, row, strict=True)) for row in rows]
    return json.dumps({"id": key, "detections": listed}, ensure_ascii=False) + "\n"
