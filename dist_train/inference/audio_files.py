"""Audio files and Kaldi features that are named on the command line, as utterances."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.corpus import kaldi
from dist_train.corpus.utterance import Recording, Utterance


def as_utterances(audio: Sequence[Path], separately: bool) -> list[Utterance]:
    """A file's stem is its id. Its speaker is its folder, or with `separately` itself."""
    problems = Problems()
    utterances: dict[str, Utterance] = {}
    for path in audio:
        if not path.is_file():
            problems.add(path, "is a folder; name its files" if path.is_dir() else "no such file")
            continue
        for key, speaker, recording in _held(path, problems):
            if key in utterances:
                problems.add(path, f"has the same id, its stem, as {utterances[key].recording}")
            else:
                utterances[key] = Utterance(key, key if separately else speaker, recording)
    problems.raise_if_any()
    return list(utterances.values())


def _held(path: Path, problems: Problems) -> Iterator[tuple[str, str, Recording]]:
    if path.suffix not in (".scp", ".ark"):
        yield path.stem, str(path.absolute().parent), Recording(path)
    elif path.name == "wav.scp":
        problems.add(path, "lists audio; name the audio files themselves")
    else:
        speakers = kaldi.read_speakers(path.parent, problems) or {}
        for key, matrix in kaldi.read_features(path, problems)[1].items():
            yield key, speakers[key].text if key in speakers else key, matrix
