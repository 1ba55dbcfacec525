"""Language models as plain dicts."""

import numpy as np


def spelled_nodes(model):
    """The words of each node of the trie."""
    spelled = [()]
    for parent, word in zip(model.parents()[1:], model.ngrams.word[1:], strict=True):
        spelled.append((*spelled[parent], model.words[word]))
    return spelled


def tables(model):
    """The log probabilities, and the back-off weights that are not zero, by n-gram."""
    spelled, ngrams = spelled_nodes(model), model.ngrams
    return (
        {spelled[n]: float(ngrams.log_probability[n]) for n in np.flatnonzero(model.listed())},
        {spelled[n]: float(ngrams.backoff[n]) for n in np.flatnonzero(ngrams.backoff)},
    )


def log_probability(both_tables, history, word):
    """The definition of backing off."""
    (values, backoffs), history = both_tables, tuple(history)
    if (*history, word) in values or not history:
        return values.get((*history, word), -np.inf)
    return backoffs.get(history, 0.0) + log_probability(both_tables, history[1:], word)
