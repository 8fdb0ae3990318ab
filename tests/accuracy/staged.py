"""Problems in discrete time whose value and law are picked first.

The cost is V(x) - factor E V(next), plus a part that is 0 at the law's control and positive at any
other that is allowed. So V solves Bellman's equation.
"""

import numpy as np
from accuracy.exact import Exact, dot, minus, rotation, times, windows

import bellmin as bm

GEARS = (0.6, 1.0, 1.5)


def _surface(rng, d):
    wave, centre, height = (
        rng.normal(size=d) * 1.5,
        rng.uniform(-0.7, 0.7, d),
        rng.uniform(0.1, 0.4),
    )
    return lambda x: 0.5 * dot(minus(x, centre), minus(x, centre)) + height * np.sin(dot(wave, x))


def staged(rng, d, has=()):
    factor, periods = rng.uniform(0.7, 0.98), int(rng.integers(3, 30))
    plant, pushed = rotation(rng, d) * rng.uniform(0.3, 0.55), rng.normal(size=d) * 0.1
    surfaces, gain = [_surface(rng, d) for _ in range(1 + ("kink" in has))], rng.normal(size=d)
    shocks = bm.Shocks(rng.normal(size=(3, d)) * 0.1, rng.dirichlet([2] * 3))
    chances, weight = rng.dirichlet([2] * 2, 2), rng.uniform(0.05, 1)

    def value(x, t=0.0):
        found = np.minimum(surfaces[0](x[:d]), surfaces[-1](x[:d])) + 1
        return found * (1 + 0.3 * np.sin(t / 3)) * (1 + x[d] / 2 if "markov" in has else 1)

    def law(x):
        return 0.8 * np.sin(dot(gain, x[:d]))

    def transition(x, u, w):
        push = u[0] * (u[1] if "gear" in has else 1)
        moved = [a + b * push + c for a, b, c in zip(times(plant, x[:d]), pushed, w, strict=True)]
        return [*moved, *x[d:]]

    def cost(x, u, w, t):
        after, later = transition(x, u, w), t + ("time" in has)
        ahead = value(after, later)
        if "markov" in has:
            chance = np.where(x[d] > 0.5, chances[1, 1], chances[0, 1])
            ahead = value([*after[:d], chance], later)
        extra = weight * ((u[0] - law(x)) ** 2 + ("constraint" in has) * (law(x) - u[0]))
        if "gear" in has:
            extra += 0.05 * abs(u[1] - np.where(x[0] > 0.3, GEARS[2], GEARS[0]))
        return value(x, t) - factor * ahead + extra

    calm = np.zeros(d)
    parts = {
        (False, False): (lambda x, u: transition(x, u, calm), lambda x, u: cost(x, u, calm, 0)),
        (True, False): (transition, lambda x, u, w: cost(x, u, w, 0)),
        (False, True): (lambda x, u: transition(x, u, calm), lambda x, u, t: cost(x, u, calm, t)),
        (True, True): (transition, cost),
    }["shocks" in has, "time" in has]
    regimes = {"z": bm.Markov([0, 1], probabilities=chances)} if "markov" in has else {}
    ending = {"horizon": periods, "terminal_cost": lambda x: value(x, periods)}
    problem = bm.Problem(
        states=windows(rng, d) | regimes,
        controls=[bm.Box({"u": (-1, 1)}), *[bm.Finite("gear", GEARS)] * ("gear" in has)],
        transition=parts[0],
        cost=parts[1],
        constraint=(lambda x, u: u[0] - law(x)) if "constraint" in has else None,
        shocks=shocks if "shocks" in has else None,
        discount_factor=factor,
        **(ending if "time" in has else {}),
    )
    return Exact(problem, value)
