"""Rewards, Markov states, stopping, bounds that vary, and noise that is correlated or chosen."""

import functools
import math

import numpy as np
from accuracy.case import Case
from scipy.linalg import solve_continuous_are
from scipy.optimize import fsolve
from upwind import households

import bellmin as bm

SHARED = np.array([[0.5, 0], [0.27, 0.130767]])
AT_AN_EDGE = {"vague": "Its error is an edge's effect, whose bound is 10 to 20 times that."}
PLANE = {
    "states": {"x": (-2, 2), "y": (-2, 2)},
    "controls": bm.Box({"u": (-10, 10), "v": (-10, 10)}),
    "dynamics": lambda x, u: u,
    "cost": lambda x, u: 2 * (x[0] ** 2 + x[0] * x[1] + x[1] ** 2) + u[0] ** 2 + u[1] ** 2,
    "discount": 1,
}
PLANE_P = solve_continuous_are(-np.eye(2) / 2, np.eye(2), [[2, 1], [1, 2]], np.eye(2))


def merton():
    problem = bm.Problem(
        states={"w": (0.01, 20)},
        controls=bm.Box({"c": (0, 1), "s": (0, 1)}),
        dynamics=lambda x, u: [(0.06 + 0.04 * u[1] - u[0]) * x[0]],
        noise=lambda x, u: [0.35 * u[1] * x[0]],
        cost=lambda x, u: np.log(u[0] * x[0]),
        discount=0.1,
        maximize=True,
    )
    constant = 10 * math.log(0.1) + 100 * (0.06 - 0.1 + 0.04**2 / 0.35**2 / 2)
    return Case(
        problem, lambda x: 10 * math.log(x[0]) + constant, [(0.5, 5)], 1e-3, focus={"w": 0.01}
    )


def capped_spending():
    problem = bm.Problem(
        states={"x": (0, 4)},
        controls=bm.Box({"c": (0, lambda x: x[0] / 4)}),
        dynamics=lambda x, u: [-u[0]],
        cost=lambda x, u: 2 * np.sqrt(u[0]),
        discount=0.5,
        maximize=True,
    )
    return Case(problem, lambda x: 1.6 * math.sqrt(x[0]), [(0, 4)], 1e-3, focus={"x": 0})


