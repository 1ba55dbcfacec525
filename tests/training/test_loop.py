from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from dist_train.criteria.mmi import MutualInformation
from dist_train.graphs.lattice import LatticeSettings
from dist_train.optimizers.ebw import ExtendedBaumWelch
from dist_train.optimizers.rprop import Rprop
from dist_train.training.checkpoint import Checkpoint, DevScore
from dist_train.training.hmm_trainer import HmmTrainer
from tests.builders import pool_over, spelled, statistics_function, tiny_system, tiny_utterances

SPACE, MODEL = tiny_system()
UTTERANCES = tiny_utterances(frames=30)
MMI = MutualInformation(lattice=LatticeSettings(beam=2), regenerate_every=3)


def trainer(optimizer):
    """On one new shard of the tiny utterances."""
    examples = [
        SimpleNamespace(id=i, words=spelled(words)) for i, (_, words) in enumerate(UTTERANCES)
    ]
    shard = SimpleNamespace(training=examples, features=lambda each: UTTERANCES[each.id][0])
    shard.transforms, shard.shared = [], None
    pool = pool_over([shard])
    return HmmTrainer(pool, MMI, optimizer, SPACE)


@pytest.mark.parametrize(("errors", "best"), [([1, 2, 3], 0), ([5, 3, 4, 3, 6], 3), ([2, 1], 1)])
def test_keeps_the_model_with_the_lowest_dev_error(errors, best):
    state, measured = Checkpoint.starting_from(MODEL), []
    for iteration in trainer(Rprop()).iterate(state, len(errors) - 1):
        measured.append(iteration.model)
        state.record(iteration, DevScore(errors[iteration.number], {}, {}))
    assert measured[0] is MODEL
    assert (len(measured), state.best_iteration) == (len(errors), best)
    assert state.best is measured[best]


@pytest.mark.parametrize("optimizer", [Rprop(), ExtendedBaumWelch(tau=5)])
def test_resuming_after_every_iteration_changes_no_bit(optimizer, tmp_path):
    whole, resumed = Checkpoint.starting_from(MODEL), Checkpoint.starting_from(MODEL)
    for iteration in trainer(optimizer).iterate(whole, 5):
        whole.record(iteration, None)
    for _ in range(6):
        resumed.record(next(trainer(optimizer).iterate(resumed, 5)), None)
        resumed.save(tmp_path / "checkpoint")
        resumed = Checkpoint.load(tmp_path / "checkpoint", type(MODEL))
    assert [r.objective for r in resumed.history] == [r.objective for r in whole.history]
    np.testing.assert_array_equal(resumed.model.means, whole.model.means)


def test_smoothing_toward_ml_gets_the_ml_statistics():
    with mock.patch.object(ExtendedBaumWelch, "update", return_value=(MODEL, {})) as update:
        optimizer = ExtendedBaumWelch(smooth_toward="ml")
        next(trainer(optimizer).iterate(Checkpoint.starting_from(MODEL), 1))
    _, found, *_ = update.call_args.args
    expected = statistics_function(MMI, SPACE, MODEL, UTTERANCES)(MODEL)
    np.testing.assert_allclose(found.reference, expected.reference)
    assert found.reference[:, 0].sum() == pytest.approx(found.frames)
