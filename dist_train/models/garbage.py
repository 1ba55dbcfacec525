"""The garbage model: one more phone, of one state, that stands for any speech."""

from dataclasses import replace

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.models.gmm_hmm import INITIAL_SELF_LOOP, GmmHmm
from dist_train.models.topology import Topology, count_phones


def with_garbage_state(model: GmmHmm, mean: Floats, variance: Floats) -> GmmHmm:
    """It is the last phone, HMM and state, and starts as this one Gaussian."""
    filters = model.filters and model.filters._replace(
        of_state=np.append(model.filters.of_state, 0)
    )
    return replace(
        model,
        topology=with_garbage_phone(model.topology),
        self_loops=np.append(model.self_loops, INITIAL_SELF_LOOP),
        first_gaussian=np.append(model.first_gaussian, model.num_gaussians + 1),
        weights=np.append(model.weights, 1.0),
        means=np.vstack((model.means, mean)),
        variances=np.vstack((model.variances, np.maximum(variance, model.variance_floor))),
        filters=filters,
    )


def with_garbage_phone(topology: Topology) -> Topology:
    """As a neighbour of a triphone, garbage counts as silence."""
    phones, table = count_phones(topology), topology.in_context
    sources = np.append(np.arange(phones), topology.silence)
    for axis in (1, 2, 3):
        if axis == 2 or table.shape[axis] > 1:
            table = table.take(sources, axis)
    table[:, :, phones] = len(topology.phone)
    return topology._replace(
        first=np.append(topology.first, topology.first[-1] + 1),
        states=np.append(topology.states, topology.states.max() + 1),
        phone=np.append(topology.phone, phones),
        in_context=table,
    )
