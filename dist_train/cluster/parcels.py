"""Functions on their way to the workers. Grammars in them travel once, and are then named by key.

A grammar, its lexicon and its language models are each a *piece* in Ray's object store. A worker
fetches the pieces that it lacks, so a rebuilt one needs no special care.
"""

import io
import pickle
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray
from ray import cloudpickle

from dist_train.corpus.language_model import LanguageModel
from dist_train.corpus.lexicon import Lexicon
from dist_train.decoding.grammar import Grammar

Fetch: TypeAlias = Callable[[], Any]

MOST_PIECES = 24  # that a process keeps when no function names them any more


@dataclass(frozen=True)
class _Piece:
    key: str
    fetch: Fetch = field(compare=False)  # gives its pickle, and its arrays' bytes
    needs: Sequence["_Piece"] = field(compare=False)


@dataclass(frozen=True)
class Parcel:
    """A pickled function of one argument, which is called in its place.

    Its own arrays arrive as copies. Ray's views are read-only, and numba would compile each kernel
    again for them.
    """

    pickled: bytes
    needs: Sequence[_Piece]

    def __call__(self, argument: object) -> Any:
        return _unpickled(self.pickled, self.needs)(argument)


class Packer:
    """The driver's side. `put` stores something for the workers. Threads may share a packer."""

    def __init__(self, put: Callable[[object], Fetch]) -> None:
        self._put, self._lock = put, threading.Lock()
        self._pieces: dict[str, _Piece] = {}  # the latest used comes last

    def pack(self, function: Callable[[Any], Any]) -> Parcel:
        with self._lock:
            return Parcel(*self._pickled(function))

    def _pickled(
        self, content: object, buffers: list[pickle.PickleBuffer] | None = None
    ) -> tuple[bytes, list[_Piece]]:
        aside = None if buffers is None else buffers.append
        pickler = _Pickler(stream := io.BytesIO(), content, aside)
        pickler.dump(content)  # type: ignore[no-untyped-call]
        return stream.getvalue(), [self._piece(key, each) for key, each in pickler.named.items()]

    def _piece(self, key: str, content: object) -> _Piece:
        if (piece := self._pieces.pop(key, None)) is None:
            buffers: list[pickle.PickleBuffer] = []
            # A new lexicon lacks the tables that this one has derived, and no worker may need.
            bare = replace(content) if isinstance(content, Lexicon) else content
            pickled, needs = self._pickled(bare, buffers)
            arrays = [np.frombuffer(each.raw(), np.uint8) for each in buffers]
            piece = _Piece(key, self._put((pickled, arrays)), needs)
        self._pieces[key] = piece
        if len(self._pieces) > MOST_PIECES:
            del self._pieces[next(iter(self._pieces))]
        return piece


class _Pickler(cloudpickle.CloudPickler):
    """It leaves out all that has a key, except the `whole` that is being pickled."""

    def __init__(
        self, stream: io.BytesIO, whole: object, aside: Callable[..., None] | None
    ) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL, aside)  # type: ignore[no-untyped-call]
        self._whole, self.named = whole, dict[str, object]()

    def reducer_override(self, obj: object) -> Any:
        if obj is self._whole or (key := _key(obj)) is None:
            return super().reducer_override(obj)  # type: ignore[no-untyped-call]
        self.named[key] = obj
        return _by_key, (key,)


def _key(content: object) -> str | None:
    if isinstance(content, Grammar):
        return f"grammar {content.key} {_key(content.rescoring_model)}"
    if isinstance(content, LanguageModel):
        return f"model {content.digest}"
    return f"lexicon {content.digest}" if isinstance(content, Lexicon) else None


_in_memory: WeakValueDictionary[str, object] = WeakValueDictionary()  # of this worker, by key


def _by_key(key: str) -> object:
    return _in_memory[key]


def _unpickled(pickled: bytes, needs: Sequence[_Piece], arrays: Sequence[Any] = ()) -> Any:
    _held = list(map(_kept, needs))  # so that `_by_key` finds them
    return pickle.loads(pickled, buffers=arrays)


@lru_cache(maxsize=MOST_PIECES)
def _kept(piece: _Piece) -> object:
    """A piece's content. It keeps what it derives, as a grammar does its network."""
    if (content := _in_memory.get(piece.key)) is None:
        pickled, arrays = piece.fetch()
        shared = [np.asarray(_SeeminglyWritable(each)) for each in arrays]
        _in_memory[piece.key] = content = _unpickled(pickled, piece.needs, shared)
    return content


class _SeeminglyWritable:
    """An array in the object store, which all workers of a node map and none ever changes.

    It is not marked read-only, so that the kernels that are compiled already accept it.
    """

    def __init__(self, array: NDArray[np.uint8]) -> None:
        self._array = array
        self.__array_interface__ = array.__array_interface__ | {"data": (array.ctypes.data, False)}
