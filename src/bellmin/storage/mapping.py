"""Large files, mapped into memory so that a query reads only the pages that it needs.

A mapped file that is overwritten gives wrong values, or kills the process; and Windows cannot
replace one. So what is mapped is a private copy with no name. Only a file too large to copy is
mapped where it lies, and then every call first looks whether it has changed.
"""

import contextlib
import mmap
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError

COPIED_BELOW = 2**31  # To copy and check so many bytes takes a few seconds.


@contextlib.contextmanager
def private_copy(file: BinaryIO, size: int) -> Iterator[BinaryIO | None]:
    """Copy a file to the temporary folder; None if it is too large for that."""
    with contextlib.ExitStack() as closing:
        found = None
        if size < COPIED_BELOW:
            with contextlib.suppress(OSError), contextlib.ExitStack() as trying:
                copy = trying.enter_context(tempfile.TemporaryFile())
                file.seek(0)
                shutil.copyfileobj(file, copy, 2**20)
                copy.flush()
                found = copy
                closing.push(trying.pop_all())
        yield found


def mapped(file: BinaryIO) -> Array:
    """The file's bytes."""
    pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    if hasattr(mmap, "MADV_RANDOM"):  # or each query would read far ahead of what it needs
        pages.madvise(mmap.MADV_RANDOM)
    return np.frombuffer(pages, np.uint8)


class Watch:
    """Raises, when called, if the file has been written to since. A rename does it no harm."""

    def __init__(self, file: BinaryIO) -> None:
        self._name, self._descriptor = file.name, os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)
        self._first = self._stamp()

    def _stamp(self) -> tuple[int, int]:
        found = os.fstat(self._descriptor)
        return found.st_size, found.st_mtime_ns

    def __call__(self) -> None:
        if self._stamp() != self._first:
            raise ProblemError(
                f"{self._name} was overwritten after it was loaded, and it was too large to copy. "
                "Load it again. To replace a file that is in use, rename the new one over it."
            )
