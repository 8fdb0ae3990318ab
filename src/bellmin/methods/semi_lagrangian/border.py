"""Where the values end: at an obstacle, at the target, and at the states that cannot avoid a crash.

A path may end in a cell of which some corners have no value. Those are ghost nodes, whose values
are extrapolated from their neighbours, so that the border need not lie on the nodes. A cell
that a thin wall divides has no such extension, so no path may end there; it may still pass through.
The border of the doomed states is where their `margin` is 0 (see `doomed`).
"""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import clipped, greater, lesser, where
from bellmin.compiler.devices import on_host
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.grid.formulas import Axes
from bellmin.grid.grid import PERIODIC, WINDOW, Grid
from bellmin.methods.semi_lagrangian.paths import MARGIN, off_obstacle, off_walls, watched
from bellmin.methods.semi_lagrangian.scheme import CAP, Scheme
from bellmin.methods.semi_lagrangian.system import System
from bellmin.minimizers.lattice.search import lattice_of
from bellmin.model.arrays import Array
from bellmin.scheme.records import Layout, table_kernel

DENSEST = 16  # The edge between two nodes is checked for a wall at so many points.
_GHOST = 0.05  # With this margin, a cell can be read wherever its finite corners have some weight.
_SLOW = 1.5  # A flow is slow if no step along it crosses so many cells.
_LABELS = ("terminal_cost", "target", "obstacle", "terminal_set", "stopping_cost")


class Regions(NamedTuple):
    """At one time. The arrays are on the host."""

    levels: Mapping[str, Array]  # each function of the state, and the "clearance"
    blocked: Array  # in an obstacle
    reached: Array  # in the target
    cuts: Array  # for each axis, whether a wall lies between a node and the next; no rows if none
    two_sided: Array  # the nodes within a wall that has open ground on either side


class Border(NamedTuple):
    """What a sweep needs of the regions, on the scheme's device."""

    layout: Layout
    given: Mapping[Any, Any]  # "free" marks the nodes that are solved for, and "ghosts" the others


@functools.lru_cache(64)
def _levels_kernel(system: System) -> Kernel:
    def formula(node: Node) -> None:
        x, t = system.axes.of_node(node)[0], node.number("time")
        node.write(
            "clearance", lesser(off_obstacle(node, system, x, t), off_walls(node, system, x))
        )
        for label in (label for label in _LABELS if getattr(system, label) is not None):
            node.write(label, system.at(node, label, x, t))

    return Kernel(formula, 1)


def levels_of(scheme: Scheme) -> dict[str, Array]:
    labels = ["clearance", *(label for label in _LABELS if getattr(scheme.system, label))]
    found = {label: scheme.new(dtype=float) for label in labels}
    scheme.run(_levels_kernel(scheme.system), found)
    return {label: on_host(each) for label, each in found.items()}


@functools.lru_cache(64)
def _edge_kernel(system: System, single: bool) -> Kernel:
    """Whether the obstacle is met on the way to the next node along the axis that `way` picks."""
    edges = tuple(PERIODIC if edge == PERIODIC else WINDOW for edge in system.axes.edges)
    system = system._replace(target=None, axes=system.axes._replace(edges=edges))

    def formula(node: Node) -> None:
        (x, cells), axes = system.axes.of_node(node), system.axes
        ahead = (
            axes.offset(node, i, axes.state(node, i, cells[i] + 1), x[i]) for i in range(len(x))
        )
        way = [node.item("way", i) * each for i, each in enumerate(ahead)]

        def place(s: Any) -> tuple[list[Any], Any]:
            return [a + s * b for a, b in zip(x, way, strict=True)], node.number("time")

        found = node.seldom(node.read("tried", bool), watched(node, system, place)[0], 1.0)
        node.write("out", found < -0.5 * MARGIN, bool)

    return Kernel(formula, 1, single=single, quick=True)


def cut_edges(scheme: Scheme, tried: Array, checks: int) -> Array:
    """Of the `tried` edges, by axis and node, those on which so many checks find the obstacle."""
    found, kernel = [], _edge_kernel(scheme.system, scheme.single)
    for way, own in zip(np.eye(len(tried)), tried, strict=True):
        given = {"way": way, "tried": scheme.moved(own, bool), "out": scheme.new(dtype=bool)}
        scheme.run(kernel, given | {"checks": checks})
        found.append(on_host(given["out"]))
    return np.array(found)


