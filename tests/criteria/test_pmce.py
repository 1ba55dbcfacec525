import numpy as np
import pytest
from scipy.special import expit, logsumexp, softmax

from dist_train.criteria.pmce import PhoneClassificationError
from dist_train.criteria.pmce_substrings import SubstringClassificationError
from dist_train.graphs.forward_backward import forward_backward
from dist_train.graphs.graph import NONE
from dist_train.graphs.lattice import LatticeSettings
from dist_train.models.scores import Scores
from tests.builders import graph_of, three_phone_systems
from tests.criteria.enumeration import bigram_probability
from tests.oracles import hmms_in_context, plain_scores

SYSTEMS = three_phone_systems(sizes=(3, 2, 3, 2))
WORDS, FRAMES = np.array([0, 2, 1, 0, 0, 2]), 45
A, B, C, SILENCE = range(4)
NO_PAIRS = np.zeros((4, 4))
SETTINGS = {"competitors": 2, "eta": 2.0, "slope": 0.7, "offset": 0.3, "margin": 0.05}
SETTINGS |= {"bigram_weight": 0.6, "reference": "tokens"}


def prepared(criterion, system):
    space, model = SYSTEMS[system]
    scores = plain_scores(model, np.random.default_rng(0).normal(size=(FRAMES, 2)), 0.4)
    return criterion.prepare(space, WORDS, lambda: scores), scores


def naive(criterion, competing, scores):
    """One full forward-backward for each string: the objective, its gradient, the reference."""
    truth, topology = competing.reference, competing.topology
    phones, objective, frames, visits = truth.contexts.phone.tolist(), 0.0, 0.0, 0.0
    equation_7 = 0.0

    def full_pass(string):
        hmms = hmms_in_context(topology, string, truth.word != NONE)
        chain = graph_of([(i, i + 1, hmm, NONE, 0) for i, hmm in enumerate(hmms)], topology)
        return forward_backward(chain, scores)

    right = full_pass(phones)
    chosen = competing.best(criterion.competitors, competing.confusions())
    for i, others in zip(competing.tokens, chosen, strict=True):
        strings = [[*phones[:i], other, *phones[i + 1 :]] for other in others]
        wrong = list(map(full_pass, strings))
        priors = np.log([bigram_probability(each, phones, topology) for each in (phones, *strings)])
        joint = [each.log_total for each in (right, *wrong)] + criterion.bigram_weight * priors
        log_ratios = criterion.eta * (joint[1:] - joint[0])
        d = logsumexp(log_ratios, b=1 / len(log_ratios)) / criterion.eta
        d += criterion.margin * (truth.boundaries[i + 1] - truth.boundaries[i])
        loss = expit(criterion.slope * d + criterion.offset)
        objective -= loss
        for each, share in zip(wrong, softmax(log_ratios), strict=True):
            weight = criterion.slope * loss * (1 - loss) * share
            frames += weight * (right.posteriors.frames - each.posteriors.frames)
            visits += weight * (right.posteriors.visits - each.posteriors.visits)
            both = (1 - loss) * right.posteriors.frames + loss * each.posteriors.frames
            equation_7 += criterion.slope * share * (1 - loss) * both
    reference = equation_7 if criterion.reference == "tokens" else right.posteriors.frames
    return objective, frames, visits, reference


@pytest.mark.parametrize("settings", [{}, SETTINGS])
@pytest.mark.parametrize("system", SYSTEMS)
def test_equals_one_full_pass_for_each_substituted_string(system, settings):
    criterion = PhoneClassificationError(slack=FRAMES, **settings)
    tokens, scores = prepared(criterion, system)
    objective, gradient, reference = criterion.evaluate(tokens, scores)
    expected = naive(criterion, tokens.competing, scores)
    for one, other in zip((objective, *gradient, reference().frames), expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-10)


@pytest.mark.parametrize("system", SYSTEMS)
def test_nears_the_full_passes_as_the_slack_grows(system):
    errors = []
    for slack in (1, 6, 15, 25):
        criterion = PhoneClassificationError(slack=slack)
        tokens, scores = prepared(criterion, system)
        _, frames, *_ = naive(criterion, tokens.competing, scores)
        errors.append(np.abs(criterion.evaluate(tokens, scores).gradient.frames - frames).max())
    assert errors == sorted(errors, reverse=True)
    assert errors[0] > 0.01
    assert errors[-1] < 1e-6


@pytest.mark.parametrize("system", SYSTEMS)
def test_reads_only_the_cells_that_it_asks_for(system):
    criterion = PhoneClassificationError(slack=2, **SETTINGS)
    tokens, _ = prepared(criterion, system)
    scorer, features = (
        SYSTEMS[system][1].scorer(),
        np.random.default_rng(1).normal(size=(FRAMES, 2)),
    )
    some, whole = (scorer.score(features, wanted).scores for wanted in (tokens.wanted, None))
    assert np.isinf(some.frames).any()
    one, other = (criterion.evaluate(tokens, each).gradient.frames for each in (some, whole))
    np.testing.assert_allclose(one, other, atol=1e-12)


