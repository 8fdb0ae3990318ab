"""Solution files: which arrays a law stores, and the law again from them. They hold no code.

`docs/files.md` describes the layout.
"""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bellmin.diagnostics.stats import Stats
from bellmin.feedback.as_stated import nodal_arrays
from bellmin.feedback.building import kind_of_law
from bellmin.feedback.data import SolutionData
from bellmin.feedback.law import Law
from bellmin.feedback.outline import Outline
from bellmin.grid.grid import Grid
from bellmin.methods.fast_marching.sight import padded
from bellmin.methods.fast_marching.waypoints import WAYPOINT_SIZE, Waypoints
from bellmin.minimizers.choose import Convexity, structured_minimizer
from bellmin.minimizers.settings import Settings
from bellmin.model.arrays import Array, read_only
from bellmin.model.controls import NO_CONTROLS, Finite, varying_bounds
from bellmin.model.errors import ProblemError
from bellmin.model.files import PathLike
from bellmin.model.nested import is_nested, with_nested
from bellmin.model.problem import Problem
from bellmin.model.problem_file import parse_problem, source_with_maps
from bellmin.model.reachability import Reachability
from bellmin.model.statement import Statement
from bellmin.model.tapes.table import Table
from bellmin.model.tapes.tape import Tape, TapedFunction
from bellmin.scheme.local_model import LocalModel
from bellmin.scheme.tables import Tables
from bellmin.storage.damage import as_damage
from bellmin.storage.header import (
    Header,
    header_of,
    stored_grid,
    stored_outline,
    stored_settings,
    stored_stats,
    stored_tuning,
)
from bellmin.storage.identity import is_of, stored_functions, tables_of
from bellmin.storage.netcdf import read_netcdf, type_of, write_netcdf
from bellmin.terms.every import MARKS, terms_of


def _variables(law: Law, header: Header) -> Iterator[tuple[str, int, list[Any]]]:
    """(path in the file, entries, its parts in order). A part is (array, whether it is a slab)."""
    data, grid = law.data, law.grid
    (value, control), outline = nodal_arrays(law), law.outline
    nodal = {
        "value": value,
        "solver/values": data.values[
            : len(data.values) * (len(data.values) > 1 or outline.maximizes)
        ],
        "control": control,
        "solver/controls": data.controls[: 0 if outline.stated_controls is None else None],
        **{f"solver/{name}": each for name, each in data.marks.items()},
        "error": data.error[0],
        "trusted": data.trusted[0],
        "solver/errors": data.error[: len(data.error) * (len(data.error) > 1)],
        "solver/trust": data.trusted[: len(data.error) * (len(data.error) > 1)],
        "solver/risk": data.risk,
        "solver/missed": data.missed,
        "solver/margins": data.margins,
        "solver/kinds": data.kinds,
        "solver/level": data.level,
        "solver/terminal": data.terminal,
    }
    for name, array in nodal.items():
        if array.size:
            rows = np.atleast_2d(array)
            yield name, len(rows) * grid.total, [(row[grid.own], True) for row in rows]
    if data.waypoints is not None and data.waypoints.table.size:
        yield "solver/waypoints", data.waypoints.table.size, [(data.waypoints.table, False)]
    for k, table in enumerate(tables_of(law.functions) if law.functions else outline.tables):
        yield f"solver/map_{k}", len(table.values), [(table.values, False)]
    if header["model"] is not None:
        parts = [
            (row[grid.own_planes].ravel(), True) if len(row) > 1 else (row.ravel(), False)
            for row in law.controller.model.tables.rows()
        ]
        yield "solver/tables", int(header["model"]["shapes"].prod(axis=1).sum()), parts


def write_solution(law: Law, stats: Stats, path: PathLike) -> None:
    ranks = law.grid.ranks

    def pieces(parts: list[Any]) -> Iterator[Array]:
        for array, is_slab in parts:
            yield from ranks.stream(array) if is_slab else [array]

    with ranks.together():
        header = header_of(law, stats)
        variables = {name: (size, pieces(parts)) for name, size, parts in _variables(law, header)}
        if ranks.rank == 0:
            write_netcdf(path, law.grid, law.outline.control_names, header, variables)
        for _, unsent in variables.values():  # the other ranks' part
            list(unsent)


