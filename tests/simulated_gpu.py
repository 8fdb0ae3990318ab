"""As much of CuPy as bellmin uses, on the CPU, so that its CUDA code is tested with no GPU.

Each kernel is compiled by NVRTC for a real GPU, which shows that it is valid. It is then compiled
as C++ and run a thread at a time. Arrays refuse what CuPy's refuse, above all to mix with NumPy's.
This says nothing of speed, of races between threads, or of the GPU's own rounding.
"""

import atexit
import ctypes
import functools
import importlib.util
import re
import shutil
import subprocess
import tempfile
import types
from pathlib import Path

import numpy as np

FREE_BYTES = 8 * 10**10
copied = {"up": 0, "down": 0}  # bytes
_FUNCTIONS = np.zeros_like, np.empty_like, np.where, np.count_nonzero
_SIZES = {"int": np.int32, "long long": np.int64, "double": np.float64}
_PRELUDE = """
#include <math.h>
#include <string.h>
#define __global__
static thread_local struct { unsigned x; } blockIdx, threadIdx;
static double __longlong_as_double(long long a) { double b; memcpy(&b, &a, 8); return b; }
static long long __double_as_longlong(double a) { long long b; memcpy(&b, &a, 8); return b; }
static void atomicMax(unsigned long long *at, unsigned long long a) { if (a > *at) *at = a; }
"""
_LAUNCH = """
extern "C" void launch(unsigned blocks, unsigned threads, void **given)
{
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++)
        for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) %s(%s);
}
"""


def _inner(value):
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, tuple):
        return tuple(map(_inner, value))
    return value._host if isinstance(value, ndarray) else value


def _method(name, *options):
    def method(self, *given, **named):
        assert set(named) <= set(options), f"CuPy's {name} lacks one of {named}"
        return ndarray(getattr(self._host, name)(*_inner(given), **named))

    return method


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, host):
        self._host = host = np.asarray(host)
        self.flags = types.SimpleNamespace(c_contiguous=host.flags.c_contiguous)
        for name in ("shape", "size", "ndim", "dtype", "strides", "itemsize"):
            setattr(self, name, getattr(host, name))

    ravel, reshape, copy, max, min = map(_method, ["ravel", "reshape", "copy", "max", "min"])
    astype, sum = _method("astype", "copy"), _method("sum", "dtype")
    __getitem__ = _method("__getitem__")

    def get(self):
        copied["down"] += self._host.nbytes
        return self._host.copy()

    def __setitem__(self, index, value):
        self._host[_inner(index)] = _inner(value)

    def __len__(self):
        return len(self._host)

    def __float__(self):
        return float(self._host)

    def __int__(self):
        return int(self._host)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __array_ufunc__(self, ufunc, method, *given, out=()):
        assert method == "__call__"
        found = ufunc(*_inner(given), out=_inner(out) or None)
        return out[0] if out else ndarray(found)

    def __array_function__(self, function, kinds, given, named):
        assert function in _FUNCTIONS and not named, function
        return ndarray(function(*_inner(given)))


def array(given):
    copied["up"] += given.nbytes if isinstance(given, np.ndarray) else 0
    return ndarray(np.array(given._host if isinstance(given, ndarray) else given))


def asarray(given):
    return given if isinstance(given, ndarray) else array(given)


def zeros(shape, dtype=float):
    return ndarray(np.zeros(shape, dtype))


def ones(shape, dtype=float):
    return ndarray(np.ones(shape, dtype))


def empty(shape, dtype=float):
    return ndarray(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 1, dtype))


@functools.cache
def _nvrtc():
    """NVIDIA's compiler, which its package has for Linux."""
    if importlib.util.find_spec("nvidia") is None:
        return None
    folder = Path(importlib.util.find_spec("nvidia.cuda_nvrtc").submodule_search_locations[0])
    ctypes.CDLL(next(folder.glob("lib/libnvrtc-builtins.so.*")))
    return ctypes.CDLL(next(folder.glob("lib/libnvrtc.so.*")))


def compile_for_a_gpu(source, options):
    nvrtc, program, log = _nvrtc(), ctypes.c_void_p(), ctypes.create_string_buffer(2**20)
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    flags = [each.encode() for each in (*options, "--gpu-architecture=sm_80")]
    status = nvrtc.nvrtcCompileProgram(program, len(flags), (ctypes.c_char_p * len(flags))(*flags))
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    assert status == 0, log.value.decode()


@functools.cache
def _folder():
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp())
    return Path(folder)


class RawKernel:
    def __init__(self, code, name, options=()):
        parameters = re.search(rf"{name}\((.*)\)", code)[1].split(", ")
        self._types = [re.sub(r"\s*(__restrict__ )?\w+$", "", each) for each in parameters]
        given = ", ".join(f"*({kind} *)given[{k}]" for k, kind in enumerate(self._types))
        library = _folder() / f"{len(list(_folder().iterdir()))}.so"
        command = [
            "c++",
            "-O1",
            "-ffp-contract=off",
            "-shared",
            "-fPIC",
            "-xc++",
            "-",
            "-o",
            library,
        ]
        with subprocess.Popen(command, stdin=subprocess.PIPE, text=True) as compiler:
            compiler.stdin.write(_PRELUDE + code + _LAUNCH % (name, given))
            compiler.stdin.close()
            if _nvrtc() is not None:
                compile_for_a_gpu(code, options)
        self._launch = ctypes.CDLL(library).launch

    def __call__(self, grid, block, given):
        """CuPy passes each argument's bytes as they are, so their types must be just right."""
        words = []
        for value, kind in zip(given, self._types, strict=True):
            if isinstance(value, ndarray):
                assert kind.endswith("*")
                value = np.uint64(value._host.ctypes.data)
            else:
                assert type(value) is _SIZES.get(kind, np.uint64) and (kind in _SIZES or value == 0)
            words.append(np.array(value))
        self._launch(*grid, *block, np.array([each.ctypes.data for each in words]).ctypes)


def get_default_memory_pool():
    return types.SimpleNamespace(free_bytes=lambda: 0)


cuda = types.SimpleNamespace(
    runtime=types.SimpleNamespace(
        getDeviceCount=lambda: 1, memGetInfo=lambda: (FREE_BYTES, FREE_BYTES)
    ),
    memory=types.SimpleNamespace(OutOfMemoryError=type("OutOfMemoryError", (MemoryError,), {})),
)