def spoken(topology, phones, ends, frames_each=6):
    """Scores that clearly say these phones."""
    hmms = hmms_in_context(topology, phones, ends)
    chains = [topology.states[topology.first[hmm] : topology.first[hmm + 1]] for hmm in hmms]
    states = np.concatenate([np.repeat(chain, frames_each // len(chain)) for chain in chains])
    right = states[:, None] == np.arange(topology.states.max() + 1)
    return Scores(np.where(right, 0.0, -5.0), np.zeros(right.shape[1]))


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_work_is_linear_in_the_length(system):
    def work(repeats):
        space, _ = SYSTEMS[system]
        scores = spoken(space.topology, [A, C, B] * repeats, [True, False, True] * repeats)
        criterion = PhoneClassificationError(slack=4, competitors=2)
        _, strings, _, cells = criterion.prepare(space, np.tile([0, 2], repeats), lambda: scores)
        assert strings.detours.shape == (3 * repeats, 2)
        _, start, end = strings.competing.reach()
        return np.array([len(start), (end - start).sum(), len(cells.times)])  # arcs, rows, cells

    assert work(50) / work(5) == pytest.approx(10, rel=0.15)  # naively, 100


@pytest.mark.parametrize("heard", [B, C])
def test_the_competitor_is_the_phone_that_the_lattice_has_there(heard):
    space, _ = SYSTEMS["monophones"]
    clear, muddled = (spoken(space.topology, [C, each], [True] * 2) for each in (A, heard))
    scores = clear._replace(frames=np.maximum(clear.frames, muddled.frames - 0.5))
    criterion = PhoneClassificationError()
    tokens = criterion.prepare(space, np.array([1, 0]), lambda: scores)
    misleading = np.ones((4, 4))
    misleading[A, B + C - heard] = 1000
    strings = criterion.complete(tokens, np.stack((misleading, NO_PAIRS))).strings
    assert strings.competing.graph.hmm[strings.detours[1]].tolist() == [heard]


@pytest.mark.parametrize("confused", [B, C])
def test_the_confusions_choose_where_the_lattice_has_no_competitor(confused):
    space, _ = SYSTEMS["monophones"]
    criterion = PhoneClassificationError(lattice=LatticeSettings(beam=0))
    tokens = criterion.prepare(space, np.array([0]), lambda: spoken(space.topology, [A], [True]))
    confusions = np.zeros((4, 4))
    confusions[A, [A, SILENCE, confused]] = 9, 9, 1
    confusions[B + C - confused, A] = 5  # the other direction does not count
    strings = criterion.complete(tokens, np.stack((confusions, NO_PAIRS))).strings
    assert strings.competing.graph.hmm[strings.detours].tolist() == [[confused]]


def test_the_bigram_is_that_of_the_whole_corpus():
    space, _ = SYSTEMS["monophones"]
    criterion = PhoneClassificationError(competitors=2)
    tokens = criterion.prepare(space, np.array([0]), lambda: spoken(space.topology, [A], [True]))
    confusions, pairs = criterion.survey(tokens)
    pairs[SILENCE, B] = pairs[B, SILENCE] = 11  # from other utterances
    _, strings, head_starts, _ = criterion.complete(tokens, np.stack((confusions, pairs)))
    found = dict(zip(strings.competing.graph.hmm[strings.detours[0]], head_starts[0], strict=True))
    true = 2 * 2 / 5  # P(A | sil) P(sil | A), but for the total after silence, which cancels
    assert found == pytest.approx({B: np.log(12 * 12 / 15 / true), C: np.log(1 * 1 / 4 / true)})


def test_neither_silence_nor_the_true_phone_competes():
    competing = prepared(PhoneClassificationError(), "monophones")[0].competing
    true = competing.reference.contexts.phone[competing.tokens]
    chosen = competing.best(9, competing.confusions())
    assert [set(row) for row in chosen] == [{A, B, C} - {phone} for phone in true]


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize(
    ("words", "heard", "errors"),
    [
        ([0, 1, 0], [A, C, A], 0),
        ([0, 0], [A, C, A], 1),  # a word is inserted
        ([0, 1, 0, 1], [A, A, C], 1),  # and one is deleted
        ([0, 1, 0], [A, C, B, C, B, A], 1),  # two words stand for one
    ],
)
def test_substrings_count_every_kind_of_error(system, words, heard, errors):
    space, _ = SYSTEMS[system]
    ends = [phone != C or after != B for phone, after in zip(heard, [*heard[1:], A], strict=True)]
    scores = spoken(space.topology, heard, ends)
    criterion = SubstringClassificationError()
    tokens = criterion.prepare(space, np.array(words), lambda: scores)
    loss = -criterion.evaluate(tokens, scores).objective
    assert loss > 0.95 if errors else loss < 0.05


def test_a_gross_error_does_not_drown_the_substrings_elsewhere():
    space, _ = SYSTEMS["monophones"]
    criterion = SubstringClassificationError()

    def gradient_in_the_last_phone(first):
        clear, muddled = (spoken(space.topology, [first, SILENCE, p], [True] * 3) for p in (A, C))
        frames = 4 * np.maximum(clear.frames, muddled.frames - 0.02)
        scores = clear._replace(frames=frames)
        tokens = criterion.prepare(space, np.array([0, 0]), lambda: scores)
        gradient = criterion.evaluate(tokens, scores).gradient.frames
        return gradient[-6:]

    alone = gradient_in_the_last_phone(A)
    assert np.abs(alone).max() > 0.1
    np.testing.assert_allclose(gradient_in_the_last_phone(C), alone, atol=1e-6)
