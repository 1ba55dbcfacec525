"""Giving the shards their feature steps. A speaker's utterances may lie in any of the shards."""

import math
import operator
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from functools import partial
from typing import TypeAlias

from dist_train.cluster.lattice_cache import LatticeCache
from dist_train.cluster.meter import counted, expect
from dist_train.cluster.pool import Change, Pool
from dist_train.cluster.shard import TRAINING_SPLITS, Example, Shard
from dist_train.common.arrays import Features, Ints, grouped
from dist_train.common.exact_sums import ExactSum
from dist_train.common.storage import digests, fingerprint
from dist_train.common.threads import on_all_cores
from dist_train.decoding.adaptation import Adaptation, Adapter, Step, describe
from dist_train.decoding.grammar import Grammar
from dist_train.frontend.stacking import Stacking
from dist_train.models.gmm.fmllr import Fmllr
from dist_train.models.transforms import Transform

Speaker: TypeAlias = tuple[str, str]  # a split and a name, as no set may learn from another
BySpeaker: TypeAlias = dict[Speaker, Transform]
Adopted: TypeAlias = tuple[str, Transform | BySpeaker]  # a step's key, and what it applies
Progress: TypeAlias = tuple[BySpeaker, dict[Speaker, ExactSum]]  # of whole and divided speakers

UNSTACKED = Stacking()
DIVIDED_AT_ONCE = 256  # speakers whose statistics travel together: 75 MB in 40 dimensions


def adopt_steps(
    pool: Pool, steps: Sequence[Step], grammar: Grammar, stacking: Stacking = UNSTACKED
) -> None:
    """Have the shards apply these steps. They reuse the transforms of unchanged leading steps.

    Adapting to the speakers anew takes the place of the shards' supervision.
    """
    keys = [_key(step, grammar) for step in steps]
    adopt, adopted = partial(_adopt, stacking=stacking), list[Adopted]()
    for index, step in enumerate(steps):
        if isinstance(step, Transform):
            adopted.append((keys[index], step))
            continue
        if not (transforms := pool.total(partial(_held, keys=keys[: index + 1]), operator.or_)):
            pool.each(partial(adopt, adopted=tuple(adopted)), Change.FEATURES)
            transforms = _adapt(pool, step, grammar)
        adopted.append((keys[index], transforms))
    pool.each(partial(adopt, adopted=adopted), Change.FEATURES)


def _key(step: Step, grammar: Grammar) -> str:
    header, arrays = describe(step)
    if not isinstance(step, Transform):
        rescoring = grammar.rescoring_model
        header |= {"grammar": grammar.key, "rescoring": rescoring and rescoring.digest}
    return fingerprint(header | digests(arrays))


def _speakers(shard: Shard) -> dict[Speaker, list[Example]]:
    return {
        (split, name): own
        for split, examples in shard.sets.items()
        for name, own in grouped(examples, lambda each: each.speaker).items()
    }


def _adopt(shard: Shard, adopted: Sequence[Adopted], stacking: Stacking) -> None:
    shard.stacking = stacking
    examples = [(speaker, each) for speaker, own in _speakers(shard).items() for each in own]
    shard.transforms = [
        (key, {e.entry: own if isinstance(own, Transform) else own[who] for who, e in examples})
        for key, own in adopted
    ]


def _held(shard: Shard, keys: list[str]) -> BySpeaker:
    """The transforms of the last of these steps, if the shard's own steps begin with them."""
    if [key for key, _ in shard.transforms[: len(keys)]] != keys:
        return {}
    _, transforms = shard.transforms[len(keys) - 1]
    return {speaker: transforms[own[0].entry] for speaker, own in _speakers(shard).items()}


def _adapt(pool: Pool, step: Adaptation, grammar: Grammar) -> BySpeaker:
    """Fit each speaker's transform: in its shard, or on the driver if several shards divide it."""
    label = partial(_label_frames, step=step, grammar=grammar)
    found = pool.each(label, Change.SUPERVISION, "adapting speakers")
    shards = Counter(speaker for own in found for speaker in own)
    divided = {speaker for speaker, count in shards.items() if count > 1}
    speakers = sorted(shards, key=divided.__contains__)
    fmllr, fitted = Fmllr(step.model, step.settings), BySpeaker()
    for first in range(batches := max(math.ceil(len(divided) / DIVIDED_AT_ONCE), 1)):
        transforms = dict.fromkeys(speakers[first::batches], fmllr.identity)
        for _ in range(step.settings.iterations):
            improve = partial(_improve, step=step, transforms=transforms, divided=divided)
            whole, sums = pool.total(improve, _both, "fitting speaker transforms")
            transforms = whole | {s: fmllr.improved(transforms[s], sums[s]) for s in sums}
        fitted |= transforms
    return fitted


def _label_frames(shard: Shard, step: Adaptation, grammar: Grammar) -> list[Speaker]:
    """Keep the states of each utterance's frames, and return the shard's speakers."""
    adapter = Adapter(step, grammar)

    def labelled(item: tuple[str, Example, Features]) -> tuple[str, Ints]:
        split, example, features = item
        # The transcripts of dev and test must not be used.
        words = example.words if split in TRAINING_SPLITS else None
        return f"{split} {example.id}", adapter.states(features, words)

    expect(shard.examples)
    items = (
        (split, e, shard.stepped(e)) for split, own in shard.sets.items() for e in counted(own)
    )
    shard.supervision = LatticeCache(on_all_cores(labelled, items))
    return list(_speakers(shard))


def _improve(
    shard: Shard,
    step: Adaptation,
    transforms: Mapping[Speaker, Transform],
    divided: Container[Speaker],
) -> Progress:
    fmllr, whole, sums = Fmllr(step.model, step.settings), BySpeaker(), dict[Speaker, ExactSum]()
    speakers = {speaker: own for speaker, own in _speakers(shard).items() if speaker in transforms}
    expect(each for own in speakers.values() for each in own)
    for speaker, own in speakers.items():
        split, _ = speaker
        aligned = ((shard.stepped(e), shard.supervision[f"{split} {e.id}"]) for e in counted(own))
        statistics = fmllr.statistics(aligned, transforms[speaker])
        if speaker in divided:
            sums[speaker] = statistics
        else:
            whole[speaker] = fmllr.improved(transforms[speaker], statistics)
    return whole, sums


def _both(one: Progress, other: Progress) -> Progress:
    (whole, sums), (more_whole, more_sums) = one, other
    added = {speaker: sums.get(speaker, ExactSum()) + own for speaker, own in more_sums.items()}
    return whole | more_whole, sums | added
