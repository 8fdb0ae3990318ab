"""The memory guard's prediction beside the true peak. Linux only; each solve is its own process."""

import json
import math
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from cases import CASES
from scipy.special import erf
from sizes import sized, some

import bellmin as bm
from bellmin.planning import memory as guard

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import known
import known_sets
from accuracy import economics


def _speed(x: Any) -> Any:
    return 1 + np.sin(sum(x)) / 2


def _headings(count: int) -> bm.Problem:
    angles = 2 * np.pi * np.arange(count) / count
    points = bm.Finite(["u", "v"], np.transpose([np.cos(angles), np.sin(angles)]))
    return known.least_time(speed=_speed, controls=points, target=_disc(0.5, 0.2))


def _disc(centre: float, radius: float) -> Any:
    return lambda x: known.norm([x[0] - centre, *x[1:]]) - radius


def _all_varying(d: int) -> bm.Problem:
    return replace(
        known.saturated(d),
        controls=bm.Box({f"u{j}": (-1, 1) for j in range(d)}),
        dynamics=lambda x, u: [
            (2 + np.sin(sum(x) + i)) * u[i] - np.tanh(x @ x) * x[i] for i in range(d)
        ],
        cost=lambda x, u: x @ x + sum((2 + np.cos(sum(x) + j)) * u[j] ** 2 for j in range(d)),
    )


def _set_in_six_states() -> bm.Reachability:
    return bm.Reachability(
        states=known.cube(6, 2),
        controls=bm.Box({"u": (-1, 1)}),
        dynamics=lambda x, u: [*x[1:], u[0] - x @ x / 9],
        avoid=lambda x: known.norm(x) - 0.5,
        horizon=0.05,
    )


def _noisy(problem: bm.Problem, sigma: float = 0.3) -> bm.Problem:
    return replace(problem, noise=[sigma] * len(problem.states))


