"""The steps between the front end and the model: shared transforms, and speaker adaptation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

from dist_train.common import storage
from dist_train.common.arrays import Features
from dist_train.decoding.alignment import Aligner
from dist_train.decoding.decoder import Decoder
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.lattices import Weights
from dist_train.decoding.space import Space
from dist_train.models.gmm.fmllr import Fmllr, FmllrSettings
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.transforms import Transform

VERSION = 1


@dataclass(frozen=True)
class Adaptation:
    """A first pass with `model`, and a transform for each speaker toward that same model."""

    model: GmmHmm
    weights: Weights
    beam: float
    settings: FmllrSettings
    max_active: int | None = None


Step: TypeAlias = Transform | Adaptation


class Adapter:
    def __init__(self, step: Adaptation, grammar: Grammar) -> None:
        space = Space(grammar, step.model.topology)
        self._decoder = Decoder(space, step.weights, step.beam, step.max_active)
        self._grammar, self._model, self._scorer = grammar, step.model, step.model.scorer()
        self._fmllr = Fmllr(step.model, step.settings)

    @cached_property
    def _aligner(self) -> Aligner:
        """Only transcripts need it, and it is slow to make for a large lexicon."""
        return Aligner(self._grammar, self._model)

    def estimate(
        self, utterances: Sequence[Features], transcripts: Sequence[Sequence[str]] | None
    ) -> Transform:
        """Estimate one speaker's transform, from the transcripts or else first-pass hypotheses."""
        if transcripts is None:
            paths = [self._decoder.search(self._scorer.stream(each)) for each in utterances]
        else:
            paths = list(map(self._aligner.align, utterances, transcripts))
        pairs = zip(utterances, paths, strict=True)
        return self._fmllr.estimate([(features, path.states) for features, path in pairs if path])


def describe(step: Step) -> tuple[storage.Json, storage.Arrays]:
    if isinstance(step, Transform):
        return {"kind": "transform", "context": step.context}, {"matrix": step.matrix}
    header = {"kind": "fmllr", "weights": step.weights._asdict(), "beam": step.beam}
    header |= {"max_active": step.max_active} if step.max_active else {}
    return header | {"settings": step.settings.model_dump()}, step.model.to_arrays()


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
                model, max_active = GmmHmm.from_arrays(own), entry.get("max_active")
                steps.append(Adaptation(model, weights, entry["beam"], settings, max_active))
    return tuple(steps)
