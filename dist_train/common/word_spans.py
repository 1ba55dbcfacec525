"""Words with their places in one utterance."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from dist_train.common.arrays import Ints


class WordSpans(NamedTuple):
    """Each word covers the frames from its `start` to before its `end`."""

    word: Ints
    start: Ints
    end: Ints

    def only(self, chosen: NDArray[Any]) -> "WordSpans":
        """By a mask, or by indices."""
        return WordSpans(self.word[chosen], self.start[chosen], self.end[chosen])

    def rows(self) -> list[tuple[int, int, int]]:
        return list(zip(self.word.tolist(), self.start.tolist(), self.end.tolist(), strict=True))
