"""Discrete time: the hybrid car beside a NumPy programme, and Brock and Mirman beside QuantEcon."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sizes import HAS_PEERS, PEERS, ROOT, row, sized, some

LEAST_FUEL = 232.47  # grams, to within 0.03
CAPITAL = np.linspace(0.05, 0.5, 200)
Run = tuple[str, float, float]  # its settings, its seconds and its error


def _timed(solve: Callable[[], Any]) -> tuple[Any, float]:
    """The best of a few times, where it is quick."""
    times: list[float] = []
    while sum(times) < 1 and len(times) < sized(5, 1):
        began, found = time.perf_counter(), solve()
        times.append(time.perf_counter() - began)
    return found, min(times)


def _programme(problem: Any, nodes: int, splits: int) -> float:
    """Every split and gear at every charge, read linearly. A shortfall costs 20 kg a unit."""
    charge = np.linspace(0.4, 0.7, nodes)
    u = np.linspace(-1, 1, splits)[:, None], problem.controls.parts[1].points[:, :, None]
    values = 2e4 * np.maximum(0.55 - charge, 0)
    for t in range(sized(1200, 3))[::-1]:
        (after,), fuel = problem.transition([charge], u, t), problem.cost([charge], u, t)
        is_barred = (after < 0.4) | (after > 0.7)
        for level in problem.constraint([charge], u, t):
            is_barred = is_barred | (level > 0)
        values = np.where(is_barred, 1e6, fuel + np.interp(after, charge, values)).min(axis=(0, 1))
    return float(np.interp(0.55, charge, values))


def _hybrid_car() -> Iterator[tuple[str, Run]]:
    from dataclasses import replace

    from known import bundled

    import bellmin as bm

    problem = replace(bundled("hybrid-car"), horizon=sized(1200, 3))
    bm.solve(replace(problem, horizon=2), 11)
    for nodes in some((51, 101, 201, 301)):
        solution, seconds = _timed(lambda n=nodes: bm.solve(problem, n))
        yield "bellmin", (f"{nodes} nodes", seconds, abs(solution.value([0.55]) / LEAST_FUEL - 1))
    for grid in some(((151, 21), (301, 21), (601, 41), (1201, 101))):
        fuel, seconds = _timed(lambda grid=grid: _programme(problem, *grid))
        yield "NumPy", ("{} nodes, {} splits".format(*grid), seconds, abs(fuel / LEAST_FUEL - 1))


def _discrete_dp(steps: int) -> tuple[list[float], float]:
    """Capital and savings share a geometric grid, on which a shock moves by so many steps."""
    from quantecon.markov import DiscreteDP
    from scipy.sparse import csr_matrix

    def solve() -> Any:
        k = 0.02 * np.exp(np.arange(39 * steps + 1) * 0.1 / steps)
        state, saved = np.nonzero(k[:, None] ** 0.3 > k[steps:-steps])
        ends = np.column_stack([saved, saved + 2 * steps]).ravel()
        starts = np.arange(0, len(ends) + 1, 2)
        chances = csr_matrix((np.full(len(ends), 0.5), ends, starts), (len(state), len(k)))
        rewards = np.log(k[state] ** 0.3 - k[saved + steps])
        values = DiscreteDP(rewards, chances, 0.95, state, saved).solve("policy_iteration").v
        return np.interp(np.log(CAPITAL), np.log(k), values).tolist()

    solve()
    return _timed(solve)


def _brock_and_mirman() -> Iterator[tuple[str, Run]]:
    from known_periods import GROWTH, growth_value

    import bellmin as bm

    def error(values: Any) -> float:
        return float(np.abs(values / growth_value(CAPITAL) - 1).mean())

    bm.solve(GROWTH, 11)
    for nodes in some((21, 41, 81, 161)):
        solution, seconds = _timed(lambda n=nodes: bm.solve(GROWTH, n))
        yield "bellmin", (f"{nodes} nodes", seconds, error(solution.value(CAPITAL)))
    for steps in some((1, 4, 16, 64)) * HAS_PEERS:
        printed = subprocess.check_output([PEERS, __file__, str(steps)])
        values, seconds = json.loads(printed)
        yield "DiscreteDP", (f"{39 * steps + 1} nodes", seconds, error(np.array(values)))


def periods(folder: Path) -> None:
    sys.path.insert(0, str(ROOT / "tests"))
    row("problem", "solver", "grid", "seconds", "error")
    for name, runs in (("hybrid car", _hybrid_car), ("Brock and Mirman", _brock_and_mirman)):
        for solver, (settings, seconds, error) in runs():
            row(name, solver, settings, f"{seconds:.3g}", f"{error:.1e}")


if __name__ == "__main__":
    print(json.dumps(_discrete_dp(int(sys.argv[1]))))
