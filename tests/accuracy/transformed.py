"""Problems with closed forms, drawn with random data and in random coordinates.

Their data are smooth where their values are not, which no manufactured problem's are.
"""

import functools

import numpy as np
from accuracy.exact import Exact, box, dot, length, minus, names, rotation, times, turned, windows
from polygons import Rectangles
from scipy.linalg import solve_continuous_are
from scipy.stats import norm

import bellmin as bm


def regulator(rng, d, discounted=True):
    """Its bounds are not met on any path from the window."""
    m, discount = (d + 1) // 2, rng.uniform(0.05, 0.5) * discounted
    skew, gains = rng.normal(0, 1, (d, d)), np.eye(d)[:, d - m :]
    drift = (skew - skew.T) / 2 + np.eye(d, k=m) - 0.1 * np.eye(d)
    form = solve_continuous_are(drift - discount / 2 * np.eye(d), gains, np.eye(d), np.eye(m))
    top = np.linalg.eigvalsh(form).max()
    return turned(
        rng,
        d,
        lambda y: dot(y, times(form, y)),
        bend=rng.uniform(0.1, 0.4),
        controls=box(m, 3 * d**0.5 * top),
        dynamics=lambda y, u: [dot(drift[i], y) + dot(gains[i], u) for i in range(d)],
        cost=lambda y, u: dot(y, y) + dot(u, u),
        discount=discount,
    )


def dead_zone(rng, d, fuel=True):
    """Each coordinate heads for 0 at full speed, until that is no longer worth its fuel."""
    rate, price = rng.uniform(0.2, 1.5), rng.uniform(0.3, 1.5) * fuel
    band = price * rate / 2

    def along(y):
        def coasting(s):
            return (s * s + price) / rate - 2 * s / rate**2 + 2 / rate**3

        s = abs(y)
        moving = coasting(s) + (band**2 / rate - coasting(band)) * np.exp(rate * (band - s))
        return np.where(s < band, s * s / rate, moving)

    return turned(
        rng,
        d,
        lambda y: sum(map(along, y)),
        controls=box(d, 1),
        dynamics=lambda y, u: u,
        cost=lambda y, u: dot(y, y) + price * sum(map(abs, u)),
        discount=rate,
    )


def limit_cycle(rng, d):
    spin, discount = rng.uniform(1, 6), rng.uniform(0.05, 0.5)
    form = (np.sqrt(discount**2 + 4) - discount) / 2
    return turned(
        rng,
        2,
        lambda y: np.where(length(y) > 0.3, form * np.log(length(y)) ** 2, np.nan),
        controls=box(1, 2),
        dynamics=lambda y, u: [spin * y[1] + u[0] * y[0], u[0] * y[1] - spin * y[0]],
        cost=lambda y, u: np.log(np.maximum(length(y), 0.1)) ** 2 + u[0] ** 2,
        discount=discount,
    )


def braking_to_a_point(rng, d):
    force = rng.uniform(0.8, 2.5)

    def value(y):
        side = np.sign(y[0] + y[1] * abs(y[1]) / (2 * force))
        return (side * y[1] + 2 * np.sqrt(side * force * y[0] + y[1] ** 2 / 2)) / force

    return turned(
        rng, 2, value, controls=box(1, force), dynamics=lambda y, u: [y[1], u[0]], target=[0, 0]
    )


def _travel(rng, d, value, **parts):
    parts = {"controls": bm.Ball(names("u", d)), "dynamics": lambda x, u: u} | parts
    return Exact(bm.Problem(states=windows(rng, d), **parts), value)


def _discs(rng, d):
    return [(rng.uniform(-1.3, 1.3, d), rng.uniform(0.15, 0.5)) for _ in range(rng.integers(1, 4))]


def _distance(discs, x):
    return functools.reduce(np.minimum, (length(minus(x, c)) - r for c, r in discs))


def in_a_current(rng, d):
    discs, current = _discs(rng, d), rng.uniform(0, 0.7) * rotation(rng, d)[0] * (d < 3)

    def time_to(centre, radius, x):
        y, spare = minus(x, centre), 1 - current @ current
        half = dot(current, y) - radius
        return (half + np.sqrt(half**2 + spare * np.maximum(dot(y, y) - radius**2, 0))) / spare

    def value(x):
        found = np.min([time_to(*disc, x) for disc in discs], axis=0)
        return np.where(_distance(discs, x) > 0, found, 0)

    flow = {"dynamics": lambda x, u: minus(u, -current)}
    return _travel(rng, d, value, target=lambda x: _distance(discs, x), **flow)


def bent_rays(rng, d):
    """The speed rises evenly one way, so the rays from a point are circles."""
    slope, source = rng.uniform(0.3, 0.9) * rotation(rng, d)[0], rng.uniform(-1, 1, d)

    def speed(x):
        return 2.5 * np.abs(slope).sum() + dot(slope, x)

    def value(x):
        apart = minus(x, source)
        ratio = slope @ slope * dot(apart, apart) / (2 * speed(x) * speed(source))
        return np.arccosh(1 + ratio) / length(slope)

    return _travel(rng, d, value, target=source.tolist(), dynamics=lambda x, u: speed(x) * u)


