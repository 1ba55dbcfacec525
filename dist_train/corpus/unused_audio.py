"""Finding the audio in a corpus's folder that no utterance uses, whatever its suffix."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from dist_train.corpus.audio_names import is_audio_name
from dist_train.corpus.audio_tree import files_under
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.utterance import Layout, Recording

log = logging.getLogger(__name__)

OTHER_SUFFIXES = re.compile(
    r"\.(3gp?p|aac|ac3|amr|ape|avi|awb|caf|dss|g72\d|gsm|m4[abv]|mk[av]|mov|mp[24]|mpe?g|nist|oga"
    r"|pcm|ra|raw|shn|snd|spx|[au]law|[au]l|vox|w64|wave|webm|wm[av]|wv[12]?)"
)
SIGNATURE = re.compile(
    rb"(RIF[FX]|RF64)....WAVE|fLaC|OggS|NIST_1A|FORM....AIF|\.snd|caff\0|ID3[\2-\4]|#!AMR|wvpk"
    rb"|....ftyp(M4|mp4|iso|3gp|qt|dash)|\x1aE\xdf\xa3|0&\xb2u",
    re.DOTALL,
)
TEXT_SUFFIXES = (".txt", ".lab", ".textgrid", ".phn", ".wrd", ".json", ".csv", ".tsv")


def unused_audio(layout: Layout, settings: CorpusSettings) -> list[Path]:
    recordings = {each.recording for own in layout.sets.values() for each in own}
    if any(each.slot for each in recordings):  # stored features do not say what they were made of
        return []
    paths = {path for each in recordings for path in _files_of(each)}
    used = set(map(_identity, paths))
    audio = (path for path in _corpus_files(settings, paths) if is_audio(path))
    return [path for path in audio if _identity(path) not in used]


def warn_of_unknown_suffixes(root: Path) -> None:
    """Name the audio that a layout which goes by suffixes passes over."""
    paths = [path for path in files_under(root) if not is_audio_name(path.name) and is_audio(path)]
    if paths:
        warning = "%d audio files, such as %s, are passed over for their suffixes; convert to WAV"
        log.warning(warning, len(paths), paths[0])


def is_audio(path: Path) -> bool:
    """Whether a file is audio by its suffix or by its first bytes, readable or not."""
    if is_audio_name(path.name) or OTHER_SUFFIXES.fullmatch(suffix := path.suffix.lower()):
        return True
    with suppress(OSError):
        if suffix not in TEXT_SUFFIXES and path.is_file():
            with path.open("rb") as file:
                return SIGNATURE.match(file.read(16)) is not None
    return False


def _files_of(recording: Recording) -> list[Path]:
    if recording.command:
        return [recording.path / word.strip("'\"") for word in recording.command.split()]
    return [recording.path, *recording.followed_by]


def _corpus_files(settings: CorpusSettings, used: Iterable[Path]) -> Iterator[Path]:
    if settings.audio or settings.path.is_dir():
        yield from files_under(settings.audio or settings.path)
        return
    # A manifest may lie among other things, so only the folders that it reaches into count.
    folder = settings.path.absolute().parent
    inside = [path.relative_to(folder).parts for path in used if path.is_relative_to(folder)]
    if any(len(parts) == 1 for parts in inside):
        yield from files_under(folder, deepest=0)
    for name in sorted({parts[0] for parts in inside if len(parts) > 1} - {".."}):
        yield from files_under(folder / name)


def _identity(path: Path) -> object:
    """What is the same for a file under each of its names and links."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return path
    return status.st_dev, status.st_ino
