"""The one-sided slopes of the value along an axis of spacing k.

Order 1 has a = (V[+1] - V[0]) / k ahead, and likewise behind. Order 2 adds delta = -L / (2 k),
with L from `grid.limiter`. Held fixed, an added delta would be a cost of either sign on each jump
of the chain. So it is taken from a *reference* array R and split in two:

    slope = (1 + g) a(V) + share * (delta(R) - g a(R)).

With V = R and the share 1 this is a + delta. The factor 1 + g stays between 1/2 and 2, so it only
changes how fast the chain jumps. g = delta / a where that fits, and beyond it falls back to 0,
which keeps it continuous where a changes sign. `scheme.correction` makes the added rest safe.

A side is closed where there is no neighbour, or its value is infinite. Its slope is then given,
usually so steep that the control goes that way only if it must. Its `unit_rate`, the rate of
jumping at unit speed, is 0, so what flow there is changes nothing.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import greater, lesser, where
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.scheme.cut_cells import Differences, cut_differences, meets_target
from bellmin.scheme.stencil import counts_beside, limited_curvatures, room_of
from bellmin.scheme.weno import REACH, differences, weno_differences

# The range of g. Below -1/2, each pass would magnify the last one's error by |g| / (1 + g) > 1.
_SLOWEST, _FASTEST = -0.5, 1.0
# The ways to take slopes. `SECOND` takes delta from the values themselves, with g = 0, and `WENO`
# does so where it lacks room. `HELD` has a reference, and `ADDED` is twice its added rest alone.
FIRST, SECOND, WENO, HELD, ADDED = range(5)


class Rule(NamedTuple):
    """How slopes are taken. Its kernel needs these arguments:

    values; neighbours and at_order_2, which are `Grid.neighbours`; beta; closed, the slope of each
    axis's closed sides. With a reference: reference, shares, and flat, the squared difference below
    which g fades to 0. With a target: level, its function; and terminal, the cost there, if it
    `pays`; and with both, held_terminal, that cost for the reference.
    """

    way: int
    has_target: bool = False
    pays: bool = False


class Slopes(NamedTuple):
    """Ahead and behind along the first axis, then along the second, and so on."""

    slopes: list[Any]
    unit_rates: list[Any]


def _inverse(node: Node, axis: int, side: int, way: int) -> Any:
    """beta over the length to one side, or 0 where there is no node."""
    table = "neighbours" if way == FIRST else "at_order_2"
    return node.number("beta") * node.along(table, axis, 4 * axis + 2 + side)


def _one_side(node: Node, way: int, new: Any, old: Any, curvature: Any) -> tuple[Any, Any]:
    """The difference and the factor 1 + g, from the differences of V and R and the latter's L."""
    delta = 0.0 if way == FIRST else -0.5 * curvature
    if way < HELD:
        return new + delta, 1.0
    product = old * delta
    needed = delta * where(product > 0, 1 / _FASTEST, 1 / _SLOWEST)
    g = product / greater(greater(old * old, needed * needed), node.number("flat"))
    if way == ADDED:
        return 2 * (delta - g * old), 1 + g
    return (1 + g) * new + node.read("shares", np.float32) * (delta - g * old), 1 + g


def _both_sides(node: Node, axis: int, way: int, new: Differences, old: Differences) -> list[Any]:
    """The two slopes, and then the two unit rates."""
    found = []
    for side in range(2):
        inverse = _inverse(node, axis, side, way)
        difference, factor = _one_side(node, way, new[side], old[side], old[2 + side])
        is_open = (inverse * new[4 + side] > 0) & (abs(new[side]) < np.inf)
        slope = where(is_open, difference * inverse, node.item("closed", axis))
        found.append((slope, where(is_open, factor * inverse * new[4 + side], 0.0)))
    return [pair[k] for k in range(2) for pair in found]


def _limited(node: Node, axis: int, way: int, values: list[Any], reference: list[Any]) -> list[Any]:
    """Near an edge the stencil is one-sided, so it needs no ghost nodes."""
    room = room_of(node, axis)
    a, b = reference[3] - reference[2], reference[1] - reference[2]
    forward, backward = limited_curvatures(reference, room)
    if way < HELD:
        # Towards an edge, L has no second difference beyond to limit it. With no factor to hold it
        # in check, it may then only double the slope: or a value could sink below the edge's.
        forward = where(room.far_ahead, forward, lesser(forward, 2 * abs(a)))
        backward = where(room.far_behind, backward, lesser(backward, 2 * abs(b)))
    new = Differences(values[3] - values[2], values[1] - values[2], 0.0, 0.0, 1.0, 1.0)
    return _both_sides(node, axis, way, new, Differences(a, b, forward, backward, 1.0, 1.0))


def _along(node: Node, axis: int, rule: Rule) -> list[Any]:
    values = node.line("values", axis, 2)
    reference = node.line("reference", axis, 2) if rule.way == HELD else values
    found = _limited(node, axis, rule.way, values, reference)
    if rule.way == WENO:
        a, b = weno_differences(differences(node.line("values", axis, REACH)), single=False)
        inverse = _inverse(node, axis, 0, WENO)
        fits = (lesser(*counts_beside(node, axis)) == REACH) & (abs(a + b) < np.inf)
        found = node.seldom(~fits, found, [a * inverse, b * inverse, inverse, inverse])
    if rule.has_target:
        level, room = node.line("level", axis, 2), room_of(node, axis)
        paid = node.line("terminal", axis, 2) if rule.pays else [0.0] * 5
        held = node.line("held_terminal", axis, 2) if rule.pays and rule.way == HELD else paid
        new = cut_differences(values, level, paid, room)
        old = cut_differences(reference, level, held, room)
        is_near = meets_target(level) & (level[2] > 0) & (room.ahead | room.behind)
        found = node.seldom(is_near, _both_sides(node, axis, rule.way, new, old), found)
    return found


def slopes_at(node: Node, rule: Rule) -> Slopes:
    found = [_along(node, axis, rule) for axis in node.axes]
    return Slopes([s for each in found for s in each[:2]], [r for each in found for r in each[2:]])


@functools.cache
def slopes_kernel(dimension: int, rule: Rule) -> Kernel:
    """It writes a batch's rows, slopes and unit_rates."""

    def formula(node: Node) -> None:
        found = slopes_at(node, rule)
        node.write_rows("slopes", found.slopes, local=True)
        node.write_rows("unit_rates", found.unit_rates, local=True)

    return Kernel(formula, dimension)
