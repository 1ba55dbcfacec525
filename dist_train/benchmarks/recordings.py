"""Long recordings, joined from a corpus's utterances."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

from soundfile import SoundFile

from dist_train.common.storage import replacing
from dist_train.corpus.audio import decode_audio, fetch
from dist_train.corpus.utterance import Utterance

HOUR = 3600.0  # seconds


def write_recording(path: Path, parts: Sequence[Utterance], rate: int, seconds: float) -> None:
    with replacing(path) as scratch, SoundFile(scratch, "w", rate, 1, format="WAV") as out:
        for each in cycle(parts):
            for block in decode_audio(fetch(each.recording), each, rate, 0, HOUR):
                out.write(block.samples)
            if out.frames >= seconds * rate:
                break
