"""Functions of time, and sets that must be met at the horizon."""

import math
from dataclasses import replace

import numpy as np
from accuracy.case import Case
from known import cube, norm
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import bellmin as bm

LINE = {"states": {"x": (-3, 3)}, "controls": bm.Box({"u": (-1, 1)}), "dynamics": lambda x, u: u}
EFFORT = LINE | {"controls": bm.Box({"u": (-2, 2)}), "cost": lambda x, u: u[0] ** 2}


def rising_price():
    problem = bm.Problem(**LINE, cost=lambda x, u, t: t * x[0], horizon=1)
    return Case(problem, lambda x: x[0] / 2 - 1 / 3, [(-1.8, 3)], 1e-3)


def pulse():
    """The price lasts for a fraction of an interval, and for less than a step of a coarse grid."""
    problem = bm.Problem(**LINE, cost=lambda x, u, t: x[0] * (0.613 < t < 0.617) / 0.004, horizon=1)
    return Case(problem, lambda x: x[0] - 0.615, [(-1.8, 3)], 1e-2)


def tracking():
    """V = P x^2 + q x + r, by its differential equations."""

    def rates(t, y):
        wanted = math.sin(6 * t)
        return y[0] ** 2 - 1, y[0] * y[1] + 2 * wanted, y[1] ** 2 / 4 - wanted**2

    p, q, r = solve_ivp(rates, (3, 0), [0, 0, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    problem = bm.Problem(
        **LINE | {"controls": bm.Box({"u": (-5, 5)})},
        cost=lambda x, u, t: (x[0] - np.sin(6 * t)) ** 2 + u[0] ** 2,
        horizon=3,
    )
    return Case(problem, lambda x: p * x[0] ** 2 + q * x[0] + r, [(-2, 2)], 1e-3)


def growing_noise():
    """With no control, the variance adds up."""
    problem = bm.Problem(
        **LINE | {"controls": bm.Box({"u": (0, 0)}), "states": {"x": bm.Periodic(0, 2 * math.pi)}},
        noise=lambda x, t: [t],
        terminal_cost=lambda x, t: t * (2 + np.cos(x[0])),
        horizon=1.5,
    )
    return Case(
        problem, lambda x: 1.5 * (2 + math.exp(-(1.5**3) / 6) * math.cos(x[0])), [(0, 6)], 1e-3
    )


def behind_a_barrier():
    """It uncovers the target at t = 3."""
    problem = bm.Problem(
        **LINE | {"states": {"x": (-4, 5)}},
        target=lambda x: 2 - x[0],
        obstacle=lambda x, t: 0.5 + t / 2 - x[0],
        horizon=4,
    )
    return Case(problem, lambda x: min(max(3, 2 - x[0]), 4), [(-3, 0.4)], 1e-2)


def swept():
    """A wall at sin t pushes the state, which meets it at a tangent and then rides it."""

    def truth(x):
        touch = brentq(lambda t: math.sin(t) - t * math.cos(t) - x[0], 0, math.pi / 2)
        return touch * math.cos(touch) ** 2 + (math.pi / 2 - touch) / 2 - math.sin(2 * touch) / 4

    problem = bm.Problem(
        **EFFORT | {"states": {"x": (-0.5, 2)}}, obstacle=lambda x, t: x[0] - np.sin(t), horizon=2
    )
    return Case(problem, truth, [(0.05, 0.7)], 5e-2)


def interception():
    """A disc moves along x at half the speed."""

    def truth(x):
        gap = lambda t: math.hypot(x[0] + 1 - t / 2, x[1]) - 0.4 - t  # noqa: E731
        return brentq(gap, 0, 20) if gap(0) > 0 else 0.0

    problem = bm.Problem(
        states=cube(2, 2),
        controls=bm.Ball(["u", "v"]),
        dynamics=lambda x, u: u,
        target=lambda x, t: np.hypot(x[0] + 1 - t / 2, x[1]) - 0.4,
        horizon=3,
    )
    return Case(problem, truth, [(-1.6, 1.6)] * 2, 2e-2)


def deadline():
    """Arriving costs 3 more for each unit of time, so the best speed is the root of 3."""
    problem = bm.Problem(
        **EFFORT, target=lambda x: 1 - x[0], terminal_cost=lambda x, t: 3 * t, horizon=3
    )
    return Case(problem, lambda x: 2 * math.sqrt(3) * (1 - x[0]), [(-1, 0.9)], 1e-2)


def be_there():
    problem = bm.Problem(**EFFORT, terminal_set=lambda x: abs(x[0]) - 0.1, horizon=1)

    def truth(x):
        return max(abs(x[0]) - 0.1, 0) ** 2 if abs(x[0]) <= 2.1 else math.inf

    return Case(problem, truth, [(-2.5, 2.5)], 1e-2)


def docking():
    """The least effort to end in a disc, through the double integrator's Gramian."""
    inverse, angles = np.linalg.inv([[8 / 3, 2], [2, 2]]), np.linspace(0, 2 * np.pi, 20_001)

    def truth(x):
        coasted = np.array([x[0] + 2 * x[1], x[1]])
        gaps = 0.3 * np.array([np.cos(angles), np.sin(angles)]) - coasted[:, None]
        return (gaps * (inverse @ gaps)).sum(axis=0).min() * (norm(coasted) > 0.3)

    problem = replace(
        be_there().problem,
        states={"x": (-2, 2), "v": (-2, 2)},
        controls=bm.Box({"u": (-4, 4)}),
        dynamics=lambda x, u: [x[1], u[0]],
        terminal_set=lambda x: norm(x) - 0.3,
        horizon=2,
    )
    return Case(problem, truth, [(-1, 1), (-0.7, 0.7)], 5e-2)
