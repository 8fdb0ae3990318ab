"""The length of a step, and how finely its path is integrated and checked.

To hold an input for a time tau costs about tau^2. To interpolate across a kink costs about h^2 in
each step, and so h^2 / tau in all. Those balance when a step crosses a number of cells that grows
as the cube root of the nodes along an axis. The speed that counts is the closed loop's own.
"""

import functools
import itertools
import math

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.compiler.kernel import Domain, Kernel
from bellmin.compiler.node import Node
from bellmin.grid.grid import PERIODIC, WINDOW, Grid
from bellmin.methods.semi_lagrangian.border import DENSEST, Regions, cut_edges, levels_of
from bellmin.methods.semi_lagrangian.paths import held
from bellmin.methods.semi_lagrangian.policy import Policy
from bellmin.methods.semi_lagrangian.scheme import Scheme, Tuning
from bellmin.methods.semi_lagrangian.system import System
from bellmin.model.arrays import Array
from bellmin.model.controls import combinations, extreme_controls
from bellmin.scheme.scales import Scales

_CELLS = 1.6  # A step crosses so many cells, times that cube root.
# A discount counts as a flow that crosses the grid in so many of its time constants, and a horizon
# as one that does so in this share of it.
_DISCOUNTED, _OF_HORIZON = 2.0, 0.7
_TOLL = 0.5  # of the problem's scale of values
_POINTS = (32, 16, 8, 5, 4, 3)  # For 1 to 6 states, paths are sampled from so many nodes an axis.
_ACCURATE = 2e-3  # Halving the substeps may move a path's end by this share of a usual step.
_ACCURATE_IN_A_PERIOD = 1e-5  # That step does not shrink with the cells, so no grid shows this.
_MOST_SUBSTEPS = 64
_BETWEEN_CHECKS = 1.5  # The regions are checked at least once in so many cells.
_FAST = 0.9  # They are so at this quantile of the paths' lengths.
_FOUND = 0.98  # The checks must find this share of the thin walls between neighbouring nodes.


def _cells(grid: Grid) -> Array:
    return np.array(grid.nodes) - ~grid.periodic


def usual_share(grid: Grid) -> float:
    """Of the grid, that a step crosses."""
    cells = _cells(grid)[~grid.discrete].tolist() or [grid.fineness]
    return _CELLS * float(np.prod(cells, dtype=float)) ** (-2 / 3 / len(cells))


def step_for(scheme: Scheme, rates: Array) -> float:
    """`rates` is the root mean square of the closed loop's speeds, in ranges a unit of time."""
    problem, cells = scheme.functions.problem, _cells(scheme.grid)
    if problem.period is not None:
        return problem.period
    rates, cells = rates[~scheme.grid.discrete], cells[~scheme.grid.discrete]
    others = problem.discount / _DISCOUNTED, 1 / (_OF_HORIZON * (problem.horizon or math.inf))
    return usual_share(scheme.grid) / math.hypot(
        *(rates * cells / np.exp(np.log(cells).mean())), *others
    )


def _sample(grid: Grid) -> Array:
    """Some nodes, which a mirror or a new order of the axes leaves as they are."""
    lines = []
    for count, wraps in zip(grid.nodes, grid.periodic, strict=True):
        half = np.unique(
            (np.arange(0.5, (n := _POINTS[grid.dimension - 1]) / 2 + 0.25) / n * count).astype(int)
        )
        lines.append(np.union1d(half, (count - (not wraps) - half) % count))
    return np.ravel_multi_index(np.meshgrid(*lines), grid.nodes).ravel()


