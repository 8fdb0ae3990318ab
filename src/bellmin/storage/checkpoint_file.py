"""A checkpoint's bytes: a line of magic, a line of JSON, the arrays that it lists, and a CRC-32.

The arrays are raw and little-endian, over the whole grid. So the file does not depend on the number
of ranks. The checksum is of all that comes before it; version 1 has none.
"""

import itertools
import json
import math
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.files import replacing
from bellmin.storage.damage import checksum_of
from bellmin.storage.header import Header
from bellmin.storage.states import VERSION

MAGIC = b"bellmin checkpoint\n"
REMEDY = "Delete it, or give another checkpoint path."
_CHECKSUM_SIZE = 4


def write_checkpoint(path: Path, grid: Grid, header: Header, arrays: Mapping[str, Array]) -> None:
    """Collective. An array that is not used is empty."""
    listed = [
        [key, a.dtype.newbyteorder("<").str, [*a.shape[:-1], grid.total * bool(a.size)]]
        for key, a in arrays.items()
    ]
    rows = [row for array in arrays.values() if array.size for row in np.atleast_2d(array)]
    stream = (
        piece.astype(piece.dtype.newbyteorder("<"), copy=False).data
        for row in rows
        for piece in grid.ranks.stream(row[grid.own])
    )
    try:
        if grid.ranks.rank == 0:
            lines, checksum = MAGIC + json.dumps(header | {"arrays": listed}).encode() + b"\n", 0
            with replacing(path, rescue=False) as partial, open(partial, "wb") as file:
                for data in itertools.chain([memoryview(lines)], stream):
                    checksum = zlib.crc32(data, checksum)
                    file.write(data)
                file.write(checksum.to_bytes(_CHECKSUM_SIZE, "little"))
    except (OSError, ProblemError):
        list(map(len, stream))  # the other ranks send their slabs whether or not they are written
        raise
    list(stream)


def read_header(path: Path) -> Header:
    """Check the whole file, and return its header with the `offset` of its arrays."""
    with open(path, "rb") as file:
        if file.read(len(MAGIC)) != MAGIC:
            raise ProblemError(f"{path} is not a bellmin checkpoint. {REMEDY}")
        header: Header = json.loads(file.readline())
        if header["version"] > VERSION:
            raise ProblemError(f"{path} is from a newer bellmin; upgrade to resume it.")
        end = header["offset"] = file.tell()
        for name, kind, shape in header["arrays"]:
            if np.dtype(kind).kind not in "fiub" or min(shape) < 0:
                raise ValueError(f"{name} is not an array of numbers")
            end += np.dtype(kind).itemsize * math.prod(shape)
        sealed = header["version"] != 1
        if path.stat().st_size != end + sealed * _CHECKSUM_SIZE:
            raise ValueError("it has the wrong length")
        if sealed and checksum_of(file, 0, end) != int.from_bytes(file.read(), "little"):
            raise ValueError("it fails its checksum")
    return header


def read_arrays(path: Path, header: Header, grid: Grid) -> Iterator[tuple[str, Array]]:
    """Each nodal array, over this rank's slab; one that was not used is empty."""
    offset, width = header["offset"], grid.plane_size
    with open(path, "rb") as file:
        for name, code, shape in header["arrays"]:
            kind, nodal = np.dtype(code), shape[-1] == grid.total
            array = np.empty((*shape[:-1], grid.size * nodal), kind.newbyteorder("="))
            for k, row in enumerate(array.reshape(-1, len(grid.planes), width) if nodal else []):
                for plane, slot in zip(grid.planes, row, strict=True):
                    file.seek(offset + kind.itemsize * (k * grid.total + int(plane) * width))
                    slot[:] = np.frombuffer(file.read(kind.itemsize * width), kind)
            offset += kind.itemsize * math.prod(shape)
            yield name, array
