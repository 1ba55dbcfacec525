"""Training the prototype classifier: its first model, segmental k-means, and epochs of GPD."""

import math
import operator
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.cluster.vq import kmeans2

from dist_train.cluster.meter import advance, expect
from dist_train.cluster.pool import Pool, add_parts
from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import Features, Floats, grouped, offsets
from dist_train.common.exact_sums import ExactSum
from dist_train.criteria.prototype import Measure
from dist_train.frontend.compiled import Recipe
from dist_train.models.prototypes import ClassifierSettings, Norms, Prototypes
from dist_train.optimizers.descent import Lloyd, Parameters, TokenDescent, descended
from dist_train.training import tokens
from dist_train.training.checkpoint import Checkpoint
from dist_train.training.loop import Trainer

TOKENS_AT_ONCE = 64  # bounds the memory of their copies
TOKENS_PER_CLASS = 200  # a sample is enough, as the iterations that follow see every token
TOKENS_IN_OBJECTIVE = 1000  # it is only shown, and over all tokens costs most of another epoch
SMALLEST_SPREAD = 1e-2  # stands in for that of features which never change
LEAST_SHARE = 0.03  # of the spread between states, so that their distance is no divergence


@dataclass(frozen=True)
class Reader:
    """Reads a shard's examples as batches of tokens."""

    label_ids: Mapping[str, int]
    recipe: Recipe

    def tokens(
        self, shard: Shard, examples: Sequence[Example], model: Prototypes
    ) -> Iterator[tokens.TokenBatch]:
        def frames_of(example: Example) -> Features:
            source = example.entry.spectra
            return shard.spectra(source)[0] if model.filters and source else shard.features(example)

        expect(examples)
        for start in range(0, len(examples), TOKENS_AT_ONCE):
            some = examples[start : start + TOKENS_AT_ONCE]
            frames = np.concatenate([frames_of(each) for each in some], dtype=np.float64)
            labels = np.array([self.label_ids.get(each.words[0], -1) for each in some], np.int64)
            yield tokens.TokenBatch(frames, offsets([each.entry.frames for each in some]), labels)
            advance(some)


@dataclass(frozen=True)
class KMeansTrainer(Trainer[Prototypes]):
    pool: Pool
    reader: Reader

    def _advance(
        self, state: Checkpoint[Prototypes], iteration: int, updates: int, cold: bool
    ) -> float:
        nearest = partial(_nearest_sums, reader=self.reader, model=state.model)
        totals = self.pool.total(nearest, add_parts, label="accumulating")
        distance, sums = (each.value for each in totals)
        if iteration < updates:
            state.model = replace(state.model, vectors=Lloyd().update(state.model.vectors, sums))
        return -distance / float(sums[..., 0].sum())


def _nearest_sums(shard: Shard, reader: Reader, model: Prototypes) -> tuple[ExactSum, ExactSum]:
    distance, sums = ExactSum(), ExactSum()
    for batch in reader.tokens(shard, shard.training, model):
        own = np.zeros((*model.vectors.shape[:3], 1 + model.vectors.shape[3]))
        distance += tokens.add_nearest(batch, model.vectors, own)
        sums += own
    return distance, sums