def _two_sided(grid: Grid, blocked: Array) -> Array:
    """A wall with one side only cannot have open ground at both ends of a diagonal."""
    found, nodes = np.zeros_like(blocked), np.flatnonzero(blocked & grid.grown(~blocked))
    indices = np.array(np.unravel_index(nodes, grid.shape))
    modes: Any = ["wrap" if wraps else "clip" for wraps in grid.periodic]
    for signs in itertools.product((1, -1), repeat=grid.dimension - 1):
        step = (np.array([1, *signs]) * ~grid.discrete)[:, None]
        ends = [
            np.ravel_multi_index(tuple(indices + by), grid.shape, modes) for by in (step, -step)
        ]
        found[nodes] |= ~blocked[ends[0]] & ~blocked[ends[1]]
    return found


def regions_of(scheme: Scheme) -> Regions:
    grid, levels = scheme.grid, levels_of(scheme)
    blocked, cuts = ~(levels["clearance"] > -0.5 * MARGIN), np.zeros((0, grid.size), bool)
    reached = ~blocked & (levels["target"] <= 0 if "target" in levels else False)
    if scheme.system.obstacle is None or scheme.system.is_staged:  # A transition leaps a wall.
        return Regions(levels, blocked, reached, cuts, np.zeros_like(blocked))
    tried = np.array([~blocked & ~grid.shifted(blocked, i, 1) for i in range(grid.dimension)])
    tried[grid.discrete] = False
    found, two_sided = cut_edges(scheme, tried, DENSEST), _two_sided(grid, blocked)
    return Regions(
        levels, blocked, reached, found if found.any() or two_sided.any() else cuts, two_sided
    )


def _divided(grid: Grid, regions: Regions) -> Array:
    """The cells that hold a cut edge or a two-sided node, each marked at its first corner."""
    found = np.zeros(grid.size, bool)
    for own_axis, marked in [*enumerate(regions.cuts), (-1, regions.two_sided)]:
        for axis in (axis for axis in range(grid.dimension) if axis != own_axis):
            marked = marked | grid.shifted(marked, axis, 1)
        found |= marked
    return found


@functools.cache
def _ghost_kernel(axes: Axes, has_cuts: bool, single: bool) -> Kernel:
    """One more layer: the mean of what each axis gives.

    A ghost that is too low would draw the paths to itself. So a convex line goes on as a parabola,
    and any other with the gentler of its last two slopes. Nor may it go downhill, as if a path
    could go on through the border; except into a target that every run must reach.
    """

    def formula(node: Node) -> None:
        total: Any = 0.0
        weights: Any = 0.0
        least = where(node.read("reached", bool), node.number("least_slope"), 0.0)
        for i, way in itertools.product(axes.ranged, (1, -1)):
            first, second, third = node.line("values", i, 3)[::way][4:]
            if has_cuts:
                links = node.line(("open", i), i, 3, bool)[::way][3 + (way < 0) :]
                line = zip(links, (first, second, third), strict=False)
                first, second, third = (where(is_open, each, np.inf) for is_open, each in line)
            slope, earlier = first - second, where(third < np.inf, second - third, 0.0)
            gentler = clipped(slope, lesser(earlier, 0.0), greater(earlier, 0.0))
            slope = where(slope > earlier, 2 * slope - earlier, gentler)
            slope = where(third < np.inf, slope, greater(first - second, 0.0))
            slope = clipped(slope, least, node.number("most_slope"))
            weight = where(first < np.inf, where(second < np.inf, 1.0, 1e-3), 0.0)
            total += weight * where(first < np.inf, first + where(second < np.inf, slope, 0.0), 0.0)
            weights += weight
        here, found = node.read("values"), where(weights > 0, total / weights, np.inf)
        node.write("out", node.seldom(node.read("ghosts", bool) & (here == np.inf), found, here))

    return Kernel(formula, len(axes.edges), single=single)


