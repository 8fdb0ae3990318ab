"""A generated problem with its exact value, and the ways to turn one against the grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import special_ortho_group

import bellmin as bm

HALF = 2.0  # Unless a family has its own, each window reaches so far to either side.
# This share of the windows is symmetric, and of the rotations is none. Most real problems are so,
# and a kink then falls alike in all of its cells.
ALIGNED = 1 / 3


@dataclass(frozen=True)
class Exact:
    problem: bm.Problem | bm.Reachability
    value: Callable  # at time 0, of columns of states; on the whole space, which has no edges
    options: Mapping = field(default_factory=dict)


def dot(a, b):
    return sum(p * q for p, q in zip(a, b, strict=True))


def times(matrix, x):
    return [dot(row, x) for row in matrix]


def length(x):
    return np.sqrt(dot(x, x))


def minus(a, b):
    return [p - q for p, q in zip(a, b, strict=True)]


def rotation(rng, d):
    is_turned = d > 1 and rng.random() > ALIGNED
    return special_ortho_group.rvs(d, random_state=rng) if is_turned else np.eye(d)


def windows(rng, d):
    spread = 0.15 * (rng.random() > ALIGNED)
    return {
        f"x{i}": tuple(HALF * (1 + rng.uniform(-spread, spread, 2)) * [-1, 1]) for i in range(d)
    }


def names(letter, count):
    return [f"{letter}{j}" for j in range(count)]


def box(count, bound, letter="u"):
    return bm.Box(dict.fromkeys(names(letter, count), (-bound, bound)))


def turned(rng, d, value, bend=0.0, kind=bm.Problem, **parts):
    """A known problem of y, stated in x, where y = R (x + bend sin(x + phase)) for a rotation R.

    Under noise it must not bend, since Ito's term is left out.
    """
    turn, phase = rotation(rng, d), rng.uniform(0, 2 * np.pi, d)
    stated = dict(parts)

    def known(x):
        return times(turn, [x[i] + bend * np.sin(x[i] + phase[i]) for i in range(d)])

    def flow(x, rates):
        back = times(turn.T, rates)
        return [back[i] / (1 + bend * np.cos(x[i] + phase[i])) for i in range(d)]

    def of_state(function):
        return lambda x: function(known(x))

    stated["dynamics"] = lambda x, u: flow(x, parts["dynamics"](known(x), u))
    if "disturbances" in parts:
        stated["dynamics"] = lambda x, u, d: flow(x, parts["dynamics"](known(x), u, d))
    if "cost" in parts:
        stated["cost"] = lambda x, u: parts["cost"](known(x), u)
    if "noise" in parts:
        stated["noise"] = (turn.T * parts["noise"]).tolist() if d > 1 else list(parts["noise"])
    for key in ("terminal_cost", "terminal_set", "target", "obstacle", "avoid", "reach"):
        if callable(parts.get(key)):
            stated[key] = of_state(parts[key])
    return Exact(kind(states=windows(rng, d), **stated), of_state(value))
