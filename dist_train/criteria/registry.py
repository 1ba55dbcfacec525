"""The one list of a recognizer's criteria, for jobs and `SequenceLoss`. Packages can extend it."""

import logging
from functools import cache
from importlib.metadata import entry_points
from inspect import isabstract
from typing import Any, Literal

from dist_train.common.settings import name_of
from dist_train.criteria.base import Criterion
from dist_train.criteria.bmmi import BoostedMutualInformation
from dist_train.criteria.ce import CrossEntropy
from dist_train.criteria.lf_mmi import LatticeFreeMutualInformation
from dist_train.criteria.mce_lattice import LatticeClassificationError
from dist_train.criteria.mce_string import StringClassificationError
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.criteria.mmi import MutualInformation
from dist_train.criteria.mpe import MinimumPhoneError
from dist_train.criteria.mpfe import MinimumPhoneFrameError
from dist_train.criteria.pmce import PhoneClassificationError
from dist_train.criteria.pmce_substrings import SubstringClassificationError
from dist_train.criteria.smbr import StateBayesRisk

log = logging.getLogger(__name__)

ENTRY_POINTS = "dist_train.criteria"
BUILT_IN: tuple[type[Criterion[Any]], ...] = (
    MaximumLikelihood,
    MutualInformation,
    BoostedMutualInformation,
    MinimumPhoneError,
    MinimumPhoneFrameError,
    StateBayesRisk,
    StringClassificationError,
    LatticeClassificationError,
    PhoneClassificationError,
    SubstringClassificationError,
    CrossEntropy,
    LatticeFreeMutualInformation,
)


@cache
def criteria() -> dict[str, type[Criterion[Any]]]:
    """The criteria by name. An entry point that is unusable is passed over with a warning."""
    known = {name_of(each): each for each in BUILT_IN}
    for point in entry_points(group=ENTRY_POINTS):
        try:
            if point.name in known:
                raise ValueError("another criterion has that name")
            if not issubclass(kind := point.load(), Criterion) or isabstract(kind):
                raise ValueError("it should be a subclass of SequenceCriterion with of_sums")
            if kind.model_fields["name"].annotation != Literal[point.name] or (
                name_of(kind) != point.name
            ):
                raise ValueError(f'it needs name: Literal["{point.name}"] = "{point.name}"')
            known[point.name] = kind
        except Exception as error:  # another package's code can fail in any way
            log.warning("the criterion '%s' (%s) is left out: %s", point.name, point.value, error)
    return known
