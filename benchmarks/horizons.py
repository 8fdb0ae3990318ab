"""Finite horizons beside the last release: the time that each takes to the same error.

The release solves on one grid. This checkout then takes the coarsest, of a ladder, that does as
well.
"""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from cases import PENDULUM
from scipy.integrate import solve_ivp

import bellmin as bm

_FINE, _RUNG = 481, 1.12  # nodes of the pendulum's reference; from one grid to the next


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
# The problem, its answer, the share of each range that is judged, and the release's nodes.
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


def judged_values(name: str, solution: Any) -> list[float]:
    return solution.value(_middle(CASES[name][0], CASES[name][2])).tolist()


def horizons(folder: Path) -> None:
    from released import RELEASE, ROOT, best_of, released_source, row, server

    envs = [
        os.environ | {"PYTHONPATH": str(path)} for path in (released_source(folder), ROOT / "src")
    ]
    row("problem", f"{RELEASE}: nodes, seconds, error", "now", "times as fast")
    row(*["---"] * 4)
    with server(envs[0]) as old, server(envs[1]) as new:
        for name, (problem, exact, share, given) in CASES.items():
            truth = exact(_middle(problem, share)) if exact else np.array(new(name, _FINE)[1])

            def error(ask: Any, count: int, name: str = name, truth: Any = truth) -> float:
                return float(np.abs(ask(name, count)[1] - truth).mean())

            goal, count = error(old, given), 11
            while (found := error(new, count)) > goal:
                count = math.ceil(count * _RUNG / 2) * 2 + 1
            then, now = best_of(
                [lambda n=name, c=given: old(n, c), lambda n=name, c=count: new(n, c)]
            )
            cells = f"{given}, {then[0]:.3g}, {goal:.2g}", f"{count}, {now[0]:.3g}, {found:.2g}"
            row(name, *cells, f"{then[0] / now[0]:.1f}")
