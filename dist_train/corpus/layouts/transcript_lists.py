"""A tree of audio whose transcripts lie apart from it: in lists, or in a tree of their own."""

import logging
import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from dist_train.common.arrays import grouped
from dist_train.common.errors import Problems, UserError
from dist_train.corpus.audio_names import without_copies
from dist_train.corpus.audio_tree import AudioTree, composed, files_under
from dist_train.corpus.findings import note, recording_findings
from dist_train.corpus.layouts import transcript_files
from dist_train.corpus.layouts.finding import with_lexicon_and_lm
from dist_train.corpus.layouts.list_forms import read_entries
from dist_train.corpus.layouts.passages import Passage, as_utterances, folder_speaker
from dist_train.corpus.layouts.sets import choose_sets, split_of, with_usual_sets
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import short_names
from dist_train.corpus.utterance import Layout

log = logging.getLogger(__name__)

DESCRIPTION = (
    "audio with its transcripts apart (metadata.csv, transcripts.txt, txt.done.data, PROMPTS, "
    "*.stm, *.mlf, or txt/SPEAKER/NAME.txt)"
)
USUAL_STEM = re.compile(
    r"(.*[-_.])?(trans(cript(ion)?s?)?|prompts|te?xt|metadata|line_index)([-_.].*)?", re.IGNORECASE
)
OWN_SUFFIXES = (".stm", ".mlf", ".trn", ".text", ".trans", ".transcript", ".transcription")
SUFFIXES = (*OWN_SUFFIXES, "", ".txt", ".csv", ".tsv", ".psv", ".data", ".list")
PARALLEL = (".txt", transcript_files.TEXTGRID, ".lab")  # of several trees, the first counts
SAMPLED = 50
MOST_TRIED = 200  # files of other names that are opened to see whether they are lists


class Found(NamedTuple):
    passage: Passage
    audio: Path
    source: Path  # the list, or the transcript's file


def matches(settings: CorpusSettings) -> bool:
    tree = _tree(settings)
    return any(_lists(settings, tree)) or bool(_parallel_files(settings, tree))


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    tree = _tree(settings)
    if lists := [] if settings.tiers else list(_lists(settings, tree)):
        found = _of_lists(lists, tree, settings, problems)
    else:
        found = _of_files(tree, settings, problems)
    transcribed = {each.audio.with_suffix("") for each in found}
    if idle := [
        path for path in without_copies(tree.audio) if path.with_suffix("") not in transcribed
    ]:
        log.warning(
            "%d audio files, such as %s, are not used: no transcript names them", len(idle), idle[0]
        )
    available = _by_set(found, tree, settings)
    chosen = choose_sets(available, with_usual_sets(available, settings))
    rows = {split: [row for own in sets for row in own] for split, sets in chosen.items()}
    names = short_names(tree.audio[row.audio] for own in rows.values() for row in own)
    speakers = {path: folder_speaker(path) for path in names}
    if len(set(speakers.values())) == 1:  # one folder for all the files is no speaker's
        speakers = dict.fromkeys(names, "")

    def described(row: Found) -> tuple[Passage, Path, str, str]:
        return row.passage, row.audio, names[tree.audio[row.audio]], speakers[tree.audio[row.audio]]

    sets = {split: as_utterances(list(map(described, own))) for split, own in rows.items()}
    return with_lexicon_and_lm(sets, [_folder(settings)], settings)


def has_usual_name(path: Path) -> bool:
    return path.suffix.lower() in OWN_SUFFIXES or USUAL_STEM.fullmatch(path.stem) is not None


def refusals(settings: CorpusSettings) -> Problems:
    """Why the files that are named as lists are not read, for a corpus that no layout matches."""
    problems = Problems()
    for path in filter(has_usual_name, _texts(settings, _tree(settings), SUFFIXES)):
        with problems.catching():
            if entries := read_entries(path, problems):
                name, passage = entries[0]
                cause = f"no such audio file: {name}; corpus.audio can name the audio's folder"
                problems.add(passage.place, cause)
    return problems


