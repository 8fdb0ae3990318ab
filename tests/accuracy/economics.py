"""Rewards, Markov states, stopping, bounds that vary, and noise that is correlated or chosen."""

import functools
import math

import numpy as np
from accuracy.case import Case
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_continuous_are
from scipy.optimize import fsolve
from scipy.special import ndtr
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


_ROOTS, _SHARES = np.polynomial.legendre.leggauss(200)


def _exercised(spot, left, level):
    """The chance of a price below `level` after the time `left`; and with it as numeraire."""
    d = (np.log(spot / level) + 0.04 * left) / (0.2 * np.sqrt(left))
    return ndtr(-d), ndtr(-d - 0.2 * np.sqrt(left))


def _premium(spot, left, border):
    """The interest on the strike, for as long as the price is below the border."""
    angles = np.pi / 4 * (_ROOTS + 1)  # They crowd the points at both of the square roots.
    wait, width = left * np.sin(angles) ** 2, left * np.sin(2 * angles) * np.pi / 4 * _SHARES
    chance = _exercised(spot, wait, border(left - wait))[0]
    return (0.06 * 40 * np.exp(-0.06 * wait) * chance * width).sum(axis=-1, keepdims=True)


@functools.cache
def _border():
    """The price at which to exercise, by the time left: there the put is worth its payoff."""
    roots = np.sin(np.linspace(0, np.pi / 2, 61)) ** 2
    left, levels = roots[1:, None] ** 2, np.full((60, 1), 40.0)
    for _ in range(200):
        squares = CubicSpline(roots, np.log(np.append(40, levels) / 40) ** 2)
        border = lambda t, f=squares: 40 * np.exp(-np.sqrt(np.abs(f(np.sqrt(t)))))  # noqa: E731
        chance, own = _exercised(levels, left, 40)
        kept = 40 * (1 - np.exp(-0.06 * left) * chance) - _premium(levels, left, border)
        levels = kept / (1 - own)
    return border


def put_value(spot):
    """The European put plus the premium for early exercise (Kim).

    A binomial tree will not do, since a thousand steps are still 6e-4 off beside the border.
    """
    if spot <= _border()(1.0):
        return 40 - spot
    chance, own = _exercised(spot, 1.0, 40)
    return 40 * math.exp(-0.06) * chance - spot * own + _premium(spot, 1.0, _border()).item()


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
        lambda x: put_value(x[0]),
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
