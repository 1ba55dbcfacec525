import numpy as np
import pytest
from hypothesis import given

from dist_train.common.devices import put
from dist_train.graphs.batched.sums import Asked, BatchedSums
from dist_train.graphs.cpu_sums import CpuSums
from dist_train.graphs.expected_gain import Gains
from dist_train.graphs.graph import NoPathError
from dist_train.graphs.summed import Summed
from tests.builders import UNPRUNED, random_case, seeds
from tests.exact.lattice_search import make_lattice, search_spans
from tests.oracles import every_path, sum_paths


def assert_gradients(batch, terms, expected, start=0):
    (frames,), (visits,) = batch.gradients([terms])
    assert not frames[:start].any()
    np.testing.assert_allclose(frames[start:], expected.frames, atol=1e-9)
    np.testing.assert_allclose(visits, expected.visits, atol=1e-9)


@pytest.mark.parametrize("counts", ["all", "best"])
@pytest.mark.parametrize("spread", [2, 400])
@given(seed=seeds)
def test_sums_and_best_paths_agree_with_path_enumeration(counts, spread, seed):
    graph, scores = random_case(seed, spread)
    parts = [range(len(scores.frames)), range(len(scores.frames) - 1, len(scores.frames))]
    asked = [Asked([Summed(graph, counts=counts)], part) for part in parts]
    for index, part in enumerate(parts):
        batch, own = (
            BatchedSums(asked, *map(put, scores[:2])),
            scores._replace(frames=scores.frames[part]),
        )
        paths = every_path(graph, own)
        total, expected = sum_paths([max(paths)] if counts == "best" else paths, own)
        sums = batch.of_utterance(index)
        assert sums.values[0] == pytest.approx(total)
        assert_gradients(batch, sums.gradient(0), expected, part.start)


@pytest.mark.parametrize("spread", [1, 400])
@given(seed=seeds)
def test_a_lattice_s_gains_and_crossings_are_those_of_the_cpu(spread, seed):
    (graph, scores), random = random_case(seed, spread), np.random.default_rng(seed)
    lattice = make_lattice(graph, search_spans(graph, scores, UNPRUNED))
    by_segment, by_arc = (
        random.normal(size=len(each.hmm)) for each in (lattice.segments, lattice.graph)
    )
    gains = Gains(by_segment, random.integers(5, size=len(scores.frames)), by_arc)
    asked = [Summed(lattice, gains=gains), Summed(lattice, by_arc=True)]
    batch = BatchedSums([Asked(asked, range(len(scores.frames)))], *map(put, scores[:2]))
    found, expected = batch.of_utterance(0), CpuSums(asked, scores)
    np.testing.assert_allclose(found.values, expected.values, atol=1e-9)
    np.testing.assert_allclose(found.crossings(1), expected.crossings(1), atol=1e-9)
    totals = found.gradient(0), expected.gradient(0)
    for sums, total in zip((found, expected), totals, strict=True):
        sums.add_gain(1, by_arc, total, 0.5, normalised=seed % 2 == 0)
    assert_gradients(batch, *totals)


@pytest.mark.parametrize("counts", ["all", "best"])
@pytest.mark.parametrize("score", [-np.inf, np.nan])
def test_scores_that_allow_no_path_spoil_no_other_utterance(score, counts):
    graph, scores = random_case(0)
    frames, summed = len(scores.frames), [Summed(graph, counts=counts)]
    both = put(np.concatenate((np.full_like(scores.frames, score), scores.frames)))
    asked = [Asked(summed, range(frames)), Asked(summed, range(frames, 2 * frames))]
    batch = BatchedSums(asked, both, put(scores.visits))
    with pytest.raises(NoPathError):
        batch.of_utterance(0)
    expected = CpuSums(summed, scores).gradient(0)
    assert_gradients(batch, batch.of_utterance(1).gradient(0), expected, frames)
