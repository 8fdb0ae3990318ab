"""Where arrays live: in NumPy, or on a GPU in CuPy, whose arrays answer to NumPy's functions."""

import contextlib
import importlib
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError

DEVICES = ("cpu", "cuda")
ON_THE_CPU = 'Leave device out, or give device="cpu".'
_COPIES: dict[int, Any] = {}


def library_of(device: str) -> Any:
    """NumPy or CuPy."""
    return np if device == "cpu" else importlib.import_module("cupy")


def library_for(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else library_of("cuda")


def on_host(array: Any) -> Array:
    return array if isinstance(array, np.ndarray) else array.get()


def on_gpu(array: Any) -> Any:
    """One of NumPy's is copied there only once, so it must not change afterwards."""
    if not isinstance(array, np.ndarray):
        return array
    if (key := id(array)) not in _COPIES:
        _COPIES[key] = library_of("cuda").asarray(np.ascontiguousarray(array))
        weakref.finalize(array, _COPIES.pop, key, None)
    return _COPIES[key]


def not_on_gpu(what: str) -> ProblemError:
    return ProblemError(f'device="cuda" cannot take {what}. {ON_THE_CPU}')


def check_gpu() -> None:
    try:
        cupy = library_of("cuda")
    except ImportError as error:
        raise ProblemError(
            'device="cuda" needs CuPy, which could not be imported '
            f'({str(error).strip().splitlines()[0]}). Install it with pip install "bellmin[cuda]". '
            + ON_THE_CPU.replace("Leave", "Or leave")
        ) from error
    try:
        count, reason = cupy.cuda.runtime.getDeviceCount(), "there is none"
    except RuntimeError as error:
        count, reason = 0, str(error)
    if not count:
        raise ProblemError(
            f'device="cuda" found no GPU ({reason}). Check that nvidia-smi shows one, and that '
            f"CUDA_VISIBLE_DEVICES does not hide it. {ON_THE_CPU.replace('Leave', 'Or leave')}"
        )


def free_on_gpu() -> int:
    """In bytes. What CuPy's pool holds but does not use is free too."""
    cupy = library_of("cuda")
    return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())


@contextlib.contextmanager
def gpu_in_use() -> Iterator[None]:
    """Another process may take the memory that was free when the solve began."""
    check_gpu()
    try:
        yield
    except library_of("cuda").cuda.memory.OutOfMemoryError as error:
        raise ProblemError(
            f"The GPU ran out of memory ({error}) Use fewer nodes, or stop what else uses it."
        ) from error