@dataclass(frozen=True)
class DescentTrainer(Trainer[Prototypes]):
    pool: Pool
    reader: Reader
    measure: Measure
    optimizer: TokenDescent
    whole: Shard  # the driver's view of all tokens: online updates cannot be shared out
    seed: int

    def _advance(
        self, state: Checkpoint[Prototypes], iteration: int, updates: int, cold: bool
    ) -> float:
        model, examples = state.model, sorted(self.whole.training, key=lambda each: each.id)
        sample = np.random.default_rng(0).permutation(len(examples))[:TOKENS_IN_OBJECTIVE]
        measured = {examples[index].id for index in sample}
        on_shard = partial(
            _total_loss, reader=self.reader, model=model, measure=self.measure, chosen=measured
        )
        loss = math.fsum(self.pool.total(on_shard, label="measuring the loss"))
        if iteration < updates:
            order = np.random.default_rng([self.seed, iteration]).permutation(len(examples))
            batches = -(-len(examples) // self.optimizer.batch)
            rates = self.optimizer.rates(iteration, updates, batches)
            epoch = self._online if self.optimizer.batch == 1 else self._in_batches
            state.model = epoch(model, [examples[index] for index in order], rates)
        return -loss / len(measured)

    def _online(self, model: Prototypes, examples: list[Example], rates: Floats) -> Prototypes:
        own, loss = parameters(model), tokens.Loss(self.reader.recipe, model.norms, self.measure)
        for batch in self.reader.tokens(self.whole, examples, model):
            own = tokens.descend_online(batch, own, loss, rates)
            rates = rates[len(batch.labels) :]
        return with_parameters(model, own)

    def _in_batches(self, model: Prototypes, examples: list[Example], rates: Floats) -> Prototypes:
        """Run one epoch. A batch's gradients are summed, so a rate suits any batch size."""
        size = self.optimizer.batch
        for index, own_rates in enumerate(rates):
            chosen = {each.id for each in examples[index * size : (index + 1) * size]}
            sums = summed_gradients(self.pool, self.reader, model, self.measure, chosen)
            model = with_parameters(model, descended(parameters(model), *sums, own_rates))
        return model


def parameters(model: Prototypes) -> Parameters:
    none, own = np.empty((0, 0)), model.filters
    if own is None:
        return Parameters(model.vectors, model.spread, none, none, np.empty(0), 0.0)
    shapes = own.shapes[0] if len(own.shapes) else none
    return Parameters(model.vectors, model.spread, own.matrices[0], shapes, own.axis, own.offset)


def with_parameters(model: Prototypes, moved: Parameters) -> Prototypes:
    filters = model.filters and model.filters._replace(matrices=moved.weights[None])
    if filters and len(filters.shapes):
        filters = filters._replace(shapes=moved.shapes[None])
    return replace(model, vectors=moved.vectors, filters=filters)


def _total_loss(
    shard: Shard, reader: Reader, model: Prototypes, measure: Measure, chosen: set[str]
) -> list[float]:
    """The loss of each batch. Each is exact, so `math.fsum` of all is the same in any batches."""
    own, loss = parameters(model), tokens.Loss(reader.recipe, model.norms, measure)
    examples = [each for each in shard.training if each.id in chosen]
    return [tokens.total_loss(batch, own, loss) for batch in reader.tokens(shard, examples, model)]


def summed_gradients(
    pool: Pool, reader: Reader, model: Prototypes, measure: Measure, chosen: set[str]
) -> tuple[Floats, Floats]:
    """Sum the chosen tokens' gradients by the prototypes and by the steps of the free weights."""
    loss = tokens.Loss(reader.recipe, model.norms, measure)

    def on_shard(shard: Shard) -> tuple[Floats, Floats]:
        own, examples = parameters(model), [each for each in shard.training if each.id in chosen]
        by_vectors, by_steps = np.zeros_like(own.vectors), np.zeros_like(own.weights)
        for batch in reader.tokens(shard, examples, model):
            tokens.add_gradients(batch, own, loss, by_vectors, by_steps)
        return by_vectors, by_steps

    return pool.total(on_shard, add_parts)


def classify(pool: Pool, split: str, reader: Reader, model: Prototypes) -> dict[str, int]:
    """The nearest class of each token of a set."""

    def on_shard(shard: Shard) -> dict[str, int]:
        own, examples, nearest = parameters(model), shard.sets[split], []
        for batch in reader.tokens(shard, examples, model):
            nearest += tokens.nearest_classes(batch, own, reader.recipe, model.norms).tolist()
        return {each.id: label for each, label in zip(examples, nearest, strict=True)}

    return pool.total(on_shard, operator.or_, label=f"classifying {split}")


def first_prototypes(
    whole: Shard, labels: Sequence[str], settings: ClassifierSettings
) -> Prototypes:
    by_label = grouped(sorted(whole.training, key=lambda each: each.id), lambda each: each.words[0])
    random, vectors, moments = np.random.default_rng(settings.seed), [], []
    for label in labels:
        sample = random.permutation(len(by_label[label]))[:TOKENS_PER_CLASS]
        features = [whole.features(by_label[label][index]) for index in sample]
        parts = zip(*(np.array_split(each, settings.states) for each in features), strict=True)
        by_state = [np.concatenate(part, dtype=np.float64) for part in parts]
        vectors.append([_clustered(frames, settings.prototypes, random) for frames in by_state])
        moments += [(frames.mean(axis=0), frames.var(axis=0)) for frames in by_state]
    means, variances = np.array(moments).swapaxes(0, 1)
    within, between = np.sqrt([variances.mean(axis=0).sum(), means.var(axis=0).sum()]).tolist()
    spread = max(within, LEAST_SHARE * between, SMALLEST_SPREAD)
    return Prototypes(np.array(vectors), spread, Norms.of(settings))


def _clustered(frames: Floats, count: int, random: np.random.Generator) -> Floats:
    first = random.choice(frames, count, replace=len(frames) < count)
    with warnings.catch_warnings(action="ignore"):  # an empty cluster keeps its place
        return kmeans2(frames, first, minit="matrix")[0]