SATURATED, DISTANCE = known.saturated, lambda d: known.distance(d)[0]
WALLED = replace(known.DOUBLE_INTEGRATOR, states={"x": bm.Walls(-2, 1.5), "v": (-2, 2)})
# The problem, about how many nodes in millions, and options.
KINDS: dict[str, tuple[Any, float, dict[str, Any]]] = {
    **{f"discounted, {d} states": (SATURATED(d), 1, {}) for d in (1, 2, 3, 4, 5, 6)},
    "order 1": (SATURATED(3), 1, {"order": 1}),
    "value iteration": (SATURATED(4), 1, {"method": "value", "order": 1, "tol": 1e-2}),
    "focus": (SATURATED(2), 1, {"focus": {"x1": 0, "x2": 0}}),
    "pendulum": (known.PENDULUM, 0.6, {}),
    "cart-pole": (known.CART_POLE, 0.6, {"method": "policy"}),
    "long steps, 4 states": (known.CART_POLE, 2, {}),
    "long steps, 6 states": (known.bundled("quadrotor"), 0.6, {}),
    "long steps and regions": (known.bundled("dubins"), 1, {"method": "semi-lagrangian"}),
    "long steps and a horizon": (
        replace(known.PENDULUM, horizon=1),
        0.3,
        {"method": "semi-lagrangian"},
    ),
    "no discount": (known.no_discount()[0], 0.6, {}),
    "coupled inputs": (known.COUPLED, 0.6, {}),
    "searched": (known.CUBIC, 0.5, {}),
    "all coefficients vary": (_all_varying(4), 1, {}),
    "searched, 2 controls": (
        replace(SATURATED(2), cost=lambda x, u: x @ x + u @ u + u[0] ** 4),
        0.4,
        {},
    ),
    "not traced": (
        replace(known.PENDULUM, cost=lambda x, u: erf(x[1] * np.sin(x[0])) + 1 + u @ u),
        0.4,
        {"order": 1},
    ),
    "target, 1 state": (DISTANCE(1), 1, {}),
    "target, 6 states": (DISTANCE(6), 0.6, {}),
    "target, 2 states": (DISTANCE(2), 1, {}),
    "target, 4 states": (DISTANCE(4), 1, {}),
    "point target": (known.point_source(3)[0], 1, {}),
    "obstacle": (known.least_time(target=_disc(0.7, 0.1), obstacle=_disc(0, 0.3)), 1, {}),
    "obstacle, 3 states": (
        known.least_time(3, target=_disc(0.7, 0.2), obstacle=_disc(0, 0.3)),
        1,
        {},
    ),
    "maze": (CASES["maze"][0], 1, {}),
    "current": (known.current(0.5)[0], 1, {}),
    "obstacle, iterated": (
        known.least_time(target=_disc(0.7, 0.1), obstacle=_disc(0, 0.3)),
        1,
        {"method": "policy"},
    ),
    "double integrator": (known.DOUBLE_INTEGRATOR, 0.6, {}),
    "crashes": (WALLED, 0.5, {}),
    "8 controls to choose from": (_headings(8), 1, {}),
    "96 controls to choose from": (_headings(96), 0.5, {}),
    "noise, 1 state": (_noisy(SATURATED(1)), 1, {}),
    "noise, 2 states": (_noisy(SATURATED(2)), 0.6, {}),
    "noise, 4 states": (_noisy(SATURATED(4)), 0.6, {}),
    "noise on one of 3 states": (replace(SATURATED(3), noise=[0, 0, 0.5]), 0.6, {}),
    "noise that varies, and a target": (
        replace(DISTANCE(3), noise=lambda x: [_speed(x) / 9] * 3),
        0.6,
        {},
    ),
    "Markov, 1 state": (economics.two_regimes().problem, 1, {}),
    "correlated noise": (economics.correlated().problem, 0.5, {}),
    "stopping": (replace(SATURATED(2), stopping_cost=lambda x: 2.0), 0.6, {}),
    "horizon, 2 states": (replace(SATURATED(2), horizon=0.2), 0.5, {}),
    "horizon, 4 states": (replace(SATURATED(4), horizon=0.5), 2, {}),
    "horizon and noise": (replace(_noisy(SATURATED(3)), horizon=0.5), 0.5, {}),
    "horizon and a target": (replace(DISTANCE(3), horizon=0.3), 0.5, {}),
    "horizon, 1 state": (replace(SATURATED(1), horizon=0.001), 0.03, {}),
    "horizon and crashes": (replace(WALLED, horizon=0.2), 0.3, {}),
    "set, 3 states": (replace(known_sets.AIR_3D, horizon=0.1), 0.8, {}),
    "set, 3 states, large": (replace(known_sets.AIR_3D, horizon=0.05), 6.4, {}),
    "set, 6 states": (_set_in_six_states(), 11, {}),
}


def measure(name: str) -> dict[str, float]:
    problem, millions, options = KINDS[name]
    d = sum(axis.edge != "markov" for axis in problem.states.values())
    nodes, predictions = sized(round((millions * 1e6) ** (1 / d)) // 2 * 2 + 1), [None]
    bm.solve(problem, min(round(2e4 ** (1 / d)) // 2 * 2 + 1, 401), **options)  # loads every kernel
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = psutil.Process().memory_info().rss
    check = guard._checked
    guard._checked = lambda *given: predictions.append(check(*given))
    solution = bm.solve(problem, nodes, **options)
    peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return {"nodes": solution.values.size, "peak": peak - before, "said": predictions[-1]}


def memory(folder: Path) -> None:
    print("| kind | nodes | peak MB | bytes a node | predicted / peak |\n|---|---|---|---|---|")
    for name in some(KINDS, 2):
        command = [sys.executable, "-W", "ignore", __file__, name]
        found = json.loads(subprocess.check_output(command, text=True))
        cells = (
            f"{found['nodes']:,} | {found['peak'] / 1e6:.0f} | {found['peak'] / found['nodes']:.0f}"
        )
        print(
            f"| {name} | {cells} | {(found['said'] or math.nan) / max(found['peak'], 1):.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
