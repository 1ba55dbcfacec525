"""Parts of a large training set: to measure the training error on, and to start training on."""

from collections.abc import Sequence
from typing import NamedTuple

from dist_train.cluster.shard import Example, count_frames
from dist_train.cluster.sharding import in_turns
from dist_train.common.storage import Json

WHOLE_MINUTES, SAMPLE_MINUTES = 60.0, 15.0  # a set up to the first is decoded whole


class TrainSample(NamedTuple):
    minutes: dict[str, float]  # by utterance id

    def description(self, examples: Sequence[Example]) -> Json:
        """The sample's size among a stage's examples, which omit any with no phone reference."""
        own = [self.minutes[each.id] for each in examples if each.id in self.minutes]
        return {"utterances": len(own), "minutes": round(sum(own), 2)}


def train_sample(examples: Sequence[Example], shift_ms: float) -> TrainSample | None:
    """Sample a large set, with about as many utterances from each speaker."""
    minutes = {each.id: each.entry.frames * shift_ms / 60_000 for each in examples}
    if count_frames(examples) * shift_ms <= WHOLE_MINUTES * 60_000:
        return None
    chosen, total = {}, 0.0
    for key in (each.id for each in in_turns(examples)):
        if total >= SAMPLE_MINUTES:
            break
        chosen[key] = minutes[key]
        total += minutes[key]
    return TrainSample(chosen)


def shortest(examples: Sequence[Example], count: int) -> frozenset[str]:
    """The ids of the shortest utterances, which a flat start aligns best and most cheaply."""
    by_length = sorted(examples, key=lambda each: (each.entry.frames, each.id))
    return frozenset(each.id for each in by_length[:count])
