"""The paper's five tests, and the closed forms of Tests 1, 2 and 4.

All have the discount 0.1 and the cost |x|^2 / 2 + |u|^2 + gamma1 |u|_1. For eikonal dynamics the
value is A |x|^2 while the control is inside the ball, with A^2 + discount A = 1 / 2; beyond the
radius 1 / A it solves discount v + v' = r^2 / 2 + 1 (the paper's Appendix B). With gamma1 > 0 and
the ball's bound idle the axes separate, and an axis rests where |x| <= discount * gamma1.
"""

import math
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, Box, ControlSet
from bellmin.model.problem import Problem

DISCOUNT = 0.1
_A = (math.sqrt(DISCOUNT**2 + 2) - DISCOUNT) / 2


def _test(
    name: str, ends: tuple[float, float], d: int, controls: ControlSet, dynamics: Any, gamma1: float
) -> Problem:
    def cost(x: Array, u: Array) -> Any:
        return sum(part**2 / 2 for part in x) + sum(part**2 + gamma1 * abs(part) for part in u)

    states = {f"x{i + 1}": ends for i in range(d)}
    return Problem(
        name=name, states=states, controls=controls, dynamics=dynamics, cost=cost, discount=DISCOUNT
    )


def eikonal(
    d: int = 2, gamma1: float = 0.0, half_width: float = 1.0, jump: bool = False
) -> Problem:
    """Tests 1 and 2; Test 4 with `gamma1`. With `jump`, the speed doubles where x2 > 0.5."""

    def dynamics(x: Array, u: Array) -> Any:
        return [(1 + (x[1] > 0.5)) * part for part in u] if jump else u

    ball = Ball([f"u{j + 1}" for j in range(d)])
    name = "sparse eikonal" if gamma1 else "eikonal"
    return _test(name, (-half_width, half_width), d, ball, dynamics, gamma1)


_SMALL_BOX = Box({"u1": (-0.3, 0.3), "u2": (-0.3, 0.3)})


def triple_integrator() -> Problem:
    """Test 3."""
    return _test(
        "triple integrator", (-1, 1), 3, _SMALL_BOX, lambda x, u: [x[1], x[2] + u[0], u[1]], 0
    )


def car(gamma1: float) -> Problem:
    """Test 5, as printed: the origin is a corner of the grid, and the heading is not periodic."""

    def dynamics(x: Array, u: Array) -> Any:
        return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]

    return _test("car", (0, 2 * math.pi), 3, _SMALL_BOX, dynamics, gamma1)


def eikonal_value(x: Array) -> Array:
    def saturated(r: Any) -> Any:
        return (r * r / 2 + 1) / DISCOUNT - r / DISCOUNT**2 + 1 / DISCOUNT**3

    r, radius = np.linalg.norm(x, axis=0), 1 / _A
    outside = saturated(r) + (radius - saturated(radius)) * np.exp(-DISCOUNT * (r - radius))
    return np.where(r < radius, _A * r * r, outside)


def eikonal_control(x: Array) -> Array:
    return -_A * x / np.maximum(1, _A * np.linalg.norm(x, axis=0))


def sparse_value(x: Array, gamma1: float) -> Array:
    resting = np.minimum(np.abs(x), DISCOUNT * gamma1)
    beyond = np.abs(x) - resting
    return (resting**2 / (2 * DISCOUNT) + gamma1 * beyond + _A * beyond**2).sum(axis=0)
