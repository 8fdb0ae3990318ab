"""Find the points at which the closed loop may rest, and how far round each its regulator holds.

A rest at the least cost of all is surely best. Any other is so only locally, and a cheaper future
may lie elsewhere; so it counts only once the law has been seen to stay there.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bellmin.formulations.regulator import Regulator, regulator_at, rest_near
from bellmin.formulations.task import Task
from bellmin.grid.grid import WINDOW, Grid
from bellmin.methods.semi_lagrangian.paths import MARGIN
from bellmin.methods.semi_lagrangian.rests import Rest
from bellmin.minimizers.lattice.search import lattice_of
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet, Finite, listed_inputs
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.model.user_function import level

_STARTS = 6  # The search starts from so many of the cost's local minima.
# A grid's values round a rest are off by about the first share of their rise across a cell. The
# regulator is used as far as it does better than that, and is off by no more than the second share.
_OF_RISE, _MOST_OFF = 0.15, 0.25
# Its level is sought down to this share of the greatest that fits.
_SMALLEST, _BISECTIONS = 1e-9, 8
# Its value is hardly off where a control just meets its bound, so it may ask for so many times
# that.
_OVERDRAWN = 1.5
_PAST_WINDOW = 10.0  # An ellipsoid may reach so many lengths of a window, which is no real limit.
_TIMES = 16  # A regulated path is looked at so often.
_STILL = 1e-7  # A state rests if its flow is below this share of each top speed.
# A rest with no regulator holds within so many cells of a node, and else within one.
_ON_A_NODE = 0.05


class Rests(NamedTuple):
    sure: tuple[Rest, ...] = ()
    possible: tuple[Rest, ...] = ()
    least_cost: float = np.inf  # that of the sure ones


def _motion(task: Task, x: Array, u: Array) -> Array:
    """The flow and then the cost, for columns. That is infinite where a control is not allowed."""
    functions = task.functions
    found = [
        row
        for f in (functions.dynamics, functions.cost)
        for row in f.unchecked(f.groups(x, u, t=0.0))
    ]
    found[-1] = np.where(functions.allows(x, u, t=0.0), found[-1], np.inf)
    return np.array(np.broadcast_arrays(*found, x[0])[:-1])


def _starts(grid: Grid, costs: Array) -> Array:
    """The lowest local minima, as columns. Of equal ones, the most central come first."""
    nodes = np.flatnonzero((costs < np.inf) & (costs <= -grid.grown(-costs)))
    x = grid.positions(nodes)
    away = (((x.T - (grid.lower + grid.upper) / 2) / (grid.upper - grid.lower)) ** 2).sum(axis=1)
    return x[:, np.lexsort([away, costs[nodes]])[:_STARTS]]


def _greatest_level(grid: Grid, regulator: Regulator, others: Sequence[Array]) -> float:
    """That of the largest ellipsoid that is clear of walls and of other rests."""
    point, lengths = regulator.point, grid.upper - grid.lower
    room = np.where(grid.periodic, lengths / 2, np.minimum(point - grid.lower, grid.upper - point))
    room[grid.edges == WINDOW] = _PAST_WINDOW * lengths[grid.edges == WINDOW]
    for apart in (np.abs(grid.offset(other, point)) for other in others):
        axis = (apart / lengths).argmax()
        room[axis] = min(room[axis], apart[axis] / 2)
    return float((room**2 / np.diag(np.linalg.inv(regulator.form))).min())


def _room(controls: ControlSet, u: Array) -> Array:
    """How far the regulator may move each control. The law clips it to a box, but not to a ball."""
    if isinstance(controls, Ball) and len(u) > 1:
        return np.full(len(u), (controls.radius - np.linalg.norm(u)) / len(u) ** 0.5)
    return _OVERDRAWN * np.minimum(u - controls.lower, controls.upper - u)


def _rim(regulator: Regulator, lengths: Array) -> Array:
    """Offsets at the level 1, as columns. Half lie where Ky is 0, which reaches furthest."""
    sizes, axes = np.linalg.eigh(regulator.form * np.outer(lengths, lengths))
    from_sphere = lengths[:, None] * axes / np.sqrt(sizes)
    ways = np.array([*itertools.product((-1.0, 0.0, 1.0), repeat=len(sizes))]).T
    gain = regulator.gain @ from_sphere
    ways = np.hstack([ways, ways - np.linalg.pinv(gain) @ gain @ ways])
    norms = np.linalg.norm(ways, axis=0)
    return from_sphere @ (ways[:, norms > 0.1] / norms[norms > 0.1])


def _level(task: Task, grid: Grid, regulator: Regulator, greatest: float) -> tuple[float, float]:
    """That of the largest ellipsoid on which the regulator holds, or 0; and its error at the rim.

    To first order, its value is off by its residual in Bellman's equation, summed along its own
    path.
    """
    from scipy.linalg import expm

    discount, controls = task.problem.discount, task.problem.controls
    rim = _rim(regulator, grid.upper - grid.lower)
    strain = np.abs((regulator.gain @ rim).T / _room(controls, regulator.control)).max(axis=1)
    rates = discount - 2 * np.linalg.eigvals(regulator.closed_loop)
    times = np.append(0, np.geomspace(0.2 / np.abs(rates).max(), 4 / rates.real.min(), _TIMES - 1))
    paths = np.hstack(expm(times[:, None, None] * regulator.closed_loop) @ rim)
    weights = np.exp(-discount * times) * np.convolve(np.diff(times), [0.5, 0.5])
    at_rest = _motion(task, regulator.point[:, None], regulator.control[:, None])[-1]

    @functools.cache
    def error_at(c: float) -> float:
        radii = np.minimum(np.sqrt(c), 1 / strain)
        y = paths * np.tile(radii, _TIMES)
        x = grid.nearest_inside(regulator.point[:, None] + y)
        found = _motion(task, x, controls.project(regulator.control[:, None] - regulator.gain @ y))
        running = found[-1] - at_rest + regulator.slope @ (found[:-1] - discount * y)
        residual = running + (regulator.form @ y * (2 * found[:-1] - discount * y)).sum(axis=0)
        off = weights @ residual.reshape(_TIMES, -1)
        is_clear = task.functions.excuse is None or (level(task.functions.excuse, x) > 0).all()
        return float(np.sqrt(np.mean(off**2))) if is_clear else np.inf

    def holds(c: float) -> bool:
        rise = (np.diag(regulator.form) * grid.widths(regulator.point) ** 2).max()
        return bool(error_at(c) <= min(_OF_RISE * rise, _MOST_OFF * c))

    low, high = _SMALLEST * greatest, greatest
    if holds(high) or not holds(low):
        return (high, error_at(high)) if holds(high) else (0.0, 0.0)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return float(low), error_at(low)


def _cheapest_rest(
    task: Task, grid: Grid, start: Array, per_obstacle: float
) -> tuple[Array, Array] | None:
    """The state and control of one that may lie on a bound, an obstacle or the cost's corner."""
    from scipy.optimize import minimize

    controls, scales, d = task.problem.controls, task.scales, grid.dimension
    is_listed = listed_inputs(controls).any()
    points = lattice_of(controls, 3).T if is_listed else controls.idle[:, None]
    found = _motion(task, start[:, None].repeat(points.shape[1], 1), points)
    if (
        still := (np.abs(found[:-1].T) <= _STILL * scales.speeds).all(axis=1) & (found[-1] < np.inf)
    ).any():
        best = start, points[:, np.where(still, found[-1], np.inf).argmin()]
    else:
        best = None
    if isinstance(controls, Finite):
        return best
    lower, upper = np.append(grid.lower, controls.lower), np.append(grid.upper, controls.upper)

    def parts(z: Array) -> tuple[Array, Array]:
        z = lower + (upper - lower) * z.clip(0, 1)
        return z[:d, None], controls.project(z[d:, None])

    def scaled(z: Array) -> Array:
        return _motion(task, *parts(z))[:, 0] / np.append(scales.speeds, scales.cost_rate)

    constraints = [{"type": "eq", "fun": lambda z: scaled(z)[:-1]}]
    if (obstacle := task.functions.excuse) is not None:
        clear = lambda z: level(obstacle, parts(z)[0]).ravel() * per_obstacle - 1.001 * MARGIN  # noqa: E731
        constraints.append({"type": "ineq", "fun": clear})
    first = (np.append(start, controls.idle) - lower) / np.maximum(upper - lower, 1e-300)
    options = {"ftol": 1e-14, "maxiter": 50}
    result = minimize(
        lambda z: scaled(z)[-1],
        first,
        method="SLSQP",
        bounds=[(0, 1)] * len(first),
        constraints=constraints,
        options=options,
    )
    is_allowed = obstacle is None or level(obstacle, parts(result.x)[0]) > 0
    known = np.inf if best is None else _motion(task, *(a[:, None] for a in best))[-1, 0]
    is_cheaper = scaled(result.x)[-1] < known / scales.cost_rate - NEGLIGIBLE
    if np.abs(scaled(result.x)[:-1]).max() < _STILL and is_allowed and is_cheaper:
        x, u = parts(result.x)
        return x[:, 0], u[:, 0]
    return best


