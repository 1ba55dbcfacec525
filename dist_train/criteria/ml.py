"""Maximum likelihood: log p(X, transcript)."""

from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Ints
from dist_train.criteria.base import Criterion, Outcome
from dist_train.graphs.forward_backward import forward_backward
from dist_train.graphs.graph import Graph, used_states
from dist_train.graphs.restrict import restrict
from dist_train.graphs.viterbi import best_path_posteriors
from dist_train.models.scores import Scores


class Transcript(NamedTuple):
    graph: Graph
    wanted: Ints  # states


class MaximumLikelihood(Criterion[Transcript]):
    discriminative: ClassVar[bool] = False

    name: Literal["ml"] = "ml"
    acoustic_scale: float = Field(1.0, gt=0, description="Factor on the acoustic log scores.")
    alignment: Literal["baum_welch", "viterbi"] = Field(
        "baum_welch", description="Sum over all state paths, or take the best."
    )
    beam: float = Field(200.0, gt=0, description="Alignment beam; widened when it loses the end.")

    def prepare(self, graph: Graph, words: Ints, score: Callable[[], Scores]) -> Transcript:
        spelled, _ = restrict(graph, words)
        return Transcript(spelled, used_states(spelled))

    def evaluate(self, supervision: Transcript, scores: Scores) -> Outcome:
        # At a flat start every state scores alike, and a best path would be arbitrary.
        opening = scores.frames[0, supervision.wanted]
        viterbi = self.alignment == "viterbi" and (len(opening) <= 1 or np.ptp(opening) > 1e-3)
        search = best_path_posteriors if viterbi else forward_backward
        log_total, posteriors = search(supervision.graph, scores, self.beam)
        return Outcome(log_total, posteriors, posteriors)
