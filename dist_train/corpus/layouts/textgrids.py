"""The utterances in a Praat TextGrid: a tier's intervals, or its words between pauses."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations, pairwise
from pathlib import Path

import soundfile

from dist_train.common.errors import UserError
from dist_train.corpus.findings import note
from dist_train.corpus.layouts.passages import Passage
from dist_train.corpus.layouts.tiers import Tier, read_tiers
from dist_train.corpus.timed import Timed

KINDS = {  # of tiers, by their names; any other name is a speaker's
    "text": r"utt(erance)?s?|te?xt|trans(cript(ion)?s?)?|sent(ence)?s?|phrases?|ortho(graph\w+)?"
    r"|speech|default|ipus?|trn|tier ?\d*|",
    "words": r"words?|wrd|tokens?(align)?|ort(-mau)?",
    "unmatched": r"unmatched",
    "other": r"phon(e|eme)?s?(align)?|phn|segments?|mau|kan(-mau)?|mas|syll(able)?s?|notes?"
    r"|comments?|translations?|gloss(es)?|noises?|silences|tones?|breaks?|misc|confidences?|pos",
}
PAUSES = {"sil", "sp", "<sil>", "<eps>", "<p:>", "#", "_"}
PAUSE, MARGIN, LONGEST = 0.5, 0.25, 30.0  # seconds
SAME_SPEECH = 0.8  # two speakers do not talk at once for this share of their time
CHOOSE = "name the tiers to read with corpus.tiers"


def read_textgrid(path: Path, audio: Path, named: Sequence[str] | None) -> list[Passage]:
    """Read the tiers that are `named`, or else those that hold what was said."""
    tiers = read_tiers(path)
    unmatched = [each for tier in tiers if _role(tier)[1] == "unmatched" for each in tier.intervals]
    spoken = [tier._replace(intervals=said) for tier in tiers if (said := _said(tier))]
    chosen = (
        [each for each in spoken if each.name in named] if named else _transcripts(spoken, path)
    )
    if not chosen:
        names = ", ".join(repr(tier.name) for tier in spoken)
        cause = f"its tiers with text are {names}; {CHOOSE}" if names else "no interval has text"
        raise UserError(f"{path}: has no transcript: {cause}")
    for tier in spoken:
        name = tier.name.replace(speaker, "SPEAKER") if (speaker := _role(tier)[0]) else tier.name
        note(f"TextGrid tiers named '{name}' are {'read' if tier in chosen else 'not read'}.")
    passages = []
    for tier, channel in zip(chosen, _channels(audio, len(chosen)), strict=True):
        speaker, kind = _role(tier)
        are_words = kind != "text" or _are_words(tier.intervals)
        for text, start, end, _ in _phrases(tier, unmatched) if are_words else tier.intervals:
            place = f"{path} (tier '{tier.name}', at {start:g} s)"
            passages.append(Passage(place, text, speaker, start, end, channel))
    return passages


def _said(tier: Tier) -> list[Timed]:
    return [each for each in tier.intervals if each.label.lower() not in PAUSES]


def _role(tier: Tier) -> tuple[str, str]:
    """A tier's speaker, if its name has one, and its kind: `ann - words`, or ELAN's `words@ann`."""
    for kind, pattern in KINDS.items():
        if re.fullmatch(pattern, tier.name, re.IGNORECASE):
            return "", kind
    for kind, pattern in KINDS.items():
        form = rf"(?P<a>.+?)( - |[-_ ])(?=.)({pattern})|({pattern})@(?P<b>.+)"
        if found := re.fullmatch(form, tier.name, re.IGNORECASE):
            return found["a"] or found["b"], kind
    return tier.name, "text"


def _transcripts(tiers: Sequence[Tier], path: Path) -> list[Tier]:
    """The tiers of utterances, and those of words that are not in these utterances."""
    texts = [tier for tier in tiers if _role(tier)[1] == "text"]
    written = _tokens(texts)
    chosen = list(texts)
    for tier in (tier for tier in tiers if _role(tier)[1] == "words"):
        speaker, own = _role(tier)[0], _tokens([tier])
        is_repeat = not speaker and 2 * (own & written).total() >= own.total()
        if not (is_repeat or any(_role(each)[0] == speaker for each in texts)):
            chosen.append(tier)
    for first, second in combinations(chosen, 2):
        if _shared_time(first.intervals, second.intervals) > SAME_SPEECH:
            raise UserError(
                f"{path}: the tiers '{first.name}' and '{second.name}' cover the same speech, "
                f"so they are not two speakers; {CHOOSE}"
            )
    return chosen


def _tokens(tiers: Sequence[Tier]) -> Counter[str]:
    text = " ".join(each.label for tier in tiers for each in tier.intervals)
    return Counter(re.findall(r"\w+", text.casefold()))


def _shared_time(first: Sequence[Timed], second: Sequence[Timed]) -> float:
    """The time that two tiers both fill, as a share of the fuller one's."""
    shared, reached = 0.0, -math.inf
    for _, start, end, _ in sorted([*first, *second], key=lambda each: each.start):
        shared += max(min(end, reached) - start, 0)
        reached = max(reached, end)
    return shared / max(sum(each.end - each.start for each in own) for own in (first, second))


