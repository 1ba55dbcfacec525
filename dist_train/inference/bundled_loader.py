"""A model's `code/dist_train.py`, which MLflow imports in place of the package.

It steps aside for an installed dist-train, whose kernels are compiled already, and else for the
copy in the archive beside it.
"""

import sys
from importlib import import_module
from pathlib import Path

if __name__ == "dist_train":
    here = Path(__file__).resolve().parent
    sys.path[:] = [each for each in sys.path if Path(each).resolve() != here]
    sys.path.append(str(here / "dist_train.zip"))
    del sys.modules[__name__]
    import_module(__name__)
