"""Saving a figure."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from dist_train.common.errors import UserError
from dist_train.common.storage import replacing

FORMATS = ("png", "svg")


@contextmanager
def drawing(path: Path) -> Iterator[Figure]:
    """Yield an empty figure, and save it to `path` once it is drawn."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise UserError(f"{path}: a plot's name must end in .png or .svg")
    # A folder's or a class's name may hold dollar signs.
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}):
        figure = Figure(layout="constrained")
        yield figure
        with replacing(path) as scratch:
            figure.savefig(scratch, format=kind, dpi=150)
