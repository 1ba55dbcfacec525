"""Audio files with their transcripts beside them, in files named like them."""

import unicodedata
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from dist_train.common.arrays import grouped
from dist_train.common.errors import Problems
from dist_train.corpus.audio_names import is_audio_name, without_copies
from dist_train.corpus.audio_tree import composed
from dist_train.corpus.findings import note
from dist_train.corpus.layouts import fsdd
from dist_train.corpus.layouts.finding import with_lexicon_and_lm
from dist_train.corpus.layouts.passages import as_utterances, folder_speaker
from dist_train.corpus.layouts.sets import choose_sets, split_of
from dist_train.corpus.layouts.transcript_files import (
    NO_TRANSCRIPT,
    SUFFIXES,
    TEXTGRID,
    preferred,
    read_passages,
)
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import VISIBLE, children, short_names
from dist_train.corpus.utterance import Layout, Utterance

DESCRIPTION = "audio with NAME.txt, NAME.lab or NAME.TextGrid beside each file"
DEEPEST = 5  # folders below the corpus's
USUAL_FOLDERS = ("wav", "wavs", "audio", "clips", "data")


def matches(folder: Path) -> bool:
    """Whether any audio has a text beside it, or most has a TextGrid: an aligner leaves a few."""
    with_grid = without = 0
    for _, audio, texts in _files(folder):
        if audio and any(path.suffix.lower() != TEXTGRID for path in texts):
            return True
        with_grid, without = with_grid + bool(audio and texts), without + bool(audio and not texts)
    return with_grid >= max(without, 1) and not fsdd.matches(folder)


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    root = settings.path
    folders = {each.name: each for each in children([root], r"[^._].*") if matches(each)}
    if not any(split_of(name) == "train" or name in settings.named_sets for name in folders):
        folders = {settings.only_set: root}
    chosen = choose_sets(folders, settings)
    pairs = {
        (split, folder): list(_pairs(folder, settings, problems))
        for split, own in chosen.items()
        for folder in own
    }
    names = short_names(composed(audio, root) for own in pairs.values() for audio, _ in own)
    sets: dict[str, list[Utterance]] = {split: [] for split in chosen}
    for (split, folder), own in pairs.items():
        # One folder for all the files, such as wav/, is not a speaker's.
        by_folder = len({audio.parent for audio, _ in own}) > 1 or _is_speakers(own, folder)
        found = []
        for audio, text in own:
            relative = composed(audio, root)
            speaker = _speaker(relative) if by_folder else ""
            with problems.catching():
                passages = read_passages(text, audio, settings)
                found += [(each, audio, names[relative], speaker) for each in passages]
        sets[split] += as_utterances(found)
    return with_lexicon_and_lm(sets, [root], settings)


def _is_speakers(pairs: list[tuple[Path, Path]], set_folder: Path) -> bool:
    return all(audio.parent.name not in (set_folder.name, *USUAL_FOLDERS) for audio, _ in pairs)


def _speaker(audio: PurePosixPath) -> str:
    """The file's folder, or the one above where each speaker has a wav/ of their own."""
    return (audio.parent.name in USUAL_FOLDERS and folder_speaker(audio)) or audio.parent.name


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


def _pairs(
    folder: Path, settings: CorpusSettings, problems: Problems
) -> Iterator[tuple[Path, Path]]:
    for stem, audio, texts in _files(folder):
        if audio and texts:
            text = preferred(texts, settings)
            if text.suffix.lower() != TEXTGRID == texts[-1].suffix.lower():
                note("A TextGrid beside another transcript is read only if corpus.tiers is set.")
            yield from ((each, text) for each in without_copies(audio))
        elif audio:
            problems.add(
                audio[0], f"has no transcript: no {stem}.txt, .lab or .TextGrid is beside it"
            )
        elif texts and not NO_TRANSCRIPT.fullmatch(stem):
            problems.add(texts[0], "has no audio file beside it")
