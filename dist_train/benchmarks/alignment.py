"""`align` on joined chapters whose text lacks a tenth of the sentences, and on hours of audio."""

import json
import math
from collections.abc import Sequence
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.processes import Usage, dist_train
from dist_train.benchmarks.recipe.subject import ADAPTED
from dist_train.benchmarks.recordings import HOUR, write_recording
from dist_train.common.arrays import grouped
from dist_train.common.storage import Json, write_text
from dist_train.corpus.audio import duration
from dist_train.corpus.reading import read_layout
from dist_train.corpus.transcripts import write_trn
from dist_train.corpus.utterance import Utterance

LEFT_OUT, TOLERANCE = 0.1, 0.05  # a share of the sentences; seconds, at both ends of a word
DRAWS, LONGER = 5, 4  # of the sentences to leave out; hours


class _Joined(NamedTuple):
    """Utterances end to end in one file."""

    parts: Sequence[Utterance]
    audio: Path

    def without_some(self, random: np.random.Generator) -> tuple[Path, set[int]]:
        """Write a text that lacks some of the sentences, and tell which."""
        count, text = max(round(LEFT_OUT * len(self.parts)), 1), self.audio.with_suffix(".lab")
        gone = set(random.choice(len(self.parts), count, replace=False).tolist())
        kept = (each for index, each in enumerate(self.parts) if index not in gone)
        write_text(text, "".join(" ".join(each.words) + "\n" for each in kept))
        return text, gone


def alignment(bench: Bench) -> list[Measurement]:
    """Measure whole commands on one core. A chapter is a folder of the test set."""
    job = bench.recipe.job()
    model, test = bench.trained(job, ADAPTED), read_layout(job.corpus).sets["test"]
    random, rate = np.random.default_rng(0), job.frontend.sample_rate
    with bench.scratch() as folder:

        def joined(parts: Sequence[Utterance], seconds: float = 0) -> _Joined:
            lengths = [duration(each.recording) for each in parts]
            ends = np.cumsum(np.tile(lengths, math.ceil(seconds / sum(lengths)) or 1))
            count = int(np.searchsorted(ends, seconds)) + 1 if seconds else len(parts)
            own = list(islice(cycle(parts), count))
            write_recording(folder / "joined.wav", own, rate, ends[count - 1] - 0.01)
            return _Joined(own, folder / "joined.wav")

        def aligned(long: _Joined) -> tuple[Usage, set[int]]:
            text, gone = long.without_some(random)
            return dist_train("align", model, text, long.audio, "--format=json"), gone

        write_trn(texts := folder / "test.trn", {u.recording.path.stem: u.words for u in test})
        files, options = [u.recording.path for u in test], ["--exact", "--unknown-words=filler"]
        alone = dist_train("align", model, texts, *files, "--format=json", *options).output
        expected = {each["id"]: each["words"] for each in map(json.loads, alone.splitlines())}
        totals = np.zeros(5, np.int64)
        for parts in grouped(test, lambda each: each.recording.path.parent).values():
            chapter = joined(parts)
            for used, gone in (aligned(chapter) for _ in range(DRAWS)):
                totals += _counts(json.loads(used.output), chapter.parts, gone, expected)

        hour, _ = aligned(long := joined(test, HOUR))
        decoded = dist_train("decode", model, long.audio)
        hours, _ = aligned(joined(test, LONGER * HOUR))
    counts = dict(zip(("words", "near", "gone", "reported", "stray"), totals.tolist(), strict=True))
    near, reported = counts["near"] / counts["words"], counts["reported"] / counts["gone"]
    return [
        Measurement("words within 50 ms of their own utterance's", 100 * near, "%", 98),
        Measurement("missing sentences that are reported", 100 * reported, "%", 90, details=counts),
        Measurement("aligning an hour, one core", hour.seconds, "s", 60, at_most=True),
        Measurement("its peak memory", hour.peak_gib, "GiB", 1, at_most=True),
        Measurement(f"the peak for {LONGER} hours", hours.peak_gib, "GiB", 1, at_most=True),
        Measurement(
            "the peak for decoding an hour",
            decoded.peak_gib,
            "GiB",
            1,
            at_most=True,
            details={"seconds": decoded.seconds},
        ),
    ]


def _counts(
    found: Json, parts: Sequence[Utterance], gone: set[int], expected: dict[str, list[Json]]
) -> list[int]:
    """Count the words and those near their place, then sentences gone, reported and misreported."""
    by_word = grouped(found["words"], lambda each: each["word"])
    starts = np.cumsum([0, *(duration(each.recording) for each in parts)])
    near = [
        any(
            max(abs(each[side] - start - word[side]) for side in ("start", "end"))
            <= TOLERANCE + 1e-6
            for each in by_word.get(word["word"], ())
        )
        for index, (part, start) in enumerate(zip(parts, starts, strict=False))
        if index not in gone
        for word in expected[part.recording.path.stem]
    ]
    middles = (starts[:-1] + starts[1:]) / 2
    covered = [
        {index for index in gone if each["start"] <= middles[index] <= each["end"]}
        for each in found["unmatched"]
    ]
    return [len(near), sum(near), len(gone), len(set().union(*covered)), covered.count(set())]
