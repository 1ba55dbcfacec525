"""Training criteria. Each turns emission scores into an objective and its derivative."""

from typing import Annotated, TypeAlias

from pydantic import Field

from dist_train.criteria.bmmi import BoostedMutualInformation
from dist_train.criteria.mce_detector import DetectorClassificationError
from dist_train.criteria.mce_lattice import LatticeClassificationError
from dist_train.criteria.mce_string import StringClassificationError
from dist_train.criteria.mde import MinimumDetectionError
from dist_train.criteria.minimum_error import MinimumError
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.criteria.ml_garbage import GarbageLikelihood
from dist_train.criteria.mmi import MutualInformation
from dist_train.criteria.mpe import MinimumPhoneError
from dist_train.criteria.mpfe import MinimumPhoneFrameError
from dist_train.criteria.pmce import PhoneClassificationError
from dist_train.criteria.smbr import StateBayesRisk

AnyCriterion: TypeAlias = Annotated[
    MaximumLikelihood
    | MutualInformation
    | BoostedMutualInformation
    | MinimumPhoneError
    | MinimumPhoneFrameError
    | StateBayesRisk
    | StringClassificationError
    | LatticeClassificationError
    | PhoneClassificationError
    | MinimumDetectionError
    | DetectorClassificationError
    | GarbageLikelihood
    | MinimumError,
    Field(discriminator="name"),
]
