"""Manifests in CSV, TSV or JSON: a row for each utterance, with its audio and its words."""

import logging
import re
import statistics
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple, TypeAlias

from dist_train.common.errors import Problems, UserError
from dist_train.corpus.audio import UnusableAudioError, duration, sample_rate
from dist_train.corpus.audio_tree import AUDIO_FOLDERS, AudioTree
from dist_train.corpus.findings import note, recording_findings
from dist_train.corpus.layouts.columns import PERHAPS_SAMPLES, UNIT, Columns, as_passage, read_cells
from dist_train.corpus.layouts.finding import with_lexicon_and_lm
from dist_train.corpus.layouts.passages import Passage
from dist_train.corpus.layouts.sets import choose_sets, pool_sets, split_of
from dist_train.corpus.settings import SPLITS, CorpusSettings
from dist_train.corpus.tables import children, first_file, short_names
from dist_train.corpus.utterance import Layout, Recording, Utterance, labelled

log = logging.getLogger(__name__)

DESCRIPTION = "a manifest (manifest.csv, train.tsv, train.jsonl, or name the file itself)"
TABLES = r"\.(csv|tsv|jsonl?)(\.gz)?"
MAY_BE_EMPTY = ("start", "end", "duration")
PLACEHOLDER = re.compile(r"^(\$?\{\w+\}|\$\w+)[/\\]")  # SpeechBrain's {data_root}/
LARGE_BYTES = 10**6
MOST_WORDS_PER_SECOND = 12


class Row(NamedTuple):
    cells: Columns
    passage: Passage
    audio: Path


Rows: TypeAlias = list[Row]


def matches(path: Path) -> bool:
    return bool(_manifests(path))


def can_read(settings: CorpusSettings) -> bool:
    """Whether the tables that match are manifests of sets, and not lists of another kind."""
    found = _manifests(settings.path)
    train = [each for name, each in found.items() if _is_training(name, settings)]
    in_folders = len({each.parent for each in found.values()}) > 1  # perhaps one for each speaker
    return bool(train or not in_folders) and _has_a_row([*train, *found.values()][0])


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    found = _manifests(settings.path)
    if len(found) == 1:
        (manifest,) = found.values()
        rows = _by_set_column(manifest, settings, problems)
    else:
        sets_only = {name: each for name, each in found.items() if _is_set(name, each, settings)}
        rows = pool_sets(sets_only, settings, lambda each: _rows(each, settings, problems))
    names = short_names(_source(row.cells) for own in rows.values() for row in own)
    sets = {split: [_utterance(row, names) for row in own] for split, own in rows.items()}
    folder = settings.path if settings.path.is_dir() else settings.path.parent
    layout = with_lexicon_and_lm(sets, [folder], settings)
    has_text = any("text" in row.cells for own in rows.values() for row in own)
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


def _is_training(name: str, settings: CorpusSettings) -> bool:
    return split_of(name) == "train" or name in settings.sets_of("train")


def _is_set(name: str, table: Path, settings: CorpusSettings) -> bool:
    """Whether a table beside the training set's is a set too. A large one is not read to see."""
    is_named = split_of(name) or name in settings.named_sets
    return bool(
        is_named or (table.is_file() and table.stat().st_size > LARGE_BYTES) or _has_a_row(table)
    )


def _has_a_row(manifest: Path) -> bool:
    try:
        with recording_findings():
            return next(read_cells(manifest, Problems()), None) is not None
    except UserError:
        return False


def _by_set_column(manifest: Path, settings: CorpusSettings, problems: Problems) -> dict[str, Rows]:
    available: dict[str, Rows] = {}
    asked = settings.named_sets
    for row in _rows(manifest, settings, problems):
        name = row.cells.get("set", settings.only_set)
        usual = split_of(name) if name.isalpha() else None
        available.setdefault(name if name in asked else usual or name, []).append(row)
    chosen = choose_sets(available, settings)
    for name, own in available.items():
        if name not in SPLITS and all(own is not each for sets in chosen.values() for each in sets):
            problems.add(  # a slip must not drop rows
                own[0].passage.place,
                f"the set '{name}' has no role; name it in corpus.train, .dev or .test",
            )
    return {split: [row for own in sets for row in own] for split, sets in chosen.items()}


