"""The kinds of acoustic model that a model directory can hold, by their names in model.json."""

from dist_train.models.acoustic import AcousticModel
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.neural.model import NetworkHmm

KINDS: dict[str, type[AcousticModel]] = {GmmHmm.kind: GmmHmm, NetworkHmm.kind: NetworkHmm}
USUAL_KIND = GmmHmm.kind  # of a directory that names none


def named_kind(model: object) -> dict[str, str]:
    """The key by which a stored file names its model's kind, which a GMM does without."""
    kind = getattr(model, "kind", USUAL_KIND)
    return {} if kind == USUAL_KIND else {"kind": kind}
