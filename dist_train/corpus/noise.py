"""A copy of a corpus with recorded noise mixed in, at one signal-to-noise ratio."""

import json
import logging
import math
from collections.abc import Collection, Mapping
from functools import lru_cache
from pathlib import Path

import numpy as np
import soundfile

from dist_train.common.arrays import Floats
from dist_train.common.errors import UserError, checking
from dist_train.common.progress import Report, report_nothing
from dist_train.common.storage import Json, replacing, write_text
from dist_train.corpus import audio
from dist_train.corpus.audio_names import audio_files
from dist_train.corpus.reading import read_layout
from dist_train.corpus.settings import SPLITS, CorpusSettings
from dist_train.corpus.tables import subfolders
from dist_train.corpus.utterance import Recording, Utterance

log = logging.getLogger(__name__)

MANIFEST = "manifest.jsonl"
LOUDEST = 32767 / 32768  # of 16-bit audio


def write_noisy_corpus(
    settings: CorpusSettings,
    noise: Path,
    out: Path,
    snr: float,
    clean: Collection[str] = (),
    seed: int = 0,
    report: Report = report_nothing,
) -> int:
    """Write each utterance as a WAV file, and a manifest of them; return their number.

    The `clean` splits get no noise. No two splits share a file of noise.
    """
    if out.exists() and (out.is_file() or any(out.iterdir())):
        raise UserError(f"{out}: is in the way; choose a new folder for --out")
    layout = read_layout(settings)
    sets = {split: layout.sets[split] for split in SPLITS if layout.sets.get(split)}
    sizes = {split: len(own) for split, own in sets.items()}
    if sets.keys() <= {*clean}:
        raise UserError(f"{settings.path}: has no set that --clean leaves to be mixed")
    shares, read_noise, rows = shared_out(noise, sizes), lru_cache(maxsize=1)(_noise), []
    with replacing(out.absolute()) as folder, checking() as problems:
        for split, utterances in sets.items():
            (folder / split).mkdir(parents=True)
            random = np.random.default_rng([seed, SPLITS.index(split)])
            files = random.permutation(len(utterances)) % len(shares[split])
            for index in np.argsort(files, kind="stable"):  # so that each file is read once
                utterance, source = utterances[index], shares[split][files[index]]
                row = _row(utterance, split, f"{split}/{index:07}.wav", layout.has_labels)
                with problems.catching():
                    try:
                        samples, rate = audio.read_samples(utterance)
                    except audio.UnusableAudioError as error:
                        log.warning("%s is left out: its audio %s", utterance.id, error)
                        continue
                    if split not in clean:
                        added = excerpt(read_noise(source, rate), len(samples), random)
                        samples = mixed(samples, added, snr)
                        row |= {"noise": source.relative_to(noise).as_posix(), "snr": snr}
                    samples /= max(np.abs(samples).max() / LOUDEST, 1)  # clipping would distort
                    soundfile.write(folder / row["path"], samples, rate, "PCM_16")
                    rows.append(row)
                report("mixing", len(rows), sum(sizes.values()))
        rows.sort(key=lambda row: row["path"])
        lines = (json.dumps(row, ensure_ascii=False) + "\n" for row in rows)
        write_text(folder / MANIFEST, "".join(lines))
    return len(rows)


def shared_out(noise: Path, sizes: Mapping[str, int]) -> dict[str, list[Path]]:
    """Divide the files of noise among the splits, in proportion to their sizes.

    Each folder is cut into runs of neighbouring names. So every split has every kind of noise, and
    the cuts of one recording tend to stay together.
    """
    if not noise.is_dir():
        raise UserError(f"{noise}: {'is not a folder' if noise.exists() else 'no such folder'}")
    places = {path: (n + 0.5) / len(own) for own in _by_folder(noise) for n, path in enumerate(own)}
    if len(places) < len(sizes):
        raise UserError(
            f"{noise}: has {len(places)} audio files, and needs one for each of {', '.join(sizes)}"
        )
    files, shares, left = sorted(places, key=places.__getitem__), {}, dict(sizes)
    for split, size in sizes.items():
        count = round(len(files) * size / sum(left.values()))
        del left[split]
        count = min(max(count, 1), len(files) - len(left))
        shares[split], files = files[:count], files[count:]
    return shares


def excerpt(noise: Floats, length: int, random: np.random.Generator) -> Floats:
    """Cut a random stretch out of looped noise, of those with at least half the mean power.

    A pause between two barks would have to be amplified without bound.
    """
    looped = np.resize(noise, len(noise) + length)
    energies = np.cumsum(looped**2)
    energies = energies[length:] - energies[:-length]
    start = 1 + random.choice(np.flatnonzero(energies >= energies.mean() / 2))
    return looped[start : start + length]


def mixed(speech: Floats, noise: Floats, snr: float) -> Floats:
    """Add noise whose power, over the whole utterance, is `snr` dB below that of the speech."""
    return speech + noise * math.sqrt(speech @ speech / (noise @ noise)) * 10 ** (-snr / 20)


def _by_folder(folder: Path) -> list[list[Path]]:
    """The audio files of a folder, and those of each folder below it."""
    here = folder.resolve()  # a link may lead back up
    inner = (each for each in subfolders(folder) if not here.is_relative_to(each.resolve()))
    return [audio_files(folder), *(own for each in inner for own in _by_folder(each))]


def _noise(path: Path, rate: int) -> Floats:
    try:
        samples, _ = audio.read_samples(Utterance(path.name, "", Recording(path)), rate)
    except audio.UnusableAudioError as error:
        raise UserError(f"{path}: {error}") from None
    if not np.ptp(samples):
        raise UserError(f"{path}: is silent, so it cannot serve as noise")
    return samples - samples.mean()  # an offset would count as power, though no front end hears it


def _row(utterance: Utterance, split: str, path: str, has_labels: bool) -> Json:
    words = {"label" if has_labels else "text": " ".join(utterance.words)}
    label = {"label": " ".join(utterance.label)} if utterance.label else {}
    names = {"id": utterance.id, "speaker": utterance.speaker, "set": split, "path": path}
    return names | words | label
