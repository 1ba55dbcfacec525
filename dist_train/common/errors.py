"""Errors that the user can mend, and that are shown without a traceback."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from dist_train.common.secrets import redacted_values

MOST_PROBLEMS_SHOWN = 50


class UserError(Exception):
    """Bad input or surroundings. Each argument is one problem, with its place and its cause.

    Secrets in URIs are masked, so a message may repeat what the user gave.
    """

    def __init__(self, *problems: object) -> None:
        super().__init__(*map(redacted_values, problems))

    def __str__(self) -> str:
        if len(self.args) == 1:
            return str(self.args[0])
        lines = [f"{len(self.args)} problems", *self.args[:MOST_PROBLEMS_SHOWN]]
        if len(self.args) > MOST_PROBLEMS_SHOWN:
            lines.append(f"and {len(self.args) - MOST_PROBLEMS_SHOWN} more")
        return "\n  ".join(lines)


class SurroundingsError(UserError):
    """A fault of the machine or the cluster, which another trial would meet too."""


class ReadError(SurroundingsError):
    """One of our own files could not be read, which may succeed at the next try."""


class NewerFormatError(UserError):
    """A later release wrote the file, so it must not be taken for damaged and replaced."""


class Problems:
    """Collects faults, so that one pass over the input reports them all."""

    def __init__(self) -> None:
        self._messages: list[str] = []

    def add(self, place: object, cause: str) -> None:
        self._messages.append(f"{place}: {cause}")

    def include(self, error: UserError) -> None:
        self._messages.extend(error.args)

    @contextmanager
    def catching(self, place: object = None) -> Iterator[None]:
        """Record a UserError that ends the block, or a ValueError as a fault at a given `place`."""
        try:
            yield
        except UserError as error:
            self.include(error)
        except ValueError as error:
            if place is None:
                raise
            self.add(place, str(error))

    def raise_if_any(self) -> None:
        if self._messages:
            raise UserError(*dict.fromkeys(self._messages))


@contextmanager
def checking() -> Iterator[Problems]:
    """Raise all the faults of the block as one error, with any UserError that cut it short."""
    problems = Problems()
    with problems.catching():
        yield problems
    problems.raise_if_any()


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest name, or else all of them."""
    names = sorted(known)
    if nearest := difflib.get_close_matches(wrong.lower(), names, n=1):
        return f"did you mean '{nearest[0]}'?"
    return f"expected one of: {', '.join(names)}"
