"""Settings for a process that is a worker and nothing else."""

import gc
import sys

import pyarrow as pa


def settle() -> None:
    gc.set_threshold(100_000)  # or imports and unpickling lose a fifth of their time
    # Arrow looks for pandas once, at its first array, and the import would take half a second.
    sys.meta_path.insert(0, finder := _HidesPandas())
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(finder)


class _HidesPandas:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)
