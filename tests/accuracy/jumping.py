"""Problems with jumps whose value is picked first, as in `manufactured`.

A jump costs what V loses by it. One that is chosen costs more where it should not be taken, and
elsewhere the running cost is raised, so that going on is worse there.
"""

import numpy as np
from accuracy.exact import Exact, dot, length, rotation, times, windows
from accuracy.manufactured import quadratic, shaking, waves

import bellmin as bm


def jumping(rng, d, has=()):
    """d counts the states that have a range."""
    jets, (controls, price, least) = (waves(rng, d), waves(rng, d)), quadratic(rng, d)
    sigma = np.diag(rng.uniform(0.1, 0.5, d)) * ("noise" in has)
    shrink, aim = rotation(rng, d) * rng.uniform(0.1, 0.3), rng.uniform(-0.2, 0.2, d)
    radius, way, depth = rng.uniform(1.1, 1.6), rotation(rng, d)[0], rng.uniform(0.1, 0.4)
    discount, often, horizon = np.exp(rng.uniform(-2, 0.5)), *rng.uniform(0.5, 2.5, 2)
    modes = {"mode": bm.Discrete([0, 1])} if "switch" in has else {}

    def of_mode(x, read):
        both = [read(jet(x[:d])) for jet in jets]
        return np.where(x[d] < 0.5, *both) if modes else both[0]

    def value(x):
        return of_mode(x, lambda jet: jet.value)

    def to(x, u=(0,)):
        if modes:
            return [*x[:d], 1 - x[d]]
        return [a + b + u[0] * c for a, b, c in zip(times(shrink, x), aim, way, strict=True)]

    def room(x):
        """It is positive where no jump is taken."""
        return 0.5 + (2 * x[d] - 1) * dot(way, x[:d]) if modes else radius - length(x)

    def loss(x, u=(0,)):
        return value(x) - value(to(x, u))

    def dearer(x, u=(0,)):
        missed = (u[0] - 0.3 * np.sin(x[0])) ** 2 * ("choice" in has)
        return loss(x, u) + depth * np.maximum(room(x), 0) ** 2 + missed

    def rate(x):
        return often * (1 + np.sin(dot(way, x)) / 2)

    def impatience(x):
        return discount * (1 + np.cos(dot(way, x[:d])) / 2) if "discount" in has else discount

    def cost(x, u):
        found = impatience(x) * value(x) + price(u)
        found -= of_mode(x, lambda jet: least(jet.slope) + shaking(sigma, jet))
        found += rate(x) * loss(x) if "random" in has else 0
        is_chosen = {"chosen", "choice", "switch"} & set(has)
        return found + (np.maximum(-room(x), 0) if is_chosen else 0)

    jumps = {
        "chosen": bm.Jump(lambda x: to(x), lambda x: dearer(x)),
        "choice": bm.Jump(
            lambda x, u: to(x, u), lambda x, u: dearer(x, u), bm.Box({"q": (-0.4, 0.4)})
        ),
        "switch": bm.Jump(lambda x: to(x), lambda x: dearer(x)),
        "random": bm.Jump(lambda x: to(x), rate=rate),
        "forced": bm.Jump(lambda x: to(x), lambda x: loss(x), when=room),
        "timed": bm.Jump(lambda x: to(x), lambda x: loss(x), at=rng.uniform(0, horizon, 3)),
    }
    problem = bm.Problem(
        states=windows(rng, d) | modes,
        controls=controls,
        dynamics=lambda x, u: [*u, *[0] * len(modes)],
        noise=[*sigma.diagonal(), *[0] * len(modes)] if sigma.any() else None,
        cost=cost,
        discount=impatience if "discount" in has else discount,
        jumps=[jumps[each] for each in has if each in jumps],
        **({"horizon": horizon, "terminal_cost": value} if "timed" in has else {}),
    )
    return Exact(problem, value)
