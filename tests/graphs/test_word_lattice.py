import numpy as np
import pytest
from hypothesis import given

from dist_train.decoding.space import AS_THEY_ARE
from dist_train.graphs.graph import NONE
from dist_train.graphs.nbest import n_best
from dist_train.models.scores import Scores
from tests.builders import UNPRUNED, exact_graph, seeds, three_phone_systems

SYSTEMS = three_phone_systems()


def best_by_sentence(lattice):
    reaching = [{(): 0.0}, *({} for _ in lattice.time[1:])]
    for source, target, word, acoustic, weight in zip(*lattice[1:], strict=True):
        assert source < target
        for said, score in reaching[source].items():
            longer = said if word == NONE else (*said, word)
            reaching[target][longer] = max(
                reaching[target].get(longer, -np.inf), score + acoustic + weight
            )
    return reaching[-1]


@pytest.mark.parametrize("system", SYSTEMS)
@given(seed=seeds)
def test_each_sentence_keeps_the_score_of_its_best_path(system, seed):
    (space, model), random = SYSTEMS[system], np.random.default_rng(seed)
    frames = random.normal(size=(random.integers(2, 6), model.num_states))
    scores = Scores(frames, random.normal(size=model.num_states))
    lattice = space.lattice(scores, UNPRUNED, AS_THEY_ARE).of_words(AS_THEY_ARE)
    expected = {tuple(each.words): each.score for each in n_best(exact_graph(space), scores, 1000)}
    assert best_by_sentence(lattice) == pytest.approx(expected)
    assert (lattice.time[0], lattice.time[-1]) == (0, len(frames))
