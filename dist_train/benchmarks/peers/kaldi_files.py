"""A corpus as the files from which Kaldi's recipes start."""

import gzip
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import soundfile

from dist_train.common.arrays import grouped
from dist_train.common.storage import write_text
from dist_train.corpus.arpa import format_arpa
from dist_train.corpus.audio import decode_audio, fetch
from dist_train.corpus.language_model import LanguageModel
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.utterance import Utterance
from dist_train.frontend.settings import FrontEndSettings


def named(utterances: Sequence[Utterance], prefix: str) -> dict[str, Utterance]:
    """Give new ids, which begin with their speaker's and sort alike, as Kaldi's scripts need."""
    speakers = grouped(utterances, lambda each: each.speaker).values()
    return {
        f"{prefix}{speaker:06}-{number:06}": utterance
        for speaker, own in enumerate(speakers)
        for number, utterance in enumerate(own)
    }


def speaker_of(key: str) -> str:
    return key.partition("-")[0]


def write_set(
    root: Path, split: str, utterances: dict[str, Utterance], frontend: FrontEndSettings
) -> None:
    """Write `data/<split>`, and its audio as WAV files: Kaldi is not charged for decoding that."""
    (root / "wav").mkdir(parents=True, exist_ok=True)
    rate, folder = frontend.sample_rate, root / "data" / split
    for key, each in utterances.items():
        data = fetch(each.recording) if each.recording.command else None
        blocks = decode_audio(data, each, rate, frontend.channel, np.inf)
        samples = np.concatenate([block.samples for block in blocks])
        soundfile.write(root / "wav" / f"{key}.wav", samples, rate, "PCM_16")
    write_rows(folder / "wav.scp", ((key, f"wav/{key}.wav") for key in utterances))
    write_rows(folder / "text", ((key, *each.words) for key, each in utterances.items()))
    write_rows(folder / "utt2spk", ((key, speaker_of(key)) for key in utterances))
    by_speaker = grouped(utterances, speaker_of)
    write_rows(folder / "spk2utt", ((speaker, *own) for speaker, own in by_speaker.items()))


def write_language(root: Path, lexicon: Lexicon, language_model: LanguageModel) -> None:
    """Write `dict` and `lm.gz`. The phones are numbered, as Kaldi reserves some names."""
    phones = {phone: f"p{number}" for phone, number in lexicon.phone_ids.items()}
    entries = [(word, way) for word, ways in lexicon.pronunciations.items() for way in ways]
    spoken = {phone for word, way in entries if word not in lexicon.fillers for phone in way}
    spoken -= {lexicon.silence}
    folder = root / "dict"
    write_rows(folder / "lexicon.txt", ((w, *map(phones.__getitem__, way)) for w, way in entries))
    write_rows(folder / "nonsilence_phones.txt", ([phones[p]] for p in phones if p in spoken))
    write_rows(folder / "silence_phones.txt", ([phones[p]] for p in phones if p not in spoken))
    write_rows(folder / "optional_silence.txt", [[phones[lexicon.silence]]])
    write_rows(folder / "extra_questions.txt", [[phones[p] for p in phones if p not in spoken]])
    with gzip.open(root / "lm.gz", "wt", compresslevel=1, encoding="utf-8") as file:
        file.write(format_arpa(language_model))


def write_rows(path: Path, rows: Iterable[Iterable[str]]) -> None:
    write_text(path, "".join(" ".join(row) + "\n" for row in rows))
