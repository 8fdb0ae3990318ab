"""Compiled kernels on disk: one checksummed file for each kernel and signature, or traced kernel.

Numba's own cache does not notice an edit to a callee, raises on a damaged file or a full disk, and
makes paths too long for Windows. Here a module's folder is named after the text of all that it
imports from this package, and a file that cannot be read or written only costs a compilation.
The same goes for the private parts of Numba that this needs, should a later version change them.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import re
import secrets
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

PACKAGE = Path(__file__).parent
# An unused folder is kept for so many seconds, since another environment may share it.
KEPT_FOR = 7 * 86400
_IMPORT = re.compile(rb"^from bellmin\.([\w.]+) import", re.MULTILINE)
_USES_IT = re.compile(rb"bellmin\.(_jit|_kernel_cache|compiler\.machine_code)")
_DIGITS = 16
_CHECKSUM_SIZE = hashlib.sha256().digest_size


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_DIGITS]


@functools.cache
def source_digest(path: Path) -> str:
    """A hash of a module and, in turn, of the package's modules that it imports."""
    text = path.read_bytes()
    imported = (PACKAGE.joinpath(*name.decode().split(".")) for name in _IMPORT.findall(text))
    files = [file for each in imported if (file := each.with_suffix(".py")).is_file()]
    return _digest(hashlib.sha256(text).digest(), *map(source_digest, files))


def _folder_name(source: Path) -> str:
    return _digest(source_digest(source), sys.version, numba.__version__, np.__version__)


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "bellmin"
    yield PACKAGE / "__pycache__" / "kernels"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "bellmin"
    if hasattr(os, "getuid"):
        private = Path(tempfile.gettempdir()) / f"bellmin-{os.getuid()}"
        # Cached kernels are code: never load them from a folder that someone else made.
        if not private.exists() or private.lstat().st_uid == os.getuid():
            yield private


@functools.cache
def _root() -> Path | None:
    with contextlib.suppress(OSError):  # as when there is no temporary folder either
        for folder in _candidates():
            with contextlib.suppress(OSError):
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                # On Windows, `tempfile` takes a refusal for a name in use, and tries for hours.
                (probe := folder / secrets.token_hex(_DIGITS // 2)).write_bytes(b"")
                probe.unlink()
                return folder
    return None


@functools.cache
def _prune(root: Path) -> None:
    """Delete the folders of other versions that nothing has used lately."""
    sources = [path for path in PACKAGE.rglob("*.py") if _USES_IT.search(path.read_bytes())]
    current = set(map(_folder_name, sources))
    for folder in root.glob("[0-9a-f]" * _DIGITS):
        with contextlib.suppress(OSError):
            if folder.name not in current and folder.stat().st_mtime < time.time() - KEPT_FOR:
                shutil.rmtree(folder)


@functools.cache
def _complain(root: Path, reason: str) -> None:
    """Log it once. A warning would not do, since a filter could turn that into an error."""
    logging.getLogger("bellmin").warning(
        "bellmin cannot keep compiled kernels in %s, so each run compiles them again. %s",
        root,
        reason,
    )


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        data = path.read_bytes()
        checksum, payload = data[:_CHECKSUM_SIZE], data[_CHECKSUM_SIZE:]
        if hashlib.sha256(payload).digest() == checksum:
            with contextlib.suppress(OSError):
                os.utime(path.parent)
            return payload
    return None


def _write(path: Path, payload: bytes) -> None:
    root, partial = path.parents[1], path.with_name(secrets.token_hex(_DIGITS // 2))
    try:
        _prune(root)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        partial.write_bytes(hashlib.sha256(payload).digest() + payload)
        partial.replace(path)
    except OSError as error:
        remedy = "Make room there, or set NUMBA_CACHE_DIR to another folder."
        _complain(root, f"{error.strerror}. {remedy}")
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def cached_code(source: Path, key: str, build: Callable[[], bytes]) -> bytes:
    """The machine code that the module at `source` builds for a key, from disk if it is there."""
    if (root := _root()) is None or not source.is_file():
        return build()
    if (code := _read(path := root / _folder_name(source) / _digest(key))) is None:
        _write(path, code := build())
    return code


class KernelCache:
    """What a Numba dispatcher asks of its cache. Anything else goes to the one that it had."""

    def __init__(self, function: Callable[..., Any], folder: Path, original: Any) -> None:
        self._name, self._folder = (function.__module__, function.__qualname__), folder
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def _path(self, signature: Any, codegen: Any) -> Path:
        return self._folder / _digest(self._name, str(signature), codegen.magic_tuple())

    def load_overload(self, *arguments: Any, **_: Any) -> Any:
        try:
            from numba.core.compiler import CompileResult

            signature, context = arguments
            context.refresh()
            if (payload := _read(self._path(signature, context.codegen()))) is None:
                return None
            stored_signature, parts = pickle.loads(payload)
            if stored_signature != signature:
                return None
            return CompileResult._rebuild(context, *parts)
        except Exception:  # Whatever is wrong with the file, compiling mends it.
            return None

    def save_overload(self, *arguments: Any, **_: Any) -> None:
        try:
            from numba.core.serialize import dumps

            signature, result = arguments
            if not result.library.has_dynamic_globals:  # Addresses mean nothing in another process.
                _write(self._path(signature, result.codegen), dumps((signature, result._reduce())))
        except Exception:  # The kernel itself works.
            reason = f"Numba {numba.__version__} is not known to it; upgrade bellmin."
            _complain(self._folder.parent, reason)


def attach_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    root, source = _root(), Path(function.__code__.co_filename)
    if root is not None and source.is_file():
        with contextlib.suppress(AttributeError):
            dispatcher._cache = KernelCache(
                function, root / _folder_name(source), dispatcher._cache
            )
