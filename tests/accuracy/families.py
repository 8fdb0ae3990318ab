"""Seeded families of problems with exact answers. The estimate is fitted to one half of them."""

from dataclasses import replace
from functools import partial

import numpy as np
from accuracy import manufactured as made
from accuracy import transformed as known
from accuracy.jumping import jumping
from accuracy.staged import staged
from grids import seeded

import bellmin as bm

NODES = {1: (60, 1000), 2: (41, 201), 3: (21, 47), 4: (11, 21)}  # an axis, by the count of states
BY_DEFAULT = 4  # Where that takes seconds at most, one problem in so many gets the default grid.
POLICY, LONG, FIRST = {"method": "policy"}, {"method": "semi-lagrangian"}, {"order": 1}


def _made(**how):
    return partial(made.manufactured, **how)


# Each has its maker, its counts of states, and its options.
FITTED = {
    "ripples": (_made(), (1, 2, 3), POLICY),
    "ripples, spinning": (_made(spin=3, idle=1), (2, 3, 4), POLICY),
    "ridge": (_made(shape=made.mirrored, spin=0), (1, 2, 3), POLICY),
    "bang-bang": (_made(effort=made.bang), (1, 2), POLICY),
    "noise": (_made(has=["noise"]), (1, 2, 3), {}),
    "noisy torus": (_made(effort=made.bang, has=["torus", "correlation"]), (1, 2), {}),
    "game": (_made(has=["game"]), (1, 2), {}),
    "time": (_made(has=["time"]), (1, 2), {}),
    "ridge in time": (_made(shape=made.least_of_two, has=["time"]), (1, 2), {}),
    "stopping": (made.stopping, (1, 2), {}),
    "dead zone": (known.dead_zone, (1, 2, 3), POLICY),
    "limit cycle": (known.limit_cycle, (2,), POLICY),
    "to a point": (known.braking_to_a_point, (2,), POLICY),
    "round a ball, iterated": (known.round_a_ball, (2, 3), POLICY),
    "dash": (known.dash, (1, 2, 3), {}),
    "option": (known.option, (1, 2), {}),
    "be there": (known.be_there, (1, 2), {}),
    "investor": (known.investor, (1,), {}),
    "ripples at order 1": (_made(), (1, 2), FIRST),
    "two layers": (known.two_layers, (2, 3), {}),
    "round a ball": (known.round_a_ball, (2, 3), {}),
    "rectangles": (known.among_rectangles, (2,), {}),
    "to a box": (known.to_a_box, (2, 3), {}),
    "bent rays": (known.bent_rays, (2, 3), {}),
    "ripples, long steps": (_made(spin=2, idle=1), (2, 3, 4), LONG),
    "two wells, long steps": (_made(shape=made.least_of_two), (1, 2, 3), LONG),
    "dead zone, long steps": (known.dead_zone, (1, 2, 4), LONG),
    "to a point, long steps": (known.braking_to_a_point, (2,), LONG),
    "wells, long steps": (known.nearest_well, (1, 2), LONG),
    "pursuit": (known.pursuit, (1, 2, 3, 4), {}),
    "braking": (known.braking, (2, 3), {}),
    "swept": (known.swept, (2, 3), {}),
}
HELD_OUT = {
    "sparse": (_made(effort=made.sparse), (1, 2, 3), POLICY),
    "two wells": (_made(shape=made.least_of_two), (1, 2, 3), POLICY),
    "finite": (_made(effort=made.listed), (1, 2), POLICY),
    "ball on a torus": (_made(effort=made.round_, has=["torus"]), (1, 2, 3), POLICY),
    "correlation": (_made(effort=made.sparse, has=["correlation"]), (2, 3), {}),
    "noisy game": (_made(has=["game", "noise"]), (1, 2), {}),
    "noise in time": (_made(has=["time", "noise"]), (1, 2), {}),
    "game in time": (_made(effort=made.bang, has=["time", "game"]), (1, 2), {}),
    "chosen noise": (made.chosen_noise, (1, 2), {}),
    "regimes": (made.regimes, (2, 3), {}),
    "regulator": (known.regulator, (1, 2, 3, 4), POLICY),
    "no discount": (partial(known.regulator, discounted=False), (1, 2), POLICY),
    "full speed": (partial(known.dead_zone, fuel=False), (1, 2, 3), POLICY),
    "current, iterated": (known.in_a_current, (1, 2, 3), POLICY),
    "two layers, iterated": (known.two_layers, (2,), POLICY),
    "wells": (known.nearest_well, (1, 2, 3), {}),
    "escape": (known.escape, (1, 2, 3), {}),
    "firm": (known.firm, (1,), {}),
    "dash at order 1": (known.dash, (1, 2), FIRST),
    "value iteration": (known.in_a_current, (1, 2), FIRST | {"method": "value"}),
    "to a box, iterated": (known.to_a_box, (2,), POLICY),
    "rectangles, iterated": (known.among_rectangles, (2,), POLICY),
    "current": (known.in_a_current, (2, 3), {}),
    "regulator, long steps": (known.regulator, (2, 3, 4), LONG),
    "ridge, long steps": (_made(shape=made.mirrored, spin=0), (1, 2, 3), LONG),
    "limit cycle, long steps": (known.limit_cycle, (2,), LONG),
    "round a ball, long steps": (known.round_a_ball, (2, 3), LONG),
    "time, long steps": (_made(has=["time"]), (1, 2), LONG),
    "reaching": (known.reaching, (1, 2, 3, 4), {}),
    "braking for ever": (partial(known.braking, for_ever=True), (2,), {}),
    "pursuit at order 1": (known.pursuit, (1, 2, 3), FIRST),
}
# These have no part in the fit either, and are scored apart.
IN_PERIODS = {
    " and ".join(["periods", *has]): (partial(staged, has=has), dimensions, {})
    for has, dimensions in [
        ((), (1, 2, 3)),
        (("kink",), (1, 2)),
        (("shocks",), (1, 2)),
        (("markov", "kink"), (1, 2)),
        (("constraint",), (1, 2)),
        (("gear", "constraint"), (1, 2)),
        (("time", "shocks"), (1, 2)),
        (("time", "kink", "gear"), (1, 2)),
    ]
}
WITH_JUMPS = {
    " and ".join(["jumps", *has]) + ", long steps" * bool(options): (
        partial(jumping, has=has),
        (1, 2),
        options,
    )
    for has, options in [
        (("chosen",), {}),
        (("choice", "noise"), {}),
        (("switch",), {}),
        (("random", "discount"), {}),
        (("forced",), {}),
        (("forced", "noise"), {}),
        (("timed", "random"), {}),
        (("switch", "discount"), LONG),
        (("choice",), LONG),
    ]
}
FAMILIES = FITTED | HELD_OUT | IN_PERIODS | WITH_JUMPS


def generated(family, seed, count=400):
    """The problem with all the options of its solve; and states all over its window, as columns."""
    (make, dimensions, options), rng = FAMILIES[family], seeded(family, seed)
    exact = make(rng, dimensions[seed % len(dimensions)])
    axes = exact.problem.states.values()
    ranged = [name for name, axis in exact.problem.states.items() if axis.has_range]
    nodes = int(np.exp(rng.uniform(*np.log(NODES[len(ranged)]))))
    is_dear = (
        len(axes) > 2 or (len(axes) == 2 and exact.problem.horizon) or "value" in options.values()
    )
    if rng.integers(BY_DEFAULT) or is_dear:
        options = options | {"nodes": dict.fromkeys(ranged, nodes)}
    states = [
        rng.choice(axis.values, count)
        if isinstance(axis, bm.Discrete)
        else rng.uniform(axis.lo, axis.hi, count)
        for axis in axes
    ]
    return replace(exact, options=exact.options | options), np.array(states, float)
