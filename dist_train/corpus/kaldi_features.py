"""The matrices that a feats.scp lists, or that an archive holds, by utterance id."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.common.text import Line, read_lines
from dist_train.corpus.archives import list_matrices, parse_location
from dist_train.corpus.tables import Table, by_id, first_file, id_first
from dist_train.corpus.utterance import Recording

LISTS = ("feats.scp", "feats.ark")


def read_matrices(
    listing: Path, bases: Sequence[Path], problems: Problems
) -> tuple[Table, dict[str, Recording]]:
    """Each id's line, and the matrices of those lines that are sound."""
    if listing.suffix == ".ark":
        lines = [
            Line(str(listing), f"{unicodedata.normalize('NFC', key)} {listing.absolute()}:{at}")
            for key, (at, _, _) in list_matrices(listing)
        ]
    else:
        lines = read_lines(listing)
    table, found = by_id(lines, id_first, problems), {}
    for key, (place, text) in table.items():
        try:
            name, slot = parse_location(text)
            # A data directory that was moved still names the archives where they were made.
            moved = [base / Path(name).name for base in (listing.parent, listing.parent / "data")]
            if (path := first_file([*(base / name for base in bases), *moved])) is None:
                raise ValueError(f"no such archive: {name}")
            found[key] = Recording(path.absolute(), slot=slot)
        except ValueError as error:
            problems.add(place, str(error))
    return table, found
