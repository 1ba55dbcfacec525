"""Manifests in CSV, TSV or JSON lines: a row for each utterance, with its audio and its words."""

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import TypeAlias

from dist_train.common.errors import Problems, UserError
from dist_train.common.records import as_seconds
from dist_train.corpus.layouts.columns import Columns, read_cells
from dist_train.corpus.layouts.finding import with_lexicon_and_lm
from dist_train.corpus.layouts.sets import choose_sets, pool_sets, split_of
from dist_train.corpus.settings import SPLITS, CorpusSettings
from dist_train.corpus.tables import children, first_file, short_names
from dist_train.corpus.utterance import Layout, Recording, Utterance, labelled

DESCRIPTION = "a manifest (manifest.csv, train.tsv, train.jsonl, or name the file itself)"
TABLES = r"\.(csv|tsv|jsonl?)(\.gz)?"
AUDIO_FOLDERS = (".", "clips", "wavs", "wav", "audio", "..")  # where a relative path may start
MAY_BE_EMPTY = ("start", "end", "duration")

Rows: TypeAlias = list[tuple[Columns, Utterance]]


def matches(path: Path) -> bool:
    return bool(_manifests(path))


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    found = _manifests(settings.path)
    if len(found) == 1:
        (manifest,) = found.values()
        rows = _by_set_column(manifest, settings, problems)
    else:
        rows = pool_sets(found, settings, lambda manifest: _rows(manifest, problems))
    names = short_names(_source(cells) for own in rows.values() for cells, _ in own)
    sets = {split: [_named(*row, names) for row in own] for split, own in rows.items()}
    folder = settings.path if settings.path.is_dir() else settings.path.parent
    layout = with_lexicon_and_lm(sets, [folder], settings)
    has_text = any("text" in cells for own in rows.values() for cells, _ in own)
    return layout if has_text or layout.lexicon else labelled(sets)


def _manifests(path: Path) -> dict[str, Path]:
    """Find the manifests by set name: one for all the sets, or one for each."""
    if path.is_file():
        return {"": path} if re.fullmatch(rf".*({TABLES}|\.txt)", path.name.lower()) else {}
    if plain := children([path], f"(manifest|labels){TABLES}"):
        return {"": plain[0]}
    tables = children([path, path / "manifests"], rf"[^.].*{TABLES}")
    named = {each.name.split(".")[0]: each for each in reversed(tables)}
    inner = children(children([path], "[^.].*"), f"(manifest|metadata){TABLES}")
    named = {each.parent.name: each for each in inner} | named
    if any(split_of(name) == "train" for name in named):
        return named
    return {name: each for name, each in named.items() if _has_a_row(each)}


def _has_a_row(manifest: Path) -> bool:
    try:
        return next(read_cells(manifest, Problems()), None) is not None
    except UserError:
        return False


def _by_set_column(manifest: Path, settings: CorpusSettings, problems: Problems) -> dict[str, Rows]:
    available: dict[str, Rows] = {}
    asked = settings.named_sets
    for row in _rows(manifest, problems):
        name = row[0].get("set", settings.only_set)
        usual = split_of(name) if name.isalpha() else None
        available.setdefault(name if name in asked else usual or name, []).append(row)
    chosen = choose_sets(available, settings)
    for name, own in available.items():
        if name not in SPLITS and all(own is not each for sets in chosen.values() for each in sets):
            problems.add(  # a slip must not drop rows
                own[0][1].text_place,
                f"the set '{name}' has no role; name it in corpus.train, .dev or .test",
            )
    return {split: [row for own in sets for row in own] for split, sets in chosen.items()}


def _rows(manifest: Path, problems: Problems) -> Rows:
    rows = []
    for place, cells in read_cells(manifest, problems):
        with problems.catching(place):
            rows.append((cells, _utterance(place, cells, manifest.parent)))
    if not rows:
        raise UserError(f"{manifest}: has no usable row with an audio file and its words")
    return rows


def _utterance(place: str, cells: Columns, folder: Path) -> Utterance:
    """The utterance of a row. `_named` gives it its id and its speaker later."""
    if empty := [name for name, cell in cells.items() if not cell and name not in MAY_BE_EMPTY]:
        raise ValueError(f"has no {' and no '.join(empty)}")
    spellings = cells["path"], cells["path"].replace("\\", "/")
    bases = [*(folder / each for each in AUDIO_FOLDERS), Path()]
    if (path := first_file(base / each for base in bases for each in spellings)) is None:
        raise ValueError(f"no such audio file: {folder / spellings[1]}")
    words, label = (tuple(cells.get(name, "").split()) for name in ("text", "label"))
    recording, (start, end) = Recording(path.absolute()), _times(cells)
    return Utterance("", "", recording, words or label, start, end, place, place, label=label)


def _times(cells: Columns) -> tuple[float, float | None]:
    """A row's start and end. A duration without a start is ignored, as it is often rounded."""
    start = as_seconds(cells.get("start") or "0")
    end = as_seconds(cells.get("end") or "-1")
    if end == -1 and cells.get("start") and cells.get("duration"):
        end = start + as_seconds(cells["duration"])
    if start < 0 or (end != -1 and end <= start):
        raise ValueError("a segment should have 0 <= start < end")
    return start, None if end == -1 else end


def _source(cells: Columns) -> PurePosixPath:
    return PurePosixPath(cells["path"].replace("\\", "/"))


def _named(cells: Columns, utterance: Utterance, names: dict[PurePosixPath, str]) -> Utterance:
    name, start, end = names[_source(cells)], utterance.start, utterance.end
    key = f"{name}@{start:.3f}-{'' if end is None else f'{end:.3f}'}" if start or end else name
    # Segments of one recording must not fall on both sides of a split.
    key, speaker = (" ".join(e.split()) for e in (cells.get("id", key), cells.get("speaker", name)))
    return replace(utterance, id=key, speaker=speaker)
