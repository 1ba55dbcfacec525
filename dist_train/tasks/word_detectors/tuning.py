"""Choosing a step's verdict and the joining of hypotheses, by the word errors that they make."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np

from dist_train.common.arrays import offsets
from dist_train.common.word_spans import WordSpans
from dist_train.scoring.word_errors import total_errors
from dist_train.tasks.recognition.settings import best_candidate
from dist_train.tasks.word_detectors.combination import best_hypotheses
from dist_train.tasks.word_detectors.detectors import Hypotheses
from dist_train.tasks.word_detectors.system import (
    KEEP_ALL,
    DetectionBased,
    Joining,
    Standing,
    Verdict,
)

Values: TypeAlias = tuple[float, ...]  # a verdict's, and then a joining's
SWEEPS = 2  # over the values, each tuned alone


class TuningSet:
    """Utterances laid end to end, so that one search tries a setting on them all.

    `scored` turns the lexicon's word numbers into the words that are compared with `references`.
    """

    def __init__(
        self,
        standings: Sequence[Standing],
        references: Sequence[Sequence[str]],
        scored: Callable[[Sequence[int]], list[str]],
    ) -> None:
        proposed, evidence, support = zip(*standings, strict=True)
        spans, *scores = zip(*proposed, strict=True)
        self._cuts = offsets([len(each.silence) for each in proposed])
        shift = np.repeat(self._cuts[:-1], [len(each.word) for each in spans])
        word, start, end = map(np.concatenate, zip(*spans, strict=True))
        whole = Hypotheses(
            WordSpans(word, start + shift, end + shift), *map(np.concatenate, scores)
        )
        self.standing = Standing(whole, np.concatenate(evidence), np.concatenate(support))

        @cache
        def count(utterance: int, words: tuple[int, ...]) -> int:
            return total_errors({"": references[utterance]}, {"": scored(words)}).errors

        self.sentence_errors = count

    def errors(self, standing: Standing, joining: Joining, averaged: bool) -> int:
        """The word errors of the best path, given a later standing of the same hypotheses."""
        graph, spans = joining.graph(standing, averaged, self._cuts)
        best = spans.only(best_hypotheses(graph))
        words, first = tuple(best.word.tolist()), np.searchsorted(best.start, self._cuts).tolist()
        sentences = map(words.__getitem__, map(slice, first, first[1:]))
        return sum(map(self.sentence_errors, range(len(first) - 1), sentences))

    def tune(
        self,
        system: DetectionBased,
        apply: Callable[[Verdict], Standing],
        thresholds: Sequence[float],
        weights: Sequence[float],
    ) -> tuple[Verdict, Joining]:
        """Tune one value at a time, from the system's joining. A threshold must win outright."""
        settings = system.settings

        @cache
        def errors(values: Values) -> int:
            standing = apply(Verdict(*values[:2]))
            return self.errors(standing, Joining(*values[2:]), settings.averaged)

        joinings = settings.word_penalties, settings.gap_costs, settings.overlaps
        thresholds = [KEEP_ALL.threshold, *thresholds]
        candidates = [sorted(set(each)) for each in (thresholds, weights, *joinings)]
        values: Values = (KEEP_ALL.threshold, min(weights), *system.joining)
        for index in [*range(1, len(values)), 0] * SWEEPS:
            tried = [(*values[:index], each, *values[index + 1 :]) for each in candidates[index]]
            counts = list(map(errors, tried))
            values = tried[best_candidate(counts) if index else counts.index(min(counts))]
        return Verdict(*values[:2]), Joining(*values[2:])
