"""A small tree in TIMIT's layout, with synthetic speech."""

import numpy as np
import soundfile

from dist_train.corpus.synthetic import RATE, _speak

SPEAKERS = {
    "TRAIN": ["DR1/FAAA0", "DR1/MBBB0", "DR2/FCCC0", "DR2/MDDD0", "DR3/FEEE0", "DR3/MFFF0"],
    # Two of the dev set, two of the core test, and one of neither.
    "TEST": ["DR1/FAKS0", "DR2/MGWT0", "DR1/MDAB0", "DR2/FPAS0", "DR3/MZZZ0"],
}
SENTENCES = ["SA1", "SA2", "SI501", "SI502", "SI503", "SX11", "SX12", "SX13", "SX14", "SX15"]
WORDS = [
    *("f ao l", "f iy l", "f ih l", "l eh s", "m eh sh", "m ux n", "n iy", "s aa", "s uw n"),
    *("sh iy", "q iy tcl s", "q aa m", "m ix kcl s", "eh dcl f uw"),
]
# The synthetic phone that stands in for a label, where it is not the label in upper case.
SOUNDS = {"ux": "UW", "ix": "IH"} | dict.fromkeys(["h#", "pau", "tcl", "kcl", "dcl"], "SIL")


def write_timit_tree(folder):
    """Ten sentences a speaker, two of them SA. The times in .PHN are even steps, not true ones."""
    random = np.random.default_rng(0)
    for part, speakers in SPEAKERS.items():
        for speaker in speakers:
            voice = random.uniform((90, 0.8, 0.92), (220, 1.2, 1.08))
            (folder / part / speaker).mkdir(parents=True)
            for sentence in SENTENCES:
                _write_sentence(folder / part / speaker / sentence, voice, random)


def _write_sentence(stem, voice, random):
    first, *others = random.choice(WORDS, random.integers(3, 7))
    labels = ["h#", *first.split()]
    for word in others:
        labels += ["pau"] * (random.random() < 0.2) + word.split()
    labels.append("h#")
    sounds = [SOUNDS.get(label, label.upper()) for label in labels if label != "q"]
    samples = _speak(sounds, voice, random)
    soundfile.write(stem.with_suffix(".WAV"), samples, RATE, "PCM_16", format="NIST")
    times = np.linspace(0, len(samples), len(labels) + 1).astype(int)
    rows = zip(times[:-1], times[1:], labels, strict=True)
    stem.with_suffix(".PHN").write_text("".join(f"{a} {b} {label}\n" for a, b, label in rows))
