"""A detector for each word, which competes with its cohort, an anti-model and silence.

Ma, Tsao and Lee, "A study on detection based automatic speech recognition", section 2.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, Ints, members
from dist_train.common.settings import Settings
from dist_train.common.word_spans import WordSpans
from dist_train.decoding.garbage import GARBAGE, with_garbage_phone, with_garbage_word
from dist_train.graphs.graph import NONE, Graph, NoPathError
from dist_train.graphs.keywords import KeywordNetwork
from dist_train.graphs.restrict import restrict
from dist_train.graphs.viterbi import best_path
from dist_train.models.scores import Scores
from dist_train.models.topology import hmms_of, state_phones, word_contexts
from dist_train.tasks.recognition.recognizer import Recognizer

ENTRY_COST = 10.0  # of a word in a detector, so that one occurrence is not found twice
BEAM = 300.0  # of a search through a whole utterance, in unscaled log likelihood


class DetectorSettings(Settings):
    cohorts: int = Field(4, ge=0, description="The similar words that each one competes with.")
    handicap: float = Field(
        120.0, ge=0, description="What a word of the cohort pays in the search, so few are missed."
    )
    anti_model: float = Field(
        6.0, gt=0, description="It scores this much below each frame's best state."
    )


class Hypotheses(NamedTuple):
    """The words proposed in one utterance. Scores are relative to each frame's best state."""

    spans: WordSpans
    likelihoods: Floats
    log_ratios: Floats  # log-likelihood ratios against the rest of each detector's network
    silence: Floats  # [frames]


def choose_cohorts(recognizer: Recognizer, size: int) -> dict[str, list[str]]:
    """For each word that can be recognized, the others that best explain its model's means."""
    grammar, model, lexicon = recognizer.grammar, recognizer.model, recognizer.grammar.lexicon
    words = sorted(grammar.language_model.vocabulary & set(lexicon.words))
    loop, scorer = grammar.loop(words).graph(model.topology), model.scorer()
    alone = [restrict(loop, np.array([lexicon.word_ids[word]]))[0] for word in words]
    cohorts = {}
    for word in words:
        scores = scorer.score(typical_frames(recognizer, lexicon.pronunciations[word][0])).scores
        ranked = np.argsort([-best_score(each, scores) for each in alone], kind="stable")
        cohorts[word] = [words[index] for index in ranked if words[index] != word][:size]
    return cohorts


def word_states(recognizer: Recognizer, pronunciation: Sequence[str]) -> Ints:
    """The states that a word passes through between silences."""
    topology = recognizer.model.topology
    phones = np.array([recognizer.grammar.lexicon.phone_ids[phone] for phone in pronunciation])
    hmms = hmms_of(topology, word_contexts(phones, topology.silence))
    return topology.states[members(topology.first, hmms)]


def typical_frames(recognizer: Recognizer, pronunciation: Sequence[str]) -> Floats:
    """Each state's mean, for as long as the state is expected to last."""
    model, states = recognizer.model, word_states(recognizer, pronunciation)
    means = model.state_means()
    return np.repeat(means[states], np.round(1 / (1 - model.self_loops[states])).astype(int), 0)


def best_score(graph: Graph, scores: Scores, beam: float = np.inf) -> float:
    """The log likelihood of the best path, or −∞ if none fits the frames."""
    try:
        return best_path(graph, scores, beam).score
    except NoPathError:
        return -np.inf


class Detectors:
    """All words' detectors. An untrained anti-model stands in for a spotter's garbage model."""

    def __init__(
        self, recognizer: Recognizer, cohorts: dict[str, list[str]], settings: DetectorSettings
    ) -> None:
        known, topology = recognizer.grammar.lexicon, recognizer.model.topology
        self._silent = state_phones(topology) == topology.silence
        self._anti_model = -settings.anti_model
        grammar = replace(recognizer.grammar, lexicon=with_garbage_word(known))
        ids, topology = grammar.lexicon.word_ids, with_garbage_phone(topology)
        self._as_known = np.array([known.word_ids.get(word, NONE) for word in ids])
        self._networks = []
        for word, cohort in cohorts.items():
            loop = grammar.loop([word, *cohort, GARBAGE]).graph(topology)
            costs = ENTRY_COST * ~np.isin(loop.word, (NONE, ids[GARBAGE]))
            favour = {ids[competitor]: -settings.handicap for competitor in cohort}
            loop = loop._replace(weight=loop.weight - costs)
            self._networks.append(KeywordNetwork(loop, [ids[word]], favour))

    def propose(self, scores: Scores) -> Hypotheses:
        frames = scores.frames - scores.frames.max(axis=1, keepdims=True)
        anti_model = np.full(len(frames), self._anti_model)
        relative = Scores(np.column_stack((frames, anti_model)), np.append(scores.visits, 0))
        found = [network.find(relative) for network in self._networks]
        spans, likelihoods, log_ratios = zip(*found, strict=True)
        word, start, end = map(np.concatenate, zip(*spans, strict=True))
        return Hypotheses(
            WordSpans(self._as_known[word], start, end),
            np.concatenate(likelihoods) + ENTRY_COST,
            np.concatenate(log_ratios),
            frames[:, self._silent].max(axis=1),
        )
