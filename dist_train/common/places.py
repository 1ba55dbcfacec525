"""Arrow files at a path, or at a URI that pyarrow opens."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit, urlunsplit

import pyarrow as pa
from pydantic import BeforeValidator

from dist_train.common.errors import SurroundingsError, UserError
from dist_train.common.storage import replacing


def is_uri(place: str) -> bool:
    return "://" in place


def _without_secret(place: object) -> object:
    if isinstance(place, str) and is_uri(place) and urlsplit(place).password:
        raise ValueError("would be stored with its password; give that through the environment")
    return str(place) if isinstance(place, Path) else place


Place = Annotated[str, BeforeValidator(_without_secret)]


def inside(folder: str, name: str) -> str:
    if not is_uri(folder):
        return str(Path(folder, name))
    parts = urlsplit(folder)
    return urlunsplit(parts._replace(path=f"{parts.path.rstrip('/')}/{name}"))


def stem(place: str) -> str:
    return Path(urlsplit(place).path if is_uri(place) else place).stem


def mapped(place: str) -> pa.Buffer:
    """The file's bytes, which take no private memory."""
    if not is_uri(place):
        with pa.memory_map(place) as file:
            return file.read_buffer()
    system, path = _file_system(place)
    with system.open_input_file(path) as file:
        return spilled(file.read_buffer())


def spilled(data: pa.Buffer | bytes) -> pa.Buffer:
    """Mapped from a file that has no name left, so a killed process leaves nothing behind."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        return mapped(file.name)


@contextmanager
def writing(place: str) -> Iterator[pa.NativeFile]:
    """An object store shows a file only once it is whole."""
    if not is_uri(place):
        with replacing(Path(place)) as scratch, pa.OSFile(str(scratch), "wb") as file:
            yield file
        return
    system, path = _file_system(place)
    if system.type_name == "local":
        with writing(path) as file:
            yield file
        return
    try:
        with system.open_output_stream(path) as file:
            yield file
    except OSError as error:
        raise SurroundingsError(f"{place}: cannot be written: {error}") from None


def _file_system(uri: str) -> tuple["pa.fs.FileSystem", str]:
    from pyarrow import fs

    try:
        return fs.FileSystem.from_uri(uri)
    except (OSError, ValueError, NotImplementedError, ImportError) as error:
        raise UserError(f"{uri}: pyarrow cannot open it: {error}") from None
