"""Problems with jumps or a discount that varies, and their values by closed forms."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq, fsolve, minimize_scalar
from scipy.stats import norm

import bellmin as bm


class Known(NamedTuple):
    problem: bm.Problem
    value: Callable  # of columns of states
    region: list  # a range for each state, or the list of its values

    def states(self, count=41):
        rng = np.random.default_rng(0)
        return np.array(
            [
                rng.choice(a, count) if isinstance(a, list) else rng.uniform(*a, count)
                for a in self.region
            ],
            float,
        )


def each_column(function):
    return lambda x: np.array([function(*column) for column in np.transpose(x)])


def still(x, u):
    return [0] * len(x)


def _unswitched(temperature, on):
    """The thermostat's cost if it is left alone, and the solution that a switch adds to that."""
    away, rest = temperature - 10 - 20 * on, 20 * on - 10
    return away**2 / 0.3 + rest * away / 0.1 + (rest**2 + on) / 0.1, 1 / away


def _thermostat(temperature, on, weights):
    own, added = _unswitched(temperature, on)
    return own + weights[int(on)] * added


def _smooth_pasting(unknown):
    def gap(t):
        return _thermostat(t, 0, unknown[2:]) - _thermostat(t, 1, unknown[2:])

    low, high = unknown[:2]
    return [
        gap(low) - 1,
        gap(high) + 1,
        *((gap(t + 1e-4) - gap(t - 1e-4)) / 2e-4 for t in (low, high)),
    ]


SWITCH_ON, SWITCH_OFF, *_WEIGHTS = fsolve(_smooth_pasting, [19, 21, -3200, 3300])


def thermostat_value(temperature, on):
    switches = temperature > SWITCH_OFF if on else temperature < SWITCH_ON
    return switches + _thermostat(temperature, 1 - on if switches else on, _WEIGHTS)


THERMOSTAT = bm.Problem(
    states={"T": (15, 25), "on": bm.Discrete([0, 1])},
    dynamics=lambda x, u: [-0.1 * (x[0] - 10) + 2 * x[1], 0],
    cost=lambda x, u: (x[0] - 20) ** 2 + x[1],
    discount=0.1,
    jumps=[bm.Jump(lambda x: [x[0], 1 - x[1]], cost=1)],
)


def _within_band(x, band):
    k = (2 * 0.04) ** 0.5 / 0.15
    weight = -2 * 20 * band / (0.04 * k * np.sinh(k * band))
    return 20 * x**2 / 0.04 + 20 * 0.15**2 / 0.04**2 + weight * np.cosh(k * x)


BAND = brentq(lambda b: _within_band(b, b) - _within_band(0, b) - 0.01, 0.01, 0.4)
MENU = bm.Problem(
    states={"x": (-0.5, 0.5)},
    dynamics=still,
    noise=[0.15],
    cost=lambda x, u: 20 * x[0] ** 2,
    discount=0.04,
    jumps=[bm.Jump(lambda x, u: u, cost=0.01, choices=bm.Box({"price": (-0.5, 0.5)}))],
)
SHOTS = bm.Problem(
    states={"x": (-1, 8)},
    dynamics=lambda x, u: -x,
    cost=lambda x, u: x[0] ** 2,
    discount=0.05,
    jumps=[bm.Jump(lambda x: x + 0.5, rate=1)],
)


def shots_value(x):
    square = 1 / 2.05
    linear = square / 1.05
    return square * x[0] ** 2 + linear * x[0] + (square / 4 + linear / 2) / 0.05


BALL = bm.Problem(
    states={"h": (-0.1, 2), "v": (-2.5, 2.5)},
    dynamics=lambda x, u: [x[1], -1],
    cost=lambda x, u: x[0],
    discount=0.5,
    jumps=[bm.Jump(lambda x: [x[0], -0.8 * x[1]], when=lambda x: max(x[0], x[1]))],
)


def ball_value(h, v):
    total = t = 0.0
    for _ in range(80):
        flight = v + (speed := (v * v + 2 * h) ** 0.5)
        own = quad(lambda s, h=h, v=v: np.exp(-s / 2) * (h + v * s - s * s / 2), 0, flight)[0]
        total, t, h, v = total + np.exp(-t / 2) * own, t + flight, 0.0, 0.8 * speed
    return total


def _payoff(x):
    return np.maximum(x[0] - 2800, 0)


