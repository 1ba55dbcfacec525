"""The steps between the front end and the model: shared transforms, and speaker adaptation."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from dist_train.common import storage
from dist_train.common.arrays import Features
from dist_train.models.emissions import Scorer
from dist_train.models.fmllr import Fmllr, FmllrSettings
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.transforms import Transform
from dist_train.tasks.alignment import Aligner
from dist_train.tasks.grammar import Grammar
from dist_train.tasks.recognition import Decoder, Weights

VERSION = 1


@dataclass(frozen=True)
class Adaptation:
    """A first pass with `model`, and a transform for each speaker toward that same model."""

    model: GmmHmm
    weights: Weights
    beam: float
    settings: FmllrSettings


Step: TypeAlias = Transform | Adaptation


class Adapter:
    def __init__(self, step: Adaptation, grammar: Grammar) -> None:
        graph = grammar.graph(step.model.topology)
        self._decoder = Decoder(graph, grammar.lexicon, step.weights, step.beam)
        self._aligner, self._scorer = Aligner(grammar, step.model), Scorer(step.model)
        self._fmllr = Fmllr(step.model, step.settings)

    def estimate(
        self, utterances: Sequence[Features], transcripts: Sequence[Sequence[str]] | None
    ) -> Transform:
        """One speaker's transform. Without transcripts, it trusts what the first pass hears."""
        if transcripts is None:
            paths = [self._decoder.search(self._scorer.score(each).scores) for each in utterances]
        else:
            paths = list(map(self._aligner.align, utterances, transcripts))
        pairs = zip(utterances, paths, strict=True)
        return self._fmllr.estimate([(features, path.states) for features, path in pairs if path])


def describe(step: Step) -> tuple[storage.Json, storage.Arrays]:
    if isinstance(step, Transform):
        return {"kind": "transform", "context": step.context}, {"matrix": step.matrix}
    header = {"weights": step.weights._asdict(), "beam": step.beam}
    return {
        "kind": "fmllr",
        **header,
        "settings": step.settings.model_dump(),
    }, step.model.to_arrays()


def save_steps(path: Path, steps: Sequence[Step]) -> None:
    described = list(map(describe, steps))
    groups = {str(index): arrays for index, (_, arrays) in enumerate(described)}
    header = {"steps": [header for header, _ in described]}
    storage.write_arrays(path, VERSION, header, storage.joined(groups))


def load_steps(path: Path) -> tuple[Step, ...]:
    header, arrays = storage.read_arrays(path, VERSION)
    steps: list[Step] = []
    with storage.reading(path):
        for index, entry in enumerate(header["steps"]):
            own = storage.group(arrays, str(index))
            if entry["kind"] == "transform":
                steps.append(Transform(own["matrix"], entry["context"]))
            else:
                weights, settings = Weights(**entry["weights"]), FmllrSettings(**entry["settings"])
                steps.append(Adaptation(GmmHmm.from_arrays(own), weights, entry["beam"], settings))
    return tuple(steps)
