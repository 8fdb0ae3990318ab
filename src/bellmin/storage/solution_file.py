"""Solution files: NetCDF-4, with no code in them. `docs/files.md` describes the layout.

Variables are stored contiguous and uncompressed. So a large file is mapped into memory, and a
query reads only the pages that it needs.
"""

import contextlib
import json
import mmap
import os
import re
import shutil
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from bellmin.diagnostics.stats import Stats
from bellmin.feedback.data import SolutionData
from bellmin.feedback.law import Law
from bellmin.feedback.outline import Outline
from bellmin.grid.grid import Grid
from bellmin.minimizers.choose import Convexity, structured_minimizer
from bellmin.minimizers.search.searches import Searches
from bellmin.minimizers.settings import Settings
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.files import PathLike, replacing
from bellmin.model.functions import Functions
from bellmin.model.problem import Problem
from bellmin.model.problem_file import parse_problem
from bellmin.model.version import VERSION
from bellmin.scheme.local_model import LocalModel
from bellmin.scheme.tables import Tables
from bellmin.storage.header import (
    Header,
    header_of,
    stored_grid,
    stored_outline,
    stored_settings,
    stored_stats,
)
from bellmin.storage.identity import is_of, stored_functions

FORMAT_VERSION = 2
MAPPED_FROM = (
    2**26
)  # bytes; a smaller file is read, and its checksums checked, in a tenth of a second
_PUBLIC = ("value", "control", "error", "trusted")
_TYPES = {  # any other is <f8
    **dict.fromkeys(["error", "solver/errors", "solver/risk"], "<f4"),
    **dict.fromkeys(["trusted", "solver/trust", "solver/kinds"], "u1"),
}
_RESERVED = {*_PUBLIC, "control_name", "solver"}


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


def _variables(law: Law, header: Header) -> Iterator[tuple[str, int, list[Any]]]:
    """(path in the file, entries, its parts in order). A part is (array, whether it is a slab)."""
    data, grid = law.data, law.grid
    nodal = {
        "value": data.values[0],
        "solver/values": data.values[: len(data.values) * (len(data.values) > 1)],
        "control": data.controls,
        "error": data.error[0],
        "trusted": data.trusted[0],
        "solver/errors": data.error[: len(data.error) * (len(data.error) > 1)],
        "solver/trust": data.trusted[: len(data.error) * (len(data.error) > 1)],
        "solver/risk": data.risk,
        "solver/kinds": data.kinds,
        "solver/level": data.level,
        "solver/terminal": data.terminal,
    }
    for name, array in nodal.items():
        if array.size:
            rows = np.atleast_2d(array)
            yield name, len(rows) * grid.total, [(row[grid.own], True) for row in rows]
    if header["model"] is not None:
        parts = [
            (row[grid.own_planes].ravel(), True) if len(row) > 1 else (row.ravel(), False)
            for row in law.controller.model.tables.rows()
        ]
        yield "solver/tables", int(header["model"]["shapes"].prod(axis=1).sum()), parts


