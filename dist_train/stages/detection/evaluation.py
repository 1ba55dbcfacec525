"""Which classes a job detects, and the scoring of transcripts by those classes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

from dist_train.common.arrays import Ints
from dist_train.decoding.decoder import Decoder
from dist_train.decoding.space import Space
from dist_train.graphs.dense import best_words
from dist_train.models.acoustic import AcousticModel, UtterancePass
from dist_train.stages.base import StageContext
from dist_train.stages.detection.job import DetectionJob
from dist_train.stages.evaluation import Evaluator, Transcripts
from dist_train.tasks.detection.classes import (
    Classes,
    DetectionSettings,
    usable_classes,
)
from dist_train.tasks.detection.metrics import Metric, percentages
from dist_train.tasks.detection.outcomes import Outcomes
from dist_train.training.dataset import Dataset
from dist_train.training.passes import Sample, each_utterance

MOST_DENSE_HMMS = 200  # up to here, searching every state of a graph is quicker than a beam

# Models that several detectors may have, by identity, each with its unbiased transcripts by set.
Decoded: TypeAlias = dict[int, tuple[AcousticModel, dict[str, list[Transcripts]]]]


@dataclass(frozen=True)
class ClassEvaluator(Evaluator):
    classes: Classes
    score: Metric
    shared: Decoded = field(default_factory=dict)

    def metrics(self, references: Transcripts, hypotheses: Transcripts) -> dict[str, float]:
        return percentages(Outcomes.of(references, hypotheses, self.classes).totals, self.score)

    def write(
        self, split: str, references: Transcripts, hypotheses: Transcripts, folder: Path
    ) -> None:
        super().write(split, references, hypotheses, folder)
        Outcomes.of(references, hypotheses, self.classes).save(folder, split)

    def _decode(
        self, split: str, model: AcousticModel, decoders: Sequence[Decoder], only: Sample
    ) -> list[Transcripts]:
        unbiased = len(decoders) == 1 and not decoders[0].offsets
        known = self.shared[id(model)][1] if unbiased and id(model) in self.shared else {}
        if split not in known:
            search = self._decode_densely if _is_small(decoders[0].space) else super()._decode
            known[split] = search(split, model, decoders, only)
        return known[split]

    def _decode_densely(
        self, split: str, model: AcousticModel, decoders: Sequence[Decoder], only: Sample
    ) -> list[Transcripts]:
        distinct = {each.weights: each for each in decoders}
        graphs = {weights: each.space_at(1.0).whole() for weights, each in distinct.items()}
        searches = [(graphs[each.weights], each.offsets) for each in decoders]

        def search(utterance: UtterancePass) -> list[Ints]:
            return [best_words(graph, utterance.scores, offsets) for graph, offsets in searches]

        found, labels = (
            each_utterance(self.pool, split, model, search, only),
            word_labels(self.data),
        )
        return [
            {
                key: [s for w in each[index].tolist() if (s := labels[w])]
                for key, each in found.items()
            }
            for index in range(len(decoders))
        ]


def _is_small(space: Space) -> bool:
    arcs, hmms = len(space.grammar.network.arcs), len(space.topology.phone)
    return max(arcs, hmms) <= MOST_DENSE_HMMS and not space.grammar.rescoring_model


def word_labels(data: Dataset) -> tuple[str | None, ...]:
    """What each of the lexicon's words is scored as, if at all."""
    return tuple(next(iter(data.scored([word])), None) for word in data.lexicon.words)


def detected_classes(context: StageContext[DetectionJob], data: Dataset) -> Classes:
    """The classes that get a detector. They are found once, so that any warning comes once."""
    settings = context.job.detection or DetectionSettings()
    train, dev = data.occurrences("train"), data.occurrences("dev")
    return context.once(
        (detected_classes, id(data)), lambda: usable_classes(settings, data.labels, train, dev)
    )
