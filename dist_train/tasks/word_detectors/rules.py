"""Rules that tell one word's hits from its false alarms. Each is arrays, and gives log odds."""

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats
from dist_train.common.storage import Arrays

LEAF = -1


def learn_tree(measures: Floats, hits: NDArray[np.bool_], depth: int, leaf: int) -> Arrays:
    """Fit a tree. Its leaves hold smoothed likelihood ratios, which ignore the word's frequency."""
    from sklearn.tree import DecisionTreeClassifier  # decoding does without it

    learner = DecisionTreeClassifier(
        criterion="entropy",
        max_depth=depth,
        min_samples_leaf=leaf,
        class_weight="balanced",
        random_state=0,
    )
    leaves, tree = learner.fit(measures, hits).apply(measures), learner.tree_
    right, wrong = (
        (np.bincount(leaves[own], minlength=tree.node_count) + 0.5) / (own.sum() + 1)
        for own in (hits, ~hits)
    )
    return {
        "children": np.column_stack((tree.children_left, tree.children_right)),
        "measure": tree.feature.copy(),
        "at_most": tree.threshold.copy(),
        "odds": np.log(right / wrong),
    }


def learn_linear(measures: Floats, hits: NDArray[np.bool_], freedom: float) -> Arrays:
    """Fit a logistic regression on the measures, scaled to unit variance."""
    from sklearn.linear_model import LogisticRegression

    mean, spread = measures.mean(axis=0), np.maximum(measures.std(axis=0), 1e-3)
    fitted = LogisticRegression(C=freedom, max_iter=1000).fit((measures - mean) / spread, hits)
    slopes = fitted.coef_[0] / spread
    return {"slopes": slopes, "odds": fitted.intercept_ - slopes @ mean}


def constant(odds: float) -> Arrays:
    return {"odds": np.array([odds])}


def log_odds(rule: Arrays, measures: Floats) -> Floats:
    node = np.zeros(len(measures), np.int64)
    if "slopes" in rule:
        return measures @ rule["slopes"] + rule["odds"]
    while "children" in rule and len(inner := np.flatnonzero(rule["children"][node, 0] != LEAF)):
        at = node[inner]
        values = measures[inner, rule["measure"][at]].astype(np.float32)  # as they were learned
        node[inner] = rule["children"][at, (values > rule["at_most"][at]).astype(int)]
    return rule["odds"][node]
