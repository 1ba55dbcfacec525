"""Kernels that are written once, for a grid of threads, and compiled for a GPU or for the CPU.

Such a kernel shares out its work through the functions here. On the CPU the grid is one thread, so
they are plain ranges; `cuda_kernels.py` puts CUDA's in their place.
"""

import os
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeAlias

from dist_train.common.compiled import inline, lean_kernel

Arguments = ParamSpec("Arguments")
DeviceArray: TypeAlias = Any  # a contiguous tensor, which a kernel sees as an array

THREADS = 128  # in a block. A lattice has a few hundred arcs in a frame.
MOST_BLOCKS = 2**16  # in a grid; with more work than that, each block takes several turns


@inline
def each_block(count: int) -> range:
    """The tasks of this thread's block. All its threads get the same ones."""
    return range(count)


@inline
def each_thread(start: int, stop: int) -> range:
    """This thread's share of a range that its block works through."""
    return range(start, stop)


@inline
def each_item(count: int) -> range:
    """This thread's share of a range that the whole grid works through."""
    return range(count)


@inline
def barrier() -> None:
    """Wait for the block's other threads, and see what they wrote. Every one must get here."""


@inline
def add_to(array: DeviceArray, index: Any, value: float) -> None:
    """Add to an element to which other threads may be adding."""
    array[index] += value


class DeviceKernel(Generic[Arguments]):
    """A decorator. The kernel takes numbers, tensors and named tuples of tensors."""

    def __init__(self, source: Callable[Arguments, None]) -> None:
        self.source, self.on_cpu = source, lean_kernel(source)

    def over_blocks(self, count: int, *given: Arguments.args, **_: Arguments.kwargs) -> None:
        """Launch a kernel that loops over `each_block(count)`."""
        self.launch(min(count, MOST_BLOCKS), given)

    def over_items(self, count: int, *given: Arguments.args, **_: Arguments.kwargs) -> None:
        """Launch a kernel that loops over `each_item(count)`."""
        self.launch(min(-(-count // THREADS), MOST_BLOCKS), given)

    def launch(self, blocks: int, given: tuple[Any, ...]) -> None:
        """Run the kernel where its tensors are. On a GPU, it is only queued."""
        if not blocks:
            return
        tensors: list[Any] = []
        converted(given, tensors.append)
        if tensors[0].is_cuda or os.environ.get("NUMBA_ENABLE_CUDASIM", "0") != "0":
            from dist_train.common import cuda_kernels  # it needs the extra

            cuda_kernels.launch(self.source, blocks, THREADS, given, tensors[0].is_cuda)
        else:
            on_cpu: Any = self.on_cpu
            on_cpu(*converted(given, lambda tensor: tensor.numpy()))


def converted(given: Any, convert: Callable[[Any], Any]) -> Any:
    """A kernel's arguments, with each tensor converted."""
    if not isinstance(given, tuple):
        return given if isinstance(given, int | float) else convert(given)
    parts = [converted(each, convert) for each in given]
    return type(given)(*parts) if hasattr(given, "_fields") else tuple(parts)