def _folder(settings: CorpusSettings) -> Path:
    return settings.path if settings.path.is_dir() else settings.path.parent


def _tree(settings: CorpusSettings) -> AudioTree:
    return AudioTree(settings.audio or _folder(settings))


def _texts(settings: CorpusSettings, tree: AudioTree, suffixes: Sequence[str]) -> list[Path]:
    files = files_under(settings.path) if settings.audio else tree.files
    return [
        path
        for path in files
        if path.suffix.lower() in suffixes
        and not transcript_files.NO_TRANSCRIPT.fullmatch(path.stem)
        and path.is_file()
    ]


def _lists(settings: CorpusSettings, tree: AudioTree) -> Iterator[Path]:
    """The lists of transcripts. Those with the usual names come first."""
    if settings.path.is_file():
        yield from filter(lambda path: _is_list(path, tree, is_usual=True), [settings.path])
        return
    paths = [
        path
        for path in _texts(settings, tree, SUFFIXES)
        if path.suffix.lower() == ".stm" or not tree.candidates(path.stem, PurePosixPath())
    ]
    by_name = grouped(paths, has_usual_name)
    # Of HTK's lists of words and of phones, the words are the transcripts.
    usual = sorted(by_name.get(True, []), key=lambda path: "phone" in path.name.lower())
    yield from (path for path in usual if _is_list(path, tree, is_usual=True))
    others = sorted(by_name.get(False, []), key=lambda path: len(path.parts))[:MOST_TRIED]
    yield from (path for path in others if _is_list(path, tree, is_usual=False))


