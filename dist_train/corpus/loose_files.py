"""The audio files, folders and lists that are named on the command line, as utterances."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from dist_train.common.errors import Problems, UserError, checking
from dist_train.common.text import Line
from dist_train.corpus.audio_names import is_audio_name, without_copies
from dist_train.corpus.audio_tree import files_under
from dist_train.corpus.layouts import kaldi
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import Table, add_unique, first_file
from dist_train.corpus.utterance import Recording, Utterance

SAME_STEM = "has the same id, its stem, as {first.text}"
KALDI_LISTS, MANIFESTS = (".scp", ".ark"), (".csv", ".tsv", ".json", ".jsonl")


def as_utterances(audio: Sequence[Path], separately: bool) -> list[Utterance]:
    """Make an utterance of each file, and of each entry in a list.

    A file's id is its stem, with its folders if stems repeat, and its speaker is its folder. With
    `separately`, each utterance is a speaker of its own.
    """
    with checking() as problems:
        found = [(path, each) for path in audio for each in _utterances_in(path, problems)]
        files = [each.recording.path for _, each in found if not each.id]
        names, sources, utterances = _names(files), Table(), []
        for path, each in found:
            key, place = each.id or names[each.recording.path], path if each.id else each.recording
            add_unique(sources, key, Line(str(place), str(each.recording)), problems, SAME_STEM)
            utterances.append(replace(each, id=key, speaker=key if separately else each.speaker))
        return utterances


def is_manifest(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(MANIFESTS)


def is_one_recording(path: Path) -> bool:
    return not (path.is_dir() or is_manifest(path) or path.suffix in KALDI_LISTS)


def corpus_utterances(path: Path) -> list[Utterance]:
    """Read the utterances of a corpus in any layout, as a job would."""
    from dist_train.corpus.reading import read_layout  # audio files need not wait for all readers

    return [each for own in read_layout(CorpusSettings(path=path)).sets.values() for each in own]


def _utterances_in(path: Path, problems: Problems) -> Iterator[Utterance]:
    """Yield what a path holds. A file that no list names has no id yet."""
    with problems.catching():
        if not path.exists():
            raise UserError(f"{path}: no such file")
        if listing := first_file(path / name for name in kaldi.LISTS):
            path = listing
        if path.is_dir():
            files = without_copies(each for each in files_under(path) if is_audio_name(each.name))
            if not files:
                raise UserError(f"{path}: is a folder without audio files")
            yield from map(_unnamed, files)
        elif path.suffix in KALDI_LISTS:
            yield from kaldi.read_untranscribed(path, problems)
        else:
            yield from corpus_utterances(path) if is_manifest(path) else [_unnamed(path)]


def _unnamed(path: Path) -> Utterance:
    return Utterance("", str(path.absolute().parent), Recording(path))


def _names(files: Sequence[Path]) -> dict[Path, str]:
    whole = {path: Path(os.path.normpath(path.absolute())).with_suffix("") for path in files}
    if len({path.stem for path in files}) == len(set(whole.values())):
        return {path: path.stem for path in files}
    root = os.path.commonpath([each.parent for each in whole.values()])
    return {path: each.relative_to(root).as_posix() for path, each in whole.items()}
