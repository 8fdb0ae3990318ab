"""Compiler options and the on-disk cache, set in one place.

Numba rebuilds a cached kernel when its own file changes, but not when a callee's does. So each
module caches into a folder named after the text of everything that it imports from this package.
"""

import functools
import gc
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rb"^from bellmin\.([\w.]+) import", re.MULTILINE)
# Without "nnan" and "ninf": an infinite value marks a forbidden state.
_KEEPS_INFINITY = {"contract", "nsz"}
_ENTRY_POINTS: dict[Any, Callable[..., Any]] = {}


def _cache_candidates() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "bellmin"
    yield _PACKAGE / "__pycache__" / "kernels"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "bellmin"
    if hasattr(os, "getuid"):
        private = Path(tempfile.gettempdir()) / f"bellmin-{os.getuid()}"
        # Cached kernels are code: never load them from a folder that someone else made.
        if not private.exists() or private.lstat().st_uid == os.getuid():
            yield private


@functools.cache
def _cache_root() -> Path | None:
    for folder in _cache_candidates():
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


@functools.cache
def source_digest(path: Path) -> str:
    """A hash of a module and, in turn, of the package's modules that it imports."""
    text = path.read_bytes()
    digest = hashlib.sha256(text)
    for name in _IMPORT.findall(text):
        imported = _PACKAGE.joinpath(*name.decode().split(".")).with_suffix(".py")
        if imported.is_file():
            digest.update(source_digest(imported).encode())
    return digest.hexdigest()[:16]


def _uncollected(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    collecting = gc.isenabled()
    gc.disable()
    try:
        return compile_for(signature)
    finally:
        if collecting:
            gc.enable()


def _quick_to_compile(compiled: Any) -> Any:
    """Numba would compile a callee again for each integer constant that it is called with.

    And Python would spend an eighth of the time in searching the compiler's objects for garbage.
    """
    if template := getattr(compiled, "get_call_template", None):
        plain = numba.types.unliteral
        compiled.get_call_template = lambda args, named: template(tuple(map(plain, args)), named)
        compiled.compile = functools.partial(_uncollected, compiled.compile)
    return compiled


def _compile(function: Function, **options: Any) -> Function:
    options = {"nogil": True, "error_model": "numpy", "fastmath": _KEEPS_INFINITY, **options}
    options["no_cfunc_wrapper"] = True
    root, source = _cache_root(), Path(function.__code__.co_filename)
    if root is None or not source.is_file():
        return cast(Function, _quick_to_compile(numba.njit(**options)(function)))
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(root / source_digest(source))
    try:
        return cast(Function, _quick_to_compile(numba.njit(cache=True, **options)(function)))
    finally:
        config.CACHE_DIR = previous


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def subkernel(function: Function) -> Function:
    """Compile a `kernel` that only kernels call."""
    return _compile(function, no_cpython_wrapper=True)


def for_types_of(compiled: Any, *arguments: Any) -> Callable[..., Any]:
    """A kernel for arguments of just these types and layouts, which it then does not check.

    To find the type of a named tuple takes Numba longer than a small kernel runs.
    """
    if not hasattr(compiled, "compile"):  # NUMBA_DISABLE_JIT
        return cast(Callable[..., Any], compiled)
    if (key := (compiled, _kind(arguments))) not in _ENTRY_POINTS:
        _ENTRY_POINTS[key] = compiled.compile(tuple(map(numba.typeof, arguments)))
    return _ENTRY_POINTS[key]


def _kind(value: Any) -> Any:
    """All that Numba's type of a value depends on."""
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    return (value.dtype, value.ndim, value.flags.num) if hasattr(value, "flags") else type(value)


def loop(function: Function) -> Function:
    """Compile a function that allocates nothing, so that its slices need no reference counts."""
    return _compile(function, _nrt=False)


def helper(function: Function) -> Function:
    """Compile a `loop` that only kernels call. Python's way into it would take long to build."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def inline(function: Function) -> Function:
    """Compile a small helper into its callers, where it must not stop their vectorisation."""
    return _compile(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def reduction(function: Function) -> Function:
    """Compile a sum or maximum over finite numbers, which vectorises only under full fast-math."""
    return _compile(function, _nrt=False, fastmath=True)
