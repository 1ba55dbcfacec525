"""Writing and reading our own files: atomic, versioned, and free of pickle."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from dist_train.common.errors import NewerFormatError, ReadError, SurroundingsError

Arrays: TypeAlias = dict[str, NDArray[Any]]
Json: TypeAlias = dict[str, Any]

SIGNS_OF_DAMAGE = (OSError, EOFError, ValueError, KeyError, TypeError, AttributeError, BadZipFile)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, which takes the place of `path` once whole."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    displaced = scratch.with_suffix(".old")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        if not scratch.is_dir():
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
        elif path.is_dir():  # a rename cannot overwrite a folder
            path.rename(displaced)
        scratch.replace(path)
        shutil.rmtree(displaced, ignore_errors=True)
    except OSError as error:
        raise SurroundingsError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        if scratch.is_dir():
            shutil.rmtree(scratch)
        elif scratch.exists():
            scratch.unlink()


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SurroundingsError(f"{path}: cannot be written: {error.strerror or error}") from None


def plain_name(key: str) -> str:
    """An id as a file's name, which must not lead out of its folder."""
    return key.replace("/", "%2F")


def nested_name(key: str) -> str:
    """An id as a path below a folder, if its slashes part plain names."""
    return key if {"", ".", ".."}.isdisjoint(key.split("/")) else plain_name(key)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, version: int, content: Json) -> None:
    document = {"version": version, **content}
    write_text(path, json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: Path, version: int) -> Json:
    with reading(path):
        content = json.loads(path.read_text(encoding="utf-8"))
        check_version(path, content.pop("version"), version)
    return content


def write_arrays(path: Path, version: int, header: Json, arrays: Arrays) -> None:
    """Write an .npz file whose `header` entry is JSON."""
    text = np.array(json.dumps({"version": version, **header}))
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, header=text, **arrays)


def read_arrays(path: Path, version: int) -> tuple[Json, Arrays]:
    with reading(path), path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        arrays = dict(archive)
        header = json.loads(arrays.pop("header").item())
        check_version(path, header.pop("version"), version)
    return header, arrays


def write_tensors(path: Path, version: int, arrays: Arrays) -> None:
    """Write a safetensors file."""
    from safetensors.numpy import save  # only networks need it

    with replacing(path) as scratch:
        scratch.write_bytes(save(arrays, {"version": str(version)}))


def read_tensors(path: Path, version: int) -> Arrays:
    from safetensors import SafetensorError, safe_open

    with reading(path):
        try:
            with safe_open(path, "numpy") as file:
                check_version(path, int(file.metadata()["version"]), version)
                return {name: file.get_tensor(name) for name in file.offset_keys()}
        except SafetensorError as error:
            raise ValueError(error) from None


def joined(groups: Mapping[str, Arrays]) -> Arrays:
    """Several named sets of arrays as one, from which `group` takes each back."""
    return {f"{name}.{key}": array for name in groups for key, array in groups[name].items()}


def group(arrays: Arrays, name: str) -> Arrays:
    prefix = f"{name}."
    return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}


def check_version(path: Path | str, found: int, supported: int) -> None:
    if found > supported:
        raise NewerFormatError(
            f"{path}: has format version {found}, and this release reads up to {supported}; "
            "upgrade dist-train"
        )


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Turn what a missing or damaged file of ours raises into a message."""
    try:
        yield
    except FileNotFoundError:
        raise ReadError(f"{path}: no such file") from None
    except SIGNS_OF_DAMAGE as error:
        raise ReadError(f"{path}: is damaged or unreadable ({error!r})") from None


def digests(arrays: Arrays) -> dict[str, str]:
    return {name: hashlib.sha256(array.tobytes()).hexdigest() for name, array in arrays.items()}


def fingerprint(content: Mapping[str, object]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]
