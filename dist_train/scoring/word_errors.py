"""Word error counts, by minimum edit distance."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import kaldialign


@dataclass(frozen=True)
class WordErrors:
    words: int  # in the reference
    substitutions: int
    deletions: int
    insertions: int
    utterances: int
    wrong_utterances: int

    @property
    def errors(self) -> int:
        return self.substitutions + self.deletions + self.insertions

    @property
    def wer(self) -> float:
        """The error rate in percent. With no reference words, each insertion counts as 100."""
        return 100 * self.errors / max(self.words, 1)

    def metrics(self, rate: str = "wer") -> dict[str, float]:
        """The counts and the rate by name. Where the words are phones, `rate` is `per`."""
        return {rate: self.wer, "errors": self.errors, **asdict(self)}


def total_errors(
    references: Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]]
) -> WordErrors:
    """Sum the errors over utterances, keyed by id. Every reference must have a hypothesis."""
    edits = [kaldialign.edit_distance(references[key], hypotheses[key]) for key in references]
    return WordErrors(
        words=sum(map(len, references.values())),
        substitutions=sum(each["sub"] for each in edits),
        deletions=sum(each["del"] for each in edits),
        insertions=sum(each["ins"] for each in edits),
        utterances=len(edits),
        wrong_utterances=sum(each["total"] > 0 for each in edits),
    )
