"""Audio files with their transcripts beside them, in files named like them."""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from dist_train.common.arrays import grouped
from dist_train.common.errors import Problems
from dist_train.common.text import read_lines
from dist_train.corpus.audio import is_audio_name
from dist_train.corpus.layouts.finding import with_lexicon_and_lm
from dist_train.corpus.layouts.sets import choose_sets, split_of
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import VISIBLE, children, short_names
from dist_train.corpus.utterance import Layout, Utterance, whole_file

DESCRIPTION = "audio with NAME.txt or NAME.lab beside each file"
SUFFIXES = (".lab", ".txt")  # of two, the first counts
DEEPEST = 5  # folders below the corpus's
NO_TRANSCRIPT = re.compile(
    r"(readme|licen[cs]e|copying|notes|lexicon|.*phones|optional_silence).*", re.IGNORECASE
)
# A label after its times: HTK's, in units of 100 ns, or Audacity's, in seconds.
TIMED = re.compile(r"(?:\d+\s+\d{5,}\s+(\S+)(?:\s.*)?|\d+\.\d+\s+\d+\.\d+\s+(\S.*))")


def matches(folder: Path) -> bool:
    return any(audio and text for _, audio, text in _files(folder))


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    root = settings.path
    folders = {each.name: each for each in children([root], r"[^._].*") if matches(each)}
    if not any(split_of(name) == "train" or name in settings.named_sets for name in folders):
        folders = {settings.only_set: root}
    chosen = choose_sets(folders, settings)
    pairs = {
        (split, folder): list(_pairs(folder, problems))
        for split, own in chosen.items()
        for folder in own
    }

    def relative(path: Path) -> PurePosixPath:
        return PurePosixPath(unicodedata.normalize("NFC", path.relative_to(root).as_posix()))

    names = short_names(relative(audio) for own in pairs.values() for audio, _ in own)
    sets: dict[str, list[Utterance]] = {split: [] for split in chosen}
    for (split, folder), own in pairs.items():
        # One folder for all the files, such as wav/, is not a speaker's.
        by_folder = len({audio.parent for audio, _ in own}) > 1 or _is_speakers(own, folder)
        for audio, text in own:
            key = names[relative(audio)]
            speaker = relative(audio).parent.name if by_folder else ""
            words = _words(text, problems)
            sets[split].append(whole_file(key, speaker or key, audio, words, str(text)))
    return with_lexicon_and_lm(sets, [root], settings)


def _is_speakers(pairs: list[tuple[Path, Path]], set_folder: Path) -> bool:
    usual = (set_folder.name, "wav", "wavs", "audio", "clips", "data")
    return all(audio.parent.name not in usual for audio, _ in pairs)


def _files(folder: Path, depth: int = 0) -> Iterator[tuple[str, list[Path], list[Path]]]:
    """For each stem in each folder that has audio: its audio files, and its transcripts."""
    paths = children([folder], VISIBLE)
    files = paths if any(is_audio_name(path.name) for path in paths) else []
    for stem, own in grouped(files, lambda path: unicodedata.normalize("NFC", path.stem)).items():
        texts = [path for suffix in SUFFIXES for path in own if path.suffix.lower() == suffix]
        yield stem, [path for path in own if is_audio_name(path.name)], texts
    for path in paths if depth < DEEPEST else ():
        if not is_audio_name(path.name) and path.suffix not in SUFFIXES and path.is_dir():
            yield from _files(path, depth + 1)


def _pairs(folder: Path, problems: Problems) -> Iterator[tuple[Path, Path]]:
    for stem, audio, texts in _files(folder):
        if audio and texts:
            yield from ((each, texts[0]) for each in audio)
        elif audio:
            problems.add(audio[0], f"has no transcript: no {stem}.txt or {stem}.lab is beside it")
        elif texts and not NO_TRANSCRIPT.fullmatch(stem):
            problems.add(texts[0], "has no audio file beside it")


def _words(path: Path, problems: Problems) -> list[str]:
    with problems.catching():
        if not (lines := [line.text for line in read_lines(path)]):
            problems.add(path, "is empty; for audio without words, write <sil>")
        timed = [found[1] or found[2] for line in lines if (found := TIMED.fullmatch(line))]
        return " ".join(timed if len(timed) == len(lines) else lines).split()
    return []