def _are_words(intervals: Sequence[Timed]) -> bool:
    """Whether a tier has a word in each interval, and most run into the next within a second."""
    runs_on = sum(b.start - a.end < MARGIN and a.end - a.start < 1 for a, b in pairwise(intervals))
    return 2 * runs_on >= len(intervals) and all(" " not in each.label for each in intervals)


def _phrases(tier: Tier, unmatched: Sequence[Timed]) -> Iterator[Timed]:
    """Join words into utterances, which end at pauses and keep clear of what did not match."""
    runs: list[list[Timed]] = [[]]
    for word in tier.intervals:
        before = runs[-1][-1].end if runs[-1] else word.start
        if word.start - before >= PAUSE or _meets(unmatched, before, word.end):
            runs.append([])
        if not _meets(unmatched, word.start, word.end):
            runs[-1].append(word)
    phrases = [part for run in runs if run for part in _short_parts(run)]
    for index, words in enumerate(phrases):
        start, end = words[0].start, words[-1].end
        # Some of the pause goes with the words, or training would see no silence.
        starts = [0.0, start - MARGIN, *(min(u.end, start) for u in unmatched if u.start < start)]
        ends = [tier.end, end + MARGIN, *(max(u.start, end) for u in unmatched if u.end > end)]
        starts += [(each[-1].end + start) / 2 for each in phrases[max(index - 1, 0) : index]]
        ends += [(end + each[0].start) / 2 for each in phrases[index + 1 : index + 2]]
        yield Timed(" ".join(word.label for word in words), max(starts), max(min(ends), end))


def _meets(stretches: Sequence[Timed], start: float, end: float) -> bool:
    return any(each.start < end and start < each.end for each in stretches)


def _short_parts(words: list[Timed]) -> Iterator[list[Timed]]:
    """Cut a run of words that is too long at its longest pauses, or else in the middle."""
    left = [words]
    while left:
        run = left.pop()
        if len(run) == 1 or run[-1].end - run[0].start <= LONGEST:
            yield run
            continue
        gaps = [round(after.start - before.end, 2) for before, after in pairwise(run)]
        cut = 1 + max(range(len(gaps)), key=lambda n: (gaps[n], -abs(2 * n - len(gaps))))
        left += [run[cut:], run[:cut]]


def _channels(audio: Path, speakers: int) -> list[int | None]:
    """As in MFA, the first half of the speakers are on the first channel of a stereo file."""
    with suppress(soundfile.SoundFileError, OSError):  # unreadable audio is listed later
        if speakers % 2 == 0 and soundfile.info(audio).channels == 2:
            note("In stereo files, the first half of the tiers are on the first channel.")
            return [2 * index // speakers for index in range(speakers)]
    return [None] * speakers
