"""Cutting aligned recordings into a corpus of short utterances."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from dist_train.common.errors import UserError, checking
from dist_train.common.storage import Json, replacing, write_text
from dist_train.corpus.audio import channel_levels, read_samples
from dist_train.corpus.silence import audible
from dist_train.corpus.timed import Timed
from dist_train.corpus.utterance import Utterance
from dist_train.decoding.placing import TextAlignment
from dist_train.inference.alignment import aligned_files
from dist_train.inference.text_alignment import Options, TextAligner
from dist_train.tasks.recognition.recognizer import Recognizer

MARGIN, SHORTEST = 0.25, 0.3  # seconds: of silence around a clip's words, and of the words


class Limits(NamedTuple):
    max_seconds: float = 15.0
    min_confidence: float = 0.05  # of each word that the lexicon has


class Clip(NamedTuple):
    start: float  # seconds
    end: float
    words: Sequence[Timed]


class Yield(NamedTuple):
    utterances: int
    seconds: float
    source_seconds: float


def cut_files(
    model: Path,
    transcripts: Path,
    audio: Sequence[Path],
    separately: bool,
    out: Path,
    limits: Limits,
) -> Iterator[Yield]:
    """Write the corpus of the usable files and yield its size; then raise if any was not usable."""
    aligner, options = TextAligner(Recognizer.load(model)), Options(separately, unknown="filler")
    with checking() as problems:
        aligned = aligned_files(aligner, transcripts, audio, options, problems)
        yield write_corpus(aligned, aligner.recognizer, out, limits)


def write_corpus(
    aligned: Iterable[tuple[Utterance, TextAlignment]],
    recognizer: Recognizer,
    out: Path,
    limits: Limits,
) -> Yield:
    """Write a FLAC file for each clip, their manifest and the lexicon, if there is any clip."""
    if not (limits.max_seconds >= 1 and 0 <= limits.min_confidence <= 1):
        raise UserError("max_seconds should be at least 1, and min_confidence from 0 to 1")
    if out.exists() and (out.is_file() or any(out.iterdir())):
        raise UserError(f"{out}: is in the way; choose a new folder for the corpus")
    lexicon, channel = recognizer.grammar.lexicon, recognizer.frontend.channel
    rows, source_seconds = list[Json](), 0.0
    with replacing(out.absolute()) as folder:
        (folder / "clips").mkdir(parents=True)
        for utterance, found in aligned:
            source_seconds += found.seconds
            source = audible(channel_levels(utterance, channel), utterance)
            for number, clip in enumerate(clips(found, limits.max_seconds)):
                known = (each for each in clip.words if each.label in lexicon.word_ids)
                confidence = min((each.confidence or 0 for each in known), default=-1)
                if confidence >= limits.min_confidence:
                    key, path = f"{utterance.id}-{number:04}", f"clips/{len(rows):07}.flac"
                    row = {"id": key, "path": path, "confidence": round(confidence, 3)}
                    rows.append(row | _written(source, channel, clip, folder / path))
        if not rows:
            raise UserError(f"{out}: is not written, as no part of the audio matches its text")
        lines = (json.dumps(row, ensure_ascii=False) + "\n" for row in _with_speakers(rows))
        write_text(folder / "manifest.jsonl", "".join(lines))
        write_text(folder / "lexicon.txt", lexicon.text)
    seconds = sum(row["source_end"] - row["source_start"] for row in rows)
    return Yield(len(rows), seconds, source_seconds)


def _written(utterance: Utterance, channel: int, clip: Clip, path: Path) -> Json:
    """Write a clip's audio, and return its columns of the manifest."""
    start, end = (round(utterance.start + each, 3) for each in (clip.start, clip.end))
    samples, rate = read_samples(replace(utterance, start=start, end=end), channel=channel)
    soundfile.write(path, samples.clip(-1, 1), rate, "PCM_16")
    return {
        "text": " ".join(each.label for each in clip.words),
        "speaker": utterance.speaker,
        "source": utterance.id,
        "source_start": start,
        "source_end": end,
    }


def _with_speakers(rows: list[Json]) -> list[Json]:
    """Name speakers by their folders. One folder for all is no speaker, so each recording is."""
    names = {row["speaker"]: Path(row["speaker"]).name for row in rows}
    if len(set(names.values())) < len(names):
        names = {each: each for each in names}
    several = len(names) > 1
    return [row | {"speaker": names[row["speaker"]] if several else row["source"]} for row in rows]


def clips(found: TextAlignment, max_seconds: float) -> Iterator[Clip]:
    """Divide each run of matching words at its longest pauses, until the parts are short enough."""
    words = found.words
    starts, ends = np.array([(each.start, each.end) for each in words]).reshape(-1, 2).T
    # Before each word and after the last: where the clip before may end, and the next begin.
    before, after = np.append(0, ends), np.append(starts, found.seconds)
    latest = (before + after) / 2
    earliest = np.append(0, latest[1:])
    latest[-1] = found.seconds
    breaks = np.searchsorted(ends, [each.start for each in found.unmatched], "right")
    for gap, each in zip(breaks, found.unmatched, strict=True):
        if each.end > each.start:
            latest[gap], earliest[gap] = each.start, each.end
    latest, earliest = np.minimum(latest, before + MARGIN), np.maximum(earliest, after - MARGIN)

    pending = list(pairwise(np.unique([0, *breaks, len(words)]).tolist()))[::-1]
    while pending:
        first, stop = pending.pop()
        if latest[stop] - earliest[first] <= max_seconds:
            if ends[stop - 1] - starts[first] >= SHORTEST:
                yield Clip(float(earliest[first]), float(latest[stop]), words[first:stop])
        elif stop - first > 1:
            gaps = np.arange(first + 1, stop)
            # Of pauses that are alike, the one nearest the middle.
            cut = gaps[np.argmax((after - before)[gaps] - 1e-5 * abs(gaps - (first + stop) / 2))]
            pending += [(cut, stop), (first, cut)]
