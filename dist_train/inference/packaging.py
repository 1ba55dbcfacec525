"""What makes a model directory an MLflow model: its MLmodel file, its environment and our code."""

import io
import json
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from platform import python_version

from dist_train import __version__
from dist_train.common.code_version import PACKAGE
from dist_train.common.storage import Json, replacing, write_text

FILE, CODE, REQUIREMENTS = "MLmodel", "code", "requirements.txt"
ENVIRONMENTS = {"virtualenv": "python_env.yaml", "conda": "conda.yaml"}
# All that running a model imports. dist-train is on no index, so its code travels with the model.
LIBRARIES = (
    "av",
    "filelock",
    "llvmlite",
    "mlflow",
    "numba",
    "numpy",
    "pandas",
    "platformdirs",
    "pyarrow",
    "pydantic",
    "scipy",
    "soundfile",
    "soxr",
)
NETWORK_LIBRARIES = ("safetensors", "torch")


def describe_for_mlflow(model: Path) -> None:
    """Add MLflow's files to a model directory that has none. Nothing in them is pickled."""
    if not model.is_dir() or (model / FILE).exists():
        return
    with replacing(model / CODE) as code:
        code.mkdir()
        (code / "dist_train.zip").write_bytes(_archive())
        shutil.copyfile(Path(__file__).with_name("bundled_loader.py"), code / "dist_train.py")
    python, pinned = python_version(), _requirements(any(model.rglob("*.safetensors")))
    write_text(model / REQUIREMENTS, "".join(f"{each}\n" for each in pinned))
    virtualenv = {"python": python, "build_dependencies": ["pip"]}
    _write(
        model / ENVIRONMENTS["virtualenv"], virtualenv | {"dependencies": [f"-r {REQUIREMENTS}"]}
    )
    conda: Json = {"name": "dist-train-model", "channels": ["conda-forge"]}
    conda["dependencies"] = [f"python={python}", "pip", {"pip": pinned}]
    _write(model / ENVIRONMENTS["conda"], conda)
    loader = {"loader_module": "dist_train", "python_version": python}
    flavors = {"python_function": loader | {"code": CODE, "env": ENVIRONMENTS}}
    _write(model / FILE, {"flavors": flavors, "metadata": {"dist_train": __version__}})


@contextmanager
def with_environment(model: Path) -> Iterator[Path]:
    """Yield a model directory that can be served: this one, or for an older one, a copy."""
    if (model / FILE).exists() and (model / CODE).is_dir():
        yield model
        return
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, model.name)
        for path in model.rglob("*"):  # not by copytree, as the original may be read-only
            if path.is_file() and path != model / FILE:
                (target := copy / path.relative_to(model)).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, target)
        describe_for_mlflow(copy)
        yield copy


def _write(path: Path, content: Json) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")  # JSON is YAML too


@cache
def _requirements(of_network: bool) -> list[str]:
    """The installed versions, without a local build's label, which no index has."""
    names = (*LIBRARIES, *(NETWORK_LIBRARIES if of_network else ()))
    return [f"{name}=={version(name).partition('+')[0]}" for name in names]


@cache
def _archive() -> bytes:
    """The package's source as a zip file that Python imports from. Equal source, equal bytes."""
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for path in sorted(PACKAGE.rglob("*.py")):
            entry = zipfile.ZipInfo(path.relative_to(PACKAGE.parent).as_posix())
            archive.writestr(entry, path.read_bytes(), zipfile.ZIP_DEFLATED)
    return content.getvalue()
