"""What was understood of a corpus, in the words that `init` and `run --check` show."""

import math
import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import TypeVar

from dist_train.common.arrays import grouped
from dist_train.common.errors import UserError
from dist_train.common.storage import write_text
from dist_train.corpus.audio import UnusableAudioError, duration, sample_rate
from dist_train.corpus.reading import Corpus
from dist_train.corpus.settings import SPLITS, CorpusSettings
from dist_train.corpus.unused_audio import unused_audio
from dist_train.corpus.utterance import Layout, Utterance
from dist_train.corpus.vocabulary import UNKNOWN_PHONE

Item = TypeVar("Item")

SAMPLED_FILES = 50
WORDS_PER_SECOND = 2.5
EXAMPLES, MOST_NOTES, MOST_SYMBOLS, MOST_WORDS = 5, 12, 120, 25
UNUSED_AUDIO_FILE = "unused_audio.txt"
TRAINS = {
    "recognition": "a recognizer",
    "detection": "detectors of phones or their classes",
    "spotting": "a keyword spotter",
    "word_detectors": "word detectors",
    "classification": "a classifier",
}


def survey(
    layout: Layout, corpus: Corpus, settings: CorpusSettings, tasks: Sequence[str], listing: Path
) -> list[str]:
    """Describe a corpus as it is written and as it was read, for a job of these tasks.

    A long list of unused audio is written to the file `listing`.
    """
    found = layout.findings
    lines = [
        f"Layout: {found.layout.partition(' (')[0]}.",
        *(f"  {note}" for note in found.notes[:MOST_NOTES]),
    ]
    lines.append(f"Job: {' and '.join(TRAINS.get(task, task) for task in tasks)}.")
    lines += _sizes(layout, settings)
    if corpus.lexicon.silence:
        lines += _transcripts(layout, corpus, settings)
    else:
        counts = Counter(each.words[0] for each in chain(*corpus.sets.values()))
        classes = [f"{label} ({count})" for label, count in sorted(counts.items())]
        lines.append(f"Classes ({len(counts)}): {_some(classes, 4 * EXAMPLES, ', ')}")
    if found.unused_sets:
        names = ", ".join(found.unused_sets)
        lines.append(f"Unused sets: {names}. corpus.train, .dev or .test can name them.")
    lines += _unreadable(list(chain(*layout.sets.values())))
    return [*lines, *_unused(unused_audio(layout, settings), listing)]


def sampled(items: Sequence[Item]) -> Sequence[Item]:
    return items[:: max(math.ceil(len(items) / SAMPLED_FILES), 1)]


def hours(utterances: Sequence[Utterance]) -> float:
    """The utterances' length, from a sample. Where audio does not tell it, their words do."""
    seconds = [_seconds(u) or max(len(u.words), 1) / WORDS_PER_SECOND for u in sampled(utterances)]
    return len(utterances) * statistics.fmean(seconds or [0]) / 3600


def spoken_duration(hours: float) -> str:
    return f"{hours:.1f} hours" if hours >= 1 else f"{max(round(60 * hours), 1)} min"


def _seconds(utterance: Utterance) -> float | None:
    if utterance.end is not None:
        return utterance.end - utterance.start
    if utterance.recording.command or utterance.recording.slot:
        return None
    try:
        return duration(utterance.recording) - utterance.start
    except (UnusableAudioError, UserError):  # making the features reports it
        return None


def _sizes(layout: Layout, settings: CorpusSettings) -> Iterator[str]:
    sizes = ", ".join(f"{len(own)} for {split}" for split, own in layout.sets.items())
    missing = "" if settings.folds else " and ".join(s for s in SPLITS if s not in layout.sets)
    yield f"Utterances: {sizes}." + (
        f" Some of train is held out for {missing}." if missing else ""
    )
    sets = layout.findings.sets.items()
    if named := [f"{split} is {' + '.join(own)}" for split, own in sets if own != (split,)]:
        yield f"Sets: {'; '.join(named)}."
    utterances = list(chain(*layout.sets.values()))
    speakers = sorted({each.speaker for each in utterances})
    voices = f"{len(speakers)} speakers: {_some(speakers, EXAMPLES, ', ')}"
    if len(speakers) == len(utterances):
        voices = "no speakers are named, so each utterance counts as one"
    yield f"Speech: about {spoken_duration(sum(map(hours, layout.sets.values())))}; {voices}."


def _transcripts(layout: Layout, corpus: Corpus, settings: CorpusSettings) -> Iterator[str]:
    files = {"Lexicon": settings.lexicon or layout.lexicon, "Language model": layout.language_model}
    yield from (f"{name}: {path}." for name, path in files.items() if isinstance(path, Path))
    read = {each.id: each.words for each in corpus.sets["train"]}

    def telling(utterance: Utterance) -> tuple[bool, int]:
        return utterance.words != read[utterance.id], min(len(utterance.words), EXAMPLES)

    example, lexicon = max(sampled(layout.sets["train"]), key=telling), corpus.lexicon
    words = read[example.id]
    spelled = [" ".join(lexicon.pronunciations.get(word, [("?",)])[0]) for word in words]
    yield f"Sample: {example.id}, from {example.text_place}"
    yield f"  as written: {_some(example.words, MOST_WORDS)}"
    yield f"  as read:    {_some(words, MOST_WORDS)}"
    yield f"  in phones:  {_some(spelled, EXAMPLES, ' | ')}"
    phones = [p for p in lexicon.phones if p != UNKNOWN_PHONE or settings.unknown_words == "filler"]
    yield f"Phones ({len(phones)}): {_some(phones, MOST_SYMBOLS)}"


def _unreadable(utterances: Sequence[Utterance]) -> Iterator[str]:
    """Try the heads of some files of each suffix, as a rare format is the likeliest to fail."""
    files = dict.fromkeys(each.recording for each in utterances)
    plain = (each for each in files if not (each.command or each.slot))
    for own in map(sampled, grouped(plain, lambda each: each.path.suffix.lower()).values()):
        faults = []
        for recording in own:
            try:
                sample_rate(recording)
            except (UnusableAudioError, UserError) as error:
                faults.append(_printable(f"{recording} {error}"))
        if faults:
            yield f"Unreadable audio: {len(faults)} of {len(own)} tried. A run lists them all."
            yield f"  {faults[0]}"


def _printable(name: object) -> str:
    """A name that is not UTF-8 cannot be printed as it is."""
    return str(name).encode(errors="backslashreplace").decode()


def _unused(paths: Sequence[Path], listing: Path) -> Iterator[str]:
    names = list(map(_printable, paths))
    if len(names) > EXAMPLES:
        write_text(listing, "".join(f"{name}\n" for name in names))
        yield f"Unused audio: {len(names)} files, all listed in {listing}. Among them:"
    else:
        listing.unlink(missing_ok=True)
        yield (
            f"Unused audio: {len(names)} file{'s' * (len(names) > 1)}:"
            if names
            else "Unused audio: none."
        )
    yield from (f"  {name}" for name in names[:: max(len(names) // EXAMPLES, 1)][:EXAMPLES])


def _some(items: Sequence[str], most: int, between: str = " ") -> str:
    return between.join([*items[:most], *(["…"] if len(items) > most else [])])