def two_layers(rng, d):
    """Snell's law, from a source in the quicker layer."""
    normal, depth, slow = rotation(rng, d)[0], rng.uniform(0.4, 1), rng.uniform(0.3, 0.8)

    def value(x):
        across = dot(normal, x)
        along, shares = np.sqrt(dot(x, x) - across**2), np.linspace(0, 1, 20_001)[:, None]
        bent = np.hypot(depth, shares * along) + np.hypot(across, (1 - shares) * along) / slow
        return np.where(across < 0, bent.min(axis=0), length(minus(x, depth * normal)))

    flow = {"dynamics": lambda x, u: np.where(dot(normal, x) < 0, slow, 1.0) * u}
    return _travel(rng, d, value, target=(depth * normal).tolist(), **flow)


def round_a_ball(rng, d):
    centre, radius = rng.uniform(-0.3, 0.3, d), rng.uniform(0.4, 0.9)
    source = (radius + 0.5) * rotation(rng, d)[0]

    def value(x):
        y = minus(x, centre)
        near, far = length(source), np.maximum(length(y), radius)
        angle = np.arccos(np.clip(dot(source, y) / (near * length(y)), -1, 1))
        arc = angle - np.arccos(radius / near) - np.arccos(radius / far)
        around = np.sqrt(near**2 - radius**2) + np.sqrt(far**2 - radius**2) + radius * arc
        found = np.maximum(np.where(arc > 0, around, length(minus(y, source))) - 0.25, 0)
        return np.where(length(y) > radius, found, np.inf)

    regions = {
        "target": lambda x: length(minus(x, centre + source)) - 0.25,
        "obstacle": lambda x: length(minus(x, centre)) - radius,
    }
    return _travel(rng, d, value, **regions)


def among_rectangles(rng, d):
    scene = Rectangles.random(rng, thinnest=0.02)
    parts = {
        "controls": bm.Ball(names("u", 2)),
        "dynamics": lambda x, u: u,
        "obstacle": scene.distance,
    }
    states = dict.fromkeys(names("x", 2), bm.Walls(-1, 1))
    return Exact(bm.Problem(states=states, target=scene.goal.tolist(), **parts), scene.value)


def to_a_box(rng, d):
    turn, halves = rotation(rng, d), rng.uniform(0.2, 0.7, d)

    def gaps(x):
        return minus(map(abs, times(turn, x)), halves)

    def value(x):
        return length([np.maximum(each, 0) for each in gaps(x)])

    return _travel(rng, d, value, target=lambda x: functools.reduce(np.maximum, gaps(x)))


def nearest_well(rng, d):
    """Hopf and Lax's formula, for the least of some quadratics."""
    wells, horizon = _discs(rng, d) + _discs(rng, d), rng.uniform(0.3, 1.5)

    def value(y, left=horizon):
        each = (length(minus(y, c)) ** 2 / (1 + left) + height for c, height in wells)
        return functools.reduce(np.minimum, each)

    parts = {"controls": box(d, 7), "dynamics": lambda y, u: u, "cost": lambda y, u: dot(u, u)}
    ending = {"horizon": horizon, "terminal_cost": lambda y: value(y, 0)}
    return turned(rng, d, value, bend=0.2, **parts, **ending)


def dash(rng, d):
    """At full speed to the origin, and pay for the distance that is left."""
    horizon = rng.uniform(0.3, 1.3)
    return turned(
        rng,
        d,
        lambda y: 1 + sum(np.maximum(abs(each) - horizon, 0) for each in y),
        controls=box(d, 1),
        dynamics=lambda y, u: u,
        cost=lambda y, u: 0,
        horizon=horizon,
        terminal_cost=lambda y: 1 + sum(map(abs, y)),
    )


def be_there(rng, d):
    radius, horizon = rng.uniform(0.5, 1), rng.uniform(0.7, 1.5)
    return turned(
        rng,
        d,
        lambda y: horizon + np.maximum(length(y) - radius, 0) ** 2 / horizon,
        controls=box(d, 4 / horizon),
        dynamics=lambda y, u: u,
        cost=lambda y, u: 1 + dot(u, u),
        horizon=horizon,
        terminal_set=lambda y: length(y) - radius,
    )


def option(rng, d):
    """Bachelier's call on one coordinate, which the control pushes down."""
    sigma, push, horizon = rng.uniform(0.15, 0.7, d), rng.uniform(0.1, 0.5), rng.uniform(0.3, 2)
    spread = sigma[0] * horizon**0.5

    def value(y):
        mean = y[0] - push * horizon
        return 0.5 + mean * norm.cdf(mean / spread) + spread * norm.pdf(mean / spread)

    return turned(
        rng,
        d,
        value,
        controls=box(1, push),
        dynamics=lambda y, u: [u[0]] + [0] * (d - 1),
        noise=sigma,
        cost=lambda y, u: 0,
        horizon=horizon,
        terminal_cost=lambda y: 0.5 + np.maximum(y[0], 0),
    )


