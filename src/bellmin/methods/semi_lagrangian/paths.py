"""The path of inputs that are held for one step, and what it meets on its way.

The step is cut into a few of the classical Runge-Kutta method, whose stages also give a cubic
between their ends. The regions' functions are taken at even times along that cubic. A wall may be
thinner than their spacing, but its function then falls into it and rises again. So between two
points, the lines through the two before and the two after are followed down to where they cross.
That is a distance function's least value exactly, and lies below that of any convex one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import lesser, where
from bellmin.compiler.node import Node
from bellmin.grid.grid import WALLS
from bellmin.methods.semi_lagrangian.chance import Draw
from bellmin.methods.semi_lagrangian.system import System
from bellmin.minimizers.lattice.search import chosen

FAR = 1e6  # This stands for the clearance of a path that has nothing to meet.
MARGIN = 0.01  # A path keeps so many cells from an obstacle, so that its law does not touch it.
# The boundary is usually near its estimate, so a bracket is cut at this share, so many times. The
# last share outweighs rounding.
_BRACKETED, _NARROWINGS, _DEEPER = 0.25, 5, 1e-3
_NEVER = 2.0  # A share of a step that is past its end.


class Path(NamedTuple):
    moved: list[Any]
    cost: Any
    fading: Any  # the discount factor at its end
    lasted: Any
    clearance: Any  # in cells, the least after its start; negative if it has crashed
    arrived: Any  # 1 if it has ended at the target


def _fading(exponent: Any) -> Any:
    """exp(-exponent), for the small ones of half a substep."""
    return functools.reduce(lambda total, n: 1 - exponent * (1 / n) * total, range(6, 0, -1), 1.0)


def dip(levels: Sequence[Any]) -> tuple[Any, Any]:
    """The least level between the middle two of four, with its share of the way; or the third."""
    a, b, c, e = levels
    falling, rising = b - a, e - c
    share = (b - c + rising) / (rising - falling)
    is_dip = (falling < 0) & (rising > 0) & (share > 0) & (share < 1)
    return where(is_dip, b + falling * share, c), where(is_dip, share, 1.0)


def off_obstacle(node: Node, system: System, x: Sequence[Any], t: Any) -> Any:
    if system.obstacle is None:
        return FAR
    return system.at(node, "obstacle", x, t) * node.number("per_obstacle") - MARGIN


def off_walls(node: Node, system: System, x: Sequence[Any]) -> Any:
    """In the cells at each wall. Rounding may leave a state on one a little beyond it."""
    found: Any = FAR
    for i in (i for i, edge in enumerate(system.axes.edges) if edge == WALLS):
        lo, hi = system.axes.ends(node, i)
        below, above = (node.item("per_wall", 2 * i + side) for side in range(2))
        found = lesser(
            found, lesser((x[i] - lo) * below, (hi - x[i]) * above) + node.number("slack")
        )
    return found


def _within(node: Node, system: System, place: Callable[[Any], Any], near: Any, inside: Any) -> Any:
    """A share that is surely in the target, whose terminal cost may jump at its boundary."""

    def closer(_: Any, bracket: Any) -> Any:
        near, inside = bracket
        middle = near + _BRACKETED * (inside - near)
        return chosen(
            system.at(node, "target", *place(middle)) <= 0, (near, middle), (middle, inside)
        )

    return node.repeat(_NARROWINGS, (near, inside), closer)[1] + _DEEPER


def watched(
    node: Node, system: System, place: Callable[[Any], tuple[list[Any], Any]]
) -> tuple[Any, Any]:
    """A substep's clearance, and the share of it at which it arrives.

    `place` gives the state and the time at a share. The points start one before it, and end one
    after.
    """
    spacing = 1 / node.number("checks")

    def check(j: Any, state: Any) -> Any:
        (*before, clearance, arrival), (x, t) = state, place((j - 1) * spacing)
        to_target = system.at(node, "target", x, t) if system.target else FAR
        now = to_target, off_obstacle(node, system, x, t), off_walls(node, system, x)
        targets, obstacles, walls = ([*old, new] for old, new in zip(before, now, strict=True))
        counts, share = (j >= 3) & (arrival == _NEVER), 1.0
        if system.target is not None:
            (least, vertex), start = dip(targets), targets[1]
            is_thin = counts & (least <= 0) & (vertex < 1)
            truly = system.at(node, "target", *place((j - 3 + vertex) * spacing))
            least = node.seldom(is_thin, truly, least)
            least, vertex = chosen(
                (least > 0) & (targets[2] <= 0), (targets[2], 1.0), (least, vertex)
            )
            enters = counts & (lesser(start, least) <= 0)
            share = where(enters, where(start > 0, vertex * start / (start - least), 0.0), 1.0)
            if system.pays_to_arrive:
                within = _within(
                    node, system, lambda s: place((j - 3 + s) * spacing), share, vertex
                )
                share = node.seldom(enters, within, share)
            arrival = where(enters, (j - 3 + share) * spacing, arrival)
        for levels in [obstacles] * bool(system.obstacle) + [walls] * (WALLS in system.axes.edges):
            least, vertex = dip(levels)
            least = levels[1] + lesser(1.0, share / vertex) * (least - levels[1])
            # A target may lie on a wall, where the step that arrives is not cut short exactly.
            matters = counts & (arrival == _NEVER) if levels is walls else counts
            clearance = where(matters, lesser(clearance, least), clearance)
        return targets[1:], obstacles[1:], walls[1:], clearance, arrival

    none = [FAR] * 3
    return node.repeat(node.number("checks") + 3, (none, none, none, FAR, _NEVER), check)[-2:]


def _to_the_point(node: Node, system: System, x: Sequence[Any], motion: Sequence[Any]) -> Any:
    """The time that a path saves by ending at x, on a point's stand-in.

    There the value's gradient is along the ball's radius, and its product with the flow is minus
    the cost. So the value falls to the centre as if the path went on at its speed along the radius.
    """
    closing = 0.0
    for i, (part, flow) in enumerate(zip(x, motion, strict=False)):
        offset = system.axes.offset(node, i, part, node.item("point", i))
        closing -= offset * flow * node.item("per_radius", i) ** 2
    return where(closing > 0, 1 / closing, np.inf)


def held(node: Node, system: System, x: Sequence[Any], inputs: Sequence[Any], step: Any) -> Path:
    """From x at the call's `time`, until the step is over or the path arrives."""
    h = step / node.number("substeps")
    half = _fading(0.5 * h * node.number("discount"))
    is_watched = system.target or system.obstacle or WALLS in system.axes.edges

    def substep(_: Any, path: Path) -> Path:
        start = [a + b for a, b in zip(x, path.moved, strict=True)]
        t = node.number("time") + path.lasted
        stages: list[list[Any]] = []
        rates: list[Any] = [0.0]  # the excess of a discount that varies, before each stage
        for lead, fading in ((0.0, 1.0), (0.5, half), (0.5, half), (1.0, half * half)):
            y = (
                [a + lead * h * f for a, f in zip(start, stages[-1], strict=False)]
                if lead
                else start
            )
            # A function may jump at a step's end, so it is called a little inside it.
            at = [*system.axes.on_grid(node, y), *inputs, t + (1e-4 + 0.9998 * lead) * h]
            *flow, cost = map(node.narrowed, system.motion.traced(node, at, "motion"))
            if system.discount is not None:
                fading = fading * np.exp(-lead * h * rates[-1])
                rates += map(node.narrowed, system.discount.traced(node, at, "discount"))
            stages.append([*flow, (cost - node.number("base_rate")) * fading])

        def changes(s: Any) -> list[Any]:
            """Of the state and then the cost, up to a share of the substep."""
            middle = s * s * (1 - 2 / 3 * s)
            last = s * s * (2 / 3 * s - 0.5)
            first = s - 2 * middle - last
            return [
                h * (first * a + middle * (b + c) + last * e)
                for a, b, c, e in zip(*stages, strict=True)
            ]

        def place(s: Any) -> tuple[list[Any], Any]:
            return [a + b for a, b in zip(start, changes(s), strict=False)], t + s * h

        clearance, arrival = watched(node, system, place) if is_watched else (FAR, _NEVER)
        share = lesser(arrival, 1.0) if system.target else 1.0
        *moved, cost = changes(share)
        if system.has_point:
            saved = lesser(_to_the_point(node, system, place(share)[0], stages[1]), step)
            cost += where(arrival < _NEVER, stages[1][-1] * saved, 0.0)
        fading = _fading(0.5 * share * h * node.number("discount")) ** 2
        if system.discount is not None:
            fading *= np.exp(-share * h / 6 * (sum(rates) + rates[2] + rates[3]))
        found = Path(
            [a + b for a, b in zip(path.moved, moved, strict=True)],
            path.cost + path.fading * cost,
            path.fading * fading,
            path.lasted + share * h,
            lesser(path.clearance, clearance),
            where(arrival < _NEVER, 1.0, 0.0),
        )
        return chosen(path.arrived > 0, path, found) if system.target else found

    found = node.repeat(
        node.number("substeps"), Path([0.0] * len(x), 0.0, 1.0, 0.0, FAR, 0.0), substep
    )
    return found if system.target else found._replace(arrived=np.float64(0))


