"""A phone's score and its substitute, against the best path of each string of phones."""

import numpy as np
import pytest

from dist_train.decoding.lattices import Weights
from dist_train.graphs.graph import NONE
from dist_train.graphs.phone_string import phone_string
from dist_train.graphs.viterbi import best_path
from dist_train.models.topology import Contexts, hmms_of
from dist_train.tasks.detection.detector import Detector
from dist_train.tasks.detection.substitutes import Judge
from dist_train.tasks.recognition.recognizer import Recognizer
from tests.builders import graph_of
from tests.criteria.test_criteria import SYSTEMS
from tests.oracles import every_path, plain_scores


@pytest.mark.parametrize("system", SYSTEMS)
def test_it_agrees_with_path_enumeration(system):
    space, model = SYSTEMS[system]
    features, silence = np.random.default_rng(0).normal(size=(12, 2)), model.topology.silence
    graph = space.numerator(np.array([2, 0, 1]))
    string = phone_string(graph, best_path(graph, plain_scores(model, features)))
    judge = Judge(Detector("", (), Recognizer(None, (), model, space.grammar, Weights(4, 0), 10)))
    for index in np.flatnonzero(string.contexts.phone != silence):
        first, end, best = max(index - 1, 0), min(index + 2, len(string.word)), {}
        scores = plain_scores(model, features[string.boundaries[first] : string.boundaries[end]])
        for phone in set(range(4)) - {silence}:
            padded = np.pad(string.contexts.phone, 1, constant_values=silence)
            padded[1 + index] = phone
            contexts = Contexts(string.contexts.place, padded[:-2], padded[1:-1], padded[2:])
            hmms = hmms_of(model.topology, contexts)[first:end]
            chain = graph_of([(i, i + 1, h, NONE, 0) for i, h in enumerate(hmms)], model.topology)
            best[phone] = max((path.score for path in every_path(chain, scores)), default=-np.inf)
        own, verdict = (
            best.pop(string.contexts.phone[index]),
            judge.verdict(features, string, index),
        )
        assert verdict.substitute == max(best, key=best.get)
        assert verdict.score == pytest.approx((own - max(best.values())) / 4)
