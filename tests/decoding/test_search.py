"""The search against the oracle, which keeps every token of a graph that is multiplied out."""

import tracemalloc
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dist_train.common.arrays import members
from dist_train.corpus.estimation import estimate_unigram
from dist_train.corpus.lexicon import make_lexicon
from dist_train.decoding import search
from dist_train.decoding.decoder import Decoder, Decoding, transcribe_together
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.lattices import Weights
from dist_train.decoding.space import AS_THEY_ARE, Space
from dist_train.graphs.forward_backward import forward_backward
from dist_train.graphs.graph import NONE, NoPathError, with_word_penalty
from dist_train.graphs.lattice import LatticeSettings, rescore
from dist_train.graphs.nbest import n_best
from dist_train.graphs.restrict import restrict
from dist_train.graphs.viterbi import best_path
from dist_train.models.scores import Scores
from dist_train.models.topology import Contexts, hmms_of, monophones, state_phones
from tests.builders import UNPRUNED, random_tying, seeds
from tests.decoding.systems import LEXICON, random_scores, system, systems
from tests.exact.lattice_search import make_lattice, search_spans
from tests.oracles import lattice_sum

WIDE = LatticeSettings(search_beam=1e9, arcs_per_frame=1e9)
weights = st.builds(Weights, st.floats(0.5, 3), st.floats(-2, 2))


@pytest.fixture(scope="module", autouse=True, params=[0, 1000], ids=["ahead", "plain"])
def small_vocabulary(request):
    with mock.patch.object(search, "SMALL_VOCABULARY", request.param):
        yield request.param


def timed_phones(graph, time):
    spoken = graph.hmm != NONE
    rows = np.column_stack((graph.hmm, graph.word, time[graph.source], time[graph.target]))
    return set(map(tuple, rows[spoken].tolist()))


def in_blocks(scores, size):
    starts = range(0, len(scores.frames), size)
    return SimpleNamespace(
        visits=scores.visits, blocks=lambda: (scores.frames[t : t + size] for t in starts)
    )


@given(systems, seeds, weights)
def test_the_best_path_is_the_oracles_however_the_scores_are_cut(both, seed, weights):
    (space, graph), scores = both, random_scores(both[0], seed, 30)
    scaled = scores.scaled(1 / weights.lm_weight)
    expected = best_path(with_word_penalty(graph, weights.word_penalty), scaled)
    decoding = Decoding(Decoder(space, weights, 1e9), in_blocks(scores, 1 + seed % 31))
    assert decoding.n_best(1)[0][1] == pytest.approx(expected.score)
    assert decoding.phones().states.tolist() == expected.states.tolist()


@given(systems, seeds, weights)
def test_n_best_lists_have_the_oracles_scores(both, seed, weights):
    (space, graph), scores = both, random_scores(both[0], seed, 12)
    scaled = scores.scaled(1 / weights.lm_weight)
    expected = n_best(with_word_penalty(graph, weights.word_penalty), scaled, 50)
    found = Decoder(space, weights, 1e9).n_best(scores, 8)
    assert [score for _, score in found] == pytest.approx([each.score for each in expected[:8]])
    by_words = {tuple(LEXICON.words[w] for w in each.words): each.score for each in expected}
    assert all(by_words[tuple(words)] == pytest.approx(score) for words, score in found)


@given(systems, seeds, st.floats(0.1, 8))
def test_a_lattice_has_the_oracles_phones_and_posteriors(both, seed, beam):
    (space, graph), scores = both, random_scores(both[0], seed, 15)
    settings = WIDE.model_copy(update={"beam": beam, "boundary_beam": 1e9})
    expected = make_lattice(graph, search_spans(graph, scores, settings))
    found = space.lattice(scores, settings, AS_THEY_ARE)
    assert timed_phones(found.graph, found.time) == timed_phones(expected.graph, expected.time)
    best_starts = space.lattice(scores, WIDE.model_copy(update={"beam": beam}), AS_THEY_ARE)
    assert timed_phones(*best_starts[:2]) <= timed_phones(*found[:2])
    words = found.posteriors(AS_THEY_ARE, in_blocks(scores, 4)) @ (found.graph.word != NONE)
    # Ours also joins phones by ways of backing off that are just outside the beam.
    expected_words = rescore(expected, scores).crossings @ (expected.graph.word != NONE)
    assert words == pytest.approx(expected_words, abs=3 * np.exp(-beam / 2))


