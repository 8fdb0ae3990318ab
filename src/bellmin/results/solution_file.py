"""Solution files: NetCDF-4, with no code in them. `docs/files.md` describes the layout.

Variables are stored contiguous and uncompressed. So a large file is mapped into memory, and a
query reads only the pages that it needs.
"""

import json
import mmap
import os
import re
import shutil
import unicodedata
import zlib
from collections.abc import Iterator
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

import bellmin
from bellmin.minimizers.choose import Convexity, structured_minimizer, unstructured_minimizer
from bellmin.minimizers.settings import BY_NAME, Settings
from bellmin.model.arrays import Array
from bellmin.model.axes import AXIS_KINDS
from bellmin.model.controls import control_set
from bellmin.model.errors import ProblemError
from bellmin.model.files import replacing
from bellmin.model.functions import Functions
from bellmin.model.problem import Problem
from bellmin.model.problem_file import parse_problem
from bellmin.model.signature import same_problem, signature
from bellmin.results.field import Field
from bellmin.results.solution import PathLike, Solution
from bellmin.results.stats import Outline, Stats
from bellmin.scheme.grid import Grid
from bellmin.scheme.local_model import LocalModel
from bellmin.scheme.tables import Tables

FORMAT_VERSION = 1
MAPPED_FROM = 2**26  # bytes
_PUBLIC = {"values": "value", "controls": "control", "error": "error", "trusted": "trusted"}
_NODAL = ("values", "controls", "error", "trusted", "risk", "kinds", "level", "terminal")
_TYPES = {"error": "<f4", "risk": "<f4", "trusted": "u1", "kinds": "u1"}
_SMALL = (
    "order",
    "beta",
    "floor",
    "caution",
    "barriers",
    "edge_slopes",
    "points",
    "conical",
    "times",
)
_RESERVED = {*_PUBLIC.values(), "control_name", "solver"}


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


def _settings_data(settings: Settings) -> dict[str, Any]:
    parts = {
        k: _settings_data(v) if isinstance(v, Settings) else v for k, v in vars(settings).items()
    }
    return {"name": settings.name, **parts}


def _settings(data: dict[str, Any]) -> Settings:
    parts: Any = {
        k: _settings(v) if isinstance(v, dict) else v for k, v in data.items() if k != "name"
    }
    return BY_NAME[data["name"]](**parts)


def _header(solution: Solution) -> dict[str, Any]:
    outline, grid, law = solution._outline, solution._grid, solution._controller
    header = {entry.name: getattr(outline, entry.name) for entry in fields(outline)}
    header["states"] = [
        [name, axis.edge, axis.lo, axis.hi] for name, axis in outline.states.items()
    ]
    header["controls"] = outline.controls.describe()
    if solution.problem is not None and outline.signature is None:
        header["signature"] = signature(Functions(solution.problem))
    model = None
    if law is not None and not law.model.minimizer.calls_functions:
        shapes = np.where(law.model.tables.shapes > 1, grid.nodes, 1)
        model = {
            "slots": law.model.minimizer.slots,
            "shapes": shapes,
            **asdict(law.model.convexity),
        }
    return {
        "problem": header,
        "nodes": grid.nodes,
        "field": {key: getattr(solution._field, key) for key in _SMALL},
        "model": model,
        "minimizer": _settings_data(solution._settings),
        "stats": asdict(solution.stats),
    }


def _variables(solution: Solution, header: dict[str, Any]) -> Iterator[tuple[str, int, list[Any]]]:
    """(path in the file, entries, its parts in order). A part is (array, whether it is a slab)."""
    field, grid = solution._field, solution._grid
    for key in _NODAL:
        rows = [(row[grid.own], True) for row in np.atleast_2d(getattr(field, key)) if row.size]
        if key == "values":
            yield "value", grid.total, rows[:1]
        if rows and (key != "values" or len(rows) > 1):
            name = _PUBLIC[key] if key in _PUBLIC and key != "values" else f"solver/{key}"
            yield name, len(rows) * grid.total, rows
    if header["model"] is not None:
        parts = [
            (row[grid.own_planes].ravel(), True) if len(row) > 1 else (row.ravel(), False)
            for row in solution._law().model.tables.rows()
        ]
        yield "solver/tables", int(header["model"]["shapes"].prod(axis=1).sum()), parts


