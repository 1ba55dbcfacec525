"""Words with their frame ranges in one utterance."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from dist_train.common.arrays import Ints


class WordSpans(NamedTuple):
    """Each word covers the frames from its `start` to before its `end`."""

    word: Ints
    start: Ints
    end: Ints

    def only(self, chosen: NDArray[Any]) -> "WordSpans":
        """The spans that a mask or an array of indices selects."""
        return WordSpans(self.word[chosen], self.start[chosen], self.end[chosen])

    def rows(self) -> list[tuple[int, int, int]]:
        return list(zip(self.word.tolist(), self.start.tolist(), self.end.tolist(), strict=True))