def escape(rng, d):
    """The mean time in which noise leaves an ellipsoid."""
    sigma, radii = rng.uniform(0.3, 1, d), rng.uniform(0.9, 1.6, d)

    def room(y):
        return 1 - sum((each / r) ** 2 for each, r in zip(y, radii, strict=True))

    return turned(
        rng,
        d,
        lambda y: np.where(room(y) > 0, room(y) / np.sum((sigma / radii) ** 2), np.nan),
        dynamics=lambda y, u: [0] * d,
        noise=sigma,
        target=room,
    )


def firm(rng, d):
    """Leland's owners, who may default. The noise grows with the state, up to the window's edge."""
    sigma, rate, coupon = rng.uniform(0.08, 0.35), rng.uniform(0.02, 0.1), rng.uniform(0.5, 1)
    power = np.sqrt(0.25 + 2 * rate / sigma**2) - 0.5
    barrier = coupon * power / (1 + power)

    def value(x):
        alive = np.maximum(x[0], barrier)
        return (alive - coupon + (coupon - barrier) * (barrier / alive) ** power) / rate

    problem = bm.Problem(
        states={"earnings": (0, np.exp(rng.uniform(0.7, 2.7)))},
        dynamics=lambda x, u: [0],
        noise=lambda x: [sigma * x[0]],
        cost=lambda x, u: x[0] - coupon,
        stopping_cost=lambda x: 0,
        discount=rate,
        maximize=True,
    )
    return Exact(problem, value)


def investor(rng, d):
    """Merton's, with power utility."""
    aversion, sigma = rng.uniform(1.5, 4), rng.uniform(0.15, 0.3)
    safe, premium, patience = 0.02, rng.uniform(0.02, 0.05), rng.uniform(0.03, 0.08)
    growth = safe + premium**2 / (2 * aversion * sigma**2)
    spent, power = (patience + (aversion - 1) * growth) / aversion, 1 - aversion
    problem = bm.Problem(
        states={"w": (0.01, 100)},
        controls=bm.Box({"c": (0.001, 1), "share": (0, 2)}),
        dynamics=lambda x, u: [x[0] * (safe + premium * u[1] - u[0])],
        noise=lambda x, u: [sigma * u[1] * x[0]],
        cost=lambda x, u: (u[0] * x[0]) ** power / power,
        discount=patience,
        maximize=True,
    )
    return Exact(
        problem, lambda x: spent**-aversion * x[0] ** power / power, {"focus": {"w": 0.01}}
    )


def pursuit(rng, d):
    """A quicker opponent draws a spinning state to a ball."""
    radius, horizon, spin = rng.uniform(0.3, 0.8), rng.uniform(0.5, 1.5), rng.uniform(0, 1.5)

    def flow(y, u, w):
        return minus(minus(u, w), [spin * y[1], -spin * y[0], 0, 0][:d] if d > 1 else [0])

    return turned(
        rng,
        d,
        lambda y: np.maximum(length(y) - 0.6 * horizon, 0) - radius,
        kind=bm.Reachability,
        controls=bm.Ball(names("u", d), 0.4),
        disturbances=bm.Ball(names("d", d), 1),
        dynamics=flow,
        avoid=lambda y: length(y) - radius,
        horizon=horizon,
    )


def reaching(rng, d):
    """A box is reached by a box of speeds."""
    horizon, half = rng.uniform(0.3, 1), rng.uniform(0.3, 0.7)

    def value(y, left=horizon):
        return functools.reduce(np.maximum, [abs(each) - left for each in y] + [0]) - half

    parts = {"controls": box(d, 1), "dynamics": lambda y, u: u, "reach": lambda y: value(y, 0)}
    return turned(rng, d, value, bend=0.3, kind=bm.Reachability, horizon=horizon, **parts)


def braking(rng, d, for_ever=False):
    """Keep clear of a wall."""
    force, horizon = rng.uniform(1, 3), None if for_ever else rng.uniform(0.4, 1.5)

    def value(y):
        lasts = np.clip(y[1] / force, 0, horizon or np.inf)
        return 1 - y[0] - y[1] * lasts + force * lasts**2 / 2

    return turned(
        rng,
        d,
        value,
        bend=0.2,
        kind=bm.Reachability,
        controls=box(1, force),
        dynamics=lambda y, u: [y[1], u[0], *(-0.5 * each for each in y[2:])],
        avoid=lambda y: 1 - y[0],
        horizon=horizon,
    )


def swept(rng, d):
    """A current carries the state towards some balls."""
    discs, horizon, current = _discs(rng, d), rng.uniform(0.4, 1.2), np.eye(d)[0]

    def value(y):
        nearest = (([y[0] + np.clip(c[0] - y[0], 0, horizon), *y[1:]], c, r) for c, r in discs)
        return functools.reduce(np.minimum, (length(minus(p, c)) - r for p, c, r in nearest))

    return turned(
        rng,
        d,
        value,
        bend=0.3,
        kind=bm.Reachability,
        controls=bm.Box({"u": (0, 1)}),
        dynamics=lambda y, u: [u[0] * each for each in current],
        reach=lambda y: _distance(discs, y),
        horizon=horizon,
    )