def _lay_out(path: Path, solution: Solution, header: dict[str, Any], sizes: dict[str, Any]) -> Any:
    """Write the file's structure. Returns where each variable's bytes go."""
    grid, controls = solution._grid, solution._outline.controls.names
    dimensions = coordinate_names(grid.names)
    with h5netcdf.File(path, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["source"] = f"bellmin {bellmin.__version__}"
        file.dimensions = dict(zip(dimensions, grid.nodes, strict=True)) | {
            "control_name": len(controls)
        }
        for dimension, name, axis in zip(dimensions, grid.names, grid.axes, strict=True):
            file.create_variable(dimension, (dimension,), data=axis).attrs["long_name"] = name
        file.create_variable("control_name", ("control_name",), h5py.string_dtype())[:] = controls
        solver = file.create_group("solver")
        solver.attrs["header"] = json.dumps(header, default=lambda array: array.tolist())
        for name, (size, kind) in sizes.items():
            if name in _PUBLIC.values():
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


def save(solution: Solution, path: PathLike) -> None:
    ranks = solution._grid.ranks
    with ranks.together():
        header = _header(solution)
        variables = list(_variables(solution, header))
        sizes = {
            name: (size, _TYPES.get(name.split("/")[-1], "<f8")) for name, size, _ in variables
        }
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
            offsets, checksums = _lay_out(partial, solution, header, sizes), []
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


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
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
            arrays[name.removeprefix("solver/")] = np.asarray(array)
    return header, arrays


def _advise_random(array: Any) -> None:
    """Without this, each query would read far ahead of what it needs."""
    if hasattr(mmap, "MADV_RANDOM"):
        array._mmap.madvise(mmap.MADV_RANDOM)


def _field(header: dict[str, Any], arrays: dict[str, Array], grid: Grid) -> Field:
    parts: Any = {
        k: np.array(v, float) if isinstance(v, list) else v for k, v in header["field"].items()
    }
    parts["points"] = parts["points"].reshape(-1, grid.dimension + 1)
    rows = {"values": len(parts["times"]), "controls": -1, "risk": -1}
    for key in _NODAL:
        array = arrays.get(key, arrays.get(_PUBLIC.get(key, key)))
        if array is None:
            parts[key] = np.zeros((1, 0) if key == "risk" else 0, _TYPES.get(key, "<f8"))
        else:
            parts[key] = array.reshape((rows[key], grid.total) if key in rows else grid.total)
    return Field(grid=grid, **parts)


def _assembled(path: Path, problem: Problem | None) -> Solution:
    header, arrays = _read(path)
    described = header["problem"]
    states = {name: AXIS_KINDS[edge](lo, hi) for name, edge, lo, hi in described["states"]}
    outline = Outline(
        **described | {"states": states, "controls": control_set(described["controls"])}
    )
    grid, settings, model = Grid(states, header["nodes"]), _settings(header["minimizer"]), None
    if problem is None and outline.text is not None:
        problem = parse_problem(outline.text, f"the problem in {path}", outline.parameters)
    if (stored := header["model"]) is not None:
        tables, slots = (
            Tables(arrays["tables"], np.array(stored["shapes"]), grid.nodes),
            stored["slots"],
        )
        if tables.shapes.prod(axis=1).sum() != len(tables.flat) or np.max(slots) >= len(tables):
            raise ValueError("the tables do not fit their description")
        convexity = Convexity(stored["quadratic"], stored["l1"])
        minimizer = structured_minimizer(settings, np.array(slots), outline.controls, convexity)
        model = LocalModel(tables, minimizer, outline.controls, grid.dimension, convexity)
    elif problem is not None:
        minimizer = unstructured_minimizer(settings, Functions(problem))
        tables = Tables.pack(grid.mesh(), grid.nodes)
        model = LocalModel(tables, minimizer, outline.controls, grid.dimension, Convexity())
    field = _field(header, arrays, grid)
    return Solution(outline, problem, field, model, settings, Stats(**header["stats"]))


def load(path: PathLike, problem: Problem | None = None) -> Solution:
    """Read what `Solution.save` wrote. `problem` restores the functions, for `simulate`."""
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
    try:
        solution = _assembled(file, problem)
    except ProblemError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise ProblemError(
            f"{file} is truncated or damaged ({error}). Copy or solve it again."
        ) from None
    stored = solution._outline.signature
    if problem is not None and stored and not same_problem(stored, signature(Functions(problem))):
        raise ProblemError(
            f"{file} is the solution of another problem; pass the one it was solved for."
        )
    return solution
