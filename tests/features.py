"""A problem in one state that has any of a list of features."""

import itertools

import scipy.special

import bellmin as bm

SLOPE = bm.Map([1.0, 1.3, 0.9, 1.1], [(-3, 3)])
FEATURES = [
    *("horizon", "time", "terminal cost", "terminal set", "stopping", "maximize", "target"),
    *("obstacle", "noise", "chosen noise", "markov", "game", "bounds that vary", "finite"),
    *("no controls", "map", "walls", "periodic", "untraced"),
]
JUMPS = [
    *("chosen jump", "jump with a choice", "random jump", "chosen rate", "forced jump"),
    *("timed jump", "varying discount", "chosen discount"),
]
LATER = [*JUMPS, "product"]
ONE_OF = [
    {"varying discount", "chosen discount"},
    {"noise", "chosen noise"},
    {"bounds that vary", "finite", "no controls", "product"},
    {"walls", "periodic"},
]
REFUSED = [
    *({"obstacle", noise} for noise in ("noise", "chosen noise")),
    *({"terminal set", random} for random in ("noise", "chosen noise", "markov")),
]


def problem_with(has):
    sign = -1 if "maximize" in has else 1
    axis = bm.Walls if "walls" in has else bm.Periodic if "periodic" in has else lambda *ends: ends
    regimes = {"z": bm.Markov([0.5, -0.25], [[0, 1], [2, 0]])} if "markov" in has else {}

    def rates(x, u, push=0):
        speed = SLOPE(x[0]) if "map" in has else 1
        return [speed * sum(u) + push - x[0] / 4] + [0] * len(regimes)

    def cost(x, u, t=0):
        bump = scipy.special.j0(x[0]) if "untraced" in has else 0
        return sign * ((x[0] - t - sum(x[1:])) ** 2 + u @ u + bump + 0.5)

    parts = {
        "states": {"x": axis(-3, 3), **regimes},
        "controls": bm.Box({"u": (-2, 2)}),
        "dynamics": lambda x, u: rates(x, u),
        "cost": lambda x, u: cost(x, u),
        "discount": 1,
    }
    changes = {
        "horizon": {"horizon": 0.5},
        "time": {"horizon": 0.5, "cost": lambda x, u, t: cost(x, u, t)},
        "terminal cost": {"horizon": 0.5, "terminal_cost": lambda x: sign * x[0] / 2},
        "terminal set": {"horizon": 0.5, "terminal_set": lambda x: abs(x[0]) - 1.1},
        "stopping": {"stopping_cost": lambda x: sign * (1 + x[0] / 4)},
        "maximize": {"maximize": True},
        "target": {"target": lambda x: abs(x[0] - 0.4) - 0.3},
        "obstacle": {"obstacle": lambda x: abs(x[0] + 2) - 0.3},
        "noise": {"noise": [0.3] + [0] * len(regimes)},
        "chosen noise": {"noise": lambda x, u: [0.1 + sum(u) / 4] + [0] * len(regimes)},
        "game": {
            "disturbances": bm.Box({"d": (-0.3, 0.3)}),
            "dynamics": lambda x, u, d: rates(x, u, d[0]),
        },
        "bounds that vary": {"controls": bm.Box({"u": (-2, lambda x: 1 + x[0] ** 2 / 9)})},
        "finite": {"controls": bm.Finite(["u"], [[-2], [0], [1.5]])},
        "no controls": {"controls": None},
        "product": {"controls": [bm.Box({"u": (-1, 1)}), bm.Finite("boost", [-1, 0, 0.7])]},
    }
    jumps = {
        "chosen jump": bm.Jump(lambda x: [x[0] / 3 + 0.5, *x[1:]], sign * 0.4),
        "jump with a choice": bm.Jump(
            lambda x, u: [u[0], *x[1:]],
            lambda x, u: sign * (0.3 + abs(u[0] - x[0]) / 4),
            bm.Box({"to": (-1, 2)}),
        ),
        "random jump": bm.Jump(lambda x: [x[0] / 4 + 1, *x[1:]], sign * 0.1, rate=0.7),
        "chosen rate": bm.Jump(lambda x: [0.8, *x[1:]], rate=lambda x, u: 0.2 + u @ u / 4),
        "forced jump": bm.Jump(lambda x: [-0.5, *x[1:]], sign * 0.2, when=lambda x: 2.2 - x[0]),
        "timed jump": bm.Jump(lambda x: [x[0] / 4 + 1, *x[1:]], at=[0.2, 0.4]),
    }
    changes |= {
        "timed jump": {"horizon": 0.5},
        "varying discount": {"discount": lambda x: 1 + x[0] ** 2 / 9},
        "chosen discount": {"discount": lambda x, u: 1 + u @ u / 9},
    }
    for feature in has:
        parts |= changes.get(feature, {})
    parts["jumps"] = [jumps[feature] for feature in has if feature in jumps]
    return bm.Problem(**parts)


def pairs_of(features):
    """Those that make a problem."""
    found = itertools.combinations(features, 2)
    return [has for has in found if not any(set(has) <= each for each in ONE_OF + REFUSED)]