def _is_list(path: Path, tree: AudioTree, is_usual: bool) -> bool:
    """Whether a file's lines name audio files, and say more of them than their folders do."""
    try:
        with recording_findings():
            entries = read_entries(path, Problems())
    except UserError:
        return False
    sample, scope = entries[:: len(entries) // SAMPLED + 1], tree.scope(path)
    texts = [
        (passage.text, audio[0].parent.name)
        for name, passage in sample
        if (audio := tree.candidates(name, scope))
    ]
    if is_usual:
        return any(text and text.casefold() != folder.casefold() for text, folder in texts)
    # A file of any other name may give speakers or lengths, unless it is named as a set is.
    fewest = 1 if split_of(path.stem) else 2
    worded = [
        text
        for text, folder in texts
        if text.casefold() != folder.casefold()
        and sum(any(map(str.isalpha, word)) for word in text.split()) >= fewest
    ]
    return 2 * len(worded if fewest == 1 else set(worded)) > len(sample)


def _of_lists(
    lists: Sequence[Path], tree: AudioTree, settings: CorpusSettings, problems: Problems
) -> list[Found]:
    found: list[Found] = []
    lacking: list[tuple[str, str]] = []
    covered: set[tuple[str | None, Path]] = set()
    for path in lists:
        with problems.catching():
            entries, scope = read_entries(path, faults := Problems()), tree.scope(path)
            split = split_of(path.stem)
            audio = {(split, each) for name, _ in entries for each in tree.candidates(name, scope)}
            if 2 * len(audio & covered) > len(audio):
                note(f"{path.name} is not read, as another list has its recordings.")
                continue
            covered |= audio
            named_as: dict[Path, str] = {}
            for name, passage in entries:
                with faults.catching(passage.place):
                    if (each := tree.find(name, scope, named_as)) is None:
                        lacking.append((passage.place, f"no such audio file: {name}"))
                    elif not passage.text.strip():
                        lacking.append((passage.place, f"'{name}' has no text"))
                    else:
                        found.append(Found(passage, each, path))
            faults.raise_if_any()
    sources = list(dict.fromkeys(each.source for each in found))
    more = f" and {len(sources) - 1} more lists" if len(sources) > 1 else ""
    note(f"The transcripts are in {(sources or lists)[0]}{more}.")
    _report(lacking, len(found), settings, problems)
    return found


def _parallel_files(settings: CorpusSettings, tree: AudioTree) -> list[Path]:
    """The files that are named like audio files in another folder, and their neighbours."""
    if settings.path.is_file():
        return []
    paths = _texts(settings, tree, PARALLEL)
    # Beside its txt/, a voice for synthesis has a lab/ of phones in their contexts.
    for suffix in (transcript_files.TEXTGRID,) if settings.tiers else PARALLEL:
        own = [p for p in paths if p.suffix.lower() == suffix and not p.stem.endswith(".original")]
        paired = [each for each in own if tree.candidates(_name(each, settings), tree.scope(each))]
        if 4 * len(paired) > len(tree.audio) and not _lie_beside(paired, tree):
            folders = {each.parent for each in paired}
            return [each for each in own if each.parent in folders]
    return []


def _lie_beside(paths: Sequence[Path], tree: AudioTree) -> bool:
    """Whether these are TextGrids beside their audio, too few to have been taken as a corpus's."""
    folders = {audio.parent for audio in tree.audio}
    return all(p.suffix.lower() == transcript_files.TEXTGRID and p.parent in folders for p in paths)


def _name(path: Path, settings: CorpusSettings) -> str:
    return str(composed(path, settings.path).with_suffix("")).removesuffix(".normalized")


def _of_files(tree: AudioTree, settings: CorpusSettings, problems: Problems) -> list[Found]:
    if not (paths := _parallel_files(settings, tree)):
        raise UserError(f"{settings.path}: has no TextGrids, as corpus.tiers needs")
    found, lacking = [], []
    named_as: dict[Path, str] = {}
    for path in paths:
        with problems.catching(path):
            if audio := tree.find(_name(path, settings), tree.scope(path), named_as):
                passages = transcript_files.read_passages(path, audio, settings)
                found += [Found(each, audio, path) for each in passages]
            else:
                lacking.append((str(path), "has no audio file of its name"))
    note(f"Each transcript is a file that is named like its audio, such as {paths[0]}.")
    _report(lacking, len(named_as), settings, problems)
    return found


def _report(
    lacking: Sequence[tuple[str, str]], complete: int, settings: CorpusSettings, problems: Problems
) -> None:
    """Report the entries that lack their audio or text. Published corpora have a few."""
    if len(lacking) > settings.max_skipped_share * (len(lacking) + complete):
        for place, cause in lacking:
            problems.add(place, cause)
    elif lacking:
        listed = "".join(f"\n  {place}: {cause}" for place, cause in lacking[:10])
        log.warning("%d transcripts are left out:%s", len(lacking), listed)


def _by_set(
    found: list[Found], tree: AudioTree, settings: CorpusSettings
) -> dict[str, list[Found]]:
    """Group by the set that a list's name, or a folder of the audio or of the list, stands for."""
    asked = settings.named_sets

    @cache
    def set_of(source: Path, audio_folder: PurePosixPath) -> str:
        folders = composed(source, _folder(settings)).parts[:-1]
        is_own = tree.candidates(source.stem, PurePosixPath())  # named for its recording
        own = [] if is_own else [source.stem]
        names = [*own, *audio_folder.parts, *folders]
        return next((name for name in names if name in asked or split_of(name)), "")

    sets = grouped(found, lambda each: set_of(each.source, tree.audio[each.audio].parent))
    rest = sets.pop("", [])
    taken = {each.audio for own in sets.values() for each in own}
    if rest := [each for each in rest if each.audio not in taken]:
        has_train = any(
            split_of(name) == "train" or name in settings.sets_of("train") for name in sets
        )
        sets["others" if has_train else settings.only_set] = rest
    if not sets:
        raise UserError(f"{settings.path}: has no usable transcript")
    return sets
