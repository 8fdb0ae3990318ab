"""The value next to a resting point, from the linear-quadratic regulator there.

With y the offset from the point and v the control's from the one that rests, the dynamics are
about A y + B v, and the cost is about the quadratic form of its Hessian. Then the value is about
y'Py, where P solves the algebraic Riccati equation.

Order 2 is exact on such a value, but its passes approach it slowly where the system swings many
times before it rests, since each pass is as diffusive as order 1. So they may as well start there.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bellmin.formulations.task import Task
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.controls import Finite

# Differences are taken over this share of each range, the fourth root of the rounding.
_STEP = 1e-4
# A cost is smooth if doubling that step changes its Hessian by less than this share.
_SMOOTH = 1e-3
# A rest is found if, within so many moves, one is below so many such steps.
_NEWTON_STEPS, _FOUND = 8, 1e-4


@dataclass(frozen=True)
class Regulator:
    point: Array
    form: Array  # P

    def values(self, grid: Grid, x: Array) -> Array:
        y = grid.offset(x, self.point)
        return (y * np.tensordot(self.form, y, 1)).sum(axis=0)


def _derivatives(function: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
    """The slopes of each row at 0, and the last row's Hessian, by central differences of 1."""
    unit, signs = np.eye(size), list(itertools.product((1, -1), repeat=2))
    slopes = (function(unit) - function(-unit)) / 2
    pairs = [
        a * b * function((a * unit[:, :, None] + b * unit[:, None]).reshape(size, -1))[-1]
        for a, b in signs
    ]
    return slopes, np.sum(pairs, axis=0).reshape(size, size) / 4


class _Neighbourhood:
    """The functions near a state and a control, in units of `steps`."""

    def __init__(self, task: Task) -> None:
        self._functions, problem = task.functions, task.problem
        axes, controls = problem.states.values(), problem.controls
        self.d, lengths = len(axes), [axis.hi - axis.lo for axis in axes]
        self.steps = _STEP * np.append(lengths, controls.upper - controls.lower)
        ends = [(-np.inf, np.inf) if axis.edge == "periodic" else tuple(axis) for axis in axes]
        self._lower, self._upper = np.hstack([np.transpose(ends), [controls.lower, controls.upper]])

    def has_room(self, centre: Array) -> bool:
        return bool((np.minimum(centre - self._lower, self._upper - centre) > 4 * self.steps).all())

    def rows(self, centre: Array, offsets: Array) -> Array:
        """The flow, then the cost."""
        z = centre[:, None] + self.steps[:, None] * offsets
        x, u = z[: self.d], z[self.d :]
        found = [*self._functions.dynamics(x, u), self._functions.cost(x, u)[0], z[0]]
        rows = np.array(np.broadcast_arrays(*found)[:-1])
        return rows / np.append(self.steps[: self.d], 1)[:, None]

    def derivatives(self, centre: Array, by: float = 1.0) -> tuple[Array, Array]:
        slopes, hessian = _derivatives(lambda offsets: self.rows(centre, by * offsets), len(centre))
        return slopes / by, hessian / by**2


def rest_near(task: Task, state: Array) -> tuple[Array, Array] | None:
    """The state and control of the cheapest rest nearby, by Newton's method; if it is smooth."""
    near, controls = _Neighbourhood(task), task.problem.controls
    if isinstance(controls, Finite):
        return None
    centre, d = np.append(state, (controls.lower + controls.upper) / 2), near.d
    for _ in range(_NEWTON_STEPS):
        if not near.has_room(centre):
            return None
        slopes, hessian = near.derivatives(centre)
        flow = near.rows(centre, np.zeros((1, 1)))[:d, 0]
        size, rate = np.abs(hessian).max() or 1.0, np.abs(slopes[:d]).max() or 1.0
        matrix = np.block(
            [[hessian / size, slopes[:d].T / rate], [slopes[:d] / rate, np.zeros((d, d))]]
        )
        right = -np.append(slopes[d] / size, flow / rate)
        step = np.linalg.lstsq(matrix, right, rcond=None)[0][: len(centre)]
        centre = centre + step * near.steps
        if np.abs(step).max() < _FOUND:
            return (centre[:d], centre[d:]) if np.abs(flow).max() < rate else None
    return None


def regulator_at(task: Task, point: Array, control: Array) -> Regulator | None:
    """The regulator round a rest; None unless the cost is smooth there and it exists."""
    near, centre, d = _Neighbourhood(task), np.append(point, control), len(point)
    (slopes, hessian), wider = near.derivatives(centre), near.derivatives(centre, 2.0)[1]
    size, time = np.abs(hessian).max(), task.scales.crossing_time
    if not (np.abs(wider - hessian).max() < _SMOOTH * size and np.abs(slopes[d]).max() < size):
        return None
    form = _riccati(time * slopes[:d, :d], time * slopes[:d, d:], hessian / (2 * size))
    if form is None:
        return None
    return Regulator(point, form * size * time / np.outer(near.steps[:d], near.steps[:d]))


def _riccati(a: Array, b: Array, weights: Array) -> Array | None:
    from scipy.linalg import solve_continuous_are

    d = len(a)
    try:
        return solve_continuous_are(a, b, weights[:d, :d], weights[d:, d:], s=weights[:d, d:])
    except (ValueError, np.linalg.LinAlgError):
        return None
