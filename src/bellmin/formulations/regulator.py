"""The value next to a resting point, from the linear-quadratic regulator there.

At a rest that is best, the flow is 0, and the Hamiltonian l + p.f has the slopes 0 by the control
and discount p by the state. With y the offset from the point and v the control's from the one that
rests, the dynamics are about A y + B v, and the Hamiltonian has the quadratic form of its Hessian.
Then the value rises by about p.y + y'Py, where P solves the algebraic Riccati equation, and v is
about -Ky. Where the cost itself is least, p is 0.

Order 2 is exact on such a value, but its passes approach it slowly where the system swings many
times before it rests, since each pass is as diffusive as order 1. So they may as well start there.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bellmin.formulations.task import Task
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.controls import Finite, Product

# Differences are taken over this share of each range, the fourth root of the rounding.
_STEP = 1e-4
# A cost is smooth if doubling that step changes its Hessian by less than this share.
_SMOOTH = 1e-3
# A rest is found if, within so many moves, one is below so many such steps.
_NEWTON_STEPS, _FOUND = 16, 1e-4


class Equilibrium(NamedTuple):
    point: Array
    control: Array
    costate: Array  # p


@dataclass(frozen=True)
class Regulator:
    point: Array
    form: Array  # P
    slope: Array  # p
    control: Array
    gain: Array  # K
    closed_loop: Array  # A - BK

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

    def derivatives(self, centre: Array, costate: Array, by: float = 1.0) -> tuple[Array, Array]:
        """The slopes of the flow and of the cost, and the Hamiltonian's Hessian."""

        def rows(offsets: Array) -> Array:
            found = self.rows(centre, by * offsets)
            return np.vstack([found, found[-1] + (costate * self.steps[: self.d]) @ found[:-1]])

        slopes, hessian = _derivatives(rows, len(centre))
        return slopes[:-1] / by, hessian / by**2

    def moved(self, centre: Array, step: Array) -> Array:
        """By a step, but no more than most of the way to a bound."""
        room = np.where(step > 0, self._upper - centre, centre - self._lower) / self.steps
        return centre + step * self.steps / max(1.0, (np.abs(step) / (0.9 * room)).max())


def rest_near(task: Task, state: Array) -> Equilibrium | None:
    """The best rest nearby, by Newton's method; if it is smooth."""
    near, controls = _Neighbourhood(task), task.problem.controls
    if isinstance(controls, Finite | Product):
        return None
    centre, d = np.append(state, (controls.lower + controls.upper) / 2), near.d
    found = _by_newton(near, task.problem.discount, centre, np.zeros(d))
    if found or not (task.problem.discount and near.has_room(centre)):
        return found
    # Where the cost does not depend on the state, only the costate makes the Hessian regular.
    by_control = near.derivatives(centre, np.zeros(d))[0][:, d:]
    costate = np.linalg.lstsq(by_control[:d].T, -by_control[d], rcond=None)[0] / near.steps[:d]
    return _by_newton(near, task.problem.discount, centre, costate)


def _by_newton(
    near: _Neighbourhood, discount: float, centre: Array, costate: Array
) -> Equilibrium | None:
    d, discounting = near.d, discount * np.eye(len(centre), near.d)
    for _ in range(_NEWTON_STEPS):
        if not near.has_room(centre):
            return None
        slopes, hessian = near.derivatives(centre, costate)
        flow = near.rows(centre, np.zeros((1, 1)))[:d, 0]
        size, rate = np.abs(hessian).max() or 1.0, np.abs(slopes[:d]).max() or 1.0
        by_costate = (slopes[:d].T - discounting) / rate
        matrix = np.block([[hessian / size, by_costate], [slopes[:d] / rate, np.zeros((d, d))]])
        right = -np.append(slopes[d] / size, flow / rate)
        step, scaled = np.split(np.linalg.lstsq(matrix, right, rcond=None)[0], [len(centre)])
        centre, costate = near.moved(centre, step), scaled * size / rate / near.steps[:d]
        if np.abs(step).max() < _FOUND:
            found = Equilibrium(centre[:d], centre[d:], costate)
            return found if np.abs(flow).max() < rate else None
    return None


def regulator_at(task: Task, rest: Equilibrium) -> Regulator | None:
    """The regulator round a rest; None unless the cost is smooth there and it exists."""
    near, centre, d = _Neighbourhood(task), np.append(rest.point, rest.control), len(rest.point)
    (slopes, hessian), (_, wider) = (
        near.derivatives(centre, rest.costate, by) for by in (1.0, 2.0)
    )
    size, time, discount = np.abs(hessian).max(), task.scales.crossing_time, task.problem.discount
    is_level = discount or np.abs(slopes[d]).max() < size
    if not (np.abs(wider - hessian).max() < _SMOOTH * size and is_level):
        return None
    a, b = time * (slopes[:d, :d] - discount / 2 * np.eye(d)), time * slopes[:d, d:]
    if (form := _riccati(a, b, weights := hessian / (2 * size))) is None:
        return None
    gain = np.linalg.solve(weights[d:, d:], b.T @ form + weights[d:, :d])
    states, controls = np.split(near.steps, [d])
    form = form * size * time / np.outer(states, states)
    closed_loop = (slopes[:d, :d] - slopes[:d, d:] @ gain) * np.outer(states, 1 / states)
    gain = gain * np.outer(controls, 1 / states)
    return Regulator(rest.point, form, rest.costate, rest.control, gain, closed_loop)


def _riccati(a: Array, b: Array, weights: Array) -> Array | None:
    from scipy.linalg import solve_continuous_are

    d = len(a)
    try:
        return solve_continuous_are(a, b, weights[:d, :d], weights[d:, d:], s=weights[:d, d:])
    except (ValueError, np.linalg.LinAlgError):
        return None
