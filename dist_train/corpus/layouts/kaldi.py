"""Kaldi data directories: text, and wav.scp or features; utt2spk and segments if they are there."""

import math
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dist_train.common.errors import Problems, UserError
from dist_train.common.text import Line, read_lines
from dist_train.corpus.archives import list_matrices, parse_location, read_matrix
from dist_train.corpus.layouts.finding import with_lexicon_and_lm
from dist_train.corpus.layouts.sets import choose_sets, split_of
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import Table, by_id, first_file, id_first, require_ids
from dist_train.corpus.utterance import NEEDS_COMMANDS, Layout, Recording, Utterance

DESCRIPTION = "Kaldi (wav.scp or feats.scp, perhaps in train/ or data/train/)"
FEATURE_LISTS = ("feats.scp", "feats.ark")
LISTS = ("wav.scp", *FEATURE_LISTS)
WHOLE = (0.0, None)

Source = tuple[Recording, float, float | None]  # with its start and end


def matches(folder: Path) -> bool:
    return bool(_data_directories(folder, ""))


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    path, found = settings.path, _data_directories(settings.path, settings.only_set)
    chosen = choose_sets(found, settings)
    archived = _is_archived(chosen["train"][0], settings)
    sets = {
        split: [each for own in folders for each in _utterances(own, archived, settings, problems)]
        for split, folders in chosen.items()
    }
    alone = chosen["train"] == [path]
    roots = [path, path.absolute().parent if alone else path / "data"]
    # The neighbours of a folder that is not named as a set may be other corpora.
    is_apart = alone and roots[1].name != "data" and not split_of(path.absolute().name)
    return with_lexicon_and_lm(sets, roots, settings, roots[:1] if is_apart else roots)


def archived_width(settings: CorpusSettings) -> int | None:
    """The columns of the training set's features, if they come from archives."""
    try:
        available = _data_directories(settings.path, settings.only_set)
        folder = choose_sets(available, settings)["train"][0]
        if not _is_archived(folder, settings):
            return None
        found = read_features(_feature_list(folder), Problems())[1].values()
    except (UserError, OSError):  # reading the corpus reports it, among its other faults
        return None
    for each in found:
        with suppress(UserError):
            if each.slot and (matrix := read_matrix(each.path, each.slot)).size:
                return matrix.shape[1]
    return 1  # none can be used, so any width will do


def read_features(listing: Path, problems: Problems) -> tuple[Table, dict[str, Recording]]:
    """Each id's line in a feats.scp or an archive, and the matrices of the lines that are sound."""
    if listing.suffix == ".ark":
        lines = [
            Line(str(listing), f"{unicodedata.normalize('NFC', key)} {listing.absolute()}:{at}")
            for key, (at, _, _) in list_matrices(listing)
        ]
    else:
        lines = read_lines(listing)
    bases = _path_bases(listing.parent)
    table, found = by_id(lines, id_first, problems), {}
    for key, (place, text) in table.items():
        with problems.catching(place):
            name, slot = parse_location(text)
            # A data directory that was moved still names the archives where they were made.
            moved = [base / Path(name).name for base in (listing.parent, listing.parent / "data")]
            if (path := first_file([*(base / name for base in bases), *moved])) is None:
                raise ValueError(f"no such archive: {name}")
            found[key] = Recording(path.absolute(), slot=slot)
    return table, found


def read_speakers(folder: Path, problems: Problems) -> Table | None:
    if not (folder / "utt2spk").is_file():
        return None
    return {key: line for key, line in _table(folder / "utt2spk", problems).items() if line.text}


def _data_directories(folder: Path, own_name: str) -> dict[str, Path]:
    if first_file(folder / name for name in LISTS):
        return {own_name: folder}
    patterns = [f"{at}/{name}" for at in ("data/*", "*") for name in LISTS]
    return {path.parent.name: path.parent for each in patterns for path in folder.glob(each)}


def _is_archived(folder: Path, settings: CorpusSettings) -> bool:
    return settings.archives or not (folder / "wav.scp").is_file()


def _feature_list(folder: Path) -> Path:
    return first_file(folder / name for name in FEATURE_LISTS) or folder / "feats.scp"


def _table(path: Path, problems: Problems) -> Table:
    return by_id(read_lines(path), id_first, problems)


def _utterances(
    folder: Path, archived: bool, settings: CorpusSettings, problems: Problems
) -> Iterator[Utterance]:
    sources: dict[str, Source]
    if archived:  # its segments are cut already
        listed, matrices = read_features(listing := _feature_list(folder), problems)
        sources = {key: (each, *WHOLE) for key, each in matrices.items()}
    else:
        listing = first_file([folder / "segments"]) or folder / "wav.scp"
        listed, sources = _read_audio(listing, settings.allow_commands, problems)
    texts, speakers = _table(folder / "text", problems), read_speakers(folder, problems)
    require_ids(listed, texts, "transcript in text", problems)
    require_ids(texts, listed, f"{'features' if archived else 'audio'} in {listing.name}", problems)
    if speakers is not None:
        require_ids(texts, speakers, "speaker in utt2spk", problems)
    for key, (recording, start, end) in sources.items():
        if line := texts.get(key):
            speaker = speakers[key].text if speakers and key in speakers else key
            words, audio_place = tuple(line.text.split()), listed[key].place
            yield Utterance(key, speaker, recording, words, start, end, line.place, audio_place)


def _read_audio(
    listing: Path, allow_commands: bool, problems: Problems
) -> tuple[Table, dict[str, Source]]:
    scp, bases = _table(listing.with_name("wav.scp"), problems), _path_bases(listing.parent)
    recordings = {key: _recording(scp[key], bases, allow_commands, problems) for key in scp}
    if listing.name == "wav.scp":
        return scp, {key: (each, *WHOLE) for key, each in recordings.items()}
    segments, sources = _table(listing, problems), {}
    for key, (place, text) in segments.items():
        with problems.catching(place):
            name, start, end = _parse_segment(text, scp)
            sources[key] = recordings[name], start, end
    return segments, sources


def _path_bases(folder: Path) -> list[Path]:
    """Where a relative path may start. The first is the recipe, two folders above data/SET."""
    folder = folder.resolve()
    recipe = folder.parents[1] if folder.parent.name == "data" else Path.cwd()
    return [recipe, Path.cwd(), folder, folder.parent]


def _recording(
    line: Line, bases: list[Path], allow_commands: bool, problems: Problems
) -> Recording:
    if line.text.endswith("|"):
        if not allow_commands:
            problems.add(line.place, NEEDS_COMMANDS)
        return Recording(bases[0], command=line.text.removesuffix("|").strip())
    path = first_file(base / line.text for base in bases)
    if path is None:
        problems.add(line.place, f"no such audio file: {line.text or '(none is named)'}")
    return Recording(path or Path(line.text))


def _parse_segment(text: str, scp: Table) -> tuple[str, float, float | None]:
    try:
        name, first, last = text.split()
        start, end = float(first), float(last)
    except ValueError:
        raise ValueError("expected: utterance, recording, start and end in seconds") from None
    if name not in scp:
        raise ValueError(f"the recording '{name}' is not in wav.scp")
    if not (0 <= start < math.inf and (end == -1 or start < end < math.inf)):
        raise ValueError(f"the segment runs from {first} to {last}")
    return name, start, None if end == -1 else end
