"""What the criteria for detectors share: N-best lists with the reference, and their counts."""

from collections.abc import Callable, Hashable
from typing import ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, PrivateAttr

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.base import Discriminative
from dist_train.graphs.nbest import n_best
from dist_train.graphs.path_list import PathList, list_paths
from dist_train.graphs.space import SearchSpace
from dist_train.models.emissions import Cells
from dist_train.models.scores import Scores
from dist_train.scoring.detection import AlignedStrings, align_strings, count_outcomes
from dist_train.scoring.metrics import Metric


class Target(NamedTuple):
    labels: tuple[str | None, ...]  # what each of the graph's words is scored as, if at all
    members: tuple[str, ...]  # the labels of the class
    metric: Metric


class Hypotheses(NamedTuple):
    """The reference comes first."""

    paths: PathList
    aligned: AlignedStrings
    outcomes: Floats  # [paths, outcomes] for the class; `complete` counts them

    @property
    def wanted(self) -> Cells:
        return self.paths.cells


class DetectorCriterion(Discriminative[Hypotheses]):
    surveys: ClassVar[bool] = True
    has_reference: ClassVar[bool] = False
    per_utterance: ClassVar[bool] = True

    competitors: int = Field(10, ge=1, description="Length of the N-best list.")
    beam: float = Field(12.0, gt=0, description="Beam of the search.")
    _target: Target = PrivateAttr()

    def aimed_at(self, target: Target) -> Self:
        aimed = self.model_copy()
        aimed._target = target
        return aimed

    @property
    def search_key(self) -> Hashable:
        return self.acoustic_scale, self.competitors, self.beam, self._target.labels

    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> Hypotheses:
        scores, labels = score(), self._target.labels
        found = n_best(space.numerator(words), scores, 1, self.beam)
        best = n_best(space.whole(), scores, self.competitors, self.beam)
        found += [each for each in best if not np.array_equal(each.words, words)]
        strings = [[s for word in each.words.tolist() if (s := labels[word])] for each in found]
        aligned = align_strings((strings[0], heard) for heard in strings)
        return Hypotheses(list_paths(found, scores), aligned, np.zeros(0))

    def complete(self, supervision: Hypotheses, surveyed: Floats) -> Hypotheses:
        paths, aligned, _ = supervision
        outcomes = count_outcomes(aligned, self._target.members)
        if (outcomes == outcomes[0]).all():  # nothing is at stake, so nothing need be scored
            return Hypotheses(paths.first_alone(), aligned, outcomes[:1])
        return Hypotheses(paths, aligned, outcomes)
