"""Modules of a user's, most of them faulty."""

import ipaddress
import os
import signal
from pathlib import Path

import psutil
import torch
from torch import nn


class Plain(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.norm, self.exit = nn.BatchNorm1d(inputs), nn.LazyLinear(outputs)
        self.unused = nn.Parameter(torch.zeros(40, 40))

    def forward(self, features):
        return self.exit(self.norm(features.mT).mT)


class TooShort(Plain):
    def forward(self, features):
        return super().forward(features)[:, ::2]


class InPlace(Plain):
    def forward(self, features):
        return super().forward(features).relu().add_(1)


class Overflowing(Plain):
    """It gives NaN in the training batches that `bad` lists, counted over a process's life."""

    seen = 0

    def __init__(self, inputs, outputs, bad):
        super().__init__(inputs, outputs)
        self.bad = bad

    def forward(self, features):
        Overflowing.seen += self.training
        is_bad = self.training and Overflowing.seen in self.bad
        return super().forward(features * (torch.nan if is_bad else 1))


class Doomed(Plain):
    """The second of two workers dies once, in its third batch. Each notes its sockets' hosts."""

    def __init__(self, inputs, outputs, marks):
        super().__init__(inputs, outputs)
        self.marks, self.batches = Path(marks), 0

    def forward(self, features):
        self.batches += self.training
        if self.batches == 3 and self.training:
            ends = (end for each in psutil.Process().net_connections() for end in each[3:5] if end)
            for host in {end.ip.removeprefix("::ffff:") for end in ends}:
                (self.marks / f"loopback {ipaddress.ip_address(host).is_loopback}").touch()
            if torch.distributed.get_rank() == 1 and not (died := self.marks / "died").exists():
                died.touch()
                os.kill(os.getpid(), signal.SIGKILL)
        return super().forward(features)
