"""Runs the CUDA kernels in numba's simulator, watches them for races, and prints their names.

It is a program of its own, as the simulator takes the place of the compiler in a whole process.
"""

import itertools
import sys
import threading
import traceback
from collections import defaultdict

import numpy as np
from numba.cuda.simulator.kernel import BlockThread
from numba.cuda.simulator.kernelapi import FakeCUDAAtomic

from dist_train.common import cuda_kernels, device_kernels
from dist_train.common.device_kernels import converted
from tests.training.devices import EVERY_KERNEL, assert_same_statistics

HARMLESS = {("read", "read"), ("add", "add")}


class Watched:
    """An array that checks its bounds, and notes which thread touches what between barriers."""

    def __init__(self, tensor, touches):
        assert tensor.is_contiguous()
        self.array, self.touches = tensor.numpy(), touches
        self.shape, self.size = self.array.shape, self.array.size
        self.address = tensor.data_ptr()

    def __len__(self):
        return len(self.array)

    def touch(self, kind, index):
        cell = np.ravel_multi_index(index if isinstance(index, tuple) else (index,), self.shape)
        own = threading.current_thread()
        touch = kind, own.blockIdx.x, own.threadIdx.x, len(vars(own).get("barriers", ()))
        self.touches[self.address + self.array.itemsize * cell].add(touch)

    def __getitem__(self, index):
        self.touch("read", index)
        return self.array[index]

    def __setitem__(self, index, value):
        self.touch("write", index)
        self.array[index] = value


def races(touches):
    """Pairs of touches of one cell that no barrier puts in order."""
    for own in touches.values():
        for one in (each for each in own if each[0] != "read"):
            for other in own:
                unordered = one[1] != other[1] or (one[2] != other[2] and one[3] == other[3])
                if unordered and (one[0], other[0]) not in HARMLESS:
                    yield one, other


def main():
    threads, lock = [], threading.Lock()
    start, wait = BlockThread.start, BlockThread.syncthreads

    def started(thread):
        thread.barriers = []
        threads.append(thread)
        start(thread)

    def waited(thread):
        stack = traceback.walk_stack(sys._getframe())
        thread.barriers.append([line for _, line in stack])
        wait(thread)

    def added(_, watched, index, value):
        watched.touch("add", index)
        with lock:
            watched.array[index] += value

    def launch(source, blocks, size, given, on_gpu, launch=cuda_kernels.launch):
        touches = defaultdict(set)
        cuda_kernels.converted = lambda *_: converted(given, lambda each: Watched(each, touches))
        threads.clear()
        launch(source, blocks, size, given, on_gpu)
        assert len(threads) == blocks * size
        assert not (found := next(races(touches), None)), f"a race in {source.__name__}: {found}"
        for one, other in itertools.pairwise(threads):
            assert one.blockIdx.x != other.blockIdx.x or one.barriers == other.barriers
        print(source.__name__)

    BlockThread.start, BlockThread.syncthreads, FakeCUDAAtomic.add = started, waited, added
    cuda_kernels.launch = launch
    device_kernels.THREADS, device_kernels.MOST_BLOCKS = 3, 2  # so each takes several turns
    sys.setswitchinterval(1e-5)  # the simulator waits at barriers by spinning
    for make in EVERY_KERNEL:
        assert_same_statistics(*make())


if __name__ == "__main__":
    main()
