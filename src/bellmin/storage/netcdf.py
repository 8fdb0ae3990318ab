"""The NetCDF-4 file round a solution: a JSON header, raw variables, and a checksum of each.

Variables are contiguous and uncompressed, so that they can be streamed out and mapped in. HDF5 gets
only Python's file objects. It then takes no lock, and does not mind who else has the file open.
"""

import contextlib
import json
import os
import re
import unicodedata
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5netcdf
import h5py
import numpy as np

from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.files import PathLike, replacing
from bellmin.model.version import VERSION
from bellmin.storage.damage import checksum_of
from bellmin.storage.header import Header
from bellmin.storage.mapping import Watch, mapped, private_copy
from bellmin.storage.sparse_file import SparseFile
from bellmin.terms.every import MARKS

FORMAT_VERSION = 3
MAPPED_FROM = 2**26  # A file of fewer bytes is read and checked in a tenth of a second.
_MAGIC = b"\x89HDF\r\n\x1a\n"
_PUBLIC = ("value", "control", "error", "trusted")
_RESERVED = {*_PUBLIC, "control_name", "solver"}
_TYPES = {
    **dict.fromkeys(
        ["error", "solver/errors", "solver/risk", "solver/missed", "solver/margins"], "<f4"
    ),
    **dict.fromkeys(["trusted", "solver/trust", "solver/kinds"], "u1"),
    **{f"solver/{name}": "u1" for name in MARKS},
}


@dataclass(frozen=True)
class Contents:
    header: Header
    arrays: dict[str, Array]  # flat
    watch: Watch | None  # if the arrays lie in the user's own file


def type_of(variable: str) -> np.dtype:
    return np.dtype(_TYPES.get(variable, "<f8"))


def coordinate_names(names: tuple[str, ...]) -> list[str]:
    """The states' names where NetCDF allows them; `long_name` always holds the real one."""
    found: list[str] = []
    for i, name in enumerate(names):
        fits = re.fullmatch(r"\w[^\x00-\x1f/\x7f]{0,60}(?<!\s)", name) and name not in _RESERVED
        spare = f"state_{i}"
        while spare in names:
            spare += "_"
        found.append(name if fits and unicodedata.is_normalized("NFC", name) else spare)
    return found


