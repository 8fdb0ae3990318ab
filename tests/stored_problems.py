"""The problems behind the files in tests/data/0f8a264. Changing one would orphan its files."""

import numpy as np

import bellmin as bm

_PLANE = {
    "states": {"x": (-2, 2), "y": (-1.5, 2)},
    "controls": bm.Ball(["u", "v"]),
    "dynamics": lambda x, u: u,
}
_CART = {
    "states": {"x": (-2, 2), "v": (-2, 2)},
    "controls": bm.Box({"u": (-3, 3)}),
    "dynamics": lambda x, u: [x[1], u[0]],
}
_LINE = {"states": {"x": (-3, 3)}, "controls": bm.Box({"u": (-2, 2)}), "dynamics": lambda x, u: u}
_WALLED = _CART | {"states": {"x": bm.Walls(-2, 1.5), "v": (-2, 2)}}
_RING = _LINE | {"states": {"a": bm.Periodic(-np.pi, np.pi)}}


def _squares(x, u):
    return x @ x + u @ u


def _disc(x):
    return np.hypot(x[0] - 0.5, x[1]) - 0.43


STORED = {
    "discounted": (bm.Problem(**_PLANE, cost=_squares, discount=0.3), {"nodes": (25, 23)}),
    "no-discount": (bm.Problem(**_CART, cost=_squares), {"nodes": 25}),
    "periodic": (
        bm.Problem(**_RING, cost=lambda x, u: 1 - np.cos(x[0]) + u @ u, discount=0.2),
        {"nodes": 60},
    ),
    "target": (bm.Problem(**_PLANE, target=_disc, terminal_cost=lambda x: x[0] / 3), {"nodes": 25}),
    "point-and-obstacle": (
        bm.Problem(**_PLANE, target=[1.3, 0.2], obstacle=lambda x: np.hypot(*x) - 0.5),
        {"nodes": 27},
    ),
    "doomed": (bm.Problem(**_WALLED, target=_disc), {"nodes": 27}),
    "noise": (bm.Problem(**_LINE, cost=_squares, discount=0.5, noise=[0.4]), {"nodes": 61}),
    "finite-set": (
        bm.Problem(**_LINE | {"controls": bm.Finite("u", [-1, 0, 2])}, cost=_squares, discount=1),
        {"nodes": 61},
    ),
    "search": (
        bm.Problem(**_LINE, cost=lambda x, u: x @ x + u[0] ** 4, discount=0.5),
        {"nodes": 41},
    ),
    "value-iteration": (
        bm.Problem(**_PLANE, cost=_squares, discount=0.3),
        {"nodes": 15, "method": "value", "order": 1, "step": 0.1, "minimizer": "newton"},
    ),
    "value-iteration-order-2": (
        bm.Problem(**_LINE, cost=_squares, discount=0.5),
        {"nodes": 31, "method": "value"},
    ),
    "horizon": (bm.Problem(**_LINE, cost=_squares, horizon=1, noise=[0.3]), {"nodes": 61}),
    "doomed-horizon": (bm.Problem(**_WALLED, cost=_squares, horizon=0.7), {"nodes": 15}),
}
