"""The problems behind the files in tests/data, by release. Changing one would orphan its files."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.special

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


_FIRST = {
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


_PUSHED = _LINE | {
    "disturbances": bm.Box({"d": (-0.5, 0.5)}),
    "dynamics": lambda x, u, d: u + d,
}
_PUSHED_CART = _CART | {
    "disturbances": bm.Box({"d": (-0.5, 0.5)}),
    "dynamics": lambda x, u, d: [x[1], u[0] + d[0]],
}
_SPEED = bm.Map(1.5 + np.sin(np.arange(20.0)).reshape(5, 4) / 4, [(-2, 2), (-1.5, 2)])
_ON_THE_MAP = _PLANE | {"dynamics": lambda x, u: _SPEED(x[0], x[1]) * u}
_REGIMES = {
    "states": {"x": (-3, 3), "z": bm.Markov([1.5, -1], [[0, 1], [2, 0]])},
    "controls": bm.Box({"u": (-2, lambda x: 0.2 + x[0] ** 2 / 9)}),
    "dynamics": lambda x, u: [u[0], 0],
}
_FILE = """name = "From a file"
cost = "k*x^2 + u^2 + abs(u)/4"
discount = 1
[parameters]
k = 2
[states]
x = [-3, 3]
[controls]
u = [-2, 2]
[dynamics]
x = "u"
"""


def _untraced(x, u):
    return x @ x + u @ u + scipy.special.j0(x[0])


def _from_a_file():
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "problem.toml").write_text(_FILE)
        return bm.read_problem(path)


def _problem(base, nodes, options=(), **parts):
    return bm.Problem(**base, **parts), {"nodes": nodes, **dict(options)}


def _sets(base, nodes, **parts):
    return bm.Reachability(**base, **parts), {"nodes": nodes}


_SECOND = {
    "file": (_from_a_file(), {"nodes": 41}),
    "untraced": _problem(_LINE, 41, cost=_untraced, discount=1),
    "focus": _problem(_LINE, 41, {"focus": {"x": 0.5}}, cost=_squares, discount=1),
    "game": _problem(_PUSHED, 41, cost=lambda x, u, d: _squares(x, u) - 4 * d @ d, discount=1),
    "sampled-game": _problem(
        _PUSHED | {"dynamics": lambda x, u, d: u * (1 + d)}, 41, cost=_squares, discount=1
    ),
    "time": _problem(_LINE, 41, cost=lambda x, u, t: (x[0] - np.sin(t)) ** 2 + u @ u, horizon=1),
    "moving-regions": _problem(
        _LINE, 41, target=lambda x, t: 2 - t - x[0], obstacle=lambda x, t: x[0] + 2 - t, horizon=1
    ),
    "terminal-set": _problem(
        _PUSHED, 41, cost=lambda x, u: u @ u, terminal_set=lambda x: abs(x[0]) - 0.5, horizon=1
    ),
    "chosen-noise": _problem(_LINE, 41, cost=_squares, discount=1, noise=lambda x, u: u / 2),
    "correlated-noise": _problem(
        _CART, 21, cost=_squares, discount=1, noise=[[0.3, 0.1], [0.2, 0.4]]
    ),
    "stopping": _problem(
        _LINE, 41, cost=_squares, discount=1, noise=[0.4], stopping_cost=lambda x: 1 + x[0] / 4
    ),
    "stopping-horizon": _problem(
        _LINE,
        41,
        cost=lambda x, u: -0.5,
        stopping_cost=lambda x: -(x @ x),
        maximize=True,
        horizon=1,
    ),
    "stopping-terminal-set": _problem(
        _LINE,
        41,
        cost=lambda x, u: u @ u,
        stopping_cost=lambda x: 1 + x[0] / 4,
        terminal_cost=lambda x: x[0] / 2,
        terminal_set=lambda x: abs(x[0]) - 0.5,
        horizon=1,
    ),
    "regimes": _problem(
        _REGIMES, 41, cost=lambda x, u: -((x[0] - x[1]) ** 2) - u @ u, maximize=True, discount=1
    ),
    "no-controls": _problem(
        {"states": {"x": (-3, 3)}, "dynamics": lambda x, u: -x},
        41,
        cost=lambda x, u: x @ x,
        discount=1,
        noise=[0.5],
    ),
    "map": _problem(_ON_THE_MAP, 21, cost=_squares, discount=1),
    "fast-marching": _problem(_ON_THE_MAP, 27, target=[-1.3, 0.2], obstacle=_disc),
    "avoid": _sets(_PUSHED_CART, 21, avoid=lambda x: 1 - abs(x[0]), horizon=0.7),
    "avoid-for-ever": _sets(_PUSHED_CART, 21, avoid=lambda x: 1 - abs(x[0])),
    "reach-avoid": _sets(
        _PLANE, 21, reach=_disc, avoid=lambda x, t: np.hypot(x[0] + 1, x[1] - t) - 0.4, horizon=0.7
    ),
    "reach-at-end": _sets(_CART, 21, reach=_disc, horizon=0.5, at_end=True),
    "forward": _sets(_PUSHED_CART, 21, start=_disc, horizon=0.5),
}

STORED = {"0f8a264": _FIRST, "cb4236c": _FIRST | _SECOND}