class _Found(NamedTuple):
    point: Array
    control: Array
    cost: float
    regulator: Regulator | None


def _found_near(task: Task, grid: Grid, start: Array, per_obstacle: float) -> _Found | None:
    """A smooth rest if there is one whose value rises in every direction, and else any."""
    smooth, excuse, lengths = rest_near(task, start), task.functions.excuse, grid.upper - grid.lower
    is_clear = smooth and (excuse is None or level(excuse, smooth.point) > 0)
    is_clear = is_clear and smooth and task.functions.allows(smooth.point, smooth.control, t=0.0)
    regulator = regulator_at(task, smooth) if smooth and is_clear else None
    if regulator is not None:
        rises = np.linalg.eigvalsh(regulator.form * np.outer(lengths, lengths))
        regulator = regulator if rises.min() > NEGLIGIBLE * task.scales.value else None
    if regulator is not None:
        x, u = regulator.point, regulator.control
    elif cheapest := _cheapest_rest(task, grid, start, per_obstacle):
        x, u = cheapest
    else:
        return None
    return _Found(x, u, float(_motion(task, x[:, None], u[:, None])[-1, 0]), regulator)


def _rest_of(task: Task, grid: Grid, found: _Found, others: Sequence[Array]) -> Rest:
    (point, control, cost, regulator), discount = found, task.problem.discount
    value = cost / discount if discount else 0.0
    c, error = (
        _level(task, grid, regulator, _greatest_level(grid, regulator, others))
        if regulator and task.problem.period is None
        else (0, 0)
    )
    if regulator and c:
        per_room = 1 / _room(task.problem.controls, control)
        parts = regulator.slope, regulator.form / c, control, regulator.gain, per_room
        return Rest(value, c, error, point, *parts)
    cells, gain = grid.cells(point), np.zeros((len(control), len(point)))
    # With a period, the regulator only shows that the value is smooth, and so is read well nearby.
    is_exact = np.abs(cells - np.rint(cells)).max() < 1e-3 or (regulator and task.problem.period)
    radii = grid.widths(point) * (_ON_A_NODE if is_exact else 1.0)
    return Rest(value, 0.0, 0.0, point, 0 * point, np.diag(radii**-2), control, gain, 0 * control)


