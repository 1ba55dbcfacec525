"""A folder of audio files for each class, directly or in a folder for each set."""

import logging
import unicodedata
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from dist_train.common.arrays import grouped
from dist_train.common.errors import Problems
from dist_train.common.text import read_text
from dist_train.corpus.audio_names import audio_files, is_audio_name, without_copies
from dist_train.corpus.audio_tree import files_under
from dist_train.corpus.findings import note
from dist_train.corpus.layouts.sets import pool_sets
from dist_train.corpus.layouts.transcript_lists import has_usual_name
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import subfolders
from dist_train.corpus.unused_audio import is_audio
from dist_train.corpus.utterance import Layout, Recording, Utterance, labelled

log = logging.getLogger(__name__)

DESCRIPTION = "a folder for each class (CLASS/*.wav or train/CLASS/*.wav)"


def matches(folder: Path) -> bool:
    if folder.name == "wav" and any(folder.parent.glob("etc/*.fileids")):
        return False  # a Sphinx corpus's audio, whose folders are speakers
    return any(len(_classes(each)) > 1 for each in (folder, *_subfolders(folder)))


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    root = settings.path
    if len(classes := _classes(root)) > 1:
        available = {settings.only_set: classes}
    else:
        available = {each.name: found for each in _subfolders(root) if (found := _classes(each))}

    def utterances(classes: list[list[Path]]) -> Iterator[Utterance]:
        for path in without_copies(chain.from_iterable(classes)):
            # Some file systems decompose a name's accents.
            key = unicodedata.normalize("NFC", path.relative_to(root).with_suffix("").as_posix())
            words, place = tuple(key.split("/")[-2].split()), str(path)
            yield Utterance(key, key, Recording(path), words, 0, None, place, place)

    note("No transcripts were found, so the name of a file's folder is its label.")
    _warn_of_transcripts(root)
    return labelled(pool_sets(available, settings, utterances))


def _warn_of_transcripts(root: Path) -> None:
    """Folders of speakers look like those of classes, if their transcripts are not understood."""
    files = grouped(files_under(root), lambda path: is_audio_name(path.name))
    stems = {path.name.split(".")[0] for path in files.get(True, [])}
    for path in files.get(False, []):
        if (path.name.split(".")[0] in stems or has_usual_name(path)) and not is_audio(path):
            if has_usual_name(path) and path.suffix.lower() == ".txt":
                read_text(path)  # a list in an unknown encoding must be refused, not passed over
            log.warning("%s is not read as a transcript, so the folders are taken as classes", path)
            return


def _subfolders(folder: Path) -> list[Path]:
    return subfolders(folder, "[^._].*")  # not __MACOSX, nor Speech Commands' _background_noise_


def _classes(folder: Path) -> list[list[Path]]:
    return [paths for each in _subfolders(folder) if (paths := audio_files(each))]
