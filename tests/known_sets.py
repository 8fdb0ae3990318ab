"""Games whose answers follow from their best paths. Each answer is a function of (x, t)."""

import math
from dataclasses import replace

import numpy as np
from known import cube, norm

import bellmin as bm

ONE, HALF = bm.Box({"u": (-1, 1)}), bm.Box({"d": (-0.5, 0.5)})
WALL = bm.Reachability(
    states={"x": (-3, 3), "v": (-2, 2)},
    controls=ONE,
    disturbances=HALF,
    dynamics=lambda x, u, d: [x[1], u[0] + d[0]],
    avoid=lambda x: 1.5 - x[0],
)
CALM_WALL = replace(WALL, disturbances=None, dynamics=lambda x, u: [x[1], u[0]])
CATCH = bm.Reachability(
    states=cube(2, 3),
    controls=bm.Ball(["u", "v"]),
    disturbances=bm.Ball(["a", "b"], 0.5),
    dynamics=lambda x, u, d: u + d,
    reach=lambda x: norm(x) - 0.5,
    horizon=1,
)
SPREADING = bm.Reachability(
    states=cube(2, 3),
    controls=bm.Ball(["u", "v"]),
    dynamics=lambda x, u: [u[0] + 0.5, u[1]],
    start=lambda x: norm(x) - 0.25,
    at_end=True,
    horizon=1,
)
BARRIER = bm.Reachability(
    states={"x": (-4, 5)},
    controls=ONE,
    dynamics=lambda x, u: u,
    reach=lambda x: 2 - x[0],
    avoid=lambda x, t: 0.5 + t / 2 - x[0],
    horizon=3.5,
)
BY_HEADING = replace(
    CATCH,
    controls=bm.Box({"heading": (-math.pi, math.pi)}),
    dynamics=lambda x, u, d: [np.cos(u[0]) + d[0], np.sin(u[0]) + d[1]],
)
TIDE = bm.Reachability(  # carried out to 1 / pi and back
    states={"x": (-2, 2)},
    controls=bm.Box({"u": (0, 0)}),
    dynamics=lambda x, u, t: [np.cos(math.pi * t)],
    start=lambda x: abs(x[0]) - 0.25,
    horizon=1,
)
AIR_3D = bm.Reachability(
    states={"x": (-6, 20), "y": (-10, 10), "heading": bm.Periodic(0, 2 * math.pi)},
    controls=bm.Box({"turn": (-1, 1)}),
    disturbances=bm.Box({"their_turn": (-1, 1)}),
    dynamics=lambda x, u, d: [
        -5 + 5 * np.cos(x[2]) + u[0] * x[1],
        5 * np.sin(x[2]) - u[0] * x[0],
        d[0] - u[0],
    ],
    avoid=lambda x: np.hypot(x[0], x[1]) - 5,
    horizon=2.8,
)
AIR_3D_VALUES = {(15, 0, math.pi): -2.2304, (8, -3, 1): 0.58238, (17.8204, 0, math.pi): 0.0}


def _stopping_room(braking):
    def answer(x, t):
        """NaN where the state would stop beyond the window."""
        room = 1.5 - x[0] - np.maximum(x[1], 0) ** 2 / (2 * braking)
        return np.where(room > -1.5, room, np.nan)

    return answer


def _caught(x, t):
    return np.maximum(norm(x) - (1 - t) / 2, 0) - 0.5


def _tide(x, t):
    return np.maximum(np.maximum(-x[0], x[0] - math.sin(math.pi * min(t, 0.5)) / math.pi), 0) - 0.25


def _barrier(x, t):
    """Wait for the barrier, or run; whichever is worst of the three ways to lose."""
    return np.maximum.reduce([0.75 - 3.5 / 4 + 0 * x[0], 2 - x[0] - (3.5 - t), x[0] - 0.5 - t / 2])


KNOWN_SETS = {
    "wall": (WALL, _stopping_room(0.5)),
    "calm wall": (CALM_WALL, _stopping_room(1.0)),
    "wall, with a list of controls": (
        replace(WALL, controls=bm.Finite("u", [-1, 0, 1])),
        _stopping_room(0.5),
    ),
    "catch": (CATCH, _caught),
    "catch, by heading": (BY_HEADING, _caught),
    "spreading": (SPREADING, lambda x, t: np.maximum(norm([x[0] - t / 2, x[1]]) - t, 0) - 0.25),
    "behind a barrier": (BARRIER, _barrier),
    "tide": (TIDE, _tide),
}
