"""Audio files and Kaldi features that are named on the command line, as utterances."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.common.text import Line
from dist_train.corpus.layouts import kaldi
from dist_train.corpus.tables import Table, add_unique
from dist_train.corpus.utterance import Recording, Utterance

SAME_STEM = "has the same id, its stem, as {first.text}"


def as_utterances(audio: Sequence[Path], separately: bool) -> list[Utterance]:
    """Make utterances whose id is a file's stem, and whose speaker is its folder.

    With `separately`, each is a speaker of its own.
    """
    problems = Problems()
    sources: Table = {}
    utterances = []
    for path in audio:
        if not path.is_file():
            problems.add(path, "is a folder; name its files" if path.is_dir() else "no such file")
            continue
        for key, speaker, recording in _recordings_in(path, problems):
            add_unique(sources, key, Line(str(path), str(recording)), problems, SAME_STEM)
            utterances.append(Utterance(key, key if separately else speaker, recording))
    problems.raise_if_any()
    return utterances


def _recordings_in(path: Path, problems: Problems) -> Iterator[tuple[str, str, Recording]]:
    if path.suffix not in (".scp", ".ark"):
        yield path.stem, str(path.absolute().parent), Recording(path)
    elif path.name == "wav.scp":
        problems.add(path, "lists audio; name the audio files themselves")
    else:
        speakers = kaldi.read_speakers(path.parent, problems) or {}
        for key, matrix in kaldi.read_features(path, problems)[1].items():
            yield key, speakers[key].text if key in speakers else key, matrix
