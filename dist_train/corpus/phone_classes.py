"""Classes of phones: the ARPAbet's and TIMIT's by articulation, and a user's from a file."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from dist_train.common.errors import Problems, UserError
from dist_train.common.text import read_lines
from dist_train.corpus.lexicon import spelled_phone
from dist_train.corpus.lexicon_files.entries import COMMENT

FEATURES = {
    "manner": {
        "vowel": "aa ae ah ao aw ax ax-h axr ay eh er ey ih ix iy ow oy uh uw ux",
        "stop": "b d dx g k p q t",
        "affricate": "ch jh",
        "fricative": "dh f hh hv s sh th v z zh",
        "nasal": "em en eng m n ng nx",
        "approximant": "el l r w y",
    },
    "place": {
        "labial": "b em f m p v w",
        "dental": "dh th",
        "alveolar": "d dx el en l n nx r s t z",
        "palatal": "ch jh sh y zh",
        "velar": "eng g k ng",
        "glottal": "hh hv q",
        "front": "ae eh ey ih iy",
        "central": "ah aw ax ax-h axr ay er ix ux",
        "back": "aa ao ow oy uh uw",
    },
}
HTK_QUESTION = re.compile(r"QS\s+\S+\s*\{(.*)\}")
HTK_PATTERN = re.compile(r"^\*[+-]|[+-]\*$")  # around the phone in m-*, *+m or *-m+*


def classes_by(feature: str, phones: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Group phones by manner or place, ignoring case and stress. A class may come out empty."""
    plain = {phone: phone.lower().rstrip("012") for phone in phones}
    return {
        name: tuple(phone for phone in plain if plain[phone] in members.split())
        for name, members in FEATURES[feature].items()
    }


def read_phone_classes(path: Path, phones: Sequence[str]) -> list[set[str]]:
    """Read a class a line: `M N NG`, `nasal: M N NG`, or HTK's `QS "nasal" { M-*,N-*,NG-* }`."""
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
        raise UserError(f"{path}: has no phone classes")
    return classes
