"""From the paths of a recording's pieces to its timed words, and the stretches that differ."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats, Ints, offsets
from dist_train.common.word_spans import WordSpans
from dist_train.corpus.timed import Timed
from dist_train.corpus.vocabulary import UNKNOWN_PHONE
from dist_train.decoding.anchors import Piece
from dist_train.decoding.results import Clock
from dist_train.decoding.tolerant import WIDEST_RATIO, TolerantPath
from dist_train.graphs.phone_string import word_spans
from dist_train.models.topology import Topology, count_phones

Mask: TypeAlias = NDArray[np.bool_]

SHORTEST_UNMATCHED = 0.3  # seconds; less is a click or a breath
# A word's confidence is σ(SLOPE·r + OFFSET), where r is its frames' mean log ratio. That is about
# the logistic fit for several models on dev, with a tenth of the words replaced by others.
SLOPE, OFFSET = 0.7, 2.0
SMALLEST_ISLAND = 5  # words; fewer match by chance where both the speech and the text differ


class Placed(NamedTuple):
    """One piece's result, in the recording's frames."""

    words: WordSpans  # of places in the text
    confidences: Floats
    phones: WordSpans  # of phones, silence included
    unmatched: WordSpans  # the speech that no word accounts for


class Unmatched(NamedTuple):
    """Speech that the text lacks, words that were not spoken, or both."""

    start: float  # seconds; without speech, both are where the words would have been
    end: float
    words: tuple[str, ...]

    @property
    def timed(self) -> Timed:
        return Timed(" ".join(self.words), self.start, self.end)


class TextAlignment(NamedTuple):
    words: list[Timed]  # those that were found, with their confidences
    phones: list[Timed]
    unmatched: list[Unmatched]

    @property
    def seconds(self) -> float:
        """The length of all the recording's frames."""
        return max([0.0, *(own[-1].end for own in (self.phones, self.unmatched) if own)])


def placed(path: TolerantPath | None, piece: Piece, topology: Topology) -> Placed:
    if path is None:
        nothing = WordSpans(*np.empty((3, 0), np.int64))
        whole = WordSpans(*np.array([[0], piece.frames[:1], piece.frames[-1:] + 1]))
        return Placed(nothing, np.empty(0), nothing, whole)
    string, frames = path.string, piece.frames
    phone, boundaries = string.contexts.phone, string.boundaries
    in_detour = phone == count_phones(topology) + 1
    pauses = string.contexts._replace(phone=np.where(in_detour, topology.silence, phone))
    words = word_spans(string._replace(contexts=pauses), topology.silence)
    phones = WordSpans(phone, boundaries[:-1], boundaries[1:])

    def in_recording(spans: WordSpans) -> WordSpans:
        return WordSpans(spans.word, frames[spans.start], frames[spans.end - 1] + 1)

    def is_whole(spans: WordSpans) -> Mask:
        """Tell which spans do not reach across the middle that the piece leaves out."""
        return frames[spans.end - 1] - frames[spans.start] < spans.end - spans.start

    words = words.only(is_whole(words))
    sums = np.cumsum(np.append(0, path.log_ratios.clip(-WIDEST_RATIO, WIDEST_RATIO)))
    ratios = (sums[words.end] - sums[words.start]) / (words.end - words.start)
    seam = np.flatnonzero(np.diff(frames) > 1)
    left_out = np.array([seam, frames[seam] + 1, frames[seam + 1]])
    unmatched = np.hstack((left_out, in_recording(phones.only(in_detour))))
    return Placed(
        in_recording(words._replace(word=piece.places[words.word])),
        1 / (1 + np.exp(-SLOPE * ratios - OFFSET)),
        in_recording(phones.only(~in_detour & is_whole(phones))),
        WordSpans(*unmatched),
    )


def timed_alignment(pieces: Sequence[Placed], text: Sequence[str], clock: Clock) -> TextAlignment:
    found, confidences, phones, speech = (np.hstack(each) for each in zip(*pieces, strict=True))
    shift, known = clock.shift, clock.lexicon.word_ids
    by_chance = _islands(WordSpans(*found), WordSpans(*speech), len(text), shift)
    words, speech = WordSpans(*found[:, ~by_chance]), np.hstack((speech, found[:, by_chance]))
    unmatched = list(_unmatched(words, WordSpans(*speech[:, np.argsort(speech[1])]), text, shift))
    timed = [
        Timed(text[at], start * shift, end * shift, sure if text[at] in known else 0.0)
        for (at, start, end), sure in zip(
            words.rows(), confidences[~by_chance].tolist(), strict=True
        )
    ]
    return TextAlignment(timed, _timed_phones(WordSpans(*phones), unmatched, clock), unmatched)


def _gaps(words: WordSpans, speech: WordSpans, shift: float) -> tuple[Ints, Mask]:
    """Find the unmatched speech before each word and after the last, and whether it counts."""
    first = np.r_[0, np.searchsorted(speech.start, words.start), len(speech.start)]
    seconds = np.diff(offsets(speech.end - speech.start)[first]) * shift
    return first, seconds >= SHORTEST_UNMATCHED


def _islands(words: WordSpans, speech: WordSpans, length: int, shift: float) -> Mask:
    """Mark each short run of words with skipped words on both sides, beside unmatched speech."""
    skips, has_speech = np.diff(np.r_[-1, words.word, length]) > 1, _gaps(words, speech, shift)[1]
    skips[[0, -1]] |= has_speech[[0, -1]]  # the text's ends leave nothing to skip
    marked = np.zeros(len(words.word), bool)
    for first, stop in pairwise(np.flatnonzero(skips)):
        is_lone = stop - first < min(SMALLEST_ISLAND, length)
        marked[first:stop] = is_lone and has_speech[first : stop + 1].any()
    return marked


def _unmatched(
    words: WordSpans, speech: WordSpans, text: Sequence[str], shift: float
) -> Iterator[Unmatched]:
    """Yield what lies between each two words that were found, if anything does."""
    first, has_speech = _gaps(words, speech, shift)
    places, ends = [-1, *words.word.tolist(), len(text)], [0, *words.end.tolist()]
    for gap, (low, high) in enumerate(pairwise(first)):
        skipped = tuple(text[places[gap] + 1 : places[gap + 1]])
        if has_speech[gap]:
            start, end = int(speech.start[low]), int(speech.end[high - 1])
            yield Unmatched(start * shift, end * shift, skipped)
        elif skipped:
            yield Unmatched(ends[gap] * shift, ends[gap] * shift, skipped)


def _timed_phones(phones: WordSpans, unmatched: Sequence[Unmatched], clock: Clock) -> list[Timed]:
    """Name the phones outside unmatched speech. A silence or an unknown word is one phone."""
    names, timed = [*clock.lexicon.phones, UNKNOWN_PHONE], list[Timed]()
    edges = [time for each in unmatched for time in each[:2]]
    middles = (phones.start + phones.end) / 2 * clock.shift
    for phone, start, end in phones.only(np.searchsorted(edges, middles) % 2 == 0).rows():
        this = Timed(names[phone], start * clock.shift, end * clock.shift)
        goes_on = timed and (timed[-1].label, timed[-1].end) == this[:2]
        if goes_on and this.label in (clock.lexicon.silence, names[-1]):
            this = this._replace(start=timed.pop().start)
        timed.append(this)
    return timed
