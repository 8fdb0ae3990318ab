"""Problems that no closed form minimises, each beside one that does; and the closed loop."""

import math
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from cases import PENDULUM, best_time
from released import RELEASE, released_source, row
from scipy.interpolate import RegularGridInterpolator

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
    return np.min([[best_time(call, 0.3)[0] for call in calls] for _ in range(4)], axis=0)


def _one_run_each() -> list[float]:
    """The seconds of a default `simulate`, for the pendulum and the saver."""
    found = []
    for problem, start in ((PENDULUM, [3, 0]), (SAVER, [3])):
        solution = bm.solve(problem, progress=False)
        solution.simulate(start, 0.01)
        found.append(best_time(lambda s=solution, x=start: s.simulate(x))[0])
    return found


def general(folder: Path) -> None:
    row("problem / beside", "seconds", "ratio")
    row(*["---"] * 3)
    for name, pair in PAIRS.items():
        first, second = _in_turn(
            *(lambda case=case: bm.solve(*case, progress=False) for case in pair)
        )
        row(name, f"{first:.2g} / {second:.2g}", f"{first / second:.2f}")
    alone = _in_turn(
        *(lambda p=p: bm.solve(p, 201, threads=1, progress=False) for p in (CUBIC, AFFINE))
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
        solution = bm.solve(problem, 31, progress=False)
        table = RegularGridInterpolator(solution.axes, solution.controls[0])
        ours, theirs = _in_turn(
            lambda s=solution: [s.control(x, 0.31) for x in states],
            lambda table=table: [table(x) for x in states],
        )
        row(name, f"{ours * 1e4:.2g}", f"{ours / theirs:.2f}")
    env = os.environ | {"PYTHONPATH": str(released_source(folder))}
    then = map(float, subprocess.check_output([sys.executable, __file__], env=env).split())
    solution = bm.solve(PENDULUM, progress=False)
    starts = np.random.default_rng(0).uniform(-3, 3, (2, 1000))
    many, (pendulum, saver), now = (
        best_time(lambda: solution.achieved(starts))[0],
        then,
        _one_run_each(),
    )
    print()
    row("closed loop", "seconds", f"in `simulate` calls of {RELEASE}")
    row(*["---"] * 3)
    row("`simulate`, pendulum", f"{now[0]:.2g}", f"{now[0] / pendulum:.2g}")
    row("`achieved` from 1,000 states, pendulum", f"{many:.2g}", f"{many / pendulum:.2g}")
    row("`simulate`, saver", f"{now[1]:.2g}", f"{now[1] / saver:.2g}")


if __name__ == "__main__":
    print(*_one_run_each())
