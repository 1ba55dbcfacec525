"""Tying triphone states by decision trees: one tree for each state of each phone."""

import heapq
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from dist_train.common.arrays import Floats, Ints, offsets, row_ranks
from dist_train.common.settings import Settings
from dist_train.models.topology import BEGINS_WORD, ENDS_WORD, PLACES, Contexts, Topology

Questions = NDArray[np.bool_]  # [questions, values]: the values that answer yes
MOST_PHONES = 160  # the table of contexts grows with the cube: 66 MB here


def gaussian_fit(sums: Floats, floor: Floats) -> Floats:
    """For rows of Σ[1, x, x²], the log likelihood under the row's own Gaussian, less a constant."""
    count, first, second = np.split(sums, [1, 1 + len(floor)], axis=-1)
    divisor = np.maximum(count, 1e-10)
    variance = second / divisor - (first / divisor) ** 2
    floored = np.maximum(variance, floor)
    return -0.5 * (count * (np.log(floored) + variance / floored)).sum(axis=-1)


def cluster_phones(sums: Floats, floor: Floats) -> Questions:
    """Merge the two groups that lose the least likelihood, and again. Each group is a question."""
    groups, found = np.eye(len(sums), dtype=bool), []
    while len(groups) > 2:
        pooled = groups @ sums
        alone = gaussian_fit(pooled, floor)
        loss = alone[:, None] + alone - gaussian_fit(pooled[:, None] + pooled, floor)
        loss[np.tril_indices(len(groups))] = np.inf
        keep, drop = np.unravel_index(loss.argmin(), loss.shape)
        groups[keep] |= groups[drop]
        found.append(groups[keep].copy())
        groups = np.delete(groups, drop, axis=0)
    return np.array(found, bool).reshape(-1, len(sums))


class TreeSettings(Settings):
    states: int = Field(500, ge=1, description="Split until there are this many states in all.")
    frames_per_state: float = Field(
        100.0, gt=0, description="No split that would leave a state fewer frames."
    )
    min_gain: float = Field(0.0, ge=0, description="No split that gains less log likelihood.")
    questions: Path | None = Field(
        None, description="A file of phone classes; by default they are found from the data."
    )
    word_places: bool = Field(
        False, description="Also ask whether the phone begins or ends its word."
    )


@dataclass(order=True)
class _Leaf:
    """A tied state, and the best question that could split it."""

    loss: float  # minus that question's gain, so that the best leaf sorts first
    number: int
    root: int = field(compare=False)
    rows: Ints = field(compare=False)
    allowed: list[NDArray[np.bool_]] = field(compare=False)  # its places, lefts and rights
    question: tuple[int, int] = field(compare=False)  # an axis of `allowed`, and a row


def tie_states(
    plain: Topology,
    seen: Contexts,
    links: Ints,
    sums: Floats,
    floor: Floats,
    settings: TreeSettings,
    given: Questions | None,
) -> Topology:
    """Grow tied triphones from monophones, and Σ[1, x, x²] for each link of each seen context.

    Silence stays untied to its context. The leaf that gains most is split next, in whatever tree.
    """
    roots, values = plain.first[seen.phone] + links, (seen.place, seen.left, seen.right)
    questions = _questions(plain, roots, sums, floor, settings.word_places, given)
    silent = range(plain.first[plain.silence], plain.first[plain.silence + 1])
    named = [(axis, row) for axis, asked in enumerate(questions) for row in range(len(asked))]
    # For each axis: [values, questions] of 1 for yes, and each seen context's value.
    answers = [(q.T.astype(float, order="C"), v) for q, v in zip(questions, values, strict=True)]
    leaves: list[_Leaf] = []
    numbers = iter(range(2 * (settings.states + len(plain.states))))

    def add_leaf(root: int, rows: Ints, allowed: list[NDArray[np.bool_]]) -> None:
        own = sums[rows]
        total = own.sum(axis=0)
        yes = np.vstack([table[value[rows]].T @ own for table, value in answers])
        enough = np.minimum(yes[:, 0], total[0] - yes[:, 0]) >= settings.frames_per_state
        loss, question = np.inf, (0, 0)
        if root not in silent and len(asked := np.flatnonzero(enough)):
            fits = gaussian_fit(np.vstack((total, yes[asked], total - yes[asked])), floor)
            gains = fits[1 : 1 + len(asked)] + fits[1 + len(asked) :]
            loss, question = float(fits[0] - gains.max()), named[asked[gains.argmax()]]
        heapq.heappush(leaves, _Leaf(loss, next(numbers), root, rows, allowed, question))

    for root in range(len(plain.states)):
        any_context = [np.ones(asked.shape[1], bool) for asked in questions]
        add_leaf(root, np.flatnonzero(roots == root), any_context)
    while len(leaves) < settings.states and -leaves[0].loss > settings.min_gain:
        leaf = heapq.heappop(leaves)
        axis, row = leaf.question
        for answer in (questions[axis][row], ~questions[axis][row]):
            allowed = [each & answer if i == axis else each for i, each in enumerate(leaf.allowed)]
            add_leaf(leaf.root, leaf.rows[answer[values[axis][leaf.rows]]], allowed)
    leaves.sort(key=lambda leaf: (leaf.root, leaf.number))
    return _tabulate(plain, leaves, PLACES if settings.word_places else 1)


def _questions(
    plain: Topology, roots: Ints, sums: Floats, floor: Floats, by_place: bool, own: Questions | None
) -> list[Questions]:
    """The questions about the place in the word, the left phone and the right phone."""
    by_root = np.zeros((len(plain.states), sums.shape[1]))
    np.add.at(by_root, roots, sums)
    begin, end = plain.first[:-1], plain.first[1:] - 1

    def about(facing: Ints) -> Questions:
        """The questions on a neighbour, which acts by its facing state and as a whole."""
        clustered = (cluster_phones(by_root[s], floor) for s in (facing, (begin + end) // 2))
        classes = clustered if own is None else [own]
        return np.unique(np.vstack([np.eye(len(begin), dtype=bool), *classes]), axis=0)

    places = np.arange(PLACES)
    edges = np.vstack((np.eye(PLACES), places & BEGINS_WORD, places & ENDS_WORD)).astype(bool)
    return [edges if by_place else edges[:0], about(end), about(begin)]


def _tabulate(plain: Topology, leaves: list[_Leaf], places: int) -> Topology:
    """Build the topology in which leaf i is state i, and each distinct chain of leaves an HMM."""
    phones = len(plain.phone)
    in_context = np.empty((places, phones, phones, phones), np.int32)
    chains: list[Ints] = []
    owners: list[int] = []
    for phone in range(phones):
        first, last = plain.first[phone : phone + 2]
        states = np.empty((places, phones, phones, last - first), np.int64)
        for state, leaf in enumerate(leaves):
            if first <= leaf.root < last:
                place, left, right = leaf.allowed
                states[..., leaf.root - first][np.ix_(place[:places], left, right)] = state
        index = row_ranks(rows := states.reshape(-1, last - first))
        distinct = rows[np.unique(index, return_index=True)[1]]
        in_context[:, :, phone] = len(chains) + index.reshape(places, phones, phones)
        chains += list(distinct)
        owners += [phone] * len(distinct)
    first_link = offsets([len(chain) for chain in chains])
    return Topology(first_link, np.concatenate(chains), np.array(owners), in_context, plain.silence)