def _every_input(scheme: Scheme, controls: Array | None) -> Array:
    """Rows of the sample's states and of inputs: the given controls, or else extreme ones."""
    problem, x = scheme.functions.problem, scheme.grid.positions(_sample(scheme.grid))
    found = x if controls is None else np.vstack([x, controls])
    for player in filter(
        None, [problem.controls if controls is None else None, problem.disturbances]
    ):
        extremes = extreme_controls(player)[:, :: len(getattr(player, "points", ())) // 32 + 1]
        found = combinations([found, extremes])
    return found


def rates_of(scheme: Scheme, policy: Policy | None = None, free: Array | None = None) -> Array:
    """For `step_for`. Before there is a policy, they are those of the extreme inputs."""
    grid, functions, nodes = scheme.grid, scheme.functions, _sample(scheme.grid)
    m, controls = len(functions.problem.controls), None
    if policy is not None and free is not None and (counted := on_host(free)[nodes]).any():
        controls = np.where(counted, on_host(policy.choices)[:m, nodes], np.nan)
    x, u, d = np.split(_every_input(scheme, controls), [grid.dimension, grid.dimension + m])
    groups = functions.dynamics.groups(x, u, d, t=scheme.given["time"])
    flow = np.array(np.broadcast_arrays(*functions.dynamics.unchecked(groups), u[0]))
    flow = flow[:-1, np.isfinite(flow).all(axis=0)]
    return np.sqrt((flow**2).sum(axis=1) / max(flow.shape[1], 1)) / (grid.upper - grid.lower)


@functools.lru_cache(64)
def _path_kernel(system: System) -> Kernel:
    def formula(node: Node) -> None:
        d, players = len(system.axes.edges), filter(None, (system.controls, system.opponent))
        rows = [
            node.read("starts", row=k)
            for k in range(d + sum(len(each.corners) for each in players) + system.chance.shocks)
        ]
        path = held(node, system, rows[:d], rows[d:], node.number("step"))
        node.write_rows("out", [*path.moved, path.cost])

    return Kernel(formula, 1, quick=True)


def _substeps(scheme: Scheme, step: float) -> tuple[int, float]:
    """As few as are accurate; and the cells that a fast path crosses.

    Paths of several times the usual length do not count, since the law does not take them.
    """
    grid, axes, starts = scheme.grid, scheme.system.axes, _every_input(scheme, None)
    if (shocks := scheme.functions.problem.shocks) is not None:
        starts = np.vstack([starts, shocks.usual[:, None].repeat(starts.shape[1], 1)])
    edges = tuple(PERIODIC if edge == PERIODIC else WINDOW for edge in axes.edges)
    has_period = scheme.system.has_period
    accurate = _ACCURATE_IN_A_PERIOD if has_period else _ACCURATE
    kernel = _path_kernel(
        scheme.system._replace(
            target=None, has_point=False, obstacle=None, axes=axes._replace(edges=edges)
        )
    )
    lengths, usual = (grid.upper - grid.lower)[:, None], usual_share(grid)

    def ends(count: int) -> tuple[Array, Array]:
        out = np.empty((grid.dimension + 1, starts.shape[1]))
        given = {"starts": starts, "out": out, "step": step, "substeps": count}
        kernel(Domain(starts.shape[1:]), {**scheme.given, **given})
        return out[:-1] / lengths, out[-1]

    moved, cost = ends(_MOST_SUBSTEPS)
    with np.errstate(invalid="ignore"):
        longest = math.inf if has_period else 4 * usual
        counted = (np.linalg.norm(moved, axis=0) < longest) & np.isfinite(cost)
    if not counted.any():
        return 1, 4 * usual * max(grid.nodes)
    cells = float(np.quantile(np.linalg.norm(moved[:, counted].T * _cells(grid), axis=1), _FAST))
    for count in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32):
        rough, paid = ends(count)
        misses = np.linalg.norm(rough - moved, axis=0)[counted].mean() / usual
        overpaid = np.abs(paid - cost)[counted].mean() / (
            np.abs(cost[counted] - cost[counted].min()).mean()
            + np.abs(cost[counted]).mean() * 1e-3
            + 1e-300
        )
        # Where a function jumps, no count is accurate; but two in a cell see all that the grid
        # does.
        is_dense = count >= 2 * cells
        if misses < (25 * _ACCURATE if is_dense else accurate) and (
            overpaid < accurate or is_dense
        ):
            return count, cells
    return _MOST_SUBSTEPS, cells


def per_cell(grid: Grid, level: Array | None) -> float:
    """One over a region's function's usual change across a cell, where it is nearest to 0."""
    if level is None:
        return 1.0
    change = grid.variation(level := np.nan_to_num(level))
    with np.errstate(invalid="ignore", divide="ignore"):
        cells = np.where(change > 0, np.abs(level) / change, np.inf)
    near = change[(cells <= max(1.0, cells.min())) & (change > 0)]
    return 1 / float(np.median(near) if len(near) else np.abs(level).max() or 1.0)


def scales_of_regions(scheme: Scheme) -> dict[str, float]:
    levels = levels_of(scheme)
    return {
        f"per_{label}": per_cell(scheme.grid, levels.get(label))
        for label in ("obstacle", "terminal_set")
    }


def check_density(scheme: Scheme, regions: Regions) -> float:
    """The checks in a cell that find its thin walls. A function with a slope to them needs few."""
    count = np.count_nonzero(regions.cuts)
    for density in itertools.takewhile(lambda n: count and n < DENSEST, (1, 2, 4, 8)):
        if np.count_nonzero(cut_edges(scheme, regions.cuts, density)) >= _FOUND * count:
            return 1 / _BETWEEN_CHECKS if density == 1 else density
    return DENSEST if count else 1 / _BETWEEN_CHECKS


def tuning_for(scheme: Scheme, step: float, density: float, scales: Scales) -> Tuning:
    substeps, cells = (1, 0.0) if scheme.system.is_staged else _substeps(scheme, step)
    checks = max(math.ceil(density * cells / substeps), 2)
    per = (scheme.given[f"per_{label}"] for label in ("obstacle", "terminal_set"))
    return Tuning(step, substeps, checks, _TOLL * scales.value, *per)
