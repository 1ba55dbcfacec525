"""Small graphs, models and jobs for tests."""

import itertools
import math
import operator
import subprocess
import sys
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from hypothesis import strategies as st

from dist_train.common.arrays import group_totals, offsets
from dist_train.common.settings import alternatives
from dist_train.corpus.estimation import estimate_unigram
from dist_train.corpus.lexicon import make_lexicon
from dist_train.criteria.base import CriterionSettings
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.space import Space
from dist_train.graphs.graph import NONE, make_graph
from dist_train.graphs.lattice import LatticeSettings
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.scores import Scores
from dist_train.models.topology import PLACES, Contexts, monophones
from dist_train.models.tying import TreeSettings, tie_states
from dist_train.stages.registry import job_types, load_job
from dist_train.tasks.detection.base import DetectorKeys, TargetClass
from dist_train.tasks.detection.metrics import FScore
from tests.exact.building import build_graph

QUICK_JOB = Path(__file__).parents[1] / "jobs" / "an4_quick.toml"
COMMAND = str(Path(sys.executable).with_name("dist-train"))
SMALL = [
    "stages.ml.iterations=8",
    "stages.ml.optimizer={gaussians=70, split_from=4, split_until=6}",
    "stages.mmi.iterations=3",
]
GAUSSIAN_GROUPS = ("means", "variances", "weights")
UNPRUNED = LatticeSettings(search_beam=1e9, beam=1e9, boundary_beam=1e9, arcs_per_frame=1e9)
THREE_PHONES = make_lexicon(
    {"A": [("a",), ("b", "a")], "B": [("c",)], "C": [("c", "b")]}, "sil", []
)

seeds = st.integers(0, 2**32 - 1)


def graph_of(arcs, topology):
    """From rows of (source, target, hmm, word, weight)."""
    *labels, weights = zip(*arcs, strict=True)
    return make_graph(*(np.array(each) for each in labels), np.array(weights, float), topology)


def random_case(seed, spread=2.0):
    """A graph with cycles, empty arcs, shared states and at least one path, and scores for it."""
    random = np.random.default_rng(seed)
    topology = monophones([1, 2, 3, 2], 0)._replace(states=np.array([0, 1, 2, 3, 4, 0, 2, 2]))
    nodes = int(random.integers(2, 6))
    ends = [(0, nodes - 1, 0)]
    for _ in range(random.integers(2, 9)):
        source, target = random.integers(nodes, size=2)
        empty = source < target and random.random() < 0.5
        ends.append((source, target, NONE if empty else random.integers(4)))
    arcs = [(*each, random.integers(-1, 3), random.normal()) for each in ends]
    frames = spread * random.normal(size=(random.integers(1, 6), 5))
    return graph_of(arcs, topology), Scores(frames, random.normal(size=5))


def tiny_system(seed=0):
    """A word loop with variants and silence, and a model with mixtures of different sizes."""
    random = np.random.default_rng(seed)
    words = {"A": [("a",), ("b", "a")], "B": [("b",)], "C": [("b", "b")]}
    lexicon = make_lexicon(words, "sil", [])
    topology = monophones([2, 1, 1], lexicon.phone_ids["sil"])
    first = offsets([2, 1, 3, 2])
    weights = random.uniform(0.5, 1, 8)
    model = GmmHmm(
        topology,
        self_loops=random.uniform(0.3, 0.8, 4),
        first_gaussian=first,
        weights=weights / group_totals(weights, first),
        means=random.normal(size=(8, 2)),
        variances=random.uniform(0.5, 2, (8, 2)),
        variance_floor=np.full(2, 1e-3),
    )
    unigram = estimate_unigram([["A", "B"], ["A"]], lexicon.words)
    return Space(Grammar(lexicon, unigram, 0.4), topology), model


def every_context(plain):
    """Each link of each phone in each context: the contexts, and the links."""
    phones, sizes = range(len(plain.phone)), np.diff(plain.first)
    contexts = itertools.product(range(PLACES), phones, phones, phones)
    *seen, links = np.array([(*c, link) for c in contexts for link in range(sizes[c[2]])]).T
    return Contexts(*seen), links


def sums_about(means, frames=10.0):
    """Rows of Σ[1, x, x²] for frames with these means and unit variance."""
    return frames * np.column_stack((np.ones(len(means)), means, means**2 + 1))


def random_tying(plain, states, word_places=True, seed=0):
    """Tied triphones, from data in which the place and both neighbours matter."""
    seen, links = every_context(plain)
    random = np.random.default_rng(seed)
    effects = random.normal(size=(len(plain.states), 3, max(PLACES, len(plain.phone))))
    roots, values = plain.first[seen.phone] + links, (seen.place, seen.left, seen.right)
    means = np.column_stack([effects[roots, axis, each] for axis, each in enumerate(values)])
    settings = TreeSettings(states=states, frames_per_state=1, word_places=word_places)
    return tie_states(plain, seen, links, sums_about(means), np.full(3, 0.01), settings, None)