def _data(header: Header, arrays: dict[str, Array], grid: Grid) -> SolutionData:
    field = header["field"]
    times = np.array(field["times"], float)

    def nodal(name: str, *rows: int) -> Array:
        """A variable that is only stored if it is used."""
        if name not in arrays:
            return np.zeros((1,) * len(rows) + (0,), type_of(name))
        return arrays[name].reshape(*rows, grid.total)

    bounds = header.get("bounds", [[field["floor"], np.inf]] * len(times))
    points = np.array(field["points"], float).reshape(-1, grid.dimension + 1)
    had_stand_in = len(points) and not field["conical"] and grid.dimension > 1  # in version 1
    stand_in = np.array(field.get("stand_in", [2.0] * grid.dimension * had_stand_in), float)
    error_times = np.array(field.get("error_times", [0.0]), float)
    controls, stated = arrays.get("control", np.zeros(0)), np.zeros(0)
    if "solver/controls" in arrays:
        controls, stated = arrays["solver/controls"], controls
    return SolutionData(
        grid=grid,
        order=field["order"],
        beta=float(field["beta"]),
        caution=float(field["caution"]),
        barriers=np.array(field["barriers"], float),
        edge_slopes=np.array(field["edge_slopes"], float),
        points=points,
        conical=field["conical"],
        stand_in=stand_in.reshape(grid.dimension if stand_in.size else 0),
        times=times,
        bounds=np.array(bounds, float).reshape(len(times), 2),
        values=arrays.get("solver/values", arrays["value"]).reshape(len(times), grid.total),
        risk=nodal("solver/risk", -1),
        missed=nodal("solver/missed", -1),
        margins=nodal("solver/margins", -1),
        kinds=arrays["solver/kinds"].reshape(grid.total),
        level=nodal("solver/level", -1),
        terminal=nodal("solver/terminal", -1),
        marks={
            name: read_only(nodal(f"solver/{name}", -1))
            for name in MARKS
            if f"solver/{name}" in arrays
        },
        controls=controls.reshape(-1, grid.total),
        stated_controls=stated.reshape(-1, grid.total),
        error_times=error_times,
        error=arrays.get("solver/errors", arrays["error"]).reshape(len(error_times), grid.total),
        trusted=arrays.get("solver/trust", arrays["trusted"]).reshape(len(error_times), grid.total),
    )


def _waypoints(header: Header, arrays: dict[str, Array], outline: Outline) -> Waypoints | None:
    if not (size := header["field"].get("cell_shape")):
        return None
    tapes = stored_functions(outline.identity or {}, outline, len(outline.controls), outline.tables)
    table = arrays.get("solver/waypoints", np.zeros(0)).reshape(-1, WAYPOINT_SIZE)
    if len(outline.states) not in (2, 3):
        raise ValueError("its waypoints do not fit its states")
    return Waypoints(table, padded(size, 1), tapes["obstacle"].tape)


def _check_shapes(data: SolutionData, controls: int) -> None:
    """Kernels trust their arguments, and in version 1 the header has no checksum."""
    per_state, times = (data.barriers, data.edge_slopes), (data.times, data.error_times)
    numbers = np.array([data.beta, data.caution, *data.points.ravel()], float)
    if not (
        all(array.shape == (data.grid.dimension,) for array in per_state)
        and all(each.ndim == 1 and each[0] == 0 and (np.diff(each) > 0).all() for each in times)
        and all(
            len(a) in (1, len(data.times))
            for a in (
                data.risk,
                data.level,
                data.terminal,
                data.missed,
                data.margins,
                *data.marks.values(),
            )
        )
        and len(data.controls) == controls
        and data.order in (1, 2)
        and np.isfinite(numbers).all()
    ):
        raise ValueError("its arrays do not fit their description")


def _tabulated(
    stored: Header, flat: Array, outline: Outline, grid: Grid, settings: Settings
) -> LocalModel:
    shapes, slots, m = np.array(stored["shapes"]), np.array(stored["slots"]), len(outline.controls)
    controls, d = outline.controls, grid.dimension
    layout = (len(controls.points), d + 2) if isinstance(controls, Finite) else (d + m + 1, m + 1)
    if not (
        shapes.dtype.kind == slots.dtype.kind == "i"
        and shapes.shape[1:] == (grid.dimension,)
        and ((shapes == 1) | (shapes == grid.nodes)).all()
        and shapes.prod(axis=1).sum() == len(flat)
        and slots.shape == layout
        and 0 <= slots.min() <= slots.max() < len(shapes)
    ):
        raise ValueError("the tables do not fit their description")
    tables = Tables(flat, shapes, grid.nodes)
    convexity = Convexity(stored["quadratic"], stored["l1"])
    minimizer = structured_minimizer(settings, slots, outline.controls, convexity)
    return LocalModel(tables, minimizer, outline.controls, grid.dimension, convexity)


