"""The sequence criteria as torch losses, over any module's frame scores."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from pydantic import create_model
from torch import Tensor
from torch.autograd.function import once_differentiable

from dist_train.api.model import Model
from dist_train.common.errors import UserError, suggestion
from dist_train.common.settings import Settings
from dist_train.config.job_file import load_settings
from dist_train.corpus.estimation import estimate_unigram
from dist_train.criteria.registry import criteria
from dist_train.decoding.space import Space
from dist_train.graphs.graph import NoPathError


@dataclass(frozen=True)
class Target:
    """An utterance's transcript and its competitors, from `SequenceLoss.prepare`."""

    frames: int
    _owner: object = field(repr=False)
    _supervision: Any = field(repr=False)


class SequenceLoss(torch.nn.Module):
    """Minus a criterion's objective on one utterance. It has no parameters.

    `model` gives the HMMs, their transitions and the lexicon; its Gaussians are not used.
    `criterion` is a criterion's name in a job, such as "bmmi" or "mpe", and `settings` are its keys
    there. The competitors' language model is a unigram of `texts`.
    """

    def __init__(
        self, model: Model, criterion: str = "mmi", *, texts: Iterable[str] = (), **settings: Any
    ) -> None:
        super().__init__()
        if criterion not in (known := criteria()):
            raise UserError(f"criterion: '{criterion}' is no loss; {suggestion(criterion, known)}")
        holder = create_model("Loss", __base__=Settings, criterion=(known[criterion], ...))
        table = {"criterion": settings | {"name": criterion}}
        self._criterion = dict(load_settings(holder, "SequenceLoss", [], table))["criterion"]
        self._model, recognizer = model, model._recognizer
        self._lexicon = recognizer.grammar.lexicon
        unigram = estimate_unigram(map(model._spelled, texts), self._lexicon.words)
        self._space = Space(recognizer.grammar.with_model(unigram), recognizer.model.topology)

    def prepare(self, scores: Tensor, text: str) -> Target:
        """Search for the competitors of the transcript `text` under log scores, [frames, states].

        The result takes the text's place in `forward`, and keeps them fixed, as lattices do.
        """
        words = np.array([self._lexicon.word_ids[w] for w in self._model._spelled(text)], np.int64)
        scaled = self._model._with_stays(scores).scaled(self._criterion.acoustic_scale)
        try:
            supervision = self._criterion.prepare(self._space, words, lambda: scaled)
        except NoPathError:
            raise UserError(f"{len(scores)} frames are too few for the text {text!r}") from None
        return Target(len(scores), self, supervision)

    def forward(self, scores: Tensor, target: str | Target) -> Tensor:
        """Return the scalar loss of one utterance's log scores, [frames, states].

        `target` comes from `prepare`, or is a transcript, which is prepared anew in each call.
        The loss of half-precision scores is a float32.
        """
        target = self.prepare(scores, target) if isinstance(target, str) else target
        if target._owner is not self or target.frames != len(scores):
            raise UserError("target: was prepared by another loss, or for another number of frames")
        scale = self._criterion.acoustic_scale
        scaled = self._model._with_stays(scores).scaled(scale)
        try:
            objective, gradient, _ = self._criterion.evaluate(target._supervision, scaled)
        except NoPathError as error:
            raise UserError(f"the text cannot be aligned with the scores: {error}") from None
        # Half precision would overflow on a log likelihood, and lose small slopes before scaling.
        precision = torch.promote_types(scores.dtype, torch.float32)
        slopes = torch.from_numpy(-scale * gradient.frames).to(scores.device, precision)
        loss: Tensor = _WithSlopes.apply(scores, -objective, slopes)  # type: ignore[no-untyped-call]
        return loss


class _WithSlopes(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, scores: Tensor, value: float, slopes: Tensor) -> Tensor:
        context.save_for_backward(slopes)
        return slopes.new_tensor(value)

    @staticmethod
    @once_differentiable
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        return outer * context.saved_tensors[0], None, None
