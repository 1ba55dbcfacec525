"""The sequence criteria as torch losses, over any module's frame scores."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, overload

import numpy as np
import torch
from pydantic import create_model
from torch import Tensor

from dist_train.api.model import Model
from dist_train.common.errors import UserError, suggestion
from dist_train.common.settings import Settings
from dist_train.config.job_file import load_settings
from dist_train.corpus.estimation import estimate_unigram
from dist_train.criteria.aligned import OnAlignment
from dist_train.criteria.registry import criteria
from dist_train.decoding.space import Space
from dist_train.graphs.graph import NoPathError
from dist_train.training.batch_loss import batch_loss
from dist_train.training.text_survey import summary_of_texts

Lengths = Tensor | Sequence[int] | None


@dataclass(frozen=True)
class Target:
    """An utterance's transcript and its competitors, from `SequenceLoss.prepare`."""

    frames: int
    _owner: object = field(repr=False)
    _supervision: Any = field(repr=False)


class SequenceLoss(torch.nn.Module):
    """Minus a criterion's objective, on one utterance or a padded batch. It has no parameters.

    `model` gives the HMMs, their transitions and the lexicon; its own scores are not used.
    `criterion` is a criterion's name in a job, such as "lf_mmi" or "mpe", and `settings` are its
    keys there. Competitors are weighed by a unigram of `texts`, or by an n-gram of their phones.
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
        self._lexicon, topology = recognizer.grammar.lexicon, recognizer.model.topology
        unigram = estimate_unigram(spelled := [*map(model._spelled, texts)], self._lexicon.words)
        self._space = Space(recognizer.grammar.with_model(unigram), topology)
        self._summary = None
        if isinstance(self._criterion, OnAlignment):
            self._summary = summary_of_texts(self._criterion, spelled, self._lexicon, topology)

    @overload
    def prepare(self, scores: Tensor, text: str) -> Target: ...  # type: ignore[overload-overlap]

    @overload
    def prepare(
        self, scores: Tensor, text: Sequence[str], lengths: Lengths = None
    ) -> list[Target]: ...

    def prepare(
        self, scores: Tensor, text: str | Sequence[str], lengths: Lengths = None
    ) -> Target | list[Target]:
        """Search for the competitors of the transcript `text` under log scores, [frames, states].

        The result takes the text's place in `forward`, and keeps them fixed, as lattices do.
        A padded batch, with its texts and its `lengths`, gives a list.
        """
        if not isinstance(text, str):
            own = zip(scores, text, _lengths(scores, len(text), lengths), strict=True)
            return [self.prepare(rows[:length], each) for rows, each, length in own]
        words = np.array([self._lexicon.word_ids[w] for w in self._model._spelled(text)], np.int64)
        scaled = self._model._with_stays(scores).scaled(self._criterion.acoustic_scale)
        try:
            supervision = self._criterion.prepare(self._space, words, lambda: scaled)
        except NoPathError:
            raise UserError(f"{len(scores)} frames are too few for the text {text!r}") from None
        if self._summary is not None:
            supervision = self._criterion.complete(supervision, self._summary)
        return Target(len(scores), self, supervision)

    def forward(
        self,
        scores: Tensor,
        target: str | Target | Sequence[str | Target],
        lengths: Lengths = None,
        *,
        reduction: Literal["sum", "mean", "none"] = "sum",
    ) -> Tensor:
        """Return the loss of log scores: [frames, states], or padded [utterances, frames, states].

        `target` comes from `prepare`, or is a transcript, which is prepared anew in each call. A
        batch has a list of them, and its losses are summed, averaged or left by `reduction`. There,
        an utterance whose scores are not finite has the loss NaN. Half precision gives a float32.
        """
        if reduction not in ("sum", "mean", "none"):
            raise UserError(f"reduction: should be 'sum', 'mean' or 'none' (got {reduction!r})")
        if isinstance(target, str | Target):
            if lengths is not None:
                raise UserError("lengths: are for a batch, which needs a list of targets")
            self._model._with_stays(scores)  # which refuses scores that are not finite
            return self.forward(scores[None], [target])
        frames = _lengths(scores, len(target), lengths)
        if scores.shape[2] != (states := self._model.num_states):
            raise UserError(f"scores: should have {states} states (got {tuple(scores.shape)})")
        kept = [self._supervision(s[:n], t) for s, t, n in zip(scores, target, frames, strict=True)]
        model = self._model._recognizer.model
        losses, failures = batch_loss(self._criterion, model, scores, frames, kept)
        for index, error in failures.items():
            place = f"utterance {index}: " if len(scores) > 1 else ""
            raise UserError(f"{place}the text cannot be aligned with the scores: {error}")
        return {"sum": losses.sum(), "mean": losses.mean(), "none": losses}[reduction]

    def _supervision(self, scores: Tensor, target: str | Target) -> Any:
        if isinstance(target, str):
            return self.prepare(scores, target)._supervision if scores.isfinite().all() else None
        if not isinstance(target, Target):
            raise UserError(f"target: should be a text or a Target (got {type(target).__name__})")
        if target._owner is not self or target.frames != len(scores):
            raise UserError("target: was prepared by another loss, or for another number of frames")
        return target._supervision


def _lengths(scores: Tensor, count: int, lengths: Lengths) -> list[int]:
    if scores.ndim != 3 or len(scores) != count or not count:
        shape = tuple(scores.shape)
        raise UserError(
            f"scores: should be [{count}, frames, states] for the targets (got {shape})"
        )
    longest = scores.shape[1]
    own = torch.as_tensor([longest] * count if lengths is None else lengths)
    if own.shape != (count,) or own.is_floating_point() or own.min() < 1 or own.max() > longest:
        raise UserError(f"lengths: should be {count} whole numbers from 1 to {longest}")
    return list(own.tolist())
