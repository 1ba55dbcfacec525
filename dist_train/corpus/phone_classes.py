"""Files of phone classes: the questions that a tying tree may ask."""

import re
from collections.abc import Sequence
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.common.text import read_lines
from dist_train.corpus.lexicon import COMMENT, spelled_phone

HTK_QUESTION = re.compile(r"QS\s+\S+\s*\{(.*)\}")
HTK_PATTERN = re.compile(r"^\*[+-]|[+-]\*$")  # around the phone in m-*, *+m or *-m+*


def read_phone_classes(path: Path, phones: Sequence[str]) -> list[set[str]]:
    """A class a line: `M N NG`, `nasal: M N NG`, or HTK's `QS "L_nasal" { M-*,N-*,NG-* }`."""
    problems, classes = Problems(), []
    for place, text in read_lines(path):
        text = COMMENT.sub("", text)
        if question := HTK_QUESTION.fullmatch(text):
            text = question[1]
        names = [HTK_PATTERN.sub("", name.strip('"')) for name in re.findall(r"[^\s,;]+", text)]
        if names and names[0].endswith(":") and not spelled_phone(names[0], phones):
            names = names[1:]
        found = [spelled_phone(name, phones) for name in names]
        if unknown := [name for name, phone in zip(names, found, strict=True) if not phone]:
            problems.add(place, f"not among the lexicon's phones: {' '.join(unknown)}")
        if members := {phone for phone in found if phone}:
            classes.append(members)
    problems.raise_if_any()
    if not classes:
        problems.add(path, "has no phone classes")
    problems.raise_if_any()
    return classes
