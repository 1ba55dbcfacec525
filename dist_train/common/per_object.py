"""Remembering a result for an object that cannot be hashed, for as long as it lives."""

import weakref
from collections.abc import Callable
from functools import wraps
from typing import TypeVar

Owner = TypeVar("Owner")
Result = TypeVar("Result")


def once_per_object(function: Callable[[Owner], Result]) -> Callable[[Owner], Result]:
    """Cache by the argument's identity. It must not change, and the result must not refer to it."""
    results: dict[int, Result] = {}

    @wraps(function)
    def cached(owner: Owner) -> Result:
        if id(owner) not in results:
            results[id(owner)] = function(owner)
            weakref.finalize(owner, results.pop, id(owner), None)
        return results[id(owner)]

    return cached
