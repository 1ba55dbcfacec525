from functools import cache

import numpy as np
import pytest
from scipy.special import expit, softmax

from dist_train.corpus.estimation import estimate_unigram
from dist_train.decoding.decoder import Decoder
from dist_train.decoding.garbage import GARBAGE, with_garbage_phone, with_garbage_word
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.lattices import Weights
from dist_train.decoding.space import Space
from dist_train.graphs.graph import NONE
from dist_train.graphs.keyword_posteriors import PRUNED_SHARE, propose
from dist_train.graphs.keywords import KeywordNetwork
from dist_train.graphs.lattice import rescore
from dist_train.models.scores import Scores
from dist_train.models.topology import state_phones
from dist_train.tasks.spotting.minimum_error import MinimumErrorKeys
from dist_train.tasks.spotting.ml_garbage import GarbageLikelihood
from dist_train.tasks.spotting.search import LatticeSearch
from tests.builders import (
    GAUSSIAN_GROUPS,
    THREE_PHONES,
    UNPRUNED,
    random_model,
    statistics_function,
    three_phone_systems,
)
from tests.oracles import every_path, plain_scores, sum_paths

CRITERIA = {
    "ml_garbage": GarbageLikelihood(),
    "paper": MinimumErrorKeys(slope=0.5),
    "costs": MinimumErrorKeys(slope=0.3, midpoint=-1.5, miss_cost=4, false_alarm_cost=0.5),
    "lattice": MinimumErrorKeys(slope=0.3, midpoint=-1.5, miss_cost=4, lattice=UNPRUNED),
    "words": MinimumErrorKeys(
        slope=0.3, midpoint=-1.5, miss_cost=4, lattice=UNPRUNED, tokens="words", posterior_scale=0.5
    ),
}
LEXICON = with_garbage_word(THREE_PHONES)
KEYWORDS = [LEXICON.word_ids[word] for word in "AC"]


class System:
    def __init__(self, topology):
        topology = with_garbage_phone(topology)
        grammar = Grammar(LEXICON, estimate_unigram([], LEXICON.words), 0.4)
        self.space = Space(grammar, topology)
        self.graph, self.model = self.space.whole(), random_model(topology, mixtures=1)
        self.loop = grammar.loop(["A", "C", GARBAGE]).graph(topology)
        self.network = KeywordNetwork(self.loop, KEYWORDS, dict.fromkeys(KEYWORDS, 3.0))
        self.lattices = LatticeSearch(Decoder(self.space, Weights(2, 0), 1e9), np.array(KEYWORDS))

    def criterion(self, keys):
        return keys.criterion(self.lattices if getattr(keys, "lattice", None) else self.network)


SYSTEMS = {name: System(space.topology) for name, (space, _) in three_phone_systems().items()}


def utterances(frames):
    random = np.random.default_rng(1)
    return [
        (random.normal(size=(frames, 2)), np.array([LEXICON.word_ids[w] for w in text], np.int64))
        for text in ("AB", "C", "B", "BB", "")
    ]


def word_times(graph, path):
    start = None
    for arc, first, end in path.spans:
        if end > first and graph.topology.phone[graph.hmm[arc]] != graph.topology.silence:
            start = first if start is None else start
        if graph.word[arc] != NONE:
            yield graph.word[arc], start, end
            start = None


def enumerated_tokens(system, words, scores):
    """The keywords of the transcript's best path, and those that only the search finds."""
    truth = max(path for path in every_path(system.graph, scores) if path.words == tuple(words))
    found = max(
        every_path(system.loop, scores),
        key=lambda path: path.score + 3 * sum(word in KEYWORDS for word in path.words),
    )
    said, heard = (
        [each for each in word_times(graph, path) if each[0] in KEYWORDS]
        for graph, path in ((system.graph, truth), (system.loop, found))
    )
    alarms = [
        (word, start, end)
        for word, start, end in heard
        if not any(word == w and s <= (start + end) / 2 < e for w, s, e in said)
    ]
    return truth, said, alarms


@cache
def enumerated(system):
    """Each short utterance's words and scores, with its `enumerated_tokens`."""
    scored = ((words, plain_scores(system.model, features)) for features, words in utterances(5))
    return [(*each, *enumerated_tokens(system, *each)) for each in scored]


@pytest.mark.parametrize("group", GAUSSIAN_GROUPS)
@pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)
@pytest.mark.parametrize("name", CRITERIA)
def test_the_gradient_agrees_with_finite_differences(name, system, group):
    criterion, model, step = system.criterion(CRITERIA[name]), system.model, 1e-6
    statistics_of = statistics_function(criterion, system.space, model, utterances(12))
    analytic = criterion.acoustic_scale * model.gradient(statistics_of(model))[group]
    assert np.abs(analytic).max() > 0.001
    for nudge in step * np.random.default_rng(0).normal(size=(3, *analytic.shape)):
        up, down = (statistics_of(model.moved({group: s * nudge})).objective for s in (1, -1))
        assert (up - down) / (2 * step) == pytest.approx((analytic * nudge).sum() / step, abs=1e-6)


@pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)
@pytest.mark.parametrize("name", ["paper", "costs"])
def test_minimum_error_agrees_with_path_enumeration(name, system):
    criterion, kinds = CRITERIA[name].criterion(system.network), set()
    for words, scores, _, said, alarms in enumerated(system):
        tokens = [(*each, -1, criterion.miss_cost) for each in said]
        tokens += [(*each, 1, criterion.false_alarm_cost) for each in alarms]
        objective, by_frames = 0.0, np.zeros(scores.frames.shape)
        for word, start, end, sign, cost in tokens:
            inside = Scores(scores.frames[start:end], scores.visits)
            paths = every_path(system.loop, inside)
            own = max(path for path in paths if path.words == (word,))
            competitor = max(path for path in paths if word not in path.words)
            loss = expit(
                criterion.slope * (sign * (own.score - competitor.score) - criterion.midpoint)
            )
            uses = sum_paths([own], inside)[1].minus(sum_paths([competitor], inside)[1])
            objective -= cost * loss
            by_frames[start:end] -= cost * sign * criterion.slope * loss * (1 - loss) * uses.frames
            kinds.add(sign)
        outcome = criterion.evaluate(
            criterion.prepare(system.space, words, lambda s=scores: s), scores
        )
        assert outcome.objective == pytest.approx(objective)
        np.testing.assert_allclose(outcome.gradient.frames, by_frames, atol=1e-10)
    assert kinds == {-1, 1}


@pytest.mark.parametrize(
    ("name", "counted", "scale"), [("lattice", "AC", 0.5), ("words", "ABC", 0.25)]
)
def test_minimum_error_on_a_lattice_agrees_with_path_enumeration(name, counted, scale):
    """The search only says which proposal a word's last phone belongs to."""
    system, kinds = SYSTEMS["monophones"], set()
    keywords = [LEXICON.word_ids[word] for word in counted]
    criterion, whole = system.criterion(CRITERIA[name]), system.graph
    for features, words in utterances(4):
        scores = plain_scores(system.model, features, scale)
        kept = criterion.prepare(system.space, words, lambda s=scores: s)
        graph, time, *_ = kept.lattice
        found = propose(graph, time, rescore(kept.lattice, scores).crossings, np.array(keywords))
        owners = {
            (graph.word[arc], time[graph.source[arc]], time[graph.target[arc]]): owner
            for arc, owner in zip(found.arcs, found.owner, strict=True)
        }
        paths, posteriors = every_path(whole, scores), np.zeros(len(found.spans.word))
        for path, share in zip(paths, softmax([path.score for path in paths]), strict=True):
            for arc, start, end in path.spans:
                if whole.word[arc] in keywords:
                    posteriors[owners[whole.word[arc], start, end]] += share
        truth = max(path for path in paths if path.words == tuple(words))
        missed, loss = [each for each in word_times(whole, truth) if each[0] in keywords], 0.0
        for index in np.argsort(-posteriors):
            (word, start, end), p = found.spans.rows()[index], min(posteriors[index], 1)
            hit = [(w, s, e) for w, s, e in missed if w == word and s <= (start + end) / 2 < e]
            missed = [each for each in missed if each not in hit]
            ratio = np.log((p + PRUNED_SHARE) / (1 - p + PRUNED_SHARE)) / scale
            loss += 4 * expit(0.3 * (1.5 - ratio)) if hit else expit(0.3 * (1.5 + ratio))
            kinds.add(bool(hit))
        assert criterion.evaluate(kept, scores).objective == pytest.approx(-loss - 4 * len(missed))
    assert kinds == {False, True}


@pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)
def test_the_garbage_model_takes_every_frame_of_speech_on_the_best_path(system):
    topology, criterion = system.model.topology, GarbageLikelihood()
    for words, scores, truth, _, _ in enumerated(system):
        speech = state_phones(topology)[list(truth.states)] != topology.silence
        phones = sum(end > start and speech[start] for _, start, end in truth.spans)
        outcome = criterion.evaluate(
            criterion.prepare(system.space, words, lambda s=scores: s), scores
        )
        expected = scores.frames[speech, -1].sum() + phones * scores.visits[-1]
        assert outcome.objective == pytest.approx(expected)
        np.testing.assert_array_equal(outcome.gradient.frames.sum(axis=1), speech)


@pytest.mark.parametrize("lattice", [None, UNPRUNED], ids=["loop", "lattice"])
def test_each_choice_of_models_keeps_only_its_part_of_the_gradient(lattice):
    system = SYSTEMS["monophones"]
    model, phones = system.model, state_phones(system.model.topology)
    of_gaussian = np.repeat(phones, np.diff(model.first_gaussian))[:, None]
    every, keywords, garbage = (
        model.gradient(statistics_function(criterion, system.space, model, utterances(12))(model))
        for trains in ("all", "keywords", "garbage")
        for criterion in [system.criterion(MinimumErrorKeys(trains=trains, lattice=lattice))]
    )
    is_garbage, is_silence = of_gaussian == phones[-1], of_gaussian == model.topology.silence
    np.testing.assert_array_equal(garbage["means"], every["means"] * is_garbage)
    np.testing.assert_array_equal(keywords["means"], every["means"] * ~(is_garbage | is_silence))
    assert garbage["means"].any()
    assert keywords["means"].any()