def _rows(manifest: Path, settings: CorpusSettings, problems: Problems) -> Rows:
    complete = []
    for place, cells in read_cells(manifest, problems):
        if empty := [name for name, cell in cells.items() if not cell and name not in MAY_BE_EMPTY]:
            problems.add(place, f"has no {' and no '.join(empty)}")
        else:
            complete.append((place, cells))
    located = list(_with_audio(complete, manifest, settings, problems))
    in_samples, rows = _counts_samples(located), []
    for place, cells, audio in located:
        with problems.catching(place):
            rows.append(
                Row(cells, as_passage(place, cells, _rate(audio) if in_samples else 1), audio)
            )
    if not rows:
        raise UserError(f"{manifest}: has no usable row with an audio file and its words")
    if in_samples:
        _check_pace([row.passage for row in rows], manifest)
    _warn_of_missing_times(rows)
    return rows


def _warn_of_missing_times(rows: Rows) -> None:
    whole = [row for row in rows if not row.passage.start and row.passage.end is None]
    files = {row.audio for row in whole}
    if len({(row.audio, row.passage.text) for row in whole}) >= 2 * len(files) > 0:
        log.warning(
            "%s: rows give one whole file different words; if they are segments of it, call "
            "their times 'start' and 'end'",
            whole[0].passage.place,
        )


def _with_audio(
    rows: list[tuple[str, Columns]], manifest: Path, settings: CorpusSettings, problems: Problems
) -> Iterator[tuple[str, Columns, Path]]:
    """Find each row's audio by its path. If no path is right as it stands, search by name."""
    folder = settings.audio or manifest.parent
    bases = [*(folder / each for each in (*AUDIO_FOLDERS, "..")), Path()]
    spellings = [(cells["path"], _source(cells)) for _, cells in rows]
    found = [first_file(base / each for base in bases for each in own) for own in spellings]
    tree = AudioTree(settings.audio or (settings.path if settings.path.is_dir() else folder))
    if searches := bool(rows) and not any(found):
        note(f"The paths in {manifest.name} are looked up by name, under {tree.root}.")
        scope = tree.scope(manifest)
        if len(rows) > 1 and not any(tree.candidates(str(own[1]), scope) for own in spellings):
            raise UserError(
                f"{rows[0][0]}: no such audio file: {rows[0][1]['path']}, nor any of the "
                f"{len(rows) - 1} others; name their folder with corpus.audio"
            )
    named_as: dict[Path, str] = {}
    for (place, cells), path in zip(rows, found, strict=True):
        with problems.catching(place):
            if audio := tree.find(str(_source(cells)), scope, named_as) if searches else path:
                yield place, cells, audio
            else:
                problems.add(place, f"no such audio file: {folder / _source(cells)}")


def _counts_samples(rows: Sequence[tuple[str, Columns, Path]]) -> bool:
    """Whether `start` and `stop` are whole numbers that lie far past the audio's end as seconds."""
    timed = [(cells, audio) for _, cells, audio in rows if cells.get(UNIT) == PERHAPS_SAMPLES]
    times = [cells.get(name) or "0" for cells, _ in timed for name in ("start", "end")]
    if all(re.fullmatch(r"\d{1,15}(\.0)?|-1", each) for each in times):
        for cells, audio in sorted(timed, key=lambda row: -float(row[0]["end"] or 0))[:20]:
            with suppress(UnusableAudioError):
                return float(cells["end"] or 0) > 2 * duration(Recording(audio)) + 1
    return False


def _rate(audio: Path) -> int:
    try:
        return sample_rate(Recording(audio))
    except UnusableAudioError:
        return 1  # it is skipped and listed later


def _check_pace(passages: Sequence[Passage], manifest: Path) -> None:
    """Refuse times that were taken as samples if nobody could speak so fast."""
    paces = [len(each.text.split()) / (each.end - each.start) for each in passages if each.end]
    if paces and statistics.median(paces) > MOST_WORDS_PER_SECOND:
        raise UserError(
            f"{manifest}: 'start' and 'stop' are neither seconds nor samples; "
            "if they are milliseconds, call them 'start_ms' and 'end_ms'"
        )
    note("'start' and 'stop' count samples.")


def _source(cells: Columns) -> PurePosixPath:
    return PurePosixPath(PLACEHOLDER.sub("", cells["path"]).replace("\\", "/"))


def _utterance(row: Row, names: dict[PurePosixPath, str]) -> Utterance:
    utterance = row.passage.utterance(row.audio, names[_source(row.cells)])
    return replace(utterance, label=tuple(row.cells.get("label", "").split()))
