"""Building a model's torch module, and scoring with it."""

import inspect
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dist_train.common.arrays import Features, Floats
from dist_train.common.devices import has_bfloat16, torch_device
from dist_train.common.errors import UserError
from dist_train.common.imports import imported
from dist_train.common.storage import Arrays
from dist_train.models.acoustic import Scorer
from dist_train.models.neural.model import NetworkHmm
from dist_train.models.neural.settings import Architecture
from dist_train.models.neural.tdnn import Tdnn
from dist_train.models.scores import Scores, Wanted

# A network's outputs suit the language model as they are, and Gaussians' scores when divided by
# about ten. With this factor, the same weights, scales and beams serve both.
OUTPUT_SCALE = 10.0
GARBAGE_HANDICAP = 1.5  # in each frame: the garbage state's output is this far below the total
TRIAL_FRAMES = 50
USUAL_CONTEXT = 50  # frames on each side, for a module that does not state its own

_seeding = threading.RLock()  # torch has one generator for all threads


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch for a while, and leave the calling program's random numbers as they were."""
    device = torch_device()
    with _seeding, torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.manual_seed(seed)
        yield


@contextmanager
def _blaming(architecture: Architecture, deed: str) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except Exception as error:  # a user's code can fail in any way
        name = f"network.module '{architecture.module}'" if architecture.module else "the network"
        raise UserError(f"{name} cannot {deed}: {' '.join(repr(error).split())}") from None


class _Network(nn.Module):
    """A built-in or a user's module, which is checked and called alike."""

    def __init__(self, architecture: Architecture, seed: int) -> None:
        super().__init__()
        self.architecture, path = architecture, architecture.module
        kind = Tdnn if path is None else imported(path)
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise UserError(f"network.module: '{path}' is no subclass of torch.nn.Module")
        with _blaming(architecture, "be made from (inputs, outputs, **options)"), seeded(seed):
            self.network = kind(architecture.inputs, architecture.outputs, **architecture.options)
        self._takes_lengths = "lengths" in inspect.signature(self.network.forward).parameters

    @property
    def trained(self) -> dict[str, nn.Parameter]:
        return {name: p for name, p in self.network.named_parameters() if p.requires_grad}

    def outputs(self, features: Tensor, lengths: Tensor) -> Tensor:
        with _blaming(self.architecture, f"score features of the shape {list(features.shape)}"):
            options = {"lengths": lengths} if self._takes_lengths else {}
            outputs: Tensor = self.network(features, **options)
            if outputs.shape != (wanted := (*features.shape[:2], self.architecture.outputs)):
                raise ValueError(f"it gave {list(outputs.shape)}, not {list(wanted)}")
        return outputs

    def arrays(self) -> Arrays:
        with _blaming(self.architecture, "be stored as arrays"):
            return {k: v.numpy(force=True).copy() for k, v in self.network.state_dict().items()}


def first_weights(architecture: Architecture, seed: int) -> Arrays:
    """Make a new network and try it, which also gives any lazy layers their shapes."""
    made = _Network(architecture, seed).eval()
    batch = torch.zeros(2, TRIAL_FRAMES, architecture.inputs), torch.full((2,), TRIAL_FRAMES)
    with seeded(seed):
        with torch.no_grad():
            made.outputs(*batch)
        if not made.trained:
            raise UserError(f"network.module: '{architecture.module}' has no weights to train")
        weights = made.arrays()
        with _blaming(architecture, "be trained"):
            made.train().outputs(*batch).sum().backward()
    return weights


class Scoring(_Network):
    """A model's module, on the worker's device: from padded features to unscaled log scores."""

    def __init__(self, model: NetworkHmm) -> None:
        super().__init__(model.architecture, 0)
        weights = {name: torch.tensor(array) for name, array in model.weights.items()}
        is_double = any(each.dtype == torch.float64 for each in weights.values())
        self.dtype, self.device = torch.float64 if is_double else torch.float32, torch_device()
        with _blaming(self.architecture, "take the model's weights"):
            self.network.to(self.dtype).load_state_dict(weights)
        self.to(self.device)
        self._has_garbage = model.num_states > self.architecture.outputs

    def padded(self, utterances: Sequence[Features]) -> tuple[Tensor, Tensor]:
        """The utterances as one batch, and their lengths."""
        own = [torch.tensor(each, dtype=self.dtype) for each in utterances]
        lengths = torch.tensor(list(map(len, own)), device=self.device)
        return nn.utils.rnn.pad_sequence(own, batch_first=True).to(self.device), lengths

    def precision(self, mixed: bool | None) -> torch.autocast:
        """A context that multiplies in bfloat16 if `mixed`. A user's module may not bear that."""
        mixed = self.architecture.module is None if mixed is None else mixed
        enabled = mixed and has_bfloat16()
        return torch.autocast(self.device.type, torch.bfloat16 if enabled else None, enabled)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        outputs = self.outputs(features, lengths).to(self.dtype)
        if self._has_garbage:
            garbage = outputs.logsumexp(dim=2, keepdim=True) - GARBAGE_HANDICAP
            outputs = torch.cat((outputs, garbage), dim=2)
        return OUTPUT_SCALE * outputs


class NetworkEmissions(NamedTuple):
    scores: Scores
    scoring: Scoring
    features: Features

    def backward(self, by_scores: Floats) -> Features:
        """The gradient by the trained weights, in a row. Scoring keeps no graph, so run anew."""
        scores, trained = self.scoring(*self.scoring.padded([self.features])), self.scoring.trained
        slopes = torch.from_numpy(by_scores[None]).to(scores)
        found = torch.autograd.grad(scores, [*trained.values()], slopes, materialize_grads=True)
        return torch.cat([each.reshape(-1) for each in found]).numpy(force=True)


class NetworkScorer(Scorer):
    def __init__(self, model: NetworkHmm, acoustic_scale: float) -> None:
        self._scoring, self._scale = model.scoring, acoustic_scale
        self._stays, visits = model.transition_scores()
        self.visits = acoustic_scale * visits
        self.context = int(getattr(self._scoring.network, "context", USUAL_CONTEXT))

    def score(self, features: Features, wanted: Wanted | None = None) -> NetworkEmissions:
        with torch.no_grad():
            frames = self._scoring(*self._scoring.padded([features]))[0].numpy(force=True)
        scores = Scores(self._scale * (frames + self._stays), self.visits)
        return NetworkEmissions(scores, self._scoring, features)
