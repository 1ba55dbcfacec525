"""LibriSpeech's layout: SET/SPEAKER/CHAPTER/, with audio and one SPEAKER-CHAPTER.trans.txt.

Panayotov, Chen, Povey and Khudanpur, "LibriSpeech: an ASR corpus based on public domain audio
books".
"""

import logging
import unicodedata
from collections.abc import Collection, Iterator
from pathlib import Path

from dist_train.common.errors import Problems, UserError
from dist_train.common.text import read_lines
from dist_train.corpus.audio import is_audio_name
from dist_train.corpus.beside import with_files_beside
from dist_train.corpus.sets import read_sets, role_of
from dist_train.corpus.settings import ROLES, CorpusSettings
from dist_train.corpus.tables import by_id, children, id_first, refuse_duplicates
from dist_train.corpus.utterance import Layout, Recording, Utterance

log = logging.getLogger(__name__)

DESCRIPTION = "LibriSpeech (SET/SPEAKER/CHAPTER/*.trans.txt, perhaps under LibriSpeech/)"
WRAPPER, TRANSCRIPTS = "librispeech", ".trans.txt"
ANY_TRANSCRIPT = "[!.]*/[!.]*/[!.]*.[tT][rR][aA][nN][sS].[tT][xX][tT]"
VISIBLE = r"(?!\.|__MACOSX).*"


def matches(folder: Path) -> bool:
    """A training set in another layout makes the corpus one of that layout."""
    found = _sets(folder)
    return bool(found) and (
        any(role_of(name) == "train" for name in found if found[name] != folder)
        or not any(role_of(each.name) == "train" for each in _subfolders(folder))
    )


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    found = _sets(settings.path)
    first = next(iter(found.values()))
    name, holder = first.absolute().name, first.absolute().parent
    if first == settings.path:
        found = {settings.only_set: first}
    else:
        settings = _with_usual_sets(found, settings)
        for each in _subfolders(holder):
            if role_of(each.name) and each.name not in found:
                log.warning("%s is not used: it has no SPEAKER/CHAPTER/*%s", each, TRANSCRIPTS)
    sets = read_sets(found, settings, lambda folder: _read_set(folder, problems), problems)
    roots = [settings.path, holder, *([holder.parent] if holder.name.lower() == WRAPPER else [])]
    # The neighbours of a folder that is not named as a set may be other corpora.
    is_apart = first == settings.path and not role_of(name)
    return with_files_beside(sets, roots, settings, roots[:1] if is_apart else roots)


def _subfolders(folder: Path) -> list[Path]:
    return [each for each in children([folder], VISIBLE) if each.is_dir()]


def _sets(path: Path) -> dict[str, Path]:
    def is_set(folder: Path) -> bool:
        return any(folder.glob(ANY_TRANSCRIPT))

    for holder in (path, *children([path], WRAPPER)):
        if found := {each.name: each for each in _subfolders(holder) if is_set(each)}:
            return found
    return {path.name: path} if is_set(path) else {}


def _with_usual_sets(names: Collection[str], settings: CorpusSettings) -> CorpusSettings:
    """Where the job names none: all the training sets, and the clean dev and test sets."""
    free = sorted(set(names) - settings.named_sets.difference(ROLES))
    usual: dict[str, tuple[str, ...]] = {}
    for role in (role for role in ROLES if getattr(settings, role) == role):
        alike = [name for name in free if role_of(name) == role]
        clean = [name for name in alike if "clean" in name.lower()]
        if role == "train" and alike:
            usual[role] = tuple(alike)
        elif role == "train" and len(names) == len(free) == 1:
            log.warning("%s is the only set, so it is the training set", free[0])
            usual[role] = (free.pop(),)
        elif len(alike) > 1 and clean and role not in alike:
            usual[role] = (clean[0],)
            others = ", ".join(name for name in alike if name != clean[0])
            log.warning(
                "the %s set is %s; corpus.%s can also name: %s", role, clean[0], role, others
            )
    settings = settings.model_copy(update=usual)
    if idle := [name for name in free if not role_of(name) and name not in settings.named_sets]:
        log.warning(
            "name these sets in corpus.train, .dev or .test to use them: %s", " ".join(idle)
        )
    return settings


def _read_set(folder: Path, problems: Problems) -> list[Utterance]:
    utterances: list[Utterance] = []
    doubled: list[Path] = []
    for path in children(_subfolders(folder), VISIBLE):
        if path.is_dir():
            utterances += _read_chapter(path, doubled, problems)
        elif is_audio_name(path.name):
            problems.add(path, "is not in a chapter's folder, so it has no transcript")
    if doubled:
        log.warning(
            "%d audio files, such as %s, are passed over for FLAC files of the same names",
            len(doubled),
            doubled[0],
        )
    refuse_duplicates(utterances, problems)
    return utterances


def _read_chapter(folder: Path, doubled: list[Path], problems: Problems) -> Iterator[Utterance]:
    """Audio that was converted and left beside its FLAC file goes to `doubled`."""
    paths, speaker = children([folder], VISIBLE), unicodedata.normalize("NFC", folder.parent.name)
    audio = [path for path in paths if is_audio_name(path.name)]
    lists = [path for path in paths if path.name.lower().endswith(TRANSCRIPTS)]
    if audio and not lists:
        problems.add(folder, f"has audio, but no {speaker}-{folder.name}{TRANSCRIPTS}")
        return
    try:
        texts = by_id([line for path in lists for line in read_lines(path)], id_first, problems)
    except UserError as error:
        problems.include(error)
        return
    originals = {path.stem for path in audio if path.suffix.lower() == ".flac"}
    unheard = dict(texts)
    for path in audio:
        key = unicodedata.normalize("NFC", path.stem)
        unheard.pop(key, None)
        if path.stem in originals and path.suffix.lower() != ".flac":
            doubled.append(path)
        elif key not in texts:
            problems.add(path, f"has no transcript: '{key}' has no line in {lists[0].name}")
        else:
            known = key, speaker, Recording(path.absolute()), tuple(texts[key].text.split())
            yield Utterance(*known, text_place=texts[key].place, audio_place=str(path))
    for key, line in unheard.items():
        problems.add(line.place, f"no such audio file: {folder / key}.flac")
