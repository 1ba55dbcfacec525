"""Parameter updates. An optimiser sees only the model and the reduced statistics."""

from typing import Annotated, TypeAlias

from pydantic import Field

from dist_train.optimizers.ebw import ExtendedBaumWelch
from dist_train.optimizers.em import ExpectationMaximisation
from dist_train.optimizers.gpd import ProbabilisticDescent
from dist_train.optimizers.minibatch import Adam, Muon
from dist_train.optimizers.quickprop import Quickprop
from dist_train.optimizers.rprop import Rprop

AnyOptimizer: TypeAlias = Annotated[
    ExpectationMaximisation
    | ExtendedBaumWelch
    | Rprop
    | ProbabilisticDescent
    | Quickprop
    | Adam
    | Muon,
    Field(discriminator="name"),
]
