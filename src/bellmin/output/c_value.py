"""The value in C, for the fixed code of `value.c`: from a table, unless the law itself finds it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from bellmin.feedback.law import Law
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.output.c_parts import CLaw, joined_axes
from bellmin.output.c_text import UNPACKED, Table, fixed_code, packed

_MOST_NUMBERS = 1_000_000  # Slices of time are left out to keep to so many.
_COARSER = (
    "Its value is interpolated on {} nodes. That is infinite wherever bellmin's is, and up to one "
    "of those cells further."
)


def _tables(law: Law, grid: Grid, times: Array, values: Array, marks: Array) -> list[Table]:
    return [Table("unsigned char", "JUMP_MARKS", marks)] * law.outline.may_jump + [
        Table("long", "VALUE_NODES", grid.nodes),
        Table("double", "VALUE_AXES", joined_axes(grid)),
        Table("double", "VALUE_TIMES", [*times, times[-1]]),
        Table("double", "VALUES", packed(values)),
    ]


def _values_on(law: Law, grid: Grid, t: float) -> Array:
    """A coarser node is infinite if any of the solution's own that it stands for may be."""
    if grid is law.grid:
        return np.asarray(law.value(grid.positions(np.arange(grid.total)), t))
    x, own = grid.positions(np.arange(grid.total)), law.grid
    values = np.array(law.value(x, t))
    is_lost = np.isinf(_values_on(law, own, t)).reshape(own.nodes)
    modes = ["wrap" if wraps else "nearest" for wraps in own.periodic]
    near = ndimage.maximum_filter(is_lost, np.where(own.discrete, 1, 3), mode=modes)
    cells = np.rint(grid.cells(own.positions(np.flatnonzero(near)))).astype(int)
    values[np.ravel_multi_index(tuple(cells), grid.nodes, "wrap")] = np.inf
    return values


def _fitted(law: Law, limit: int, single: bool) -> tuple[Grid, int]:
    """The finest grid, and the most slices of time, that fit in so many bytes."""
    grid, slices = law.grid, len(law.data.times) if law.outline.horizon else 1

    def size() -> int:
        nodal = np.zeros(slices * grid.total)
        return sum(each.bytes(single) for each in _tables(law, grid, nodal[:slices], nodal, nodal))

    while size() > limit:
        nodes = np.where(
            grid.discrete, grid.nodes, np.maximum(np.multiply(grid.nodes, 0.95), 3).astype(int)
        )
        fewer = min(slices, max(2, int(nodes.max()) // 2))
        if (tuple(nodes), fewer) == (grid.nodes, slices):
            raise ProblemError(
                "max_bytes leaves no room for the value. Raise it, or leave value out."
            )
        grid, slices = Grid(grid.states, nodes.tolist()), fewer
    return grid, slices


def value_table(law: Law, limit: int | None, single: bool) -> CLaw:
    """The tables and the code of `least_cost`."""
    most = len(law.data.times) if law.outline.horizon else 1
    usual = law.grid, min(most, max(2, _MOST_NUMBERS // law.grid.total))
    grid, slices = usual if limit is None else _fitted(law, limit, single)
    times = law.data.times[np.linspace(0, most - 1, slices).round().astype(int)]
    values, marks = [_values_on(law, grid, t) for t in times.tolist()], []
    if law.outline.may_jump:
        x = grid.positions(np.arange(grid.total))
        marks = [law.marked("jumps", x, t) for t in times.tolist()]
    tables = _tables(law, grid, times, np.array(values), np.array(marks))
    macros = {"VALUE_SLICES": slices, "VALUE_IS_CUBIC": int(law.data.order == 2)}
    notes = [_COARSER.format(" by ".join(map(str, grid.nodes)))] * (grid is not law.grid)
    return CLaw(macros, tables, fixed_code("value_table.c"), notes, None)


def _by_waypoints(law: Law) -> dict[str, Any]:
    """They hold the values of a march, which knows no discount (see `discounting`)."""
    floor, ceiling = law.data.bounds[0].tolist()
    span = ceiling - floor
    faded = f"(w < op_infinity() ? {floor!r} - {span!r} * op_expm1(({floor!r} - w) / {span!r}) : w)"
    return {"VALUE_BY_WAYPOINTS": 1, "VALUE_FADED(w)": faded if span < math.inf else "w"}


def with_value(law: Law, own: CLaw, table: CLaw | None) -> CLaw:
    """Add `law_value`. With no table, the law's code has `least_cost` already."""
    table, outline = table or CLaw({}, [], "", [], None), law.outline
    macros = table.macros | {"VALUE_SIGN": "(-1)" if outline.maximizes else 1}
    macros["VALUE_START"] = repr(float(law.time(None if outline.is_of_sets else 0.0)))
    macros |= {"VALUE_HORIZON": repr(float(outline.horizon))} if outline.horizon else {}
    macros |= _by_waypoints(law) if "WAYPOINT_COUNT" in own.macros else {}
    reader = (UNPACKED + "\n") * (bool(table.code) and UNPACKED not in own.code)
    code = reader + table.code + "\n" + fixed_code("value.c")
    return own.then(replace(table, macros=macros, code=code))
