"""What the two forms of P-MCE share: a loss for each token, and the paper's counts for EBW's D."""

from collections.abc import Callable
from typing import Literal

from pydantic import Field

from dist_train.criteria.base import Outcome
from dist_train.criteria.losses import SmoothedLoss
from dist_train.graphs.summed import Gradient


class TokenLoss(SmoothedLoss):
    reference: Literal["transcript", "tokens"] | None = Field(
        None,
        description='With `"tokens"` and EBW\'s `d_from = "reference"`, D is the paper\'s.',
    )

    def of_tokens(
        self, tokens: int, loss: float, gradient: Gradient, transcript: Callable[[], Gradient]
    ) -> Outcome[Gradient]:
        """The outcome of so many tokens, whose losses sum to `loss`."""

        def equation_7() -> Gradient:
            # A token's loss is p(s) = 1 − p(S). So Σ p(S)·[p(S)·γ_S + p(s)·γ_s] is Σ p(S)·γ_S less
            # the gradient at a slope of 1. The slope scales the statistics, so it scales D too.
            return transcript().scaled(self.slope * (tokens - loss)).minus(gradient)

        return Outcome(-loss, gradient, equation_7 if self.reference == "tokens" else transcript)
