"""Finding damage in a file, and one error for all that it can make a reader raise."""

import contextlib
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from bellmin.grid.threads import spans
from bellmin.model.errors import ProblemError

_SIGNS = (
    *(OSError, RuntimeError),  # from HDF5, and from JSON that is nested too deep
    *(LookupError, ValueError, TypeError, AttributeError, ArithmeticError),
)


def checksum_of(file: BinaryIO, start: int, size: int) -> int:
    """Read, not mapped, so that the pages do not stay in this process's memory."""
    found = 0
    file.seek(start)
    for piece in spans(0, size, 2**20):
        found = zlib.crc32(file.read(piece.stop - piece.start), found)
    return found


@contextlib.contextmanager
def as_damage(file: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except ProblemError:
        raise
    except _SIGNS as error:
        raise ProblemError(f"{file} is truncated or damaged ({error!s:.200}). {remedy}") from None
