"""Fast marching on one grid: lay out its arrays, set the first values, and march."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bellmin.compiler.program import new_registers
from bellmin.methods.fast_marching.heap import SETTLED, empty_heap
from bellmin.methods.fast_marching.lines import Lines
from bellmin.methods.fast_marching.march import march
from bellmin.methods.fast_marching.medium import Medium, is_uniform
from bellmin.methods.fast_marching.rim import (
    Rim,
    Surroundings,
    firsts_of,
    nearest_nodes,
    surroundings_of,
)
from bellmin.methods.fast_marching.seeds import SEEDED, sow
from bellmin.methods.fast_marching.sight import ROW, Region
from bellmin.methods.fast_marching.stencils import Field
from bellmin.methods.fast_marching.tips import box_round, fitted_tips, tip_of_each_node
from bellmin.model.arrays import Array

_AT_ONCE = 1 << 20  # Python hears Ctrl-C each time that so many vertices have been settled.
# A line is at most so many cells long. The second is for a uniform medium in two states, where
# lines are exact.
_SHORT_REACH, _LONG_REACH = 6.0, 16.0


class Passage(NamedTuple):
    """What there is to cross."""

    medium: Medium
    ring: Array
    obstacle: Region
    around: Surroundings
    rim: Rim


class Goal(NamedTuple):
    region: Region
    levels: Array  # its function at the nodes; empty for a point
    points: Array  # its parts that hold no node, as in `medium`
    tips: Array  # those of them that are factored out


class Settled(NamedTuple):
    values: Array  # of the nodes and then of the rim, with 0 in the target
    order: Array  # the vertices, as they were settled
    lines: Lines
    seeds: Array  # the vertices that have a straight line to the target
    ends: Array  # and where those end
    tips: Array  # the sources that were factored out, as in `stencils.Field`


def _lines(passage: Passage) -> Lines:
    medium, _, obstacle, around, rim = passage
    vertices = len(around.room) + len(rim.points)
    return Lines(
        obstacle,
        new_registers(obstacle.program, 2 * ROW),
        around,
        rim.points,
        rim.normals,
        firsts_of(rim.points, medium.counts if vertices else (0, 0, 0)),
        np.full(vertices, -1, np.int32),
        np.full(vertices, np.inf),
        _LONG_REACH if is_uniform(medium) and medium.counts[2] == 1 else _SHORT_REACH,
    )


def _near_goal(medium: Medium, goal: Goal) -> Array:
    """For each node, whether it may be near enough to the target's boundary to be a seed."""
    found = np.zeros(math.prod(medium.counts), bool)
    if len(goal.levels):
        found = np.abs(surroundings_of(goal.region, goal.levels).room) <= SEEDED
    for point in goal.points:
        found.reshape(medium.counts)[box_round(medium, point, SEEDED)] = True
    return found


def settle(passage: Passage, goal: Goal, report: Callable[[float], None]) -> Settled:
    """`report` hears the share that is done."""
    medium, ring, _, around, rim = passage
    nodes, lines = math.prod(medium.counts), _lines(passage)
    heap, values = empty_heap(nodes + len(rim.points)), np.full(nodes + len(rim.points), np.inf)
    is_near = _near_goal(medium, goal)
    if len(goal.levels):
        deep = (goal.levels <= 0) & ~is_near
        values[:nodes][deep], heap.slots[:nodes][deep] = 0.0, SETTLED
    of_rim = nearest_nodes(rim.points, medium.counts)
    is_seed = np.append(is_near, is_near[of_rim] | (values[of_rim] == 0))
    if len(around.levels):
        blocked = np.flatnonzero(around.levels <= 0)
        values[blocked], heap.slots[blocked], is_seed[blocked] = np.inf, SETTLED, False
    seeds = np.flatnonzero(is_seed)
    ends = sow(medium, lines, goal.region, goal.points, seeds, heap, values)
    is_sown = ~np.isnan(ends[:, 0])
    tips = fitted_tips(medium, goal.tips, ends[is_sown & (values[seeds] > 0)])
    field = Field(values, around.room, tips, tip_of_each_node(medium, tips))
    order, done = np.empty(len(values), np.int32), 0
    while heap.vertices[0]:
        report(done / len(order))
        done += march(medium, field, lines, ring, heap, order[done : done + _AT_ONCE])
    return Settled(values, order[:done], lines, seeds[is_sown], ends[is_sown], tips)
