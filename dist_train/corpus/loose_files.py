"""Audio files and Kaldi features that are named on the command line, as utterances."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.common.text import Line
from dist_train.corpus.layouts import kaldi
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.tables import Table, add_unique
from dist_train.corpus.transcripts import read_transcripts
from dist_train.corpus.utterance import Recording, Utterance
from dist_train.corpus.vocabulary import words_for_model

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


def transcribed(
    utterances: Sequence[Utterance], path: Path, lexicon: Lexicon, problems: Problems
) -> Iterator[Utterance]:
    """Yield the utterances whose transcript the lexicon covers. Other lines are passed over."""
    malformed = Problems()
    lines = read_transcripts(path, malformed)
    malformed.raise_if_any()  # of two lines with one id, either may be the wrong one
    for utterance in utterances:
        # Text is read with composed accents, but some file systems decompose those of a name.
        if (line := lines.get(unicodedata.normalize("NFC", utterance.id))) is None:
            problems.add(utterance.recording, f"'{utterance.id}' has no line in {path}")
            continue
        with problems.catching():
            words = words_for_model(line.text, line.place, lexicon)
            yield replace(utterance, words=words, text_place=line.place)
