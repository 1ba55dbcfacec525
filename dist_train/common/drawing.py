"""Saving a figure."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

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
        with replacing(path) as scratch, warnings.catch_warnings():
            # A name in a script that the font lacks is drawn as boxes, which the plot itself shows.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure.savefig(scratch, format=kind, dpi=150)


def can_draw(text: str) -> bool:
    """Whether the font of the plots has all these characters."""
    font = get_font(findfont(FontProperties()))
    return all(font.get_char_index(ord(character)) for character in text)
