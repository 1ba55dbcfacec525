"""Decorators for numba code, typed so that callers keep their signatures."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numba
import numpy as np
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
    compiler = numba.njit(cache=True, nogil=True, error_model="numpy", **options)
    return cast(Function, compiler(function))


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
