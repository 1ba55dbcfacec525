import math

import numpy as np
import pytest

from dist_train.benchmarks.generated_lm import generated_arpa
from dist_train.corpus.arpa import read_arpa
from dist_train.corpus.language_model import END, START, from_tables
from dist_train.corpus.lm_pruning import pruned, pruning_losses
from tests.lm_tables import log_probability, spelled_nodes, tables


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("lm") / "lm"
    return read_arpa(generated_arpa(path, 10, [60, 120, 100], seed=1))


def distribution(both_tables, history, model):
    words = [*sorted(model.vocabulary), END]
    return np.exp([log_probability(both_tables, history, word) for word in words])


def test_a_model_that_fits_is_left_alone(model):
    assert pruned(model, model.size) is model


@pytest.mark.parametrize("size", [0, 12, 13, 50, 150, 291])
def test_what_is_left_is_a_model_of_that_size(model, size):
    small = pruned(model, size)
    values, backoffs = both = tables(small)
    assert small.size == max(size, 12)
    assert values.items() <= tables(model)[0].items()
    assert from_tables(values, backoffs).digest == small.digest
    for history in spelled_nodes(model):
        assert distribution(both, history, model).sum() == pytest.approx(1, abs=1e-5)


def test_the_loss_is_the_relative_entropy(model):
    values, _ = both = tables(model)
    for ngram, loss in list(zip(spelled_nodes(model), pruning_losses(model), strict=True))[13:]:
        history, rest = ngram[:-1], {key: values[key] for key in values if key != ngram}
        listed = distribution((rest, {history: -np.inf}), history, model)
        lower = distribution(both, history[1:], model) * (listed == 0)
        before, after = (
            distribution(both, history, model),
            listed + lower * (1 - listed.sum()) / lower.sum(),
        )
        chain = [(END,) if history[0] == START else history[:1]]
        chain += [history[:length] for length in range(2, len(ngram))]
        expected = math.exp(sum(map(values.get, chain))) * before @ np.log(before / after)
        assert loss == pytest.approx(expected, rel=1e-3, abs=1e-7)


def test_the_ngram_that_says_least_goes_first():
    unigrams = {("A",): 0.5, ("B",): 0.3, (END,): 0.2}
    given = unigrams | {("A", "B"): 0.31, (START, "B"): 0.9, ("B", "X"): 0.1}
    model = from_tables({ngram: math.log(value) for ngram, value in given.items()}, {})
    values, backoffs = tables(pruned(model, 5))
    assert given.keys() - values.keys() == {("A", "B")}
    assert backoffs == pytest.approx({(START,): math.log(0.1 / 0.7), ("B",): math.log(0.9)})
