"""The steps between the front end and the model: shared transforms, and speaker adaptation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np

from dist_train.common import storage
from dist_train.common.arrays import Features, Ints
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
    """Finds the states of a speaker's frames, and fits that speaker's transform to them."""

    def __init__(self, step: Adaptation, grammar: Grammar) -> None:
        space = Space(grammar, step.model.topology)
        self._decoder = Decoder(space, step.weights, step.beam, step.max_active)
        self._grammar, self._step, self._scorer = grammar, step, step.model.search_scorer()

    @cached_property
    def _aligner(self) -> Aligner:
        """Only transcripts need it, and it is slow to make for a large lexicon."""
        return Aligner(self._grammar, self._step.model)

    @cached_property
    def _fmllr(self) -> Fmllr:
        return Fmllr(self._step.model, self._step.settings)

    def states(self, features: Features, words: Sequence[str] | None) -> Ints:
        """The frames' states, by the transcript or else by a first pass; none without a path."""
        if words is None:
            path = self._decoder.search(self._scorer.stream(features))
        else:
            path = self._aligner.align(features, words)
        return path.states if path else np.zeros(0, np.int64)

    def estimate(
        self, utterances: Sequence[Features], transcripts: Sequence[Sequence[str]] | None
    ) -> Transform:
        """Estimate one speaker's transform, from the transcripts or else first-pass hypotheses."""
        texts = [None] * len(utterances) if transcripts is None else transcripts
        pairs = zip(utterances, texts, strict=True)
        return self._fmllr.estimate([(each, self.states(each, words)) for each, words in pairs])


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
