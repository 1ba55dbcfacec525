"""Large language models of made-up n-grams, as ARPA files."""

from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dist_train.common.arrays import Floats, Int32s, Ints
from dist_train.common.storage import replacing
from dist_train.corpus.language_model import END, START


def generated_arpa(
    path: Path, words: Sequence[str] | int, counts: Sequence[int], seed: int
) -> Path:
    """Write a normalised model in which earlier words are likelier, by Zipf's law.

    `words` is a list or a number of made-up words; <s> and </s> are added. `counts` has the
    numbers of bigrams, trigrams and so on. Every prefix and suffix of an n-gram is listed.
    """
    random = np.random.default_rng(seed)
    words = [f"W{n}" for n in range(words)] if isinstance(words, int) else words
    names = pa.array([END, *words, START])
    size = len(names)
    odds = np.append(1 / np.arange(1, size), 1e-98)
    rows, probability = np.arange(size, dtype=np.int32)[:, None], odds / odds.sum()
    joint, parent, suffix = probability.copy(), np.zeros(size, int), np.zeros(size, int)
    joint[-1] = joint[0]
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.write("\\data\\\n")
        file.writelines(f"ngram {n}={count}\n" for n, count in enumerate([size, *counts], 1))
        for count in counts:
            history, lower = _extensions(random, rows, joint, parent, suffix, count, size)
            own = probability[lower] ** 0.5 * random.uniform(0.1, 1, count)
            kept = random.uniform(0.2, 0.8, len(rows))
            own *= kept[history] / np.bincount(history, own)[history]
            kept[np.bincount(history, minlength=len(rows)) == 0] = 0
            _write_section(file, names, rows, probability, 1 - kept)
            probability = own + (1 - kept[history]) * probability[lower]
            rows = np.column_stack((rows[history], rows[lower, -1]))
            joint, parent, suffix = joint[history] * probability, history, lower
        _write_section(file, names, rows, probability, np.ones(len(rows)))
        file.write("\n\\end\\\n")
    return path


def _extensions(
    random: np.random.Generator,
    rows: Int32s,
    joint: Floats,
    parent: Ints,
    suffix: Ints,
    count: int,
    size: int,
) -> tuple[Ints, Ints]:
    """Draw `count` distinct pairs of n-grams, where the second continues the first's suffix."""
    low, high = np.searchsorted(parent, suffix), np.searchsorted(parent, suffix, "right")
    high -= rows.shape[1] == 1  # nothing predicts <s>
    choices = (high - low) * (rows[:, -1] != 0)  # nothing follows </s>
    if choices.sum() < count:
        raise ValueError(f"{size} words allow only {choices.sum()} n-grams of this order")
    keys, skew = np.zeros(0, int), 1.0
    while len(keys) < count:
        odds = choices * joint ** (skew / 2)
        history = np.repeat(np.arange(len(rows)), random.multinomial(count, odds / odds.sum()))
        even = random.random(count)
        zipf = (choices[history] + 1.0) ** even - 1
        rank = np.where(random.random(count) < skew, zipf, even * choices[history]).astype(int)
        keys = np.sort(np.concatenate((keys, history * len(rows) + low[history] + rank)))
        keys, skew = keys[np.append(True, keys[1:] != keys[:-1])], skew * 0.8
    return np.divmod(keys[np.sort(random.permutation(len(keys))[:count])], len(rows))


def _write_section(
    file: TextIO, names: pa.Array, rows: Int32s, probability: Floats, backoff: Floats
) -> None:
    file.write(f"\n\\{rows.shape[1]}-grams:\n")
    for first in range(0, len(rows), 2**18):
        part = slice(first, first + 2**18)
        values, weights = (
            pa.array(np.log10(each[part]).astype(np.float32), mask=absent).cast(pa.string())
            for each, absent in ((probability, None), (backoff, backoff[part] == 1))
        )
        ngrams = pc.binary_join_element_wise(*map(names.take, rows[part].T), " ")
        lines = pc.binary_join_element_wise(values, ngrams, weights, "\t", null_handling="skip")
        file.write("\n".join(lines.to_pylist()) + "\n")
