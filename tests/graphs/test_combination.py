from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dist_train.common.word_spans import WordSpans
from dist_train.tasks.word_detectors.combination import (
    best_hypotheses,
    best_sentences,
    combination_graph,
    hypotheses_of,
)
from tests.builders import seeds

FRAMES = 14


def random_hypotheses(seed):
    random = np.random.default_rng(seed)
    count = random.integers(6)
    start = random.integers(FRAMES - 1, size=count)
    end = np.minimum(start + random.integers(1, 7, count), FRAMES)
    spans = WordSpans(random.integers(3, size=count), start, end)
    return spans, random.normal(size=count), random.normal(-0.3, 0.3, FRAMES)


def every_choice(spans, weights, silence, overlap, averaged):
    """The best score of each sequence of hypotheses. One may be entered a little late."""
    times = sorted({0, FRAMES, *spans.start, *spans.end})

    def gap(first, last):
        edges = [t for t in times if first <= t <= last]
        parts = np.split(silence, edges)[1:-1]
        return sum(part.mean() if averaged else part.sum() for part in parts)

    scores = {}
    for length in range(len(weights) + 1):
        for chosen in permutations(range(len(weights)), length):
            now, score = 0, 0.0
            for i in chosen:
                first, last = (
                    max(now, spans.start[i]),
                    min(spans.start[i] + overlap, spans.end[i] - 1),
                )
                entries = [gap(now, t) for t in times if first <= t <= last]
                now, score = spans.end[i], score + weights[i] + max(entries, default=-np.inf)
            if score > -np.inf:
                scores[chosen] = score + gap(now, FRAMES)
    return scores


@given(seeds, st.sampled_from([0, 2]), st.booleans())
def test_the_best_and_the_k_best_paths_agree_with_enumeration(seed, overlap, averaged):
    spans, weights, silence = random_hypotheses(seed)
    choices = every_choice(spans, weights, silence, overlap, averaged)
    graph = combination_graph(spans, weights, silence, overlap, averaged)
    assert tuple(best_hypotheses(graph)) == max(choices, key=choices.get)

    sentences = {tuple(spans.word[list(c)]): choices[c] for c in sorted(choices, key=choices.get)}
    expected = sorted(sentences.items(), key=lambda pair: -pair[1])[:4]
    found = best_sentences(graph, spans.word, 4)
    assert [tuple(words) for words, _ in found] == [words for words, _ in expected]
    assert [score for _, score in found] == pytest.approx([score for _, score in expected])
    for words, score in found:
        assert choices[tuple(hypotheses_of(graph, spans.word, words))] == pytest.approx(score)
