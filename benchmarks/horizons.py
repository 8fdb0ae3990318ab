"""Finite horizons: the time and the error, and what a step costs beside a five-point stencil."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from cases import PENDULUM, best_time
from kernels import stencil_seconds
from scipy.integrate import solve_ivp
from sizes import row, sized

import bellmin as bm

_FINE = 481  # nodes of the pendulum's reference


def _middle(problem: bm.Problem, share: float) -> Any:
    ranges = np.array([tuple(axis) for axis in problem.states.values()])
    unit = np.random.default_rng(0).uniform(-share, share, (2000, len(ranges)))
    return (ranges.mean(axis=1) + unit * np.ptp(ranges, axis=1) / 2).T


def _riccati(x: Any) -> Any:
    a, b = np.array([[0, 1], [0, 0]]), np.diag([0, 1])

    def rate(t: float, p: Any) -> Any:
        p = p.reshape(2, 2)
        return (a.T @ p + p @ a - p @ b @ p + np.eye(2)).ravel()

    p = solve_ivp(rate, (0, 1), np.zeros(4), rtol=1e-12, atol=1e-13).y[:, -1].reshape(2, 2)
    return (x * (p @ x)).sum(axis=0)


def _hopf_lax(x: Any) -> Any:
    """The least, over the end y, of |y - x|^2 + the terminal cost there."""
    y = x.copy()
    for _ in range(60):
        y -= (2 * (y - x) + np.sin(y)) / (2 + np.cos(y))
    return ((y - x) ** 2 - np.cos(y)).sum(axis=0)


def _on_a_cube(d: int, controls: Any, **parts: Any) -> bm.Problem:
    states = {f"x{i}": (-4, 4) for i in range(d)}
    return bm.Problem(
        states=states, controls=controls, horizon=1, **{"dynamics": lambda x, u: u} | parts
    )


_FORCE, _WAVY = bm.Box({"u": (-5, 5)}), lambda x: -np.cos(x).sum(axis=0)
# The problem, its answer, the share of each range that is judged, and the nodes an axis.
CASES = {
    "regulator": (
        _on_a_cube(1, _FORCE, cost=lambda x, u: x @ x + u @ u),
        lambda x: math.tanh(1) * x[0] ** 2,
        0.3,
        801,
    ),
    "noisy regulator": (
        _on_a_cube(1, _FORCE, cost=lambda x, u: x @ x + u @ u, noise=[0.7]),
        lambda x: math.tanh(1) * x[0] ** 2 + 0.49 * math.log(math.cosh(1)),
        0.3,
        801,
    ),
    "steered mass": (
        _on_a_cube(2, _FORCE, dynamics=lambda x, u: [x[1], u[0]], cost=lambda x, u: x @ x + u @ u),
        _riccati,
        0.3,
        161,
    ),
    "waves, 2-D": (
        _on_a_cube(2, bm.Ball(["a", "b"], 2), cost=lambda x, u: u @ u, terminal_cost=_WAVY),
        _hopf_lax,
        0.6,
        201,
    ),
    "waves, 3-D": (
        _on_a_cube(3, bm.Ball(["a", "b", "c"], 2), cost=lambda x, u: u @ u, terminal_cost=_WAVY),
        _hopf_lax,
        0.6,
        51,
    ),
    "a cone": (
        _on_a_cube(2, bm.Ball(["a", "b"]), terminal_cost=lambda x: np.hypot(x[0], x[1])),
        lambda x: np.maximum(np.hypot(*x) - 1, 0),
        0.6,
        201,
    ),
    "pendulum, for 2 s": (replace(PENDULUM, horizon=2), None, 0.5, 161),
}


def horizons(folder: Path) -> None:
    stencil = stencil_seconds(sized(1281)) / sized(1281) ** 2
    row("problem", "nodes an axis", "seconds", "error", "stencil passes a time step")
    row(*["---"] * 5)
    for name, (problem, exact, share, nodes) in CASES.items():
        x, solve = _middle(problem, share), partial(bm.solve, problem, progress=False)
        truth = exact(x) if exact else solve(sized(_FINE)).value(x)
        solve(11)  # Warms the kernels.
        seconds, solution = best_time(partial(solve, sized(nodes)))
        passes = seconds / (solution.stats.iterations * solution.values.size * stencil)
        error = np.abs(solution.value(x) - truth).mean()
        row(name, sized(nodes), f"{seconds:.2g}", f"{error:.2g}", f"{passes:.0f}")
