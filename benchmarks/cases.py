"""The benchmarks' problems and their known answers. Needs NumPy and SciPy only."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from sizes import IS_TINY

import bellmin as bm
from bellmin.paper import problems


def length(x: Any) -> Any:
    return np.sqrt(sum(part**2 for part in x))


def saturated(d: int) -> bm.Problem:
    return problems.eikonal(d, half_width=4)


def least_time(d: int, **parts: Any) -> bm.Problem:
    """Speed 1 on [-1, 1]^d, unless `parts` says otherwise."""
    states, ball = dict.fromkeys("xyz"[:d], (-1, 1)), bm.Ball(list("uvw"[:d]))
    return bm.Problem(**{"states": states, "controls": ball, "dynamics": lambda x, u: u} | parts)


def maze_walls(x: Any) -> Any:
    """Nine walls, each open at the other end from the last."""
    index = np.clip(np.rint(x[0] / 0.2), -4, 4)
    return np.maximum(abs(x[0] - 0.2 * index) - 0.02, np.where(index % 2, x[1], -x[1]) - 0.7)


def time_to_origin(x: Any) -> Any:
    sign = np.where(x[0] > -x[1] * np.abs(x[1]) / 2, 1, -1)
    return sign * x[1] + np.sqrt(np.maximum(4 * sign * x[0] + 2 * x[1] ** 2, 0))


PENDULUM = bm.Problem(
    states={"theta": bm.Periodic(-math.pi, math.pi), "omega": (-8, 8)},
    controls=bm.Box({"u": (-3, 3)}),
    dynamics=lambda x, u: [x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] + u[0]],
    cost=lambda x, u: 2 * (1 - np.cos(x[0])) + 0.1 * x[1] ** 2 + 0.1 * u[0] ** 2,
    discount=0.1,
)
DOUBLE_INTEGRATOR = replace(
    least_time(2, target=[0, 0]),
    states={"x": (-3, 3), "v": (-3, 3)},
    controls=bm.Box({"u": (-1, 1)}),
    dynamics=lambda x, u: [x[1], u[0]],
)
Error = Callable[[list[np.ndarray], np.ndarray], float]


def mean_error(exact: Callable[[Any], Any], where: Callable[[Any], Any] = lambda x: ...) -> Error:
    def error(axes: list[np.ndarray], values: np.ndarray) -> float:
        x = np.array(np.meshgrid(*axes, indexing="ij"))
        return float(np.abs(values - exact(x))[where(x)].mean())

    return error


def worst_miss(known: dict[tuple[float, ...], float]) -> Error:
    """The largest relative error at a few states, with the same cubic reading for every solver."""

    def error(axes: list[np.ndarray], values: np.ndarray) -> float:
        found = RegularGridInterpolator(axes, values, "pchip", False, None)(list(known))
        return float(np.abs(found / list(known.values()) - 1).max())

    return error


# The lists of values come from direct transcription, which has no grid in the state.
CASES: dict[str, tuple[bm.Problem, Error]] = {
    "saturated 2-D": (saturated(2), mean_error(problems.eikonal_value)),
    "saturated 3-D": (saturated(3), mean_error(problems.eikonal_value)),
    "triple integrator": (
        problems.triple_integrator(),
        worst_miss({(0.5, 0, 0): 0.21665, (-0.5, 0.25, 0.2): 0.19426, (0, 0.4, -0.3): 0.14091}),
    ),
    "pendulum": (PENDULUM, worst_miss({(-math.pi, 0): 14.652, (0.2, 0): 0.26621, (2, 0): 9.0555})),
    "distance": (
        least_time(3, target=lambda x: length(x) - 0.25),
        mean_error(lambda x: length(x) - 0.25, lambda x: length(x) > 0.25),
    ),
    "point source": (
        least_time(
            3, target=[0, 0, 0], dynamics=lambda x, u: [(1 + x[2] / 2) * part for part in u]
        ),
        mean_error(
            lambda x: 2 * np.arccosh(1 + length(x) ** 2 / (8 + 4 * x[2])), lambda x: length(x) < 0.8
        ),
    ),
    "maze": (
        least_time(2, target=[0.9, 0], obstacle=maze_walls),
        lambda axes, values: abs(
            values[len(axes[0]) // 20, len(axes[1]) // 2]
            / (8 * math.hypot(0.16, 1.4) + 9 * 0.04 + 2 * math.hypot(0.08, 0.7))
            - 1
        ),
    ),
    "double integrator": (
        DOUBLE_INTEGRATOR,
        mean_error(time_to_origin, lambda x: np.abs(x).max(axis=0) <= 1.5),
    ),
}


def axes_of(problem: bm.Problem, nodes: int) -> list[np.ndarray]:
    """`nodes` with both ends counted; a periodic axis drops its upper end."""
    return [
        np.linspace(*axis, nodes)[: -1 if axis.edge == "periodic" else None]
        for axis in problem.states.values()
    ]


def best_time(work: Callable[[], Any], budget: float = 2.0) -> tuple[float, Any]:
    """The least time of as many calls as fit the budget, and the result."""
    times: list[float] = []
    while not times or (sum(times) < budget and len(times) < 50 and not IS_TINY):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def rough_speeds(d: int, samples: int) -> np.ndarray:
    """From about 1/2 to 2, in patches some 1/40 of the range across in 2-D, and 1/12 in 3-D."""
    rng, waves = np.random.default_rng(d), 64
    x = np.meshgrid(*[np.linspace(-1, 1, samples)] * d, indexing="ij", sparse=True)
    total = np.zeros((samples,) * d)
    for k in rng.standard_normal((waves, d)) * (45 if d == 2 else 11):
        factors = [np.exp(1j * along * part) for along, part in zip(k, x, strict=True)]
        total += math.prod(factors, start=np.exp(2j * np.pi * rng.random())).real
    return np.exp(0.3 * total / math.sqrt(waves / 2))


def on_a_map(speeds: np.ndarray) -> bm.Problem:
    speed, d = bm.Map(speeds, [(-1, 1)] * speeds.ndim), speeds.ndim
    return least_time(d, target=[0] * d, dynamics=lambda x, u: speed(*x) * u)