def _staged(node: Node, system: System, x: Sequence[Any], inputs: Sequence[Any], step: Any) -> Path:
    """One period of a transition. Its cost is paid at the start."""
    at, factor = [*x, *inputs, node.number("time")], node.number("factor")
    *after, cost = system.motion.traced(node, at, "motion")
    if system.discount is not None:
        factor *= np.exp(-step * system.discount.traced(node, at, "discount")[0])
    moved = [b - a for a, b in zip(x, after, strict=True)]
    return Path(moved, cost - node.number("base_cost"), factor, step, FAR, 0.0)


def taken(
    node: Node, system: System, x: Sequence[Any], inputs: Sequence[Any], step: Any, draw: Draw
) -> Path:
    """One step under one outcome of chance. A state that leaps meets only what it lands on."""
    path = (_staged if system.is_staged else held)(node, system, x, [*inputs, *draw.shocks], step)
    if not (system.is_staged or draw.indices):
        return path
    goes_on, moved = np.logical_not(path.arrived > 0), [*path.moved]
    for i, index in draw.indices.items():
        moved[i] = where(goes_on, index - x[i], 0.0)
    y, t = [a + b for a, b in zip(x, moved, strict=True)], node.number("time") + path.lasted
    there = lesser(off_obstacle(node, system, y, t), off_walls(node, system, y))
    arrives = system.at(node, "target", y, t) <= 0 if system.target else np.False_
    return path._replace(
        moved=moved,
        clearance=where(goes_on, lesser(path.clearance, there), path.clearance),
        arrived=where(arrives, 1.0, path.arrived),
    )
