"""Audio files that are named on the command line, as utterances."""

from collections.abc import Sequence
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.corpus.utterance import Recording, Utterance


def as_utterances(audio: Sequence[Path], separately: bool) -> list[Utterance]:
    """A file's stem is its id. Its speaker is its folder, or with `separately` itself."""
    problems = Problems()
    utterances: dict[str, Utterance] = {}
    for path in audio:
        if not path.is_file():
            problems.add(path, "is a folder; name its files" if path.is_dir() else "no such file")
        elif path.stem in utterances:
            problems.add(path, f"has the same id, its stem, as {utterances[path.stem].recording}")
        else:
            speaker = str(path if separately else path.absolute().parent)
            utterances[path.stem] = Utterance(path.stem, speaker, Recording(path))
    problems.raise_if_any()
    return list(utterances.values())
