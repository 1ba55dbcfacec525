"""The CUDA form of a `DeviceKernel`, and its launch. Only this module needs the extra `cuda`."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import FunctionType
from typing import Any

import torch
from numba.cuda.core import config

from dist_train.common import device_kernels
from dist_train.common.device_kernels import converted

cuda: Any = import_module("numba.cuda")  # numba's stubs do not know the names of numba-cuda
config.CUDA_LOW_OCCUPANCY_WARNINGS = 0  # a batch of a few long utterances has a few blocks


def _each_block(count: int) -> range:
    return range(cuda.blockIdx.x, count, cuda.gridDim.x)


def _each_thread(start: int, stop: int) -> range:
    return range(start + cuda.threadIdx.x, stop, cuda.blockDim.x)


def _each_item(count: int) -> range:
    return range(cuda.grid(1), count, cuda.gridsize(1))


def _barrier() -> None:
    cuda.syncthreads()


def _add_to(array: Any, index: Any, value: float) -> None:
    cuda.atomic.add(array, index, value)


_ON_GPU: dict[object, object] = {
    device_kernels.each_block: _each_block,
    device_kernels.each_thread: _each_thread,
    device_kernels.each_item: _each_item,
    device_kernels.barrier: _barrier,
    device_kernels.add_to: _add_to,
}


@cache
def compiled(source: Any, is_helper: bool = False) -> Any:
    """A copy of a function that calls CUDA's forms of its helpers. It compiles at its first use."""
    if source in _ON_GPU:
        return cuda.jit(_ON_GPU[source], device=True)
    named = {name: source.__globals__.get(name) for name in source.__code__.co_names}
    helpers = {k: compiled(v, True) for k, v in named.items() if isinstance(v, FunctionType)}
    return cuda.jit(FunctionType(source.__code__, source.__globals__ | helpers), device=is_helper)


def launch(
    source: Callable[..., None], blocks: int, threads: int, given: tuple[Any, ...], on_gpu: bool
) -> None:
    """Queue a kernel on torch's stream, or else run it in numba's simulator.

    One stream keeps it in order with torch's operations and with torch's reuse of freed memory,
    so the host need not wait.
    """
    if on_gpu:
        stream = _stream(torch.cuda.current_stream().cuda_stream)
        compiled(source)[blocks, threads, stream](*converted(given, _shared))
    else:
        compiled(source)[blocks, threads](*converted(given, torch.Tensor.numpy))


@cache
def _stream(handle: int) -> Any:
    return cuda.external_stream(handle) if handle else 0  # 0 is the default stream for both


def _shared(tensor: torch.Tensor) -> Any:
    """Numba's view of a tensor. It owns nothing, so no garbage of numba's holds the memory."""
    return cuda.from_cuda_array_interface(tensor.__cuda_array_interface__, sync=False)
