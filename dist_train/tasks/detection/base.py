"""What the criteria for detectors share: N-best lists with the reference, and their counts."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field, InstanceOf

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.base import Criterion, Renewable
from dist_train.graphs.nbest import n_best
from dist_train.graphs.path_list import PathList, list_paths
from dist_train.graphs.space import SearchSpace
from dist_train.models.scores import Cells, Scores
from dist_train.tasks.detection.counting import AlignedStrings, align_strings, count_outcomes
from dist_train.tasks.detection.metrics import Metric


class TargetClass(NamedTuple):
    labels: tuple[str | None, ...]  # what each of the graph's words is scored as, if at all
    members: tuple[str, ...]  # the labels of the class
    metric: Metric


class NBestList(NamedTuple):
    """An utterance's reference path, followed by the N best hypotheses that differ from it."""

    paths: PathList
    aligned: AlignedStrings
    outcomes: Floats  # [paths, outcomes] for the class

    @property
    def wanted(self) -> Cells:
        return self.paths.cells


class DetectorKeys(Renewable):
    has_reference: ClassVar[bool] = False

    competitors: int = Field(10, ge=1, description="Length of the N-best list.")
    beam: float = Field(12.0, gt=0, description="Beam of the search.")

    @abstractmethod
    def criterion(self, target: TargetClass) -> "DetectorCriterion": ...


class DetectorCriterion(DetectorKeys, Criterion[NBestList]):
    surveys: ClassVar[bool] = True
    per_utterance: ClassVar[bool] = True

    target: InstanceOf[TargetClass]

    @property
    def search_key(self) -> Hashable:
        return self.acoustic_scale, self.competitors, self.beam, self.target.labels

    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> NBestList:
        scores, labels = score(), self.target.labels
        found = n_best(space.numerator(words), scores, 1, self.beam)
        best = n_best(space.whole(), scores, self.competitors, self.beam)
        found += [each for each in best if not np.array_equal(each.words, words)]
        strings = [[s for word in each.words.tolist() if (s := labels[word])] for each in found]
        aligned = align_strings((strings[0], hypothesis) for hypothesis in strings)
        outcomes = count_outcomes(aligned, self.target.members)
        return NBestList(list_paths(found, scores), aligned, outcomes)

    def complete(self, supervision: NBestList, surveyed: Floats) -> NBestList:
        """Count for this detector's class, as another detector may have made the list."""
        paths, aligned, _ = supervision
        outcomes = count_outcomes(aligned, self.target.members)
        if (outcomes == outcomes[0]).all():  # nothing is at stake, so nothing need be scored
            return NBestList(paths.first_alone(), aligned, outcomes[:1])
        return NBestList(paths, aligned, outcomes)
