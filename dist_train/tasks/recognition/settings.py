"""Word recognition: how a job decodes, and how it chooses among its candidates."""

from collections.abc import Sequence
from itertools import product
from typing import Literal

from pydantic import Field, PositiveFloat

from dist_train.common.settings import Settings
from dist_train.decoding.lattices import Weights


class DecodeSettings(Settings):
    language_model: Literal["corpus", "uniform", "unigram", "bigram", "trigram"] = Field(
        "corpus", description="The corpus's own, or one estimated from the training text."
    )
    lm_weights: tuple[PositiveFloat, ...] = Field(
        (6.0, 9.0, 13.0, 18.0), min_length=1, description="Candidates, tried on dev."
    )
    word_penalties: tuple[float, ...] = Field(
        (0.0, 1.0), min_length=1, description="Candidates, tried on dev with each LM weight."
    )
    beam: float = Field(16.0, gt=0, description="Search beam, in the language model's log units.")
    max_active: int | None = Field(
        None, ge=1, le=10**6, description="The most HMMs that survive a frame; by default 7,000."
    )
    first_pass_ngrams: int | None = Field(
        None,
        ge=1,
        description=(
            "A larger language model is pruned to this size for the search, and then rescores "
            "its lattices; by default 3 million."
        ),
    )

    def candidates(self) -> list[Weights]:
        pairs = product(sorted(set(self.lm_weights)), sorted(set(self.word_penalties)))
        return [Weights(*pair) for pair in pairs]


def best_candidate(errors: Sequence[float]) -> int:
    """The index with the fewest errors; of several, the middle one, which is the safest."""
    tied = [index for index, each in enumerate(errors) if each == min(errors)]
    return tied[len(tied) // 2]
