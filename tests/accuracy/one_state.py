"""Economics and noise, in one state."""

import math

import numpy as np
from accuracy.case import Case
from scipy.integrate import quad
from scipy.optimize import brentq

import bellmin as bm


def fishery(rate=0.08, capacity=4e5, catch=1.3e-5, price=7e3, wage=5e3, fleet=2e4, interest=0.05):
    """Clark: go to the golden-rule stock as fast as possible, and stay there."""

    def growth(stock, effort):
        return stock * (rate * (1 - stock / capacity) - catch * effort)

    def profit(stock, effort):
        return (price * catch * stock - wage) * effort

    break_even = wage / (price * catch * capacity)
    b = break_even + 1 - interest / rate
    golden = capacity / 4 * (b + math.sqrt(b * b + 8 * break_even * interest / rate))
    at_rest = profit(golden, growth(golden, 0) / (catch * golden)) / interest

    def truth(x):
        effort = fleet * (x[0] > golden)

        def fading(stock):  # the logistic equation gives the time to come here
            ratio = stock**2 / growth(stock, effort) / (x[0] ** 2 / growth(x[0], effort))
            return ratio ** (-interest / (rate - catch * effort))

        on_the_way = quad(lambda s: fading(s) * profit(s, effort) / growth(s, effort), x[0], golden)
        return -on_the_way[0] - fading(golden) * at_rest

    problem = bm.Problem(
        states={"stock": (0, capacity)},
        controls=bm.Box({"effort": (0, fleet)}),
        dynamics=lambda x, u: [growth(x[0], u[0])],
        cost=lambda x, u: -profit(x[0], u[0]),
        discount=interest,
    )
    return Case(problem, truth, [(capacity / 80, capacity)], 1e-3, doubt=1e-7)


def liquidation_factor(left, impact=2.5e-6, risk=0.9025e-6, penalty=0.1):
    """Riccati's equation for V / shares², with this much time left."""
    level, tanh = math.sqrt(impact * risk), np.tanh(math.sqrt(risk / impact) * left)
    return level * (penalty + level * tanh) / (level + penalty * tanh)


def liquidation():
    """Almgren and Chriss, with a stiff penalty on what is left unsold."""
    problem = bm.Problem(
        states={"shares": (0, 1e6)},
        controls=bm.Box({"rate": (0, 5e6)}),
        dynamics=lambda x, u: -u,
        cost=lambda x, u: 2.5e-6 * u @ u + 0.9025e-6 * x @ x,
        terminal_cost=lambda x: 0.1 * x @ x,
        horizon=5,
    )
    return Case(problem, lambda x: liquidation_factor(5) * x[0] ** 2, [(1e5, 1e6)], 1e-2)


def saver(wage=0.2, interest=0.03, impatience=0.05, limit=-0.15):
    """By Euler's equation spending falls at a fixed rate, until the borrowing limit binds."""
    last, fall = wage + interest * limit, (impatience - interest) / 2

    def wealth(before):
        share = interest / (interest + fall)
        parts = share * math.exp(fall * before) + (1 - share) * math.exp(-interest * before)
        return (last * parts - wage) / interest

    def truth(x):
        spent = last * math.exp(fall * brentq(lambda s: wealth(s) - x[0], 0, 1e3, xtol=1e-13))
        return (1 / spent - (wage + interest * x[0] - spent) / spent**2) / impatience

    problem = bm.Problem(
        states={"wealth": bm.Walls(limit, 5)},
        controls=bm.Box({"spending": (1e-3, 2)}),
        dynamics=lambda x, u: wage + interest * x - u,
        cost=lambda x, u: 1 / u[0],
        discount=impatience,
    )
    return Case(problem, truth, [(limit + 0.01, 4)], 1e-4)


def leaving(sigma=0.7):
    """The least mean time to leave an interval: run for the nearer end."""
    k = 2 / sigma**2

    def truth(x):
        return 1 - abs(x[0]) + (math.exp(-k) - math.exp(-k * abs(x[0]))) / k

    problem = bm.Problem(
        states={"x": (-1, 1)},
        controls=bm.Box({"u": (-1, 1)}),
        dynamics=lambda x, u: u,
        noise=[sigma],
        target=lambda x: 1 - abs(x[0]),
    )
    return Case(problem, truth, [(-0.95, 0.95)], 1e-3)
