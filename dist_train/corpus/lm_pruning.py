"""Stolcke's "Entropy-based pruning of backoff language models" (1998)."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats, Int32s
from dist_train.common.compiled import kernel
from dist_train.corpus.language_model import END, START, LanguageModel, Ngrams, backed_off

NO_MASS = 1e-10  # what rounding may leave of a probability that is used up


def pruned(model: LanguageModel, size: int) -> LanguageModel:
    """The model with at most `size` n-grams, or with its unigrams alone if those are more."""
    if model.size <= size or model.order < 2:
        return model
    losses, parents, levels = pruning_losses(model), model.parents(), model.levels()
    # A history is worth its best n-gram, and wins the tie by its lower number, so prefixes stay.
    for level in reversed(levels[3:]):
        np.maximum.at(losses, parents[level], losses[level].copy())
    first = levels[2].start
    room = max(size - int(model.listed()[:first].sum()), 0)
    kept = np.arange(len(losses)) < first
    kept[first + np.argsort(-losses[first:], kind="stable")[:room]] = True
    return _renormalised(_subset(model, kept))


def pruning_losses(model: LanguageModel) -> Floats:
    """For each node above the unigrams, the relative entropy that dropping it alone would cost."""
    ngrams, parents, levels = model.ngrams, model.parents(), model.levels()
    losses, joint = np.zeros(len(parents)), np.exp(ngrams.log_probability)
    if START in model.word_ids and END in model.word_ids:  # sentences start as often as they end
        joint[model.word_ids[START] + 1] = joint[model.word_ids[END] + 1]
    for level in levels[2:]:
        history = parents[level]
        own, lower = _probabilities(ngrams, level, history)
        left, lower_left = (_left(history, each)[history] for each in (own, lower))
        # With α = left / lower_left, and α' the same once the n-gram is gone:
        # D = P(h) [P(w | h) log(P(w | h) / α' P(w | h')) + left log(α / α')]
        after = (left + own) / (lower_left + lower)
        tiny = np.finfo(float).tiny
        loss = own * (np.log(own + tiny) - np.log(after * lower + tiny))
        loss += left * np.log(left / lower_left / after)
        losses[level] = joint[history] * loss
        joint[level] *= joint[history]
    return losses


def _probabilities(ngrams: Ngrams, level: slice, history: Int32s) -> tuple[Floats, Floats]:
    """P(w | h) and P(w | h') for the n-grams of one order, where h' lacks the first word of h."""
    lower = _log_probabilities(ngrams, ngrams.suffix[history], ngrams.word[level])
    return np.exp(ngrams.log_probability[level]), np.exp(np.minimum(lower, 0.0))


@kernel
def _log_probabilities(ngrams: Ngrams, histories: Int32s, words: Int32s) -> Floats:
    values = np.empty(len(words))
    for index in range(len(words)):
        values[index] = backed_off(ngrams, histories[index], words[index])[1]
    return values


def _left(history: Int32s, probabilities: Floats) -> Floats:
    """For each node up to the last history, the probability that its n-grams leave to others."""
    return np.maximum(1 - np.bincount(history, probabilities), NO_MASS)


def _subset(model: LanguageModel, kept: NDArray[np.bool_]) -> LanguageModel:
    """The trie of the kept nodes, without back-off weights."""
    old = model.ngrams
    numbers = np.cumsum(np.concatenate(([False], kept)), dtype=np.int32)  # of kept nodes before
    nearest = numbers[:-1].copy()  # the new number of each node's longest suffix that is kept
    for level in model.levels()[2:]:
        nearest[level] = np.where(kept[level], nearest[level], nearest[old.suffix[level]])
    ngrams = Ngrams(
        old.word[kept],
        numbers[old.first_child[np.append(kept, True)]],
        old.log_probability[kept],
        np.zeros(numbers[-1]),
        nearest[old.suffix[kept]],
    )
    return LanguageModel(model.words, ngrams, numbers[model.unlisted[kept[model.unlisted]]])


def _renormalised(model: LanguageModel) -> LanguageModel:
    """The model with back-off weights under which each history's probabilities sum to one."""
    parents = model.parents()
    ngrams = model.ngrams._replace(backoff=np.zeros(len(parents)))
    for level in model.levels()[2:]:  # upwards, since a weight depends on those of lower orders
        history = parents[level]
        left, lower_left = (_left(history, each) for each in _probabilities(ngrams, level, history))
        # A history that lists every word never backs off, and its weight would be 0 / 0.
        weights = np.where(lower_left > NO_MASS, left / lower_left, 1)
        ngrams.backoff[history] = np.log(weights)[history]
    return replace(model, ngrams=ngrams)