@given(systems, seeds)
def test_unpruned_numerators_and_denominators_sum_all_their_paths_once(both, seed):
    (space, graph), scores = both, random_scores(both[0], seed, 12)
    words, later = np.random.default_rng(seed).integers(5, size=2), random_scores(space, 0, 12)
    lattice, truth = space.denominator(words, lambda: scores, UNPRUNED)
    for found, expected in (
        (lattice_sum(lattice, later), graph),
        (forward_backward(space.numerator(words), later), restrict(graph, words)[0]),
    ):
        total, posteriors = forward_backward(expected, later)
        assert found.log_total == pytest.approx(total)
        np.testing.assert_allclose(found.posteriors.frames, posteriors.frames, atol=1e-9)
    assert truth.word[truth.word != NONE].tolist() == words.tolist()


@given(systems, seeds)
def test_forgetting_history_on_the_way_changes_no_lattice(both, seed):
    space, scores = both[0], random_scores(both[0], seed, 150)
    settings = LatticeSettings(search_beam=12, beam=5, max_active=200, arcs_per_frame=1e9)
    whole = space.lattice(scores, settings, AS_THEY_ARE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "HISTORY", 100)
        pieced = space.lattice(scores, settings, AS_THEY_ARE)
    assert timed_phones(pieced.graph, pieced.time) == timed_phones(whole.graph, whole.time)


@pytest.mark.parametrize("spread", [0.0, 2.0], ids=["flat", "random"])
def test_memory_follows_the_best_path_and_not_the_tokens(monkeypatch, spread):
    monkeypatch.setattr(search, "HISTORY", 20_000)
    monkeypatch.setattr(search, "MOST_PHONES", 2_000)
    space, _ = system()
    decoder, peaks = Decoder(space, AS_THEY_ARE, 16.0), []
    block = random_scores(space, 0, 500, spread)
    for blocks in (1, 4, 40):  # the first only compiles
        scores = SimpleNamespace(
            visits=0 * block.visits, blocks=lambda n=blocks: [block.frames] * n
        )
        tracemalloc.start()
        assert decoder.lattice(scores).time[-1] == 500 * blocks
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 18_000 * 400  # its exits alone would take 3,000 bytes a frame


@pytest.mark.parametrize("max_active", [1, 5, 30])
def test_the_cap_bounds_the_tokens_of_every_frame(max_active):
    space, _ = system()
    settings = WIDE.model_copy(update={"beam": 1e9, "max_active": max_active})
    capped, free = (
        space.lattice(random_scores(space, 0, 80), each, AS_THEY_ARE)
        for each in (settings, settings.model_copy(update={"max_active": None}))
    )
    most = [np.bincount(x.time[x.graph.target[x.graph.hmm != NONE]]).max() for x in (capped, free)]
    assert most[0] <= max_active < most[1]


@pytest.mark.parametrize("spread", [0.0, 2.0], ids=["ties", "random"])
@pytest.mark.parametrize("arcs_per_frame", [0.01, 2.0, 5.0])
def test_the_cap_on_phones_leaves_whole_paths_and_the_best_one(arcs_per_frame, spread):
    (space, graph), scores = system(), random_scores(system()[0], 0, 60, spread)
    settings = WIDE.model_copy(update={"arcs_per_frame": arcs_per_frame})
    lattice = space.lattice(scores, settings, AS_THEY_ARE)
    best = lattice.phones(lattice.best_path(AS_THEY_ARE), scores)
    assert lattice.best_path(AS_THEY_ARE).score == pytest.approx(best_path(graph, scores).score)
    assert np.sum(lattice.graph.hmm != NONE) <= arcs_per_frame * 60 + len(best.word)
    last = lattice.graph.target.max()
    assert set(lattice.graph.source) == set(range(last))
    assert set(lattice.graph.target) == set(range(1, last + 1))


def test_audio_that_stops_inside_a_word_gives_the_words_before_it():
    lexicon = make_lexicon({"ONE": [("a",)], "LONG": [("b", "c", "d")]}, "s", [])
    space = Space(
        Grammar(lexicon, estimate_unigram([], lexicon.words), 0.5), monophones([1] * 5, 4)
    )
    decoder, frames = Decoder(space, AS_THEY_ARE, 10.0), 100 * np.eye(5)[[0, 0, 1, 2]]
    assert decoder.transcribe(Scores(frames, -np.ones(5))) == ["ONE"]
    assert decoder.search(Scores(frames, -np.ones(5))).states.tolist() == [0, 0]
    assert decoder.transcribe(Scores(frames[2:], -np.ones(5))) == []


