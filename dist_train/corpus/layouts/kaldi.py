"""Kaldi data directories: text, and wav.scp or features; utt2spk and segments if they are there."""

import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dist_train.common.errors import Problems, UserError
from dist_train.common.text import Line, read_lines
from dist_train.corpus.archives import list_matrices, parse_location, read_matrix
from dist_train.corpus.audio_names import is_audio_name
from dist_train.corpus.layouts.finding import with_lexicon_and_lm
from dist_train.corpus.layouts.sets import choose_sets, split_of
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import Table, by_id, first_file, id_first, require_ids
from dist_train.corpus.utterance import NEEDS_COMMANDS, Layout, Recording, Utterance

DESCRIPTION = "Kaldi (wav.scp or feats.scp, perhaps in train/ or data/train/)"
FEATURE_LISTS = ("feats.scp", "feats.ark")
LISTS = ("wav.scp", *FEATURE_LISTS)
WHOLE = (0.0, None)
FOR_JOBS_ALONE = "is a command, which only a job runs; write its audio to a file"
IN_ARCHIVE = re.compile(r"(.+):(\d{1,18})")
# What else a wav.scp may hold, by a pattern that finds it.
UNREAD_FORMS = {
    r"^-$": "is standard input; name a file",
    r"^\|": "is a command to write to; one that prints audio ends in |",
    r"^(ark|scp)(,\w+)*:": "is a table's specifier; name a file, or ARCHIVE:OFFSET",
    r"^\w+://": "is a URL; fetch the audio and name its file",
    r"\[[\d:,]+\]$": "has a range; cut recordings in a segments file",
    r"^~|\$[{\w]": "needs a shell to expand it; write the path out",
}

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
        found = _read_features(_feature_list(folder), Problems())[1].values()
    except (UserError, OSError):  # reading the corpus reports it, among its other faults
        return None
    for each in found:
        with suppress(UserError):
            if each.slot and (matrix := read_matrix(each.path, each.slot)).size:
                return matrix.shape[1]
    return 1  # none can be used, so any width will do


def read_untranscribed(listing: Path, problems: Problems) -> list[Utterance]:
    """Read the utterances of a list of audio or of features, with the speakers listed beside it."""
    if listing.name == "wav.scp":
        listing = first_file([listing.with_name("segments")]) or listing
    is_archived = listing.name not in ("wav.scp", "segments")
    listed, sources = _sources(listing, is_archived, FOR_JOBS_ALONE, problems)
    speakers = _read_speakers(listing.parent, problems) or {}
    return [_utterance(key, each, listed, speakers) for key, each in sources.items()]


def _read_features(listing: Path, problems: Problems) -> tuple[Table, dict[str, Recording]]:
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
            found[key] = Recording(_archive(name, listing.parent, bases), slot=slot)
    return table, found


def _read_speakers(folder: Path, problems: Problems) -> Table | None:
    """Each utterance's speaker, from utt2spk or else from spk2utt."""
    if (folder / "utt2spk").is_file():
        table = _table(folder / "utt2spk", problems)
        return {key: line for key, line in table.items() if line.text}
    if not (folder / "spk2utt").is_file():
        return None
    rows = _table(folder / "spk2utt", problems).items()
    lines = (Line(own.place, f"{key} {who}") for who, own in rows for key in own.text.split())
    return by_id(lines, id_first, problems)


def _archive(name: str, folder: Path, bases: list[Path]) -> Path:
    # A data directory that was moved still names the archives where they were made.
    parts = Path(name).parts
    below = parts[len(parts) - parts[::-1].index(folder.name) :] if folder.name in parts else ()
    moved = [folder.joinpath(*below), *(own / Path(name).name for own in (folder, folder / "data"))]
    if (path := first_file([*(base / name for base in bases), *moved])) is None:
        raise ValueError(f"no such archive: {name}")
    return path.absolute()


def _data_directories(folder: Path, own_name: str) -> dict[str, Path]:
    if first_file(folder / name for name in LISTS):
        return {own_name: folder}
    for places in (("data/*", "*"), ("dump/raw/*",)):  # ESPnet's copies, if nothing else is there
        lists = (path for at in places for name in LISTS for path in folder.glob(f"{at}/{name}"))
        if found := {path.parent.name: path.parent for path in lists}:
            return found
    return {}


def _is_archived(folder: Path, settings: CorpusSettings) -> bool:
    return settings.archives or not (folder / "wav.scp").is_file()


def _feature_list(folder: Path) -> Path:
    return first_file(folder / name for name in FEATURE_LISTS) or folder / "feats.scp"


def _table(path: Path, problems: Problems) -> Table:
    return by_id(read_lines(path), id_first, problems)


