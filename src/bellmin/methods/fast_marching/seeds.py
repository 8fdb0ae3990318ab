"""The first values: those of straight lines to the target, from within about two cells of it."""

import numpy as np

from bellmin._jit import inline, kernel
from bellmin.compiler.program import new_registers
from bellmin.methods.fast_marching.boundaries import foot_of
from bellmin.methods.fast_marching.heap import Heap, offer
from bellmin.methods.fast_marching.lines import Lines, Vertex, vertex_at
from bellmin.methods.fast_marching.medium import (
    Medium,
    Vector,
    cost_near,
    cost_of,
    length,
    line_cost,
    minus,
    place_in,
)
from bellmin.methods.fast_marching.sight import MARGIN, Region, is_clear, level_at
from bellmin.model.arrays import Array

SEEDED = 2.2  # A node within so many cells of the target gets its value from a straight line.


@inline
def _to(medium: Medium, lines: Lines, start: Vertex, end: Vector) -> float:
    v = minus(end, start[0])
    if not length(v, medium.size) <= SEEDED:
        return np.inf
    if start[2] < np.inf:
        last = level_at(lines.obstacle, lines.registers, end)
        if not is_clear(
            lines.obstacle, lines.registers, start[0], v, start[2], last, start[3], MARGIN
        ):
            return np.inf
    first, last = cost_of(start[1], v), cost_near(medium, end, v)
    return line_cost(medium, start[0], v, first, last if last < np.inf else first)


@kernel
def sow(
    medium: Medium,
    lines: Lines,
    target: Region,
    points: Array,
    vertices: Array,
    heap: Heap,
    values: Array,
) -> Array:
    """Fix the values of those `vertices` that see the target, or one of its `points`.

    Returns where their lines end, or NaN.
    """
    registers, ends = new_registers(target.program, 4), np.full((len(vertices), 3), np.nan)
    for k, vertex in enumerate(vertices):
        start = vertex_at(medium, lines, vertex)
        value, end = 0.0, start[0]
        if not level_at(target, registers, start[0]) <= 0:
            end, is_found = foot_of(target, registers, start[0], start[1])
            value = _to(medium, lines, start, end) if is_found else np.inf
            for point in range(len(points)):
                found = _to(medium, lines, start, place_in(points, point))
                value, end = (found, place_in(points, point)) if found < value else (value, end)
        if value < np.inf:
            values[vertex], ends[k, 0], ends[k, 1], ends[k, 2] = value, end[0], end[1], end[2]
            offer(heap, vertex, value)
    return ends
