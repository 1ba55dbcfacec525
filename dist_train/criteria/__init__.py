"""Training criteria. Each turns emission scores into an objective and its derivative."""

from typing import Annotated, TypeAlias

from pydantic import Field

from dist_train.criteria.ml import MaximumLikelihood
from dist_train.criteria.mmi import MutualInformation

AnyCriterion: TypeAlias = Annotated[
    MaximumLikelihood | MutualInformation, Field(discriminator="name")
]
