"""The built-in network: two convolutions over time and frequency, and a factorised TDNN.

As in Povey and others, "Semi-orthogonal low-rank matrix factorization for deep neural networks",
wide layers meet through narrow ones. Here the narrow ones carry the skip connections, and are
normalised frame by frame, so an utterance's scores do not depend on the rest of its batch.

Each block sees only the next frame on each side. On a few hours of speech, a network that sees
whole words learns the training text, and then gets more phones right but fewer new words.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

CHANNELS = 32


class Block(nn.Module):
    """Widen three frames, and add the narrowed result to the middle one."""

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.widen, self.narrow = nn.Linear(3 * width, 2 * width), nn.Linear(2 * width, width)
        self.dropout = nn.Dropout(dropout)

    def forward(self, hidden: Tensor, real: Tensor) -> Tensor:
        padded = functional.pad(self.norm(hidden) * real, (0, 0, 1, 1))
        spliced = torch.cat((padded[:, :-2], padded[:, 1:-1], padded[:, 2:]), dim=2)
        return hidden + self.dropout(self.narrow(self.widen(spliced).relu()))


class Tdnn(nn.Module):
    def __init__(
        self,
        inputs: int,
        outputs: int,
        stacked: int,
        filters: int,
        layers: int,
        width: int,
        dropout: float,
    ) -> None:
        super().__init__()
        self.stacked, self.filters = stacked, filters
        self.context = 2 + layers  # frames on each side that a score depends on
        if filters:
            self.first = nn.Conv2d(1, CHANNELS, (stacked + 2, 5), (stacked, 2), (1, 2))
            self.second = nn.Conv2d(CHANNELS, CHANNELS, 3, (1, 2), 1)
        self.entry = nn.Linear(CHANNELS * ((filters + 3) // 4) + inputs - stacked * filters, width)
        self.blocks = nn.ModuleList(Block(width, dropout) for _ in range(layers))
        self.norm, self.exit = nn.LayerNorm(width), nn.Linear(width, outputs)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Map zero-padded [utterances, frames, inputs] to [utterances, frames, outputs]."""
        count, frames, _ = features.shape
        real = (torch.arange(frames, device=features.device) < lengths[:, None])[..., None]
        real = real.to(features.dtype)
        unstacked = features.reshape(count, frames * self.stacked, -1)
        hidden = unstacked[..., self.filters :].unflatten(1, (frames, self.stacked)).flatten(2)
        if self.filters:
            image = self.first(unstacked[:, None, :, : self.filters]).relu()
            image = image.contiguous(memory_format=torch.channels_last) * real[:, None]
            hidden = torch.cat(
                (self.second(image).relu().permute(0, 2, 3, 1).flatten(2), hidden), 2
            )
        hidden = self.entry(hidden)
        for block in self.blocks:
            hidden = block(hidden, real)
        return self.exit(self.norm(hidden))
