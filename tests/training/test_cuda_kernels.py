"""The kernels' CUDA form, as far as it can be checked without a GPU."""

import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest

import dist_train
from dist_train.common.device_kernels import DeviceKernel, converted
from tests.training.devices import EVERY_KERNEL, on_cpu_tensors, single_precision, small, statistics

pytest.importorskip("numba_cuda", reason="needs the extra cuda")

ROOT = Path(dist_train.__file__).parents[1]


def sources_with(pattern):
    files = (ROOT / "dist_train").rglob("*.py")
    found = [each for each in files if re.search(pattern, each.read_text())]
    return [".".join(each.relative_to(ROOT).with_suffix("").parts) for each in found]


def every_kernel():
    modules = map(import_module, sources_with("DeviceKernel"))
    return {
        each for own in modules for each in vars(own).values() if isinstance(each, DeviceKernel)
    }


def test_no_other_module_makes_cuda_kernels():
    assert sources_with(r"numba\.cuda|numba import cuda") == ["dist_train.common.cuda_kernels"]


def test_every_kernel_compiles_to_ptx_for_the_types_that_it_gets(monkeypatch):
    from numba import cuda
    from numba.cuda.typing.typeof import typeof

    from dist_train.common.cuda_kernels import compiled

    signatures, launch = set(), DeviceKernel.launch

    def noted(kernel, blocks, given):
        arrays = converted(given, lambda tensor: tensor.numpy())
        signatures.add((kernel, tuple(map(typeof, arrays))))
        launch(kernel, blocks, given)

    monkeypatch.setattr(DeviceKernel, "launch", noted)
    for case in (*(make() for make in EVERY_KERNEL), single_precision(small("baum_welch"))):
        with on_cpu_tensors():
            statistics(*case)
    assert {kernel for kernel, _ in signatures} == every_kernel()
    # A helper is compiled for the current GPU, of which numba asks only its generation.
    gpu = SimpleNamespace(compute_capability=(7, 5))
    monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: gpu)
    for kernel, types in signatures:
        source = kernel.source
        ptx, _ = cuda.compile_ptx(compiled(source).py_func, types, cc=gpu.compute_capability)
        assert ".entry" in ptx
        assert "%tid.x" in ptx
        parameters = ptx[ptx.index(".entry") :].partition(")")[0].count(".param")
        assert 0 < 8 * parameters <= 4096  # the most bytes that every GPU takes
        assert ("bar.sync" in ptx or "barrier.sync" in ptx) == (
            "barrier" in source.__code__.co_names
        )


def test_in_the_simulator_every_kernel_agrees_with_the_cpu_and_has_no_race():
    command = [sys.executable, "-m", "tests.training.simulated"]
    surroundings = os.environ | {"NUMBA_ENABLE_CUDASIM": "1"}
    run = subprocess.run(
        command, env=surroundings, cwd=ROOT, capture_output=True, text=True, timeout=600
    )
    assert run.returncode == 0, run.stderr
    assert set(run.stdout.split()) == {each.source.__name__ for each in every_kernel()}
