"""The classifier that k-means starts from: each token cut into equal parts, one for each state."""

import warnings
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.cluster.vq import kmeans2

from dist_train.cluster.shard import Shard
from dist_train.common.arrays import Floats
from dist_train.models.prototypes import ClassifierSettings, Norms, Prototypes

TOKENS_PER_CLASS = 200  # a sample is enough, as the iterations that follow see every token
SMALLEST_SPREAD = 1e-2  # stands in for that of features which never change
LEAST_SHARE = 0.03  # of the spread between states, so that their distance is no divergence


def first_prototypes(
    whole: Shard, labels: Sequence[str], settings: ClassifierSettings
) -> Prototypes:
    random, by_label = np.random.default_rng(settings.seed), defaultdict(list)
    for example in sorted(whole.training, key=lambda each: each.id):
        by_label[example.words[0]].append(example)
    vectors, moments = [], []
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
