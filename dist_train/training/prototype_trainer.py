"""An iteration for the prototype classifier: one of segmental k-means, or one epoch of GPD."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dist_train.cluster.pool import Pool, add_parts
from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import Floats
from dist_train.criteria.prototype import Measure
from dist_train.frontend.compiled import Recipe
from dist_train.models.prototypes import Prototypes
from dist_train.optimizers.descent import Lloyd, Parameters, TokenDescent, descended
from dist_train.training import tokens
from dist_train.training.checkpoint import Checkpoint
from dist_train.training.loop import Trainer


@dataclass(frozen=True)
class Reader:
    """What a shard needs besides the model."""

    label_ids: Mapping[str, int]
    recipe: Recipe

    def tokens(
        self, shard: Shard, examples: Sequence[Example], model: Prototypes
    ) -> Iterator[tokens.Tokens]:
        return tokens.read_tokens(shard, examples, self.label_ids, model.filters is not None)


@dataclass(frozen=True)
class KMeansTrainer(Trainer[Prototypes, None]):
    pool: Pool
    reader: Reader

    def _advance(
        self, state: Checkpoint[Prototypes], iteration: int, updates: int, cold: bool
    ) -> tuple[float, None]:
        nearest = partial(_nearest_sums, reader=self.reader, model=state.model)
        distance, sums = self.pool.total(nearest, add_parts, label="accumulating")
        if iteration < updates:
            state.model = replace(state.model, vectors=Lloyd().update(state.model.vectors, sums))
        return -distance / float(sums[..., 0].sum()), None


def _nearest_sums(shard: Shard, reader: Reader, model: Prototypes) -> tuple[float, Floats]:
    sums = np.zeros((*model.vectors.shape[:3], 1 + model.vectors.shape[3]))
    batches = reader.tokens(shard, shard.training, model)
    return sum(tokens.add_nearest(batch, model.vectors, sums) for batch in batches), sums


@dataclass(frozen=True)
class DescentTrainer(Trainer[Prototypes, None]):
    pool: Pool
    reader: Reader
    measure: Measure
    optimizer: TokenDescent
    whole: Shard  # the driver's view of all tokens: online updates cannot be shared out
    seed: int

    def _advance(
        self, state: Checkpoint[Prototypes], iteration: int, updates: int, cold: bool
    ) -> tuple[float, None]:
        model, examples = state.model, sorted(self.whole.training, key=lambda each: each.id)
        loss = self.pool.total(
            partial(_total_loss, reader=self.reader, model=model, measure=self.measure),
            label="measuring the loss",
        )
        if iteration < updates:
            order = np.random.default_rng([self.seed, iteration]).permutation(len(examples))
            batches = -(-len(examples) // self.optimizer.batch)
            rates = self.optimizer.rates(iteration, updates, batches)
            epoch = self._online if self.optimizer.batch == 1 else self._in_batches
            state.model = epoch(model, [examples[index] for index in order], rates)
        return -loss / len(examples), None

    def _online(self, model: Prototypes, examples: list[Example], rates: Floats) -> Prototypes:
        own, recipe = parameters(model), self.reader.recipe
        for batch in self.reader.tokens(self.whole, examples, model):
            own = tokens.descend_online(batch, own, recipe, model.norms, self.measure, rates)
            rates = rates[len(batch.labels) :]
        return with_parameters(model, own)

    def _in_batches(self, model: Prototypes, examples: list[Example], rates: Floats) -> Prototypes:
        """A batch's gradients are summed, so a rate means the same at any batch size."""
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


def _total_loss(shard: Shard, reader: Reader, model: Prototypes, measure: Measure) -> float:
    own, total = parameters(model), 0.0
    for batch in reader.tokens(shard, shard.training, model):
        distances = tokens.class_distances(batch, own, reader.recipe, model.norms)
        total += tokens.total_loss(distances, batch.labels, measure)
    return total


def summed_gradients(
    pool: Pool, reader: Reader, model: Prototypes, measure: Measure, chosen: set[str]
) -> tuple[Floats, Floats]:
    """Of the chosen tokens' loss: by the prototypes, and by the steps of the free weights."""

    def on_shard(shard: Shard) -> tuple[Floats, Floats]:
        own, examples = parameters(model), [each for each in shard.training if each.id in chosen]
        sums = np.zeros_like(own.vectors), np.zeros_like(own.weights)
        for batch in reader.tokens(shard, examples, model):
            tokens.add_gradients(batch, own, reader.recipe, model.norms, measure, *sums)
        return sums

    return pool.total(on_shard, add_parts)


def classify(pool: Pool, role: str, reader: Reader, model: Prototypes) -> dict[str, int]:
    """The nearest class of each token of a set."""

    def on_shard(shard: Shard) -> dict[str, int]:
        own, examples, nearest = parameters(model), shard.sets[role], []
        for batch in reader.tokens(shard, examples, model):
            distances = tokens.class_distances(batch, own, reader.recipe, model.norms)
            nearest += distances.argmin(axis=1).tolist()
        return {each.id: label for each, label in zip(examples, nearest, strict=True)}

    return pool.total(on_shard, operator.or_, label=f"classifying {role}")