def _lay_out(path: Path, law: Law, header: Header, sizes: dict[str, Any]) -> Any:
    """Write the file's structure. Returns where each variable's bytes go."""
    grid, controls = law.grid, law.outline.controls.names
    dimensions = coordinate_names(grid.names)
    with h5netcdf.File(path, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["source"] = f"bellmin {VERSION}"
        file.dimensions = dict(zip(dimensions, grid.nodes, strict=True)) | {
            "control_name": len(controls)
        }
        for dimension, name, axis in zip(dimensions, grid.names, grid.axes, strict=True):
            file.create_variable(dimension, (dimension,), data=axis).attrs["long_name"] = name
        file.create_variable("control_name", ("control_name",), h5py.string_dtype())[:] = controls
        solver = file.create_group("solver")
        solver.attrs["header"] = json.dumps(header, default=lambda array: array.tolist())
        for name, (size, kind) in sizes.items():
            if name in _PUBLIC:
                leading = ("control_name",) if name == "control" else ()
                file.create_variable(name, (*leading, *dimensions), kind)
            else:
                short = name.removeprefix("solver/")
                solver.dimensions[f"{short}_index"] = size
                solver.create_variable(short, (f"{short}_index",), kind)
        solver.dimensions["variable"] = len(sizes)
        solver.create_variable("checksums", ("variable",), "<u4")
    with h5py.File(path, "r+") as file:
        for name in [*sizes, "solver/checksums"]:
            file[name][(0,) * file[name].ndim] = 0  # makes HDF5 set the space aside
        return {name: file[name].id.get_offset() for name in [*sizes, "solver/checksums"]}


def write_solution(law: Law, stats: Stats, path: PathLike) -> None:
    ranks = law.grid.ranks
    with ranks.together():
        header = header_of(law, stats)
        variables = list(_variables(law, header))
        sizes = {name: (size, _TYPES.get(name, "<f8")) for name, size, _ in variables}
        header["variables"] = list(sizes)

        def pieces(parts: list[Any]) -> Iterator[Array]:
            for array, is_slab in parts:
                yield from ranks.stream(array) if is_slab else [array]

        if ranks.rank > 0:
            for _, _, parts in variables:
                list(pieces(parts))
            return
        with replacing(path) as partial:
            _reserve(
                partial,
                2**18 + sum(size * np.dtype(kind).itemsize for size, kind in sizes.values()),
            )
            offsets, checksums = _lay_out(partial, law, header, sizes), []
            with open(partial, "rb+") as file:
                for name, _, parts in variables:
                    file.seek(offsets[name])
                    checksums.append(0)
                    for piece in pieces(parts):
                        data = np.ascontiguousarray(piece, sizes[name][1]).data
                        checksums[-1] = zlib.crc32(data, checksums[-1])
                        file.write(data)
                file.seek(offsets["solver/checksums"])
                file.write(np.array(checksums, "<u4").data)


def _reserve(path: Path, size: int) -> None:
    """Meet a full disk here, where it is a plain OSError, and not inside HDF5."""
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(28, f"No space left on device: the solution needs {size / 1e6:,.0f} MB")
    with open(path, "wb") as file:
        file.truncate(size)


def _read(path: Path) -> tuple[Header, dict[str, Array]]:
    with h5py.File(path, "r", locking=False) as file:
        version = file.attrs.get("format_version")
        if version is None or not str(file.attrs.get("source", "")).startswith("bellmin"):
            raise ProblemError(f"{path} is not a bellmin solution; give a file that `save` wrote.")
        if int(np.ravel(version)[0]) > FORMAT_VERSION:
            raise ProblemError(
                f"{path} has format version {np.ravel(version)[0]}, which is newer than this "
                f"bellmin reads ({FORMAT_VERSION}). Upgrade bellmin."
            )
        header, arrays = json.loads(file["solver"].attrs["header"]), {}
        mapped = path.stat().st_size >= MAPPED_FROM
        for name, checksum in zip(header["variables"], file["solver/checksums"], strict=True):
            data = file[name]
            if mapped and data.id.get_offset() is not None:
                array = np.memmap(path, data.dtype, "r", data.id.get_offset(), (data.size,))
                _advise_random(array)
            elif zlib.crc32((array := data[...].ravel()).data) != checksum:
                raise ValueError(f"{name} fails its checksum")
            arrays[name] = np.asarray(array)
    return header, arrays


def _advise_random(array: Any) -> None:
    """Without this, each query would read far ahead of what it needs."""
    if hasattr(mmap, "MADV_RANDOM"):
        array._mmap.madvise(mmap.MADV_RANDOM)


def _data(header: Header, arrays: dict[str, Array], grid: Grid) -> SolutionData:
    field = header["field"]
    times = np.array(field["times"], float)

    def nodal(name: str, *rows: int) -> Array:
        """A variable that is only stored if it is used."""
        if name not in arrays:
            return np.zeros((1,) * len(rows) + (0,), _TYPES.get(name, "<f8"))
        return arrays[name].reshape(*rows, grid.total)

    bounds = header.get("bounds", [[field["floor"], np.inf]] * len(times))
    points = np.array(field["points"], float).reshape(-1, grid.dimension + 1)
    had_stand_in = len(points) and not field["conical"] and grid.dimension > 1  # in version 1
    stand_in = np.array(field.get("stand_in", [2.0] * grid.dimension * had_stand_in), float)
    error_times = np.array(field.get("error_times", [0.0]), float)
    return SolutionData(
        grid=grid,
        order=field["order"],
        beta=field["beta"],
        caution=field["caution"],
        barriers=np.array(field["barriers"], float),
        edge_slopes=np.array(field["edge_slopes"], float),
        points=points,
        conical=field["conical"],
        stand_in=stand_in.reshape(grid.dimension if stand_in.size else 0),
        times=times,
        bounds=np.array(bounds, float).reshape(len(times), 2),
        values=arrays.get("solver/values", arrays["value"]).reshape(len(times), grid.total),
        risk=nodal("solver/risk", -1),
        kinds=arrays["solver/kinds"].reshape(grid.total),
        level=nodal("solver/level"),
        terminal=nodal("solver/terminal"),
        controls=arrays["control"].reshape(-1, grid.total),
        error_times=error_times,
        error=arrays.get("solver/errors", arrays["error"]).reshape(len(error_times), grid.total),
        trusted=arrays.get("solver/trust", arrays["trusted"]).reshape(len(error_times), grid.total),
    )


def _tabulated(
    stored: Header, flat: Array, outline: Outline, grid: Grid, settings: Settings
) -> LocalModel:
    tables, slots = Tables(flat, np.array(stored["shapes"]), grid.nodes), np.array(stored["slots"])
    if tables.shapes.prod(axis=1).sum() != len(flat) or slots.max() >= len(tables):
        raise ValueError("the tables do not fit their description")
    convexity = Convexity(stored["quadratic"], stored["l1"])
    minimizer = structured_minimizer(settings, slots, outline.controls, convexity)
    return LocalModel(tables, minimizer, outline.controls, grid.dimension, convexity)


def _own_problem(outline: Outline, path: Path) -> Problem | None:
    """From the file's text, or else from its tapes if it has them all."""
    stored = outline.identity or {}
    tapes = stored_functions(stored, len(outline.states), len(outline.controls))
    if outline.text is not None:
        return parse_problem(outline.text, f"the problem in {path}", outline.parameters)
    if not tapes or stored["grid_sums"]:
        return None
    return Problem(
        states=outline.states,
        controls=outline.controls,
        discount=outline.discount,
        horizon=outline.horizon,
        name=outline.name,
        **{label: tapes[label] for label in stored["given"]},
        **stored["arrays"],
    )


@contextlib.contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except ProblemError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise ProblemError(
            f"{path} is truncated or damaged ({error}). Copy or solve it again."
        ) from None


def _assembled(path: Path, given: Functions | None) -> tuple[Law, Stats]:
    header, arrays = _read(path)
    outline, settings, model = stored_outline(header), stored_settings(header["minimizer"]), None
    grid, functions = stored_grid(header, outline), given
    if outline.identity and outline.identity.get("nodes", header["nodes"]) != header["nodes"]:
        raise ValueError("it names two grids")
    if functions is None and (problem := _own_problem(outline, path)) is not None:
        functions = Functions(problem)
    if functions and outline.identity and not is_of(outline.identity, functions, grid.ranks):
        if given is None:
            raise ValueError("its problem does not fit its description")
        raise ProblemError(
            f"{path} is the solution of another problem; pass the one it was solved for."
        )
    if header["model"] is not None:
        model = _tabulated(header["model"], arrays["solver/tables"], outline, grid, settings)
    elif functions is not None:
        minimizer, tables = (
            Searches(functions).minimizer(settings),
            Tables.pack(grid.mesh(), grid.nodes),
        )
        model = LocalModel(tables, minimizer, outline.controls, grid.dimension, Convexity())
    return Law(_data(header, arrays, grid), outline, functions, model, settings), stored_stats(
        header
    )


def read_solution(path: PathLike, problem: Problem | None) -> tuple[Law, Stats]:
    file = Path(path).expanduser()
    if problem is not None and not isinstance(problem, Problem):
        raise ProblemError(f"problem must be a Problem, not {problem!r}.")
    try:
        with open(file, "rb") as opened:
            start = opened.read(8)
    except OSError as error:
        raise ProblemError(
            f"Cannot read {os.fspath(path)}: {error.strerror}. Check the path."
        ) from None
    if start != b"\x89HDF\r\n\x1a\n":
        raise ProblemError(f"{file} is not a bellmin solution; give a file that `save` wrote.")
    given = None if problem is None else Functions(problem)
    with _as_damage(file):
        return _assembled(file, given)
