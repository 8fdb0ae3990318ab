"""Problems that no closed form minimises, each beside one that does; and the closed loop."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from cases import PENDULUM, best_time
from scipy.interpolate import RegularGridInterpolator
from sizes import row, sized, some

import bellmin as bm

PLANE = {"x": (-2, 2), "y": (-2, 2)}
AFFINE = bm.Problem(
    states=PLANE,
    controls=bm.Box({"u": (-1, 1)}),
    dynamics=lambda x, u: [x[1], -x[0] / 2 + u[0]],
    cost=lambda x, u: x @ x + u[0] ** 2,
    discount=0.1,
)
CUBIC = replace(
    AFFINE,
    dynamics=lambda x, u: [x[1], -x[0] / 2 + u[0] + u[0] ** 3],
    cost=lambda x, u: x @ x + u[0] ** 2 + 4 * u[0] ** 4,
)
DIAGONAL = bm.Problem(
    states=PLANE,
    controls=bm.Box({"u": (-0.5, 0.3), "v": (-0.2, 0.6)}),
    dynamics=lambda x, u: [x[1] + u[0], -np.sin(x[0]) - u[1]],
    cost=lambda x, u: x[0] ** 2 + x[1] ** 2 / 2 + u[0] ** 2 + u[1] ** 2 / 2,
    discount=0.2,
)
COUPLED = replace(
    DIAGONAL,
    dynamics=lambda x, u: [x[1] + u[0] + u[1] / 2, -np.sin(x[0]) + x[0] * u[0] / 4 - u[1]],
    cost=lambda x, u: DIAGONAL.cost(x, u) + 0.6 * u[0] * u[1] + 0.3 * x[0] * u[1],
)
BALL = replace(DIAGONAL, controls=bm.Ball(["u", "v"], 0.5))
QUARTIC = replace(COUPLED, cost=lambda x, u: COUPLED.cost(x, u) + u[0] ** 4)
SHIP = bm.Problem(
    states={"x": (-6, 6), "y": (-3, 3)},
    controls=bm.Ball(["u", "v"]),
    dynamics=lambda x, u: [u[0] - x[1], u[1]],
    target=[0, 0],
)
BY_HEADING = replace(
    SHIP,
    controls=bm.Box({"heading": (-math.pi, math.pi)}),
    dynamics=lambda x, u: [np.cos(u[0]) - x[1], np.sin(u[0])],
)
GROWTH = bm.Problem(
    states={"k": (0.2, 8)},
    controls=bm.Box({"c": (0.01, 3)}),
    dynamics=lambda x, u: [x[0] ** 0.3 - 0.05 * x[0] - u[0]],
    cost=lambda x, u: -(u[0] ** 0.7) / 0.7,
    discount=0.05,
)
README = bm.Problem(
    states={"x": (-1, 1), "y": (-1, 1)},
    controls=bm.Ball(["u", "v"]),
    dynamics=lambda x, u: u,
    cost=lambda x, u: x @ x / 2 + u @ u + abs(u[0]) + abs(u[1]),
    discount=0.1,
)
SAVER = bm.Problem(
    states={"a": bm.Walls(-0.15, 5)},
    controls=bm.Box({"c": (0.001, 2)}),
    dynamics=lambda x, u: [0.2 + 0.03 * x[0] - u[0]],
    cost=lambda x, u: 1 / u[0],
    discount=0.05,
)
PAIRS = {
    "u + u³ and u⁴ / their affine twin": ((CUBIC, 201), (AFFINE, 201)),
    "coupled inputs / diagonal ones": ((COUPLED, 201), (DIAGONAL, 201)),
    "a ball with drift / a box": (
        (replace(BALL, cost=lambda x, u: x @ x + u @ u), 201),
        (DIAGONAL, 201),
    ),
    "the same with unequal weights": ((BALL, 201), (DIAGONAL, 201)),
    "two coupled inputs and u⁴ / diagonal ones": ((QUARTIC, 201), (DIAGONAL, 201)),
    "a ship by its heading / by a ball": ((BY_HEADING, 201), (SHIP, 201)),
    "growth, 1,000 nodes / the README's solve": ((GROWTH, 1000), (README, 161)),
}
PATHS = {
    "separable box": AFFINE,
    "isotropic ball": README,
    "active sets": BALL,
    "all faces": replace(COUPLED, cost=lambda x, u: x @ x + u[0] * u[1]),
    "finite set": replace(CUBIC, controls=bm.Finite("u", [-1, 0, 1])),
    "search, one control": CUBIC,
    "the same, between two times": replace(CUBIC, horizon=1),
    "search, two controls": QUARTIC,
    "search, three controls": replace(
        QUARTIC,
        controls=bm.Box({"u": (-0.5, 0.3), "v": (-0.2, 0.6), "w": (-1, 1)}),
        cost=lambda x, u: QUARTIC.cost(x, u) + np.cosh(u[2] - u[0]),
    ),
}


def _in_turn(*calls: object) -> np.ndarray:
    """Each call's best time, over rounds in which they take turns."""
    return np.min([[best_time(call, 0.3)[0] for call in calls] for _ in some(range(4))], axis=0)


def _closed_loop() -> None:
    """A step reads the control and takes four stages of the dynamics. SciPy only reads it."""
    row("closed loop", "seconds", "µs a step", "in calls of SciPy's interpolator")
    row(*["---"] * 4)
    for name, problem, start in (("pendulum", PENDULUM, [3, 0]), ("saver", SAVER, [3])):
        solution = bm.solve(problem, sized(None), progress=False)
        table = RegularGridInterpolator(solution.axes, solution.controls[0], bounds_error=False)
        steps = len(solution.simulate(start).time)
        ours, theirs = _in_turn(partial(solution.simulate, start), partial(table, start))
        row(name, f"{ours:.2g}", f"{ours / steps * 1e6:.0f}", f"{ours / steps / theirs:.2g}")


def general(folder: Path) -> None:
    row("problem / beside", "seconds", "ratio")
    row(*["---"] * 3)
    for name, pair in PAIRS.items():
        first, second = _in_turn(
            *(lambda case=case: bm.solve(case[0], sized(case[1]), progress=False) for case in pair)
        )
        row(name, f"{first:.2g} / {second:.2g}", f"{first / second:.2f}")
    alone = _in_turn(
        *(lambda p=p: bm.solve(p, sized(201), threads=1, progress=False) for p in (CUBIC, AFFINE))
    )
    row(
        "the first pair, on one thread",
        f"{alone[0]:.2g} / {alone[1]:.2g}",
        f"{alone[0] / alone[1]:.2f}",
    )
    print()
    row("path", "`control(x)`, µs", "as a share of SciPy's call")
    row(*["---"] * 3)
    states = np.random.default_rng(0).uniform(-0.9, 0.9, (100, 2))
    for name, problem in PATHS.items():
        solution = bm.solve(problem, sized(31), progress=False)
        table = RegularGridInterpolator(solution.axes, solution.controls[0], bounds_error=False)
        ours, theirs = _in_turn(
            lambda s=solution: [s.control(x, 0.31) for x in states],
            lambda table=table: [table(x) for x in states],
        )
        row(name, f"{ours * 1e4:.2g}", f"{ours / theirs:.2f}")
    print()
    _closed_loop()
