"""Decorators for numba code, typed so that callers keep their signatures."""

from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime.nrt import rtsys
from numba.extending import register_jitable
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk.

    Numba sees edits to a kernel's own file only: after editing a helper, run `make clean`.
    """
    return _compiled(function)


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no array, and so is spared counting the references to those it gets."""
    return _compiled(function, _nrt=False)


def vector_kernel(function: Function) -> Function:
    """A kernel over finite numbers only, which frees the compiler to use vector instructions."""
    return _compiled(function, fastmath={"nnan", "ninf", "nsz", "contract", "reassoc"})


def _compiled(function: Function, **options: Any) -> Function:
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    compiled._cache = _QuickCache(function)  # type: ignore[no-untyped-call]  # for `cache=True`
    return cast(Function, compiled)


class _QuickCache(FunctionCache):
    """Numba's cache, which loads a kernel without first importing all that compiling would need.

    Those imports would cost each process half a second.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        _import_array_functions()
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)  # type: ignore[no-untyped-call]


@cache
def _import_array_functions() -> None:
    """Import the module that most kernels name, which would import SciPy to see if it is there."""
    linalg: Any = import_module("numba.np.linalg")
    check, linalg.ensure_blas = linalg.ensure_blas, lambda: None
    try:
        import_module("numba.np.arraymath")
    finally:
        linalg.ensure_blas = check


def inline(function: Function) -> Function:
    """A small helper: compiled into each kernel that calls it, and plain Python elsewhere."""
    return register_jitable(forceinline=True, error_model="numpy")(function)


@inline
def wide(number: Any) -> int:
    """An integer as 64 bits, since numba's `int` keeps the width and its lists hold one type."""
    return np.int64(number)  # type: ignore[return-value]


@inline
def as_rows(rows: Sequence[tuple[int, ...]], width: int) -> NDArray[np.int64]:
    """A list of tuples as an array. In a kernel, `np.array` fails on an empty one."""
    return np.array(rows) if len(rows) else np.empty((0, width), np.int64)
