"""LibriSpeech's layout: SET/SPEAKER/CHAPTER/, with audio and one SPEAKER-CHAPTER.trans.txt.

LibriTTS has a .trans.tsv in its place, whose last column is the text as it was spoken.

Panayotov, Chen, Povey and Khudanpur, "LibriSpeech: an ASR corpus based on public domain audio
books".
"""

import logging
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from dist_train.common.errors import Problems, UserError
from dist_train.common.text import read_lines
from dist_train.corpus.audio_names import is_audio_name
from dist_train.corpus.findings import note
from dist_train.corpus.layouts.finding import with_lexicon_and_lm
from dist_train.corpus.layouts.sets import read_sets, split_of, with_usual_sets
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import VISIBLE, by_id, children, id_first, subfolders
from dist_train.corpus.utterance import Layout, Utterance, whole_file

log = logging.getLogger(__name__)

DESCRIPTION = "LibriSpeech or LibriTTS (SET/SPEAKER/CHAPTER/*.trans.txt or *.trans.tsv)"
WRAPPER, TRANSCRIPTS, TABLE = "librispeech|libritts(_r)?", ".trans.txt", ".trans.tsv"
ANY_TRANSCRIPT = "[!.]*/[!.]*/[!.]*.[tT][rR][aA][nN][sS].[tT][xXsS][tTvV]"


def matches(folder: Path) -> bool:
    """Whether the folder holds LibriSpeech sets, and no training set in another layout."""
    found = _sets(folder)
    return bool(found) and (
        any(split_of(name) == "train" for name in found if found[name] != folder)
        or not any(split_of(each.name) == "train" for each in subfolders(folder))
    )


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    found = _sets(settings.path)
    first = next(iter(found.values()))
    name, holder = first.absolute().name, first.absolute().parent
    if first == settings.path:
        found = {settings.only_set: first}
    else:
        settings = with_usual_sets(found, settings)
        for each in subfolders(holder):
            if split_of(each.name) and each.name not in found:
                log.warning("%s is not used: it has no SPEAKER/CHAPTER/*%s", each, TRANSCRIPTS)
    sets = read_sets(found, settings, _read_set, problems)
    is_wrapped = re.fullmatch(WRAPPER, holder.name, re.IGNORECASE)
    roots = [settings.path, holder, *([holder.parent] if is_wrapped else [])]
    # The neighbours of a folder that is not named as a set may be other corpora.
    is_apart = first == settings.path and not split_of(name)
    return with_lexicon_and_lm(sets, roots, settings, roots[:1] if is_apart else roots)


def _sets(path: Path) -> dict[str, Path]:
    def is_set(folder: Path) -> bool:
        return any(folder.glob(ANY_TRANSCRIPT))

    for holder in (path, *children([path], WRAPPER)):
        if found := {each.name: each for each in subfolders(holder) if is_set(each)}:
            return found
    return {path.name: path} if is_set(path) else {}


def _read_set(folder: Path, problems: Problems) -> list[Utterance]:
    utterances: list[Utterance] = []
    doubled: list[Path] = []
    for path in children(subfolders(folder), VISIBLE):
        if path.is_dir():
            utterances += _read_chapter(path, doubled, problems)
        elif is_audio_name(path.name):
            problems.add(path, "is not in a chapter's folder, so it has no transcript")
    if doubled:
        warning = "%d audio files, such as %s, are passed over for FLAC files of the same names"
        log.warning(warning, len(doubled), doubled[0])
    return utterances


def _read_chapter(folder: Path, doubled: list[Path], problems: Problems) -> Iterator[Utterance]:
    """Read a chapter. Audio that was converted and left beside its FLAC file goes to `doubled`."""
    paths, speaker = children([folder], VISIBLE), unicodedata.normalize("NFC", folder.parent.name)
    audio = [path for path in paths if is_audio_name(path.name)]
    lists = [path for path in paths if path.name.lower().endswith(TRANSCRIPTS)]
    tables = [] if lists else [path for path in paths if path.name.lower().endswith(TABLE)]
    lists, parse = lists or tables, _id_and_last_cell if tables else id_first
    if audio and not lists:
        problems.add(folder, f"has audio, but no {speaker}-{folder.name}{TRANSCRIPTS}")
        return
    try:
        texts = by_id([line for path in lists for line in read_lines(path)], parse, problems)
    except UserError as error:
        problems.include(error)
        return
    originals = {path.stem for path in audio if path.suffix.lower() == ".flac"}
    without_audio = dict(texts)
    for path in audio:
        key = unicodedata.normalize("NFC", path.stem)
        without_audio.pop(key, None)
        if path.stem in originals and path.suffix.lower() != ".flac":
            doubled.append(path)
        elif key not in texts:
            problems.add(path, f"has no transcript: '{key}' has no line in {lists[0].name}")
        else:
            yield whole_file(key, speaker, path, texts[key].text.split(), texts[key].place)
    if tables and without_audio:
        note("Lines of the .trans.tsv files that have no audio are left out.")
        return
    for key, line in without_audio.items():
        problems.add(line.place, f"no such audio file: {folder / key}.flac")


def _id_and_last_cell(text: str) -> tuple[str, str]:
    key, rest = id_first(text)
    return key, rest.split("\t")[-1]
