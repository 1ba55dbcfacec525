"""Importing a user's module. A stored model may name one, but only the user can allow it."""

import os
import pkgutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from dist_train.common.errors import UserError

VARIABLE = "DIST_TRAIN_ALLOW_IMPORT"  # import paths, parted by commas

_allowed: ContextVar[frozenset[str]] = ContextVar("allowed", default=frozenset())


@contextmanager
def allowing(paths: Iterable[str | None]) -> Iterator[None]:
    """Let the models that are loaded in this block name these modules."""
    token = _allowed.set(_allowed.get().union(filter(None, paths)))
    try:
        yield
    finally:
        _allowed.reset(token)


def require_allowed(path: str) -> None:
    if path not in {*_allowed.get(), *map(str.strip, os.environ.get(VARIABLE, "").split(","))}:
        raise UserError(
            f"the model's network is {path!r}, and importing that runs its code; if you trust it, "
            f"name it in {VARIABLE}, or in --allow-import or allow_import where those are taken"
        )


def imported(path: str) -> Any:
    """Import "package.file:Class", from the installed packages or else the working folder."""
    sys.path.append(here := str(Path.cwd()))
    try:
        return pkgutil.resolve_name(path)
    except Exception as error:  # a user's code can fail in any way
        raise UserError(f"network.module: cannot import '{path}': {error!r}") from None
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(here)]
