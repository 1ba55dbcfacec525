"""Our monophones, lexicon and features as the files that CMU Sphinx reads."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from dist_train.benchmarks.processes import measured
from dist_train.common.arrays import Features, Floats
from dist_train.corpus.lexicon import Lexicon
from dist_train.models.gmm.model import GmmHmm

SILENCE, KEYS, FIRST_KEY = "<sil>", "keys", "first_key"
HEADER = b"s3\nversion 1.0\nendhdr\n" + np.int32(0x11223344).tobytes()


def word_name(lexicon: Lexicon, word: int, phones: Sequence[int] | None = None) -> str:
    """A pronunciation's name for Sphinx: a number, as it gives some characters a meaning."""
    ways = lexicon.pronunciations[lexicon.words[word]]
    variant = 0 if phones is None else ways.index(tuple(lexicon.phones[p] for p in phones))
    return f"W{word}({variant + 1})" if variant else f"W{word}"


def write_lines(path: Path, lines: Iterable[str]) -> None:
    path.write_text("".join(f"{line}\n" for line in lines))


def write_model(folder: Path, model: GmmHmm, lexicon: Lexicon) -> None:
    states, width, silence = model.num_states, model.means.shape[1], model.topology.silence
    phones, mixture = len(lexicon.phones), model.num_gaussians // states
    links = states // phones
    # The names must be in alphabetical order.
    names = ["SIL" if p == silence else f"{'AT'[p > silence]}{p:04}" for p in range(phones)]
    sizes = {"base": phones, "tri": 0, "state_map": states + phones, "tied_state": states}
    sizes |= {"tied_ci_state": states, "tied_tmat": phones}
    definitions = (
        f"{name} - - - {'filler' if p == silence else 'n/a'} {p} "
        + " ".join([*map(str, range(links * p, links * (p + 1))), "N"])
        for p, name in enumerate(names)
    )
    write_lines(folder / "mdef", ["0.3", *(f"{n} n_{k}" for k, n in sizes.items()), *definitions])

    stay = model.self_loops.reshape(phones, links, 1)
    moves = stay * np.eye(links, links + 1) + (1 - stay) * np.eye(links, links + 1, 1)
    _write_array(folder / "transition_matrices", moves, moves.shape)
    _write_array(folder / "mixture_weights", model.weights, (states, 1, mixture))
    _write_array(folder / "means", model.means, (states, 1, mixture, width))
    _write_array(folder / "variances", model.variances, (states, 1, mixture, width))

    ways = [
        (word, [lexicon.phone_ids[phone] for phone in way])
        for word, spelling in enumerate(lexicon.words)
        for way in lexicon.pronunciations[spelling]
    ]
    entries = (" ".join([word_name(lexicon, w, way), *(names[p] for p in way)]) for w, way in ways)
    write_lines(folder / "dictionary", entries)
    write_lines(folder / "noisedict", (f"{word} SIL" for word in ("<s>", "</s>", SILENCE)))


def write_features(folder: Path, features: Sequence[Features]) -> list[str]:
    """Write the features, and return the options that make Sphinx take them as they are."""
    for number, frames in enumerate(features):
        (folder / f"u{number}.mfc").write_bytes(np.int32(frames.size).tobytes() + frames.tobytes())
    write_lines(folder / KEYS, (f"u{number}" for number in range(len(features))))
    write_lines(folder / FIRST_KEY, ["u0"])
    return ["-cepdir", ".", "-feat", "1s_c", "-ceplen", str(features[0].shape[1]), "-cmn", "none"]


def seconds_without_start(
    command: Sequence[str], keys_option: str, folder: Path, features: Sequence[Features]
) -> float:
    """Time a command without its start-up, which a run on the first utterance alone gives."""
    starting = measured(*command, keys_option, FIRST_KEY, folder=folder).seconds
    seconds = measured(*command, keys_option, KEYS, folder=folder).seconds - starting
    return seconds * sum(map(len, features)) / sum(map(len, features[1:]))


def read_counts(path: Path, gaussians: int) -> Floats:
    """Read the Gaussians' occupancies, which end the file but for a checksum."""
    data = path.read_bytes()
    return np.frombuffer(data[-4 * (gaussians + 1) : -4], np.float32).astype(np.float64)


def _write_array(path: Path, values: Floats, shape: Sequence[int]) -> None:
    sizes = np.array([*shape, values.size], np.int32)
    path.write_bytes(HEADER + sizes.tobytes() + values.astype(np.float32).tobytes())