def random_model(topology, seed=0, dimensions=2, mixtures=3):
    """One state in `mixtures` has two Gaussians."""
    random, states = np.random.default_rng(seed), topology.states.max() + 1
    first = offsets(1 + (np.arange(states) % mixtures == 0))
    weights = random.uniform(0.5, 1, first[-1])
    return GmmHmm(
        topology,
        self_loops=random.uniform(0.3, 0.8, states),
        first_gaussian=first,
        weights=weights / group_totals(weights, first),
        means=random.normal(size=(first[-1], dimensions)),
        variances=random.uniform(0.5, 2, (first[-1], dimensions)),
        variance_floor=np.full(dimensions, 1e-3),
    )


def three_phone_systems(sizes=(2, 1, 1, 1)):
    """A search space and a model for each kind of topology. Every phone has two rivals."""
    plain = monophones(sizes, THREE_PHONES.phone_ids["sil"])
    unigram = estimate_unigram([["A", "B"], ["A"]], THREE_PHONES.words)
    topologies = {"monophones": plain, "triphones": random_tying(plain, 3 * sum(sizes) - 2)}
    return {
        name: (Space(Grammar(THREE_PHONES, unigram, 0.4), topology), random_model(topology))
        for name, topology in topologies.items()
    }


def exact_graph(space):
    """The same paths, from the oracle."""
    grammar = space.grammar
    own = grammar.language_model, grammar.lexicon, space.topology, grammar.silence_probability
    return build_graph(*own)


def spoken(utterances):
    """Utterances of the tiny systems, with words in the place of their numbers."""
    return [(features, spelled(words)) for features, words in utterances]


def spelled(words):
    """The words of the tiny systems, from their numbers."""
    return ["ABC"[word] for word in words]


def pool_of(*shards):
    """Each shard is a list of (features, words). Utterances are numbered across the shards."""
    numbers = itertools.count()
    made = [
        SimpleNamespace(
            training=[SimpleNamespace(id=next(numbers), x=x, words=words) for x, words in shard],
            features=lambda example: example.x,
        )
        for shard in shards
    ]
    return pool_over(made)


def pool_over(shards):
    def each(function, change=None, label=None):
        return list(map(function, shards))

    def total(function, combine=operator.add, label=None):
        return reduce(combine, each(function))

    return SimpleNamespace(shards=shards, each=each, total=total)


def tiny_utterances(seed=0, frames=9):
    random = np.random.default_rng(seed)
    transcripts = ([0, 1], [2], [1, 0, 0], [])
    return [(random.normal(size=(frames, 2)), np.array(each, np.int64)) for each in transcripts]


def aimed(criterion, metric=None, members=("A",)):
    """A detector's criterion at words of the tiny systems, which stand in for phones."""
    if not isinstance(criterion, DetectorKeys):
        return criterion
    return criterion.criterion(TargetClass(("A", "B", "C"), members, metric or FScore()))


def supervisions(criterion, space, model, utterances):
    scorer = model.scorer(criterion.acoustic_scale)
    prepared = [
        criterion.prepare(space, words, lambda x=features: scorer.score(x).scores)
        for features, words in utterances
    ]
    summary = criterion.summary(sum(map(criterion.survey, prepared)), space.topology)
    return [criterion.complete(kept, summary) for kept in prepared]


def statistics_function(criterion, space, model, utterances):
    """Prepare once with `model`, and return the function from any model to its statistics."""
    kept = supervisions(criterion, space, model, utterances)
    prepared = [(features, each) for (features, _), each in zip(utterances, kept, strict=True)]

    def statistics_of(model):
        statistics, scorer = model.statistics(), model.scorer(criterion.acoustic_scale)
        scored = [(kept, scorer.score(features, kept.wanted)) for features, kept in prepared]
        informed = criterion.given(sum(criterion.tally(kept, each.scores) for kept, each in scored))
        for supervision, emissions in scored:
            outcome = informed.evaluate(supervision, emissions.scores)
            statistics.add(emissions, outcome.objective, outcome.gradient)
            if criterion.has_reference and isinstance(model, GmmHmm):
                statistics.add_reference(emissions, outcome.reference())
        assert math.isfinite(statistics.objective)
        return statistics

    return statistics_of


def small_job(corpus, *overrides):
    return load_job(QUICK_JOB, [f"corpus.path={corpus}", *SMALL, *overrides])


def run_arguments(corpus, out, *overrides):
    settings = [f"corpus.path={corpus}", *SMALL, *overrides]
    return ["run", QUICK_JOB, "--out", out, *(f"--set={each}" for each in settings)]


def dist_train(*arguments, **options):
    """Run the installed command."""
    command = [COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def assert_same_model(one, other):
    with np.load(one / "parameters.npz") as a, np.load(other / "parameters.npz") as b:
        for name in set(a.files) - {"header"}:
            np.testing.assert_array_equal(a[name], b[name], err_msg=name)


def hmm_criteria():
    """The class of every criterion that a stage of a job of HMMs can name."""
    fields = (kind.model_fields["criterion"] for kind in job_types()[0].stage_kinds)
    kinds = (each for field in fields for each in alternatives(field.annotation))
    return [each for each in dict.fromkeys(kinds) if issubclass(each, CriterionSettings)]
