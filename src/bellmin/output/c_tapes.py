"""Tapes as C functions, with the data that they read.

Of a large map only the tiles that can be read are written, and an index that finds them.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.tapes.operations import DATA, OPERATIONS
from bellmin.model.tapes.ranges import entries_read
from bellmin.model.tapes.tape import Step, Tape
from bellmin.output.c_text import Table

Boxes = tuple[Array, Array]  # the least and the greatest states, with a column for each box
_TILE = 32  # A map is written in pieces of so many entries that follow one another.
_SLACK = 1e-6  # Single precision may move a state by this share of its size.


def whole_grid(grid: Grid) -> Boxes:
    return grid.lower[:, None], grid.upper[:, None]


def _number(value: float) -> str:
    if math.isnan(value):
        return "op_undefined()"
    return repr(value) if math.isfinite(value) else "-" * (value < 0) + "op_infinity()"


def _tiled(name: str, values: Array, is_read: Array) -> list[Table]:
    """The tiles that are read, each different one once, and the place of every tile among them."""
    padding = 0, -len(values) % _TILE
    is_kept: Any = np.pad(is_read, padding).reshape(-1, _TILE).any(axis=1)
    kept = np.pad(values, padding).reshape(-1, _TILE)[is_kept]
    tiles, found = np.unique(kept, axis=0, return_inverse=True)
    places = np.zeros(len(is_kept), np.int64)
    places[is_kept] = found.ravel()
    return [Table("double", name, tiles), Table("long", f"{name}_TILES", places)]


def _data(name: str, step: Step, tapes: list[Tape], boxes: Boxes) -> tuple[list[Table], str]:
    """Its tables, and how a step reads it, with {operation} and {at} to fill in."""
    values: Any = step[1:] if step[0] == "curve" else step[1].values[None]
    tables, count = [Table("double", name, values)], len(values[0])
    if step[0] == "table":
        slack = _SLACK * np.abs(boxes).max(axis=(0, 2))[:, None]
        read = [entries_read(tape, step[1], boxes[0] - slack, boxes[1] + slack) for tape in tapes]
        tiled = _tiled(name, values[0], np.any(read, axis=0))
        if sum(np.size(table.values) for table in tiled) < 0.9 * count:
            return tiled, f"op_take_tiled({{at}}, {name}, {count}, {name}_TILES, {_TILE})"
    return tables, f"op_{{operation}}({{at}}, {name}, {count})"


def _function(name: str, tape: Tape, readers: Mapping[Step, str]) -> str:
    lines = ["(void)in;"]
    for k, (operation, *rest) in enumerate(tape.steps):
        if operation in DATA:
            continue
        used = [f"v{j}" for j in rest]
        if operation == "input":
            value = f"in[{rest[0]}]"
        elif operation == "constant":
            value = _number(rest[0])
        elif OPERATIONS[operation].data:
            value = readers[tape.steps[rest[1]]].format(operation=operation, at=used[0])
        elif OPERATIONS[operation].c:
            value = OPERATIONS[operation].c.format(*used)
        else:
            value = f"op_{operation}({', '.join(used)})"
        lines.append(f"const double v{k} = {value};")
        lines += [f"(void){used[1]};"] if operation == "map_axis" else []
    lines += [f"out[{i}] = v{k};" for i, k in enumerate(tape.outputs)]
    body = "".join(f"    {line}\n" for line in lines)
    return f"static void {name}(const double *in, double *out)\n{{\n{body}}}\n"


def c_functions(tapes: Mapping[str, Tape], boxes: Boxes) -> tuple[list[Table], str]:
    """The tables, and `static void name(const double *in, double *out)` for each tape.

    The first inputs are the state, and the functions are only called with that in the `boxes`.
    """
    steps = dict.fromkeys(s for tape in tapes.values() for s in tape.steps if s[0] in DATA)
    tables, readers = [], {}
    for k, step in enumerate(steps):
        name = f"{next(iter(tapes)).upper()}_DATA_{k}"
        own, readers[step] = _data(name, step, list(tapes.values()), boxes)
        tables += own
    return tables, "\n".join(_function(name, tape, readers) for name, tape in tapes.items())