DIVIDEND = bm.Problem(
    states={"S": (1500, 5000)},
    dynamics=still,
    noise=lambda x: [0.2 * x[0]],
    horizon=28 / 365,
    terminal_cost=_payoff,
    stopping_cost=_payoff,
    maximize=True,
    jumps=[bm.Jump(lambda x: x - 40, at=[27 / 365])],
)


def dividend_value(spot):
    """With no interest, it can pay to exercise only just before the dividend."""
    z, last, before = np.linspace(-8, 8, 40_001), 0.2 / 365**0.5, 0.2 * (27 / 365) ** 0.5
    then = spot * np.exp(before * z - before**2 / 2)
    above = np.log((then - 40) / 2800) / last + last / 2
    held = (then - 40) * norm.cdf(above) - 2800 * norm.cdf(above - last)
    return np.maximum(held, then - 2800) @ norm.pdf(z) * (z[1] - z[0])


HAZARD = bm.Problem(
    states={"x": (0, 2)},
    dynamics=lambda x, u: -x,
    cost=lambda x, u: 1,
    discount=lambda x, u: 1 + x[0],
)
REFERENCE = {
    "thermostat": Known(THERMOSTAT, each_column(thermostat_value), [(16, 24), [0, 1]]),
    "menu cost": Known(
        MENU, lambda x: _within_band(np.minimum(abs(x[0]), BAND), BAND), [(-0.3, 0.3)]
    ),
    "shot noise": Known(SHOTS, shots_value, [(0, 1)]),
    "ball": Known(BALL, each_column(ball_value), [(0.1, 1.2), (-1, 1)]),
    "dividend": Known(DIVIDEND, each_column(dividend_value), [(2700, 3200)]),
    "hazard": Known(HAZARD, lambda x: -np.expm1(-x[0]) / x[0], [(0, 2)]),
}

# Stock is sold at a steady rate, may not run out, and is ordered at a fixed and a unit cost.
STOCK = bm.Problem(
    states={"stock": bm.Walls(0, 10)},
    dynamics=lambda x, u: [-1],
    cost=lambda x, u: x[0],
    discount=0.1,
    jumps=[bm.Jump(lambda x, q: x + q, lambda x, q: 3 + q[0], choices=bm.Box({"q": (0, 10)}))],
)


def _holding(stock):
    return stock / 0.1 + np.expm1(-0.1 * stock) / 0.01


