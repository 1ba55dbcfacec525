"""Arrow files at a path, or at a URI that pyarrow opens."""

import ctypes
import mmap
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit, urlunsplit

import pyarrow as pa
from pydantic import BeforeValidator

from dist_train.common import cache_use
from dist_train.common.errors import ReadError, SurroundingsError, UserError
from dist_train.common.secrets import holds_secret
from dist_train.common.storage import replacing


def is_uri(uri: str) -> bool:
    return "://" in uri


def refuse_secret(place: object, value: object) -> None:
    """Refuse a setting that is a URI with a secret, or a list that has one, as it gets stored."""
    if isinstance(value, list | tuple):
        for each in value:
            refuse_secret(place, each)
    elif isinstance(value, str | Path) and ":/" in str(value) and holds_secret(str(value)):
        raise UserError(
            f"{place}: would be stored with its password or token; "
            "give that through the environment"
        )


Uri = Annotated[str, BeforeValidator(lambda uri: str(uri) if isinstance(uri, Path) else uri)]


def inside(folder: str, name: str) -> str:
    if not is_uri(folder):
        return str(Path(folder, name))
    parts = urlsplit(folder)
    return urlunsplit(parts._replace(path=f"{parts.path.rstrip('/')}/{name}"))


def stem(uri: str) -> str:
    return Path(urlsplit(uri).path if is_uri(uri) else uri).stem


def note_use(uri: str) -> None:
    """Record a file's use for pruning. An object store keeps no such time."""
    if not is_uri(uri):
        cache_use.note_use(Path(uri))


def opened(uri: str) -> pa.NativeFile:
    """Open a file, of which only what is read is fetched."""
    if not is_uri(uri):
        return pa.OSFile(uri)
    system, path = _file_system(uri)
    return system.open_input_file(path)


def mapped(uri: str) -> pa.Buffer:
    """The file's bytes, which take no private memory."""
    if not is_uri(uri):
        with pa.memory_map(uri) as file:
            return file.read_buffer()
    with opened(uri) as file:
        return spilled(file.read_buffer())


def spilled(data: pa.Buffer | bytes) -> pa.Buffer:
    """Move data to a mapped file without a name, so a killed process leaves nothing behind."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        return mapped(file.name)


def release_pages(mapping: pa.Buffer) -> None:
    """Stop holding the pages of what `mapped` returned. They stay in the system's file cache.

    Arrays over it remain valid. Other memory must not be given, as it would be zeroed.
    """
    with suppress(AttributeError, OSError, TypeError):  # a system without madvise
        address, size = ctypes.c_void_p(mapping.address), ctypes.c_size_t(mapping.size)
        _c_library().madvise(address, size, mmap.MADV_DONTNEED)


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)  # Python's own maps have madvise, but each keeps its file open


@contextmanager
def writing(uri: str) -> Iterator[pa.NativeFile]:
    """Open a file that appears only once it is whole, as an object store's does by itself."""
    if not is_uri(uri):
        with replacing(Path(uri)) as scratch, pa.OSFile(str(scratch), "wb") as file:
            yield file
        return
    system, path = _file_system(uri)
    if system.type_name == "local":
        with writing(path) as file:
            yield file
        return
    try:
        with system.open_output_stream(path) as file:
            yield file
    except OSError as error:
        raise SurroundingsError(f"{uri}: cannot be written: {error}") from None


def _file_system(uri: str) -> tuple["pa.fs.FileSystem", str]:
    from pyarrow import fs

    try:
        return fs.FileSystem.from_uri(uri)
    except (OSError, ValueError, NotImplementedError, ImportError) as error:
        raise ReadError(f"{uri}: pyarrow cannot open it: {error}") from None
