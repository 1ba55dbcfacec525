"""The steps of Adam and Muon on a torch module, and their memory as arrays.

Jordan and others, "Muon: an optimizer for hidden layers in neural networks"; the size of its steps
is that of Liu and others, "Muon is scalable for LLM training". torch's own Muon always works in
bfloat16, which many CPUs only emulate.
"""

import math
from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from dist_train.common.storage import Arrays, group, joined
from dist_train.optimizers.minibatch import MiniBatches, Muon

MOMENTUM, BETAS = 0.9, (0.9, 0.98)
NEWTON_SCHULZ, NEWTON_STEPS = (3.4445, -4.7750, 2.0315), 5
ADAM_SIZE = 0.2  # the root mean square of a usual step of Adam's, over its rate
MOST_ROWS = 256
THINNEST = 32  # a matrix with fewer rows or columns is left to Adam


class Stepper:
    """Moves `weights` against their gradients. A matrix with `outputs` rows is no hidden one."""

    def __init__(
        self, keys: MiniBatches, weights: Sequence[Tensor], outputs: int, memory: Arrays
    ) -> None:
        def is_hidden(each: Tensor) -> bool:
            is_wide = each.ndim > 1 and min(each.flatten(1).shape) >= THINNEST
            return isinstance(keys, Muon) and is_wide and len(each) != outputs

        self._decay, self._hidden = keys.weight_decay, list(filter(is_hidden, weights))
        self._others = [each for each in weights if not is_hidden(each)]
        groups = [
            {"params": [each for each in self._others if (each.ndim > 1) == decays]}
            | {"weight_decay": self._decay * decays}
            for decays in (True, False)
        ]
        self._adam = torch.optim.AdamW(groups, betas=BETAS, fused=True)
        self._momenta = [torch.zeros_like(each) for each in self._hidden]
        for index, momentum in enumerate(self._momenta if memory else ()):
            momentum.copy_(torch.tensor(memory[f"muon.{index}"]))
        for index, each in enumerate(self._others):
            own = group(memory, f"adam{index}").items()
            self._adam.state[each] = {k: torch.tensor(v, device=each.device) for k, v in own}

    def memory(self) -> Arrays:
        named = {f"adam{i}": self._adam.state[each] for i, each in enumerate(self._others)}
        named["muon"] = {str(index): each for index, each in enumerate(self._momenta)}
        return {key: tensor.numpy(force=True) for key, tensor in joined(named).items()}  # type: ignore[attr-defined]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        for each in self._adam.param_groups:
            each["lr"] = rate
        self._adam.step()
        if self._hidden:
            for matrix, direction in zip(self._hidden, self._directions(), strict=True):
                matrix.mul_(1 - rate * self._decay).sub_(direction.view(matrix.shape), alpha=rate)

    def _directions(self) -> Sequence[Tensor]:
        """All workers have the same momenta, so each orthogonalises a share of them."""
        rank, workers = (
            (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
        )
        sizes = [each.numel() for each in self._hidden]
        directions = (flat := self._hidden[0].new_zeros(sum(sizes))).split(sizes)
        for turn, index in enumerate(sorted(range(len(sizes)), key=sizes.__getitem__)):
            if (slope := self._hidden[index].grad) is None:
                continue
            momentum = self._momenta[index].lerp_(slope, 1 - MOMENTUM)
            if turn % workers == rank:
                ahead = slope.lerp(momentum, MOMENTUM).flatten(1)  # Nesterov's
                directions[index].view(ahead.shape).copy_(ADAM_SIZE * orthogonalised(ahead))
        if workers > 1:
            dist.all_reduce(flat)
        return directions


def orthogonalised(matrix: Tensor) -> Tensor:
    """Make a matrix's singular values about equal, and its root mean square about one.

    A step is X ← (a + b·XXᵀ + c·(XXᵀ)²)·X. Its cost grows with the square of the rows, so a large
    matrix is taken in parts.
    """
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    if len(matrix) > MOST_ROWS:
        return torch.cat([orthogonalised(each) for each in matrix.tensor_split(2)])
    (a, b, c), x = NEWTON_SCHULZ, matrix / matrix.norm().clamp(min=1e-30)
    for _ in range(NEWTON_STEPS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x * math.sqrt(x.shape[1])
