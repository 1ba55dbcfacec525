import numpy as np

from dist_train.criteria.pmce import PhoneClassificationError
from dist_train.graphs.lattice import LatticeSettings
from dist_train.training.passes import accumulate
from dist_train.training.supervising import supervise
from tests.builders import (
    pool_of,
    spoken,
    statistics_function,
    three_phone_systems,
    tiny_utterances,
)

SPACE, MODEL = three_phone_systems()["triphones"]
UTTERANCES = [each for seed in range(3) for each in tiny_utterances(seed, frames=12)]


def test_every_shard_gets_the_confusions_of_the_whole_corpus():
    criterion = PhoneClassificationError(acoustic_scale=0.4, lattice=LatticeSettings(beam=0))
    pool = pool_of([], *([utterance] for utterance in spoken(UTTERANCES)))
    assert supervise(pool, criterion, MODEL, SPACE) == []
    found, _ = accumulate(pool, criterion, MODEL, with_reference=False)
    together = statistics_function(criterion, SPACE, MODEL, UTTERANCES)(MODEL)
    apart = [statistics_function(criterion, SPACE, MODEL, [each])(MODEL) for each in UTTERANCES]
    np.testing.assert_allclose(found.denominator, together.denominator, atol=1e-12)
    assert abs(found.objective - sum(each.objective for each in apart)) > 0.01
