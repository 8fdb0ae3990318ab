"""A file in memory that holds only the pages that were written.

HDF5 lays out a solution in one. So it meets no lock and no full disk, from which it cannot recover.
"""

import io
from collections.abc import Iterator
from typing import Any, BinaryIO

_PAGE = 4096


class SparseFile(io.RawIOBase):
    def __init__(self) -> None:
        self._pages: dict[int, bytearray] = {}
        self._position = self._size = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def _passing(self, count: int) -> Iterator[tuple[int, slice, slice]]:
        """Move on by so many bytes. Yields each page's number, its part, and the buffer's."""
        start, self._position = self._position, self._position + count
        for page in range(start // _PAGE, -(-self._position // _PAGE)):
            first, last = max(start, page * _PAGE), min(self._position, (page + 1) * _PAGE)
            on_page = slice(first - page * _PAGE, last - page * _PAGE)
            yield page, on_page, slice(first - start, last - start)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        for page, on_page, in_buffer in self._passing(len(view)):
            view[in_buffer] = self._pages.get(page, bytes(_PAGE))[on_page]
        return len(view)

    def write(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        for page, on_page, in_buffer in self._passing(len(view)):
            self._pages.setdefault(page, bytearray(_PAGE))[on_page] = view[in_buffer]
        self._size = max(self._size, self._position)
        return len(view)

    def copy_to(self, file: BinaryIO) -> None:
        for page, data in self._pages.items():
            file.seek(page * _PAGE)
            file.write(data)
        file.truncate(self._size)
