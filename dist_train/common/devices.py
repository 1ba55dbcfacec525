"""Where the dense work of the current worker runs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import grouped
from dist_train.common.errors import SurroundingsError

if TYPE_CHECKING:
    import torch

Device: TypeAlias = Literal["cpu", "cuda", "cpu_tensors"]
Columns = TypeVar("Columns", bound=tuple[Any, ...])

_device: ContextVar[Device] = ContextVar("device", default="cpu")
_cores: ContextVar[int] = ContextVar("cores", default=1)


@contextmanager
def using(device: Device, cores: int = 1) -> Iterator[None]:
    earlier_device, earlier_cores = _device.set(device), _cores.set(cores)
    try:
        yield
    finally:
        _device.reset(earlier_device)
        _cores.reset(earlier_cores)


def cores() -> int:
    """The CPU cores that are reserved for the current worker: more than one only beside a GPU."""
    return _cores.get()


def on_tensors() -> bool:
    return _device.get() != "cpu"


def on_gpu() -> bool:
    return _device.get() == "cuda"


def torch_device() -> "torch.device":
    import torch

    if not on_gpu():
        return torch.device("cpu")
    if not _has_extra():
        raise SurroundingsError("device = 'cuda' needs numba-cuda: pip install 'dist-train[cuda]'")
    if not torch.cuda.is_available():
        raise SurroundingsError("device = 'cuda', but torch finds no GPU that it can use")
    return torch.device("cuda")  # Ray shows a worker only its own


def bound_kernel_caches() -> None:
    """Keep few of oneDNN's CPU kernels. This acts only before torch's first use of one.

    It makes them for each shape of a batch, and its usual 1,024 would hold gigabytes.
    """
    for name in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
        os.environ.setdefault(name, "64")


def has_bfloat16() -> bool:
    """Whether the device multiplies in bfloat16 itself. Emulating it is slower than float32."""
    import torch

    if on_gpu():
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if not hasattr(torch.cpu, "get_capabilities"):  # an old torch cannot tell
        return False
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))


@cache
def _has_extra() -> bool:
    return find_spec("numba_cuda") is not None


def put(array: NDArray[Any]) -> "torch.Tensor":
    """Copy an array to the device. It is never shared, as torch has no read-only tensors."""
    import torch

    device, copy = torch_device(), torch.from_numpy(np.array(array, order="C"))
    # From pinned memory, the copy takes its turn on the GPU and the host goes on.
    return copy.pin_memory().to(device, non_blocking=True) if on_gpu() else copy


def put_together(columns: Columns) -> Columns:
    """Copy a named tuple of flat arrays to the device, in one transfer for each type of number."""
    tensors: dict[int, torch.Tensor] = {}
    for own in grouped(range(len(columns)), lambda index: columns[index].dtype).values():
        joined = put(np.concatenate([columns[index] for index in own]))
        tensors.update(zip(own, joined.split([len(columns[index]) for index in own]), strict=True))
    return type(columns)(*(tensors[index] for index in range(len(columns))))