def _utterances(
    folder: Path, archived: bool, settings: CorpusSettings, problems: Problems
) -> Iterator[Utterance]:
    # The segments of features are cut already.
    segments = first_file([folder / "segments"])
    listing = _feature_list(folder) if archived else segments or folder / "wav.scp"
    listed, sources = _sources(
        listing, archived, None if settings.allow_commands else NEEDS_COMMANDS, problems
    )
    texts, speakers = _table(folder / "text", problems), _read_speakers(folder, problems)
    require_ids(listed, texts, "transcript in text", problems)
    require_ids(texts, listed, f"{'features' if archived else 'audio'} in {listing.name}", problems)
    if speakers is not None:
        speaker_list = "utt2spk" if (folder / "utt2spk").is_file() else "spk2utt"
        require_ids(texts, speakers, f"speaker in {speaker_list}", problems)
    for key, source in sources.items():
        if line := texts.get(key):
            utterance = _utterance(key, source, listed, speakers or {})
            yield replace(utterance, words=tuple(line.text.split()), text_place=line.place)


def _utterance(key: str, source: Source, listed: Table, speakers: Table) -> Utterance:
    recording, start, end = source
    speaker = speakers[key].text if key in speakers else key
    return Utterance(key, speaker, recording, (), start, end, audio_place=listed[key].place)


def _sources(
    listing: Path, archived: bool, refusal: str | None, problems: Problems
) -> tuple[Table, dict[str, Source]]:
    """Each id's line in a list, and what it names. A command gets the `refusal`, if any."""
    if archived:
        listed, matrices = _read_features(listing, problems)
        return listed, {key: (each, *WHOLE) for key, each in matrices.items()}
    scp, bases = _table(listing.with_name("wav.scp"), problems), _path_bases(listing.parent)
    # A faulty line keeps its utterances, so that no second problem follows from their absence.
    recordings = {key: Recording(Path(line.text)) for key, line in scp.items()}
    for key, (place, text) in scp.items():
        with problems.catching(place):
            recordings[key] = _recording(text, listing.parent, bases)
            if recordings[key].command is not None and refusal:
                problems.add(place, refusal)
    if listing.name == "wav.scp":
        return scp, {key: (each, *WHOLE) for key, each in recordings.items()}
    segments, sources = _table(listing, problems), {}
    for key, (place, text) in segments.items():
        with problems.catching(place):
            name, start, end, channel = _parse_segment(text, scp)
            sources[key] = replace(recordings[name], channel=channel), start, end
    return segments, sources


def _path_bases(folder: Path) -> list[Path]:
    """Where a relative path may start. The first is the recipe, two folders above data/SET."""
    folder = folder.resolve()
    recipe = folder.parents[1] if folder.parent.name == "data" else Path.cwd()
    espnet = [each.parent for each in folder.parents if each.name == "dump"]
    return [recipe, Path.cwd(), folder, folder.parent, *espnet]


def _recording(text: str, folder: Path, bases: list[Path]) -> Recording:
    """The recording that a line of wav.scp names, or a ValueError with the cause."""
    if text.endswith("|"):
        return Recording(bases[0], command=text.removesuffix("|").strip())
    if path := first_file(base / text for base in bases):
        return Recording(path)
    for pattern, cause in UNREAD_FORMS.items():
        if re.search(pattern, text):
            raise ValueError(f"'{text}' {cause}")
    names = text.split()
    if len(names) > 1 and all(is_audio_name(n) or IN_ARCHIVE.fullmatch(n) for n in names):
        raise ValueError("names several audio files; keep one, or merge them by a command")
    if found := IN_ARCHIVE.fullmatch(text):
        return Recording(_archive(found[1], folder, bases), offset=int(found[2]))
    raise ValueError(f"no such audio file: {text or '(none is named)'}")


def _parse_segment(text: str, scp: Table) -> tuple[str, float, float | None, int | None]:
    """A segment's recording, start and end, and the channel that a fifth column may give."""
    try:
        name, first, last, *more = text.split()
        start, end = float(first), float(last)
    except ValueError:
        raise ValueError("expected: utterance, recording, start and end in seconds") from None
    if more and not re.fullmatch(r"[0-9]{1,4}", " ".join(more)):
        raise ValueError("expected nothing after the end but a channel's number, counted from 0")
    if name not in scp:
        raise ValueError(f"the recording '{name}' is not in wav.scp")
    if not (0 <= start < math.inf and (end == -1 or start < end < math.inf)):
        raise ValueError(f"the segment runs from {first} to {last}")
    return name, start, None if end == -1 else end, int(more[0]) if more else None
