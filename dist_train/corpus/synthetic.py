"""A small corpus of synthetic speech in the Sphinx layout, for the demo and the tests.

Phones are resonances over a buzz or a hiss, which glide into each other. Speakers differ in
pitch, pace and vocal-tract length. It exercises the tool, and says nothing about real speech.
"""

from pathlib import Path

import numpy as np
import soundfile
from scipy import ndimage, signal

from dist_train.common.arrays import Floats
from dist_train.common.errors import UserError
from dist_train.common.storage import replacing, write_text
from dist_train.corpus.arpa import format_arpa
from dist_train.corpus.estimation import estimate_unigram
from dist_train.corpus.transcripts import trn_line

RATE, HOP = 16000, 128
NOISE_LEVEL = 0.004

# phone: (three resonances in Hz, voicing, loudness)
PHONES = {
    "SIL": (500, 1500, 2500, 0.0, 0.0),
    "AA": (730, 1100, 2450, 1.0, 1.0),
    "AO": (600, 900, 2450, 1.0, 1.0),
    "EH": (540, 1800, 2500, 1.0, 0.9),
    "IH": (400, 1980, 2600, 1.0, 0.8),
    "IY": (280, 2280, 3000, 1.0, 0.8),
    "UW": (310, 880, 2250, 1.0, 0.8),
    "M": (260, 1050, 2200, 1.0, 0.25),
    "N": (260, 1450, 2500, 1.0, 0.25),
    "L": (380, 1200, 2800, 1.0, 0.5),
    "S": (4300, 5500, 6700, 0.0, 0.2),
    "SH": (2600, 3600, 5000, 0.0, 0.3),
    "F": (1500, 4000, 6500, 0.0, 0.06),
}
LEXICON = {
    "FALL": ["F AO L", "F AA L"],
    "FEEL": ["F IY L"],
    "FELL": ["F EH L"],
    "FILL": ["F IH L"],
    "LESS": ["L EH S"],
    "ME": ["M IY"],
    "MEAL": ["M IY L"],
    "MESH": ["M EH SH"],
    "MOON": ["M UW N"],
    "KNEE": ["N IY"],
    "NOON": ["N UW N"],
    "SAW": ["S AO", "S AA"],
    "SEE": ["S IY"],
    "SHE": ["SH IY"],
    "SOON": ["S UW N"],
}


def write_synthetic_corpus(
    folder: Path, speakers: int = 20, utterances_each: int = 12, seed: int = 0
) -> None:
    """Write the corpus. A fifth of the speakers, and at least one, make the test set."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UserError(f"{folder}: exists and is not an empty folder")
    random = np.random.default_rng(seed)
    names = [f"speaker{index:02}" for index in range(speakers)]
    tested = max(speakers // 5, 1)
    with replacing(folder.absolute()) as root:
        for split, chosen in (("train", names[tested:]), ("test", names[:tested])):
            file_ids, transcripts = [], []
            for speaker in chosen:
                voice = random.uniform((90, 0.8, 0.88), (220, 1.25, 1.14))
                (root / "wav" / speaker).mkdir(parents=True)
                for index in range(utterances_each):
                    key = f"{speaker}-{index:02}"
                    words = [str(w) for w in random.choice(list(LEXICON), random.integers(2, 7))]
                    samples = _speak(_pronounce(words, random), voice, random)
                    soundfile.write(root / "wav" / speaker / f"{key}.wav", samples, RATE)
                    file_ids.append(f"{speaker}/{key}\n")
                    transcripts.append(trn_line(key, words) + "\n")
            write_text(root / f"etc/synthetic_{split}.fileids", "".join(file_ids))
            write_text(root / f"etc/synthetic_{split}.transcription", "".join(transcripts))
        entries = [f"{word} {phones}\n" for word, ways in LEXICON.items() for phones in ways]
        write_text(root / "etc/synthetic.dic", "".join(entries))
        write_text(root / "etc/synthetic.lm", format_arpa(estimate_unigram([], LEXICON)))


def _pronounce(words: list[str], random: np.random.Generator) -> list[str]:
    phones = ["SIL"]
    for word in words:
        phones += random.choice(LEXICON[word]).split()
        if random.random() < 0.3:
            phones.append("SIL")
    return [*phones, "SIL"]


def _speak(phones: list[str], voice: Floats, random: np.random.Generator) -> Floats:
    pitch, pace, tract = voice
    targets = np.array([PHONES[phone] for phone in phones], dtype=np.float64)
    targets[:, :3] *= tract * random.normal(1, 0.05, (len(phones), 3))
    hops = np.round(pace * random.uniform(8, 16, len(phones))).astype(int)
    track = ndimage.gaussian_filter1d(np.repeat(targets, hops, axis=0), 1.5, axis=0)

    length = HOP * (len(track) - 1)
    phase = np.cumsum(np.linspace(1.1, 0.9, length)) * pitch / RATE
    buzz = np.diff(np.floor(phase), prepend=0) * np.sqrt(RATE / pitch)
    voicing = np.repeat(track[1:, 3], HOP)
    source = voicing * buzz + (1 - voicing) * random.normal(size=length)

    windows = {"fs": RATE, "nperseg": 4 * HOP, "noverlap": 3 * HOP}
    hertz, _, spectra = signal.stft(source, **windows)
    centres = track[:, :3, None]  # [hops, resonances, 1]
    envelope = (1 / (1 + ((hertz - centres) / (60 + 0.05 * centres)) ** 2)).sum(axis=1)
    _, speech = signal.istft(spectra * (envelope * track[:, 4:]).T, **windows)
    return np.clip(0.15 * speech + NOISE_LEVEL * random.normal(size=len(speech)), -1, 1)
