"""Problems with a period or a constraint, whose answers are known."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

import bellmin as bm

LINE = {"states": {"x": (-3, 3)}, "controls": bm.Box({"u": (-3, 3)})}


def squares(x, u):
    return x @ x + u @ u


STAGED = bm.Problem(**LINE, transition=lambda x, u: x + u, cost=squares, discount_factor=0.9)
STAGED_GAIN = brentq(lambda p: 1 + 0.9 * p / (1 + 0.9 * p) - p, 1, 2)
HELD = bm.Problem(**LINE, dynamics=lambda x, u: u, cost=squares, period=0.5)
HELD_GAIN = (1 + 0.5**2 / 12) ** 0.5
GROWTH = bm.Problem(
    states={"k": (0.02, 1)},
    controls=bm.Box({"c": (0.001, 1)}),
    transition=lambda x, u, w: [w[0] * (x[0] ** 0.3 - u[0])],
    cost=lambda x, u: np.log(u[0]),
    constraint=lambda x, u: u[0] - x[0] ** 0.3,
    shocks=bm.Shocks(np.exp([-0.1, 0.1]), [0.5, 0.5]),
    discount_factor=0.95,
    maximize=True,
)


def growth_value(k):
    """Brock and Mirman's. The share 0.285 of the output is saved."""
    slope = 0.3 / 0.715
    return slope * np.log(k) + (np.log(0.715) + 0.95 * slope * np.log(0.285)) / 0.05


POWER_LIMIT = bm.Problem(
    **LINE | {"states": {"x": (-2, 2)}},
    dynamics=lambda x, u: u,
    cost=squares,
    constraint=lambda x, u: -x[0] * u[0] - 0.3,
)


# The same, in a form that no bounds can take the place of.
CURVED_LIMIT = replace(POWER_LIMIT, constraint=lambda x, u: abs(x[0] * u[0]) - 0.3)


def power_limit_value(x):
    """Beyond x² = 0.3 the control is -0.3/x, and within it -x."""
    outer = np.maximum(x * x, 0.3)
    return np.minimum(x * x, 0.3) + (outer**2 - 0.09) / 1.2 + 0.15 * np.log(outer / 0.3)


CHANCES = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.5, 0.0, 0.5]])
REGIMES = replace(
    STAGED,
    states={"z": bm.Markov([2.0, 0.5, 1.0], probabilities=CHANCES), "x": (-3, 3)},
    transition=lambda x, u: [np.nan, x[1] + u[0]],
    cost=lambda x, u: x[0] * x[1] ** 2 + u @ u,
)


def regime_gains():
    gains = np.zeros(3)
    for _ in range(500):
        ahead = 0.9 * CHANCES @ gains
        gains = np.array(REGIMES.states["z"].values) + ahead / (1 + ahead)
    return gains


# A gear sets the control's gain in the next period, and changing it has a price.
GEARBOX = bm.Problem(
    states={"x": (-3, 3), "gear": bm.Discrete([1.0, 0.3])},
    controls=[bm.Box({"u": (-3, 3)}), bm.Finite("next", [0.3, 1.0])],
    transition=lambda x, u: [x[0] + x[1] * u[0], u[1]],
    cost=lambda x, u: x[0] ** 2 + u[0] ** 2 + 0.3 * (u[1] != x[1]) + 0.1 * x[1],
    terminal_cost=lambda x: x[0] ** 2,
    horizon=4,
)


def gearbox_value(x, gear, periods=4):
    """The least over every sequence of gears, each with its own Riccati recursion."""

    def parabolas(gear, left):
        for after in (0.3, 1.0) if left else ():
            for gain, constant in parabolas(after, left - 1):
                yield 1 + gain / (1 + gain * gear**2), constant + 0.3 * (after != gear) + 0.1 * gear
        yield from [(1.0, 0.0)] * (not left)

    return np.min([gain * x * x + constant for gain, constant in parabolas(gear, periods)], axis=0)