def _own_problem(outline: Outline, path: Path) -> Problem | Reachability | None:
    """From the file's text; or from its tapes, if it has them all and no text or one with maps."""
    stored = outline.identity or {}
    controls = outline.stated_controls or outline.controls if outline.control_names else NO_CONTROLS
    tapes = stored_functions(stored.get("stated", stored), outline, len(controls), outline.tables)
    source, origin = None, f"the problem in {path}"
    if outline.text is not None:
        source = source_with_maps(outline.text, origin, outline.parameters)
        if source is None:
            return parse_problem(outline.text, origin, outline.parameters)
    if not stored.get("tapes") or stored["grid_sums"]:
        return None
    parts: dict[str, Any] = {
        key: getattr(outline, key) for key in ("states", "disturbances", "horizon", "name")
    }
    given = [label for label in stored["given"] if label not in varying_bounds(controls)]
    if "terminal_set" in given and "terminal_set" not in tapes:
        # With stopping, a file of version 2 may have the set only as part of the terminal cost,
        # which is the price of stopping outside it. That cost holds with the set met everywhere.
        d = len(outline.states)
        tapes["terminal_set"] = TapedFunction(Tape(d, (("constant", -1.0),), (0,)), d, False)
        given.append("terminal_cost")
    nested = {label: tapes[label] for label in given if is_nested(label)}
    parts |= {label: tapes[label] for label in given if label not in nested}
    parts["controls"] = controls.with_bounds(tapes)
    parts |= with_nested(outline, nested) | stored["arrays"]
    if outline.is_of_sets or outline.is_of_chances:
        parts["discount"] *= "discount" in outline.features
        found: Problem | Reachability = Reachability(at_end="at_end" in outline.features, **parts)
    else:
        maximize = "maximize" in outline.features
        parts |= {"period": outline.period, "shocks": outline.shocks}
        found = Problem(maximize=maximize, **parts)
    vars(found)["source"] = source
    return found


def _assembled(path: Path, given: Any) -> tuple[Law, Stats]:
    contents = read_netcdf(path)
    header, arrays = contents.header, contents.arrays
    outline, settings, model = stored_outline(header), stored_settings(header["minimizer"]), None
    maps = (np.array(each) for name, each in arrays.items() if name.startswith("solver/map_"))
    outline = replace(outline, tables=tuple(map(Table, maps)))
    if math.prod(header["nodes"]) != len(arrays["value"]):
        raise ValueError("its values do not fit its grid")
    grid, functions = stored_grid(header, outline), given
    if outline.identity and outline.identity.get("nodes", header["nodes"]) != header["nodes"]:
        raise ValueError("it names two grids")
    if functions is None and (problem := _own_problem(outline, path)) is not None:
        functions = problem.traced()
    if functions and outline.identity and not is_of(outline.identity, functions, grid.ranks):
        if given is None:
            raise ValueError("its problem does not fit its description")
        raise ProblemError(
            f"{path} is the solution of another problem; pass the one it was solved for."
        )
    if header["model"] is not None:
        model = _tabulated(header["model"], arrays["solver/tables"], outline, grid, settings)
    waypoints, tuning = _waypoints(header, arrays, outline), stored_tuning(header, outline)
    data = replace(_data(header, arrays, grid), waypoints=waypoints, tuning=tuning)
    _check_shapes(data, len(outline.controls))
    if functions and not all(
        name in data.marks for each in terms_of(functions) for name in each.MARKS
    ):
        raise ValueError("it lacks an array that its problem needs")
    kind = kind_of_law(outline, tuning is not None)
    return kind.of(data, outline, functions, model, settings, contents.watch), stored_stats(header)


def read_solution(path: PathLike, problem: Statement | None) -> tuple[Law, Stats]:
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"load takes a file's path, not {path!r:.60}.")
    if problem is not None and not isinstance(problem, Statement):
        raise ProblemError(f"problem must be a Problem or a Reachability, not {problem!r}.")
    file, given = Path(path).expanduser(), None if problem is None else problem.traced()
    with as_damage(str(file), "Copy or solve it again."):
        return _assembled(file, given)