def _lay_out(
    memory: SparseFile,
    grid: Grid,
    controls: Sequence[str],
    header: Header,
    sizes: Mapping[str, int],
) -> dict[str, int]:
    """Write the file's structure. Returns where each variable's bytes go."""
    dimensions = coordinate_names(grid.names)
    pairs = zip(grid.states.values(), grid.axes, strict=True)
    axes = [np.array(getattr(state, "values", nodes)) for state, nodes in pairs]
    sums = {key: zlib.crc32(axis.data) for key, axis in zip(dimensions, axes, strict=True)}
    listed = {"variables": list(sizes), "coordinates": sums}
    text = json.dumps(header | listed, default=lambda array: array.tolist())
    with h5netcdf.File(memory, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["source"] = f"bellmin {VERSION}"
        file.dimensions = dict(zip(dimensions, grid.nodes, strict=True))
        for dimension, name, axis in zip(dimensions, grid.names, axes, strict=True):
            file.create_variable(dimension, (dimension,), data=axis).attrs["long_name"] = name
        if controls:
            file.dimensions["control_name"] = len(controls)
            file.create_variable("control_name", ("control_name",), h5py.string_dtype())[:] = (
                controls
            )
        solver = file.create_group("solver")
        # Of fixed length: a changed byte in HDF5's heap of other strings can make it loop for ever.
        solver.attrs["header"] = np.bytes_(text)
        solver.attrs["header_checksum"] = np.uint32(zlib.crc32(text.encode()))
        for name, size in sizes.items():
            if name in _PUBLIC:
                leading = ("control_name",) if name == "control" else ()
                file.create_variable(name, (*leading, *dimensions), type_of(name))
            else:
                short = name.removeprefix("solver/")
                solver.dimensions[f"{short}_index"] = size
                solver.create_variable(short, (f"{short}_index",), type_of(name))
        solver.dimensions["variable"] = len(sizes)
        solver.create_variable("checksums", ("variable",), "<u4")
    with h5py.File(memory, "r+") as file:
        for name in [*sizes, "solver/checksums"]:
            file[name][(0,) * file[name].ndim] = 0  # makes HDF5 set the space aside
        return {name: file[name].id.get_offset() for name in [*sizes, "solver/checksums"]}


def write_netcdf(
    path: PathLike,
    grid: Grid,
    controls: Sequence[str],
    header: Header,
    variables: Mapping[str, tuple[int, Iterable[Array]]],
) -> None:
    """Each variable is its number of entries, and its pieces in order."""
    memory, sizes = SparseFile(), {name: size for name, (size, _) in variables.items()}
    offsets, checksums = _lay_out(memory, grid, controls, header, sizes), []
    with replacing(path) as partial, open(partial, "wb") as file:
        memory.copy_to(file)
        for name, (_, pieces) in variables.items():
            file.seek(offsets[name])
            checksums.append(0)
            for piece in pieces:
                data = np.ascontiguousarray(piece, type_of(name)).data
                checksums[-1] = zlib.crc32(data, checksums[-1])
                file.write(data)
        file.seek(offsets["solver/checksums"])
        file.write(np.array(checksums, "<u4").data)


def _not_a_solution(path: Path) -> ProblemError:
    return ProblemError(f"{path} is not a bellmin solution; give a file that `save` wrote.")


def _header(file: Any, path: Path) -> Header:
    if "format_version" not in file.attrs or "solver" not in file:
        raise _not_a_solution(path)
    if (version := int(np.ravel(file.attrs["format_version"])[0])) > FORMAT_VERSION:
        raise ProblemError(
            f"{path} has format version {version}, which is newer than this bellmin reads "
            f"({FORMAT_VERSION}). Upgrade bellmin."
        )
    attributes = file["solver"].attrs
    text = attributes["header"]
    text = text.encode() if isinstance(text, str) else bytes(text)
    if version != 1 and zlib.crc32(text) != np.ravel(attributes["header_checksum"])[0]:
        raise ValueError("its header fails its checksum")
    header: Header = json.loads(text)
    return header


def _contents(source: BinaryIO, path: Path, maps: bool, watch: Watch | None) -> Contents:
    with h5py.File(source, "r") as file:
        header, arrays, pages = _header(file, path), {}, mapped(source) if maps else None
        listed = zip(header["variables"], file["solver/checksums"][:], strict=True)
        for name, expected in (*listed, *header.get("coordinates", {}).items()):
            data, start = file[name], file[name].id.get_offset()
            if data.dtype != type_of(name):
                raise ValueError(f"{name} has the wrong type")
            if pages is None or start is None:  # another tool may have compressed it
                arrays[name] = data[...].ravel()
                found = zlib.crc32(arrays[name].data)
            else:
                arrays[name] = pages[start : start + data.nbytes].view(data.dtype)
                found = expected if watch else checksum_of(source, start, data.nbytes)
            if found != expected:
                raise ValueError(f"{name} fails its checksum")
    return Contents(header, arrays, watch)


def read_netcdf(path: Path) -> Contents:
    """Damage comes out as whatever h5py or json raises, or as a ValueError."""
    with contextlib.ExitStack() as closing:
        try:
            file = closing.enter_context(open(path, "rb"))
        except OSError as error:
            raise ProblemError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        if file.read(len(_MAGIC)) != _MAGIC:
            raise _not_a_solution(path)
        if (size := os.fstat(file.fileno()).st_size) < MAPPED_FROM:
            return _contents(file, path, False, None)
        copy = closing.enter_context(private_copy(file, size))
        return _contents(copy or file, path, True, None if copy else Watch(file))
