"""Having the shards see their features as a model does, through its transforms and adaptation."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

from dist_train.cluster.meter import advance, expect
from dist_train.cluster.pool import Change, Pool
from dist_train.cluster.shard import TRAINING_ROLES, Shard
from dist_train.common.storage import digests, fingerprint
from dist_train.corpus.store import Entry
from dist_train.decoding.grammar import Grammar
from dist_train.models.transforms import Transform
from dist_train.tasks.adaptation import Adapter, Step, describe


def adopt_steps(pool: Pool, steps: Sequence[Step], grammar: Grammar) -> None:
    """The shards keep the transforms that they already have for the first of these steps."""
    keyed = [(_key(step, grammar), step) for step in steps]
    pool.each(partial(_adopt, steps=keyed, grammar=grammar), Change.FEATURES, "adapting speakers")


def _key(step: Step, grammar: Grammar) -> str:
    header, arrays = describe(step)
    if not isinstance(step, Transform):
        rescoring = grammar.rescoring_model
        header |= {"grammar": grammar.key, "rescoring": rescoring and rescoring.digest}
    return fingerprint(header | digests(arrays))


def _adopt(shard: Shard, steps: Sequence[tuple[str, Step]], grammar: Grammar) -> None:
    known, shard.transforms = shard.transforms, []
    for index, (key, step) in enumerate(steps):
        if index >= len(known) or known[index][0] != key:
            known = [*known[:index], (key, _transforms(shard, step, grammar))]
        shard.transforms.append(known[index])


def _transforms(shard: Shard, step: Step, grammar: Grammar) -> dict[Entry, Transform]:
    if isinstance(step, Transform):
        return {each.entry: step for each in shard.examples}
    expect(shard.examples)
    adapter = Adapter(step, grammar)
    transforms: dict[Entry, Transform] = {}
    for role, examples in shard.sets.items():
        speakers = defaultdict(list)
        for example in sorted(examples):  # one order of summation for any number of workers
            speakers[example.speaker].append(example)
        for own in speakers.values():
            # The transcripts of dev and test must have no say.
            transcripts = [each.words for each in own] if role in TRAINING_ROLES else None
            transform = adapter.estimate(list(map(shard.features, own)), transcripts)
            transforms |= {each.entry: transform for each in own}
            advance(own)
    return transforms
