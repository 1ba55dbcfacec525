"""What the criteria for detectors share: N-best lists with the reference, and their counts."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import ClassVar, NamedTuple

from pydantic import Field, InstanceOf

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.base import OfPathSums, Renewable
from dist_train.graphs.nbest import Hypothesis, n_best
from dist_train.graphs.path_list import PathList, list_paths
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.summed import Summed
from dist_train.models.scores import Cells, Scores
from dist_train.tasks.detection.counting import AlignedStrings, align_strings, count_outcomes
from dist_train.tasks.detection.metrics import Metric
from dist_train.tasks.detection.pieces import Piece, cut_into_pieces


class TargetClass(NamedTuple):
    labels: tuple[str | None, ...]  # what each of the graph's words is scored as, if at all
    members: tuple[str, ...]  # the labels of the class
    metric: Metric


class NBestList(NamedTuple):
    """For each piece of an utterance, its reference and the N best hypotheses that differ."""

    paths: PathList
    aligned: AlignedStrings  # each path with its piece's reference
    outcomes: Floats  # [pieces, paths, outcomes] for the class

    @property
    def wanted(self) -> Cells:
        return self.paths.cells()


class DetectorKeys(Renewable):
    has_reference: ClassVar[bool] = False

    competitors: int = Field(10, ge=1, description="Length of the N-best list.")
    beam: float = Field(12.0, gt=0, description="Beam of the search.")
    piece_frames: int | None = Field(
        None, ge=1, description="Cut sentences into pieces at least this long, each with a list."
    )

    @abstractmethod
    def criterion(self, target: TargetClass) -> "DetectorCriterion": ...


class DetectorCriterion(DetectorKeys, OfPathSums[NBestList]):
    per_utterance: ClassVar[bool] = True

    target: InstanceOf[TargetClass]

    @property
    def search_key(self) -> Hashable:
        return (
            self.acoustic_scale,
            self.competitors,
            self.beam,
            self.piece_frames,
            self.target.labels,
        )

    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> NBestList:
        pieces = [Piece(words, scores := score())]
        if self.piece_frames:
            pieces = cut_into_pieces(space, words, scores, self.piece_frames, self.beam)
        found = [self._listed(space, piece) for piece in pieces]
        paths, pairs = list_paths(found, scores), []
        for listed in found:
            strings = [self._scored_labels(each.words) for each in listed]
            strings += strings[:1] * (paths.weights.shape[1] - len(listed))
            pairs += [(strings[0], each) for each in strings]
        return self._counted(paths, align_strings(pairs))

    def own_part(self, supervision: NBestList) -> NBestList:
        """Count for this detector's class, and drop the frames in which it has nothing at stake."""
        paths, aligned, outcomes = self._counted(supervision.paths, supervision.aligned)
        at_stake = (outcomes != outcomes[:, :1]).any(axis=(1, 2))
        return NBestList(paths.scored_in(at_stake), aligned, outcomes)

    def sums(self, supervision: NBestList) -> list[Summed]:
        return [Summed(supervision.paths)]

    def _listed(self, space: SearchSpace, piece: Piece) -> list[Hypothesis]:
        reference = n_best(space.numerator(piece.words), piece.scores, 1, self.beam)
        best = n_best(space.whole(), piece.scores, self.competitors, self.beam)
        return reference + [each for each in best if each.words.tolist() != piece.words.tolist()]

    def _scored_labels(self, words: Ints) -> list[str]:
        return [label for word in words.tolist() if (label := self.target.labels[word])]

    def _counted(self, paths: PathList, aligned: AlignedStrings) -> NBestList:
        outcomes = count_outcomes(aligned, self.target.members)
        return NBestList(paths, aligned, outcomes.reshape(*paths.weights.shape, -1))
