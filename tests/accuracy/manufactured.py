"""Problems that are made to fit a chosen value.

Pick V and the dynamics. The running cost's part in the state is then whatever makes V solve the
Hamilton-Jacobi-Bellman equation, and by the verification theorem V is the value.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from accuracy.exact import Exact, box, dot, length, minus, names, rotation, times, windows

import bellmin as bm


class Jet(NamedTuple):
    value: object
    slope: list
    curvature: list


def waves(rng, d, periodic=False):
    """A bowl with ripples on it; or on a torus, the ripples alone."""
    turn, centre = rotation(rng, d), rng.uniform(-0.4, 0.4, d)
    form = turn * rng.uniform(0.5, 2, d) @ turn.T * (not periodic)
    ways = rng.integers(-2, 3, (3, d)) if periodic else rng.normal(0, 2 / d**0.5, (3, d))
    heights, phases = rng.uniform(0.3, 1, 3) / (1 + (ways**2).sum(axis=1)), rng.uniform(0, 7, 3)
    ripples = [*zip(heights, ways * 1.0, phases, strict=True)]

    def jet(x):
        y = minus(x, centre)
        sines = [a * np.sin(dot(w, y) + phase) for a, w, phase in ripples]
        cosines = [a * np.cos(dot(w, y) + phase) for a, w, phase in ripples]
        return Jet(
            2 + dot(y, times(form, y)) / 2 + sum(sines),
            [dot(form[i], y) + dot(ways[:, i], cosines) for i in range(d)],
            [
                [form[i, j] - dot(ways[:, i] * ways[:, j], sines) for j in range(d)]
                for i in range(d)
            ],
        )

    return jet


def mirrored(rng, d):
    """It has a ridge on an oblique plane. With a drift, the cost then jumps there."""
    smooth, normal, tilt = waves(rng, d), rotation(rng, d)[0], rng.uniform(1.5, 2.5)

    def jet(x):
        across = dot(normal, x)
        side = np.where(across > 0, 1.0, -1.0)
        value, slope, _ = smooth(
            [p + (side - 1) * across * n for p, n in zip(x, normal, strict=True)]
        )
        turned = (side - 1) * dot(normal, slope) - tilt * side
        slope = [p + turned * n for p, n in zip(slope, normal, strict=True)]
        return Jet(value + 3 - tilt * abs(across), slope, None)

    return jet


def least_of_two(rng, d):
    """It has a curved ridge, across which the cost jumps."""
    first, second, apart = waves(rng, d), waves(rng, d), 0.8 * rotation(rng, d)[0]

    def jet(x):
        a, b = first(minus(x, apart)), second(minus(x, -apart))
        pick = functools.partial(np.where, a.value < b.value)
        return Jet(pick(a.value, b.value), [*map(pick, a.slope, b.slope)], None)

    return jet


class Effort(NamedTuple):
    controls: object
    price: Callable  # of the control
    least: Callable  # of that price plus the control's product with given pulls


def quadratic(rng, m, l1=0.0):
    bound, weight = rng.uniform(0.8, 3), rng.uniform(0.3, 2)

    def price(u):
        return sum(weight * each**2 / 2 + l1 * abs(each) for each in u)

    def least(pulls):
        sizes = [np.clip((abs(g) - l1) / weight, 0, bound) for g in pulls]
        return price(sizes) - dot(sizes, map(abs, pulls))

    return Effort(box(m, bound), price, least)


def sparse(rng, m):
    return quadratic(rng, m, rng.uniform(0.3, 1))


def bang(rng, m):
    bound = rng.uniform(0.8, 2)
    return Effort(box(m, bound), lambda u: 0, lambda pulls: -bound * sum(map(abs, pulls)))


def round_(rng, m):
    bound = rng.uniform(0.8, 2)
    return Effort(bm.Ball(names("u", m), bound), lambda u: 0, lambda pulls: -bound * length(pulls))


def listed(rng, m):
    points = np.vstack([np.zeros(m), (turn := 1.5 * rotation(rng, m)), -turn])

    def least(pulls):
        return functools.reduce(np.minimum, (dot(u, pulls) + u @ u / 4 for u in points))

    return Effort(bm.Finite(names("u", m), points), lambda u: dot(u, u) / 4, least)


def _drift(rng, d, spin):
    skew = rng.normal(0, spin / d**0.5, (d, d))
    return (skew - skew.T) / 2 - rng.uniform(0.1, 0.6) * np.eye(d) * (spin > 0)


def shaking(sigma, jet):
    covariance = sigma @ sigma.T
    return sum(map(dot, covariance, jet.curvature)) / 2 if sigma.any() else 0


def manufactured(rng, d, shape=waves, effort=quadratic, spin=0.5, idle=0, has=()):
    """`idle` states have no control of their own. `has` names the further features."""
    periodic, m = "torus" in has, max(d - idle, 1)
    jet, (controls, price, least) = (
        waves(rng, d, True) if periodic else shape(rng, d),
        effort(rng, m),
    )
    drift, gains = _drift(rng, d, spin * (not periodic)), rotation(rng, d)[:, :m]
    sigma = np.diag(rng.uniform(0.1, 0.7, d)) * bool({"noise", "correlation"} & set(has))
    sigma = rotation(rng, d) @ sigma if "correlation" in has else sigma
    push, wander = 0.3 * rotation(rng, d)[0], rng.uniform(-0.7, 0.7, d) * ("time" in has)
    discount, horizon = np.exp(rng.uniform(-2, 0.5)), rng.uniform(0.5, 2.5)

    def at(x, t):
        return jet([p - w * np.sin(2 * t) for p, w in zip(x, wander, strict=True)])

    def cost(x, u, t):
        here = at(x, t)
        moving = dot(minus(times(drift, x), 2 * wander * np.cos(2 * t)), here.slope)
        moving += least(times(gains.T, here.slope)) + shaking(sigma, here)
        moving += abs(dot(push, here.slope)) if "game" in has else 0
        return discount * here.value - moving + price(u)

    def flow(x, u, opposed=0):
        return [dot(drift[i], x) + dot(gains[i], u) + push[i] * opposed for i in range(d)]

    parts = {
        "states": dict.fromkeys(names("x", d), bm.Periodic(-np.pi, np.pi))
        if periodic
        else windows(rng, d),
        "controls": controls,
        "dynamics": lambda x, u: flow(x, u),
        "cost": lambda x, u: cost(x, u, 0.0),
        "discount": discount,
    }
    if sigma.any():
        parts["noise"] = (sigma if "correlation" in has and d > 1 else sigma.diagonal()).tolist()
    if "game" in has:
        parts |= {"disturbances": box(1, 1, "d"), "dynamics": lambda x, u, d: flow(x, u, d[0])}
    if "time" in has:
        parts |= {"horizon": horizon, "cost": cost, "terminal_cost": lambda x: at(x, horizon).value}
    return Exact(bm.Problem(**parts), lambda x: jet(x).value)


def chosen_noise(rng, d):
    """The control scales one oblique source, on a torus."""
    jet, way, discount = waves(rng, d, True), rotation(rng, d)[0], rng.uniform(0.5, 1.5)
    low = rng.uniform(0.1, 0.5)

    def cost(x, u):
        along = dot(way, times(jet(x).curvature, way)) / 2
        return discount * jet(x).value - np.minimum(low**2 * along, along)

    problem = bm.Problem(
        states=dict.fromkeys(names("x", d), bm.Periodic(-np.pi, np.pi)),
        controls=bm.Box({"u": (low, 1)}),
        dynamics=lambda x, u: [0] * d,
        noise=lambda x, u: [[each * u[0], 0] for each in way],
        cost=cost,
        discount=discount,
    )
    return Exact(problem, lambda x: jet(x).value)


def regimes(rng, d):
    """Two Markov values, each with a value of its own."""
    n, rates, discount = d - 1, rng.uniform(0.2, 2, 2), rng.uniform(0.1, 1)
    jets, (controls, price, least) = (waves(rng, n), waves(rng, n)), quadratic(rng, n)

    def cost(x, u):
        both = [jet(x[:n]) for jet in jets]
        rows = zip(both, both[::-1], rates, strict=True)
        own = [
            discount * a.value - least(a.slope) - rate * (b.value - a.value) for a, b, rate in rows
        ]
        return np.where(x[n] < 0.5, *own) + price(u)

    states = windows(rng, n) | {"z": bm.Markov([0, 1], [[0, rates[0]], [rates[1], 0]])}
    problem = bm.Problem(
        states=states,
        controls=controls,
        dynamics=lambda x, u: [*u, 0],
        cost=cost,
        discount=discount,
    )
    return Exact(problem, lambda x: np.where(x[n] < 0.5, *(jet(x[:n]).value for jet in jets)))


def stopping(rng, d):
    """The value leaves its price smoothly at the rim of a ball, outside which runs stop."""
    price, sigma, radius = waves(rng, d), rng.uniform(0.2, 0.6, d), rng.uniform(1, 1.6)
    discount, depth = rng.uniform(0.1, 1), rng.uniform(0.1, 0.4)

    def value(x):
        return price(x).value - depth * np.maximum(radius**2 - dot(x, x), 0) ** 2

    def cost(x, u):
        room = np.maximum(radius**2 - dot(x, x), 0)
        gain = sum(s**2 * (4 * p**2 - 2 * room) for s, p in zip(sigma, x, strict=True))
        return discount * value(x) - shaking(np.diag(sigma), price(x)) + depth * gain

    problem = bm.Problem(
        states=windows(rng, d),
        dynamics=lambda x, u: [0] * d,
        noise=sigma.tolist(),
        cost=cost,
        stopping_cost=lambda x: price(x).value,
        discount=discount,
    )
    return Exact(problem, value)