@given(systems, seeds, weights, st.floats(1, 30))
def test_the_words_without_a_lattice_are_those_of_its_best_path(both, seed, weights, beam):
    decoder, scores = Decoder(both[0], weights, beam), random_scores(both[0], seed, 20)
    assert decoder.transcribe(scores) == decoder.words_in(decoder.lattice(scores, 0.0))


@given(systems, seeds)
def test_weights_tried_on_one_lattice_choose_as_their_own_searches_do(both, seed):
    space, scores = both[0], random_scores(both[0], seed, 10, spread=4.0)
    pairs = (4.0, 0.0), (1.0, 0.0), (1.3, 0.0), (1.0, 9.0)
    decoders = [Decoder(space, Weights(*pair), 1e9) for pair in pairs]
    together, alone = (
        transcribe_together(decoders, scores),
        [d.transcribe(scores) for d in decoders],
    )
    assert [together[i] for i in (0, 1, 3)] == [alone[i] for i in (0, 1, 3)]
    lattice = decoders[1].lattice(scores)
    assert together[2] == decoders[2].words_in(lattice)
    best = decoders[2].lattice(scores).best_path(decoders[2].weights).score
    assert best - 1 < lattice.best_path(decoders[2].weights).score <= best + 1e-9


def test_a_numerator_is_as_small_among_many_words_as_among_few():
    random, sizes = np.random.default_rng(0), []
    for count in (0, 3000):
        more = {f"W{n}": [tuple(random.choice(list("abc"), 9))] for n in range(count)}
        lexicon = make_lexicon(LEXICON.pronunciations | more, "s", [])
        grammar = Grammar(lexicon, estimate_unigram([], lexicon.words), 0.5)
        sizes.append(len(Space(grammar, system()[0].topology).numerator(np.array([1, 0, 3])).hmm))
    assert sizes[0] == sizes[1]


def test_without_optional_silence_an_empty_transcript_fits_no_frames():
    space, _ = system(silence=0.0)
    scores, nothing = random_scores(space, 0, 5), np.zeros(0, np.int64)
    with pytest.raises(NoPathError):
        forward_backward(space.numerator(nothing), scores)
    with pytest.raises(NoPathError):
        space.denominator(nothing, lambda: scores, WIDE)


def test_a_last_word_stays_though_the_beam_lost_its_variant_before_silence():
    space, _ = system()
    phones = np.array([LEXICON.phone_ids[phone] for phone in "bcc"])  # B, and then C or SEE
    contexts = Contexts(
        np.array([1, 2, 3]), np.append(3, phones[:-1]), phones, np.append(phones[1:], 0)
    )
    hmms, topology = hmms_of(space.topology, contexts), space.topology
    assert not space._hmms.rights[hmms[-1], topology.silence]
    frames = 100 * np.eye(topology.states.max() + 1)[topology.states[members(topology.first, hmms)]]
    heard = Decoder(space, AS_THEY_ARE, 10.0).transcribe(Scores(frames, np.zeros(frames.shape[1])))
    assert heard in (["B", "C"], ["B", "SEE"])


def test_a_small_vocabulary_keeps_short_words_that_look_ahead_would_prune(small_vocabulary):
    """Each word costs about 6, and look-ahead makes the first pay for the second too."""
    words = {"A": [("a",)], "B": [("b",)]} | {f"C{n}": [("c", "c")] for n in range(400)}
    lexicon = make_lexicon(words, "sil", [])
    topology = random_tying(monophones([1] * 4, lexicon.phone_ids["sil"]), 60, word_places=False)
    space = Space(Grammar(lexicon, estimate_unigram([], lexicon.words), 0.5), topology)
    phones = np.repeat([lexicon.phone_ids[phone] for phone in "ab"], 4)
    frames = np.where(phones[:, None] == state_phones(topology), 0.0, -3.0)
    scores = Scores(frames, np.zeros(frames.shape[1]))
    narrow, wide = (Decoding(Decoder(space, AS_THEY_ARE, b), scores).n_best(1) for b in (4, 1e9))
    assert wide[0][0] == ["A", "B"]
    assert (narrow[0][1] == pytest.approx(wide[0][1])) == bool(small_vocabulary)