def binomial_put(spot, steps=1000):
    """A tree whose last step is Black and Scholes's, extrapolated (Broadie and Detemple)."""
    from scipy.special import ndtr

    def tree(n):
        dt, spread = 1 / n, 0.2 / math.sqrt(n)
        up = (math.exp(0.06 * dt) - math.exp(-spread)) / (2 * math.sinh(spread))
        s = spot * np.exp(spread * np.arange(1 - n, n, 2))
        d = (np.log(s / 40) + 0.04 * dt) / spread
        value = np.maximum(40 * math.exp(-0.06 * dt) * ndtr(-d) - s * ndtr(-d - spread), 40 - s)
        for _ in range(n - 1):
            s = s[1:] * math.exp(-spread)
            value = np.maximum(math.exp(-0.06 * dt) * (value[:-1] + up * np.diff(value)), 40 - s)
        return value[0]

    return 2 * tree(steps) - tree(steps // 2)


def american_put():
    problem = bm.Problem(
        states={"S": (0, 120)},
        dynamics=lambda x, u: [0.06 * x[0]],
        noise=lambda x: [0.2 * x[0]],
        stopping_cost=lambda x: np.maximum(40 - x[0], 0),
        terminal_cost=lambda x: np.maximum(40 - x[0], 0),
        discount=0.06,
        horizon=1,
        maximize=True,
    )
    return Case(
        problem,
        lambda x: binomial_put(x[0]),
        [(25, 60)],
        1e-3,
        doubt=5e-5,
        count=40,
    )


def perpetual_put():
    problem = bm.Problem(
        states={"S": (0, 100)},
        dynamics=lambda x, u: [0.05 * x[0]],
        noise=lambda x: [math.sqrt(0.1) * x[0]],
        stopping_cost=lambda x: np.maximum(1 - x[0], 0),
        discount=0.05,
        maximize=True,
    )

    def truth(x):
        return 1 - x[0] if x[0] <= 0.5 else 0.25 / x[0]

    return Case(problem, truth, [(0, 3)], 1e-3, focus={"S": 0.5}, misses=AT_AN_EDGE)


def huggett_problem(r=0.03):
    return bm.Problem(
        states={"a": bm.Walls(-0.15, 5), "z": bm.Markov([0.1, 0.2], [[0, 1.2], [1.2, 0]])},
        controls=bm.Box({"c": (0.001, 2)}),
        dynamics=lambda x, u: [x[1] + r * x[0] - u[0], 0],
        cost=lambda x, u: -1 / u[0],
        discount=0.05,
        maximize=True,
    )


@functools.cache
def huggett_values():
    """By another solver, on nodes that crowd at the limit, extrapolated."""
    wealth = -0.15 + 5.15 * np.linspace(0, 1, 8001) ** 2
    return wealth[::2], 2 * households(wealth)[0][:, ::2] - households(wealth[::2])[0]


def _either(low, high):
    return lambda x: np.array([x[0], np.where(x[1] < 0.5, low, high)])


def huggett():
    def truth(x):
        wealth, values = huggett_values()
        return np.interp(x[0], wealth, values[int(x[1] > 0.15)])

    region, place = [(-0.15, 2), (0, 1)], _either(0.1, 0.2)
    return Case(huggett_problem(), truth, region, 1e-3, 2e-7, place=place, focus={"a": -0.15})


def two_regimes():
    problem = bm.Problem(
        states={"x": (-2, 2), "q": bm.Markov([1, 9], [[0, 0.5], [2, 0]])},
        controls=bm.Box({"u": (-10, 10)}),
        dynamics=lambda x, u: [u[0], 0],
        cost=lambda x, u: x[1] * x[0] ** 2 + u[0] ** 2,
        discount=0.1,
    )
    p = fsolve(lambda p: [1, 9] - p**2 - 0.1 * p + [0.5, 2] * (p[::-1] - p), [1, 3], xtol=1e-13)
    region = [(-2, 2), (0, 1)]
    return Case(problem, lambda x: p[int(x[1] > 5)] * x[0] ** 2, region, 1e-3, place=_either(1, 9))


def noisy_hand():
    problem = bm.Problem(
        states={"x": (-4, 4)},
        controls=bm.Box({"u": (-5, 5)}),
        dynamics=lambda x, u: u,
        noise=lambda x, u: u,
        cost=lambda x, u: x[0] ** 2 + u[0] ** 2,
        discount=0.5,
    )
    return Case(problem, lambda x: x[0] ** 2, [(-0.5, 0.5)], 1e-3, misses=AT_AN_EDGE)


def correlated(sigma=SHARED):
    problem, constant = bm.Problem(**PLANE, noise=sigma), np.trace(sigma.T @ PLANE_P @ sigma)
    return Case(problem, lambda x: x @ PLANE_P @ x + constant, [(-1.5, 1.5)] * 2, 1e-3)


def shared_source(sigma=((0.6, 0), (0.6 / math.pi, 0))):
    """No control, and one noise along a direction that no lattice has: a wave fades."""
    problem = bm.Problem(
        states={name: bm.Periodic(0, 2 * math.pi) for name in "xy"},
        dynamics=lambda x, u: [0, 0],
        noise=sigma,
        cost=lambda x, u: 2 + np.cos(x[0] - 2 * x[1]),
        discount=0.1,
    )
    fading = 0.1 + np.square(np.array([1, -2]) @ sigma).sum() / 2
    return Case(problem, lambda x: 20 + math.cos(x[0] - 2 * x[1]) / fading, [(0, 6)] * 2, 1e-3)


def diffusing_income(r=0.03):
    """Huggett's households, with an income that has a range."""
    return bm.Problem(
        states={"a": bm.Walls(-0.15, 5), "z": bm.Walls(0.1, 0.2)},
        controls=bm.Box({"c": (0.001, 2)}),
        dynamics=lambda x, u: [x[1] + r * x[0] - u[0], 0.15 - x[1]],
        noise=[0, 0.05],
        cost=lambda x, u: -1 / u[0],
        discount=0.05,
        maximize=True,
    )