ORDER = minimize_scalar(lambda q: (3 + q + _holding(q)) / -np.expm1(-0.1 * q), bounds=(1, 9))
# One who is out of work finds some at the rate of the effort, and loses it at the rate 1/2.
SEARCH = bm.Problem(
    states={"x": (-1, 1), "works": bm.Markov([0, 1], lambda x, u: [[0, u[0]], [0.5, 0]])},
    controls=bm.Box({"effort": (0, 5)}),
    dynamics=lambda x, u: [-x[0], 0],
    cost=lambda x, u: x[1] - u[0] ** 2 / 2 - x[0] ** 2,
    discount=0.1,
    maximize=True,
)
EFFORT = (0.6**2 + 2) ** 0.5 - 0.6
RESETS = replace(
    MENU,
    jumps=[bm.Jump(lambda x, u: u, rate=2, choices=bm.Box({"p": (-1, 1)}))],
    states={"x": (-1.5, 1.5)},
)
FENCED = replace(
    MENU,
    cost=None,
    discount=0.5,
    jumps=[bm.Jump(lambda x: [0], 1, when=lambda x: 0.2137 - abs(x[0]))],
)
SAW = bm.Problem(
    states={"x": (-0.1, 1.23)},
    dynamics=lambda x, u: [1],
    cost=lambda x, u: x[0],
    horizon=2.5,
    jumps=[bm.Jump(lambda x: [0], when=lambda x: 1 - x[0])],
)
# A machine that runs costs 1 a unit of time, and it costs 0.7 to turn it off.
IDLING = bm.Problem(
    states={"x": (-2, 2), "on": bm.Discrete([0, 1])},
    controls=bm.Box({"u": (-3, 3)}),
    dynamics=lambda x, u: [u[0], 0],
    cost=lambda x, u: x[0] ** 2 + u[0] ** 2 + x[1],
    horizon=1,
    jumps=[bm.Jump(lambda x: [x[0], 1 - x[1]], 0.7)],
)
FERRY = bm.Problem(
    states={"x": (-1, 9)},
    controls=bm.Box({"u": (-1, 1)}),
    dynamics=lambda x, u: u,
    target=lambda x: x[0],
    jumps=[bm.Jump(lambda x: [1], lambda x: 1 + (x[0] - 6) ** 2)],
)
SETBACKS = bm.Problem(
    states={"x": (-1, 30)},
    dynamics=lambda x, u: [-1],
    target=lambda x: x[0],
    jumps=[bm.Jump(lambda x: x + 1, rate=0.4)],
)
# It rolls into a trap, where it stays.
TRAP = bm.Problem(
    states={"x": (-1, 3)},
    dynamics=lambda x, u: [1],
    cost=lambda x, u: x[0],
    discount=1,
    jumps=[bm.Jump(lambda x: x, when=lambda x: 2 - x[0])],
)
# The control ends the costs sooner.
REPAIR = bm.Problem(
    states={"x": (-1, 1)},
    controls=bm.Box({"u": (0, 4)}),
    dynamics=still,
    cost=lambda x, u: 1 + x[0] ** 2 + u[0] ** 2,
    discount=lambda x, u: 0.5 + u[0],
)
PATIENT = bm.Problem(
    states={"x": (-0.05, 1)},
    transition=lambda x, u: x / 2,
    cost=lambda x, u: 1,
    discount=lambda x, u: 0.1 + x[0],
)
# With the brake off it rolls into a wall, and with it on it pays.
BRAKE = bm.Problem(
    states={"x": bm.Walls(0, 4), "on": bm.Discrete([0, 1])},
    dynamics=lambda x, u: [1 - x[1], 0],
    cost=lambda x, u: x[1],
    discount=0.5,
    jumps=[bm.Jump(lambda x: [x[0], 1], lambda x: np.where(x[0] < 3, 0.1, np.inf))],
)
OTHERS = {
    "stock": Known(STOCK, lambda x: _holding(x[0]) + np.exp(-0.1 * x[0]) * ORDER.fun, [(0, 9)]),
    "search": Known(
        SEARCH, lambda x: EFFORT**2 / 0.2 + EFFORT * x[1] - x[0] ** 2 / 2.1, [(-1, 1), [0, 1]]
    ),
    "resets": Known(RESETS, lambda x: 20 / 2.04 * (x[0] ** 2 + 0.15**2 / 0.04), [(-0.3, 0.3)]),
    "fenced": Known(
        FENCED, lambda x: np.cosh(x[0] / 0.15) / (np.cosh(0.2137 / 0.15) - 1), [(-0.2, 0.2)]
    ),
    "saw": Known(
        SAW, lambda x: (x[0] + 2.5) // 1 / 2 + ((x[0] + 2.5) % 1) ** 2 / 2 - x[0] ** 2 / 2, [(0, 1)]
    ),
    "idling": Known(IDLING, lambda x: np.tanh(1) * x[0] ** 2 + 0.7 * x[1], [(-1, 1), [0, 1]]),
    "ferry": Known(
        FERRY,
        lambda x: np.minimum(
            x[0], 2 + np.where(abs(x[0] - 6) < 0.5, (x[0] - 6) ** 2, abs(x[0] - 6) - 0.25)
        ),
        [(0, 9)],
    ),
    "setbacks": Known(SETBACKS, lambda x: x[0] / 0.6, [(0, 5)]),
    "trap": Known(TRAP, lambda x: x[0] + 1 - np.exp(np.minimum(x[0] - 2, 0)), [(-1, 3)]),
    "repair": Known(REPAIR, lambda x: 2 * np.sqrt(1.25 + x[0] ** 2) - 1, [(-1, 1)]),
    "patient": Known(
        PATIENT,
        lambda x: sum(np.exp(-0.1 * n - 2 * x[0] * (1 - 0.5**n)) for n in range(400)),
        [(0, 1)],
    ),
}
KNOWN = REFERENCE | OTHERS


@functools.cache
def solved(name):
    return bm.solve(KNOWN[name].problem)


def is_refused(features):
    """Whether they make a problem in which a jump that is not chosen may meet an infinite value."""
    unchosen = {"random jump", "chosen rate", "forced jump", "timed jump"} & set(features)
    return bool(unchosen) and "terminal set" in features
