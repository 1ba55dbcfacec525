"""Simulating connected speech by joining a speaker's clips, end to end."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, cycle, islice

from dist_train.common.arrays import grouped
from dist_train.common.errors import UserError
from dist_train.corpus.held_out import shuffled
from dist_train.corpus.utterance import Utterance


def join_clips(clips: Sequence[Utterance], most: int) -> list[Utterance]:
    """Use each clip once, in strings of one speaker whose lengths go round from 1 to `most`.

    The order is random, and depends only on the clips' ids.
    """
    for clip in clips:
        recording = clip.recording
        is_part = clip.start or clip.end is not None or recording.channel is not None
        if is_part or recording.command or recording.slot:
            raise UserError(
                f"{clip.audio_place}: corpus.join_clips needs each utterance to be a whole "
                f"audio file, and '{clip.id}' is not"
            )
    speakers = grouped(clips, lambda clip: clip.speaker).values()
    if clips and all(len(own) == 1 for own in speakers):
        raise UserError(
            f"{clips[0].audio_place}: corpus.join_clips joins the clips of one speaker, "
            "but no speaker of this set has two"
        )
    return [_joined(string) for own in speakers for string in _strings(own, most)]


def _strings(clips: Sequence[Utterance], most: int) -> Iterator[list[Utterance]]:
    by_id = {clip.id: clip for clip in clips}
    left, lengths = (by_id[key] for key in shuffled(set(by_id), "join")), cycle(range(most))
    while string := list(islice(left, 1 + next(lengths))):
        yield string


def _joined(string: Sequence[Utterance]) -> Utterance:
    first, *rest = string
    return replace(
        first,
        id=f"{first.id}+{len(rest)}",
        recording=replace(first.recording, followed_by=tuple(each.recording.path for each in rest)),
        words=tuple(chain(*(clip.words for clip in string))),
        label=tuple(chain(*(clip.label for clip in string))),
    )