def extended(scheme: Scheme, border: Border, values: Array) -> Array:
    """With values at the ghost nodes, as far as any corner of a cell that has a finite one."""
    if not border.layout.has_margin:
        return values
    axes, d = scheme.system.axes, len(scheme.system.axes.ranged)
    kernel = _ghost_kernel(axes, border.layout.has_divided, scheme.single)
    spare = [np.empty_like(values) for _ in range(min(d, 2))]
    for k in range(d):
        scheme.run(kernel, {**border.given, "values": values, "out": spare[k % 2]})
        values = spare[k % 2]
    anchors = border.given.get("anchors")
    return values if anchors is None else np.where(anchors < np.inf, anchors, values)


def tabulated(scheme: Scheme, border: Border, values: Array, table: Array | None = None) -> Array:
    """The records that `records.read` takes. It overwrites a `table` that is given."""
    if table is None:
        table = scheme.library.empty(scheme.grid.size * border.layout.width, np.float32)
    kernel = table_kernel(scheme.grid.dimension, border.layout, scheme.single)
    scheme.run(kernel, {**border.given, "values": extended(scheme, border, values), "table": table})
    return table


def _anchors(scheme: Scheme, regions: Regions) -> dict[str, Array]:
    """Where the flow is slow, no node's step may reach the target, and a ghost would not say so.

    The target's nodes then keep their own terminal cost. Elsewhere this is infinite.
    """
    grid, problem, dynamics = scheme.grid, scheme.functions.problem, scheme.functions.dynamics
    if not len(nodes := np.flatnonzero(regions.reached & grid.grown(~regions.reached))):
        return {}
    x, u = grid.positions(nodes), lattice_of(problem.controls, 2).T[:, :, None]
    flow = dynamics.unchecked(dynamics.groups(x, u, t=scheme.given["time"]))
    speeds = np.abs(np.broadcast_arrays(*flow, x[0] + u[0])[:-1]).max(axis=1) / grid.widths(x)
    if not len(slow := nodes[speeds.max(axis=0) * scheme.given["step"] < _SLOW]):
        return {}
    found = np.full(grid.size, np.inf)
    found[slow] = regions.levels["terminal_cost"][slow] - scheme.given["base"]
    return {"anchors": scheme.moved(found)}


def _without_leaps(grid: Grid, margin: Array) -> Array:
    """A safe node beside the border is no deeper than its safe neighbours' slopes allow.

    Where the plant is unstable the margin leaps at the border, which may then lie anywhere in its
    cell. This moves it to the cell's safe side.
    """
    slopes = np.zeros_like(margin)
    for axis in range(grid.dimension):
        sides = (grid.shifted(margin, axis, by) for by in (1, -1))
        slopes += np.maximum(*(np.where(side <= 0, np.abs(side - margin), 0) for side in sides))
    is_beside = grid.grown(margin > 0)
    return np.where(is_beside, np.maximum(margin, -np.maximum(slopes, 1.0)), margin)


def border_of(scheme: Scheme, regions: Regions, margin: Array) -> Border:
    """`margin` is on the host. It is empty if no state outside an obstacle is doomed."""
    grid, system, is_cut = scheme.grid, scheme.system, bool(len(regions.cuts))
    lost = regions.blocked | (margin > 0 if margin.size else False)
    free = ~(lost | regions.reached)
    given: dict[Any, Any] = {"free": scheme.moved(free, bool)}
    if system.stopping_cost is not None:
        given["upper"] = scheme.moved(regions.levels["stopping_cost"])
    if not (system.obstacle or system.target or margin.size):
        return Border(Layout(grid.dimension), given)
    given |= {("open", i): scheme.moved(~cut, bool) for i, cut in enumerate(regions.cuts)}
    given |= {"divided": scheme.moved(_divided(grid, regions), bool)} if is_cut else {}
    given["reached"] = scheme.moved(regions.reached, bool)
    given["ghosts"] = scheme.moved(~free & ~regions.two_sided, bool)
    border = Border(Layout(grid.dimension, True, is_cut), given)
    is_filled = on_host(extended(scheme, border, scheme.moved(np.where(free, 0.0, np.inf)))) == 0
    if not margin.size:
        margin = np.where(lost, _GHOST, -1.0)
    elif system.has_period:
        margin = _without_leaps(grid, margin)
    margin = np.where(is_filled, margin, np.maximum(margin, CAP))
    ghosts = scheme.moved(is_filled & ~free, bool)
    given |= {"ghosts": ghosts, "margin": scheme.moved(margin)} | _anchors(scheme, regions)
    return border._replace(given=given)
