"""Where the dense work of the current worker runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from numpy.typing import NDArray

from dist_train.common.errors import SurroundingsError

if TYPE_CHECKING:
    import torch

Device: TypeAlias = Literal["cpu", "cuda", "cpu_tensors"]

_device: ContextVar[Device] = ContextVar("device", default="cpu")
_cores: ContextVar[int] = ContextVar("cores", default=1)


@contextmanager
def using(device: Device, cores: int = 1) -> Iterator[None]:
    earlier_device, earlier_cores = _device.set(device), _cores.set(cores)
    try:
        yield
    finally:
        _device.reset(earlier_device)
        _cores.reset(earlier_cores)


def cores() -> int:
    """The CPU cores that are reserved for the current worker: more than one only beside a GPU."""
    return _cores.get()


def on_tensors() -> bool:
    return _device.get() != "cpu"


def torch_device() -> "torch.device":
    import torch

    if _device.get() != "cuda":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise SurroundingsError("device = 'cuda', but torch finds no GPU that it can use")
    return torch.device("cuda")  # Ray shows a worker only its own


def put(array: NDArray[Any]) -> "torch.Tensor":
    """Copy an array to the device. It is never shared, as torch has no read-only tensors."""
    import torch

    return torch.tensor(array, device=torch_device())
