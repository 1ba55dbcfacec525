"""A small corpus of synthetic speech in the Sphinx layout, for the demo and the tests.

Phones are resonances over a buzz or a hiss, which glide into each other. Speakers differ in
pitch, pace and vocal-tract length. It exercises the tool, and says nothing about real speech.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from scipy import ndimage, signal

from dist_train.common.arrays import Floats
from dist_train.common.errors import UserError
from dist_train.common.storage import replacing, write_text
from dist_train.corpus.arpa import format_arpa
from dist_train.corpus.estimation import estimate_unigram
from dist_train.corpus.noise import mixed
from dist_train.corpus.transcripts import trn_line

RATE, HOP = 16000, 128
NOISE_LEVEL = 0.004
LEXICON_FILE = "etc/synthetic.dic"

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
# Each differs in one phone from several others.
RHYMES = {
    "FEE": ["F IY"],
    "FIN": ["F IH N"],
    "FOOL": ["F UW L"],
    "KNEEL": ["N IY L"],
    "LAW": ["L AO"],
    "LEAF": ["L IY F"],
    "LEAN": ["L IY N"],
    "LEASE": ["L IY S"],
    "LEASH": ["L IY SH"],
    "LIMB": ["L IH M"],
    "LOOM": ["L UW M"],
    "LOON": ["L UW N"],
    "LOOSE": ["L UW S"],
    "LOSS": ["L AO S"],
    "MALL": ["M AO L"],
    "MEAN": ["M IY N"],
    "MEN": ["M EH N"],
    "MESS": ["M EH S"],
    "MILL": ["M IH L"],
    "MISS": ["M IH S"],
    "MOOSE": ["M UW S"],
    "MOSS": ["M AA S"],
    "NIECE": ["N IY S"],
    "NIL": ["N IH L"],
    "SEAL": ["S IY L"],
    "SEEM": ["S IY M"],
    "SEEN": ["S IY N"],
    "SELL": ["S EH L"],
    "SHEEN": ["SH IY N"],
    "SHELL": ["SH EH L"],
    "SHIN": ["SH IH N"],
    "SHOE": ["SH UW"],
    "SILL": ["S IH L"],
    "SIN": ["S IH N"],
    "SUE": ["S UW"],
}


@dataclass(frozen=True)
class Speech:
    """What is said, and how much it varies."""

    lexicon: dict[str, list[str]]
    voices: tuple[tuple[float, ...], tuple[float, ...]]  # the least and most pitch, pace and tract
    sloppiness: float  # the deviation of a resonance from its target, as a share
    snr: tuple[float, float] | None = None  # the range, in dB, of a noise that is added

    @property
    def entries(self) -> str:
        return "".join(f"{word} {way}\n" for word, ways in self.lexicon.items() for way in ways)

    def is_in(self, folder: Path) -> bool:
        """Tell by its lexicon whether a corpus is of this speech."""
        path = folder / LEXICON_FILE
        return path.is_file() and path.read_bytes() == self.entries.encode()


CLEAR = Speech(LEXICON, ((90, 0.8, 0.88), (220, 1.25, 1.14)), 0.05)
NOISY = Speech(LEXICON | RHYMES, ((80, 0.65, 0.82), (260, 1.15, 1.2)), 0.1, (-3, 12))


def write_synthetic_corpus(
    folder: Path,
    speakers: int = 20,
    utterances_each: int = 12,
    seed: int = 0,
    speech: Speech = CLEAR,
) -> None:
    """Write the corpus. A fifth of the speakers, and at least one, make the test set."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UserError(f"{folder}: exists and is not an empty folder")
    random = np.random.default_rng(seed)
    names = [f"speaker{index:02}" for index in range(speakers)]
    tested, lexicon = max(speakers // 5, 1), speech.lexicon
    with replacing(folder.absolute()) as root:
        for split, chosen in (("train", names[tested:]), ("test", names[:tested])):
            file_ids, transcripts = [], []
            for speaker in chosen:
                voice = random.uniform(*speech.voices)
                (root / "wav" / speaker).mkdir(parents=True)
                for index in range(utterances_each):
                    key = f"{speaker}-{index:02}"
                    words = [str(w) for w in random.choice(list(lexicon), random.integers(2, 7))]
                    samples = _speak(_pronounce(words, lexicon, random), voice, random, speech)
                    soundfile.write(root / "wav" / speaker / f"{key}.wav", samples, RATE)
                    file_ids.append(f"{speaker}/{key}\n")
                    transcripts.append(trn_line(key, words) + "\n")
            write_text(root / f"etc/synthetic_{split}.fileids", "".join(file_ids))
            write_text(root / f"etc/synthetic_{split}.transcription", "".join(transcripts))
        write_text(root / LEXICON_FILE, speech.entries)
        write_text(root / "etc/synthetic.lm", format_arpa(estimate_unigram([], lexicon)))


def _pronounce(
    words: list[str], lexicon: dict[str, list[str]], random: np.random.Generator
) -> list[str]:
    phones = ["SIL"]
    for word in words:
        phones += random.choice(lexicon[word]).split()
        if random.random() < 0.3:
            phones.append("SIL")
    return [*phones, "SIL"]


def _speak(
    phones: list[str], voice: Floats, random: np.random.Generator, speech: Speech = CLEAR
) -> Floats:
    pitch, pace, tract = voice
    targets = np.array([PHONES[phone] for phone in phones], dtype=np.float64)
    targets[:, :3] *= tract * random.normal(1, speech.sloppiness, (len(phones), 3))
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
    _, sound = signal.istft(spectra * (envelope * track[:, 4:]).T, **windows)
    if speech.snr:
        sound = mixed(sound, _rumble(len(sound), random), random.uniform(*speech.snr))
    return np.clip(0.15 * sound + NOISE_LEVEL * random.normal(size=len(sound)), -1, 1)


def _rumble(length: int, random: np.random.Generator) -> Floats:
    """Noise of a random colour, from a hiss to a rumble."""
    return signal.lfilter([1], [1, -random.uniform(0, 0.95)], random.normal(size=length))