def rests_on(task: Task, grid: Grid, costs: Array, per_obstacle: float) -> Rests:
    """`costs` has each node's cheapest running cost, and inf where it is blocked."""
    if task.problem.target is not None or task.has_escape or task.problem.disturbances is not None:
        return Rests()
    if task.functions.jumps or task.functions.discount:  # The least cost then need not be the best.
        return Rests()
    # A discount factor lets no error at a rest add up far, and chance lets no state rest.
    if task.problem.period and (task.problem.discount or task.functions.is_random):
        return Rests()
    found: list[_Found] = []
    with np.errstate(all="ignore"):
        for start in _starts(grid, costs).T:
            if (new := _found_near(task, grid, start, per_obstacle)) is not None:
                cells = (
                    grid.offset(new.point, old.point) / grid.widths(new.point) for old in found
                )
                found += [new] * all(np.abs(each).max() > 2 for each in cells)
        rests = [
            _rest_of(task, grid, each, [other.point for other in found if other is not each])
            for each in found
        ]
    least = min([float(costs.min()), *(each.cost for each in found)])
    are_sure = [each.cost <= least + NEGLIGIBLE * task.scales.cost_rate for each in found]
    sure = tuple(itertools.compress(rests, are_sure))
    others = (rest for rest, is_sure in zip(rests, are_sure, strict=True) if not is_sure)
    possible = tuple(rest for rest in others if rest.level and task.problem.discount)
    return Rests(sure, possible, least if sure else np.inf)
