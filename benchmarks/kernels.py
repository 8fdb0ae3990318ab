"""The solver against a five-point stencil, phase by phase, and on threads."""

import subprocess
import sys
import timeit
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numba
import numpy as np
from cases import CASES, PENDULUM, best_time, saturated
from sizes import sized, some

import bellmin as bm
from bellmin.grid.threads import Team
from bellmin.linear.solver import LinearSolver
from bellmin.planning import sequence
from bellmin.scheme.evaluation import Workspace, linearize, new_chain, take_slopes


@numba.njit
def _stencil(values: np.ndarray, out: np.ndarray) -> None:
    for i in range(1, len(values) - 1):
        above, row, below, result = values[i - 1], values[i], values[i + 1], out[i]
        for j in range(len(row) - 2):
            result[j + 1] = above[j + 1] + below[j + 1] + row[j] + row[j + 2] - 4 * row[j + 1]


def stencil_seconds(nodes: int) -> float:
    values, out = np.random.default_rng(0).random((2, sized(nodes), sized(nodes)))
    _stencil(values, out)
    return best_time(lambda: _stencil(values, out))[0]


def solve_seconds(problem: bm.Problem, nodes: int, **options: Any) -> float:
    bm.solve(problem, 11, **options)
    return best_time(lambda: bm.solve(problem, sized(nodes), progress=False, **options), 5)[0]


def core(folder: Path) -> None:
    stencil, large = stencil_seconds(1281), solve_seconds(saturated(2), 1281, order=1)
    print(f"1281², order 1: {large:.3g} s, or {large / stencil:.0f} stencil passes")
    small = solve_seconds(saturated(2), 405, order=1)
    print(f"405² to 1281², order 1: {large / small:.1f} times the time")
    solution, x = bm.solve(saturated(2), 161), np.array([0.3, -1.2])
    solution.control(x)
    print(
        f"control(x): {min(timeit.repeat(lambda: solution.control(x), number=1000)) * 1e3:.1f} µs"
    )
    code = "import bellmin as bm; from bellmin.paper.problems import eikonal as p\n"
    command = [
        sys.executable,
        "-c",
        code + "s = bm.solve(p(), 41); s.value([0, 0]); s.control([0, 0])",
    ]
    print(
        f"Import and a small solve: {best_time(lambda: subprocess.check_call(command), 4)[0]:.3g} s"
    )


def _phase_costs(problem: bm.Problem, nodes: int) -> dict[str, float]:
    with mock.patch.object(sequence, "assess", wraps=sequence.assess) as assessed:
        bm.solve(problem, nodes, threads=1, tol=0.1, progress=False)
    outcome = assessed.call_args.args[1][-1]
    operator, values = outcome.operator, outcome.values[0]
    work, rows = Workspace(operator, Team()), new_chain(operator)
    smoother = LinearSolver(operator.grid, rows, Team(), operator.noisy_axes()).smoother
    steps = {
        "tables": lambda scratch, span: None,
        "slopes": lambda scratch, span: take_slopes(operator, values, scratch, span),
        "minimiser": lambda scratch, span: operator.hamiltonian.minimizer(scratch.batch),
    }
    costs, x = {}, np.zeros_like(values)
    for k, name in enumerate(steps, 1):
        so_far = list(steps.values())[:k]
        seconds = best_time(
            lambda s=so_far: work.each(operator, lambda *at: [step(*at) for step in s]), 0.5
        )[0]
        costs[name] = seconds - sum(costs.values())
    whole = best_time(lambda: linearize(operator, values, work, rows), 0.5)[0]
    costs["chain"] = whole - sum(costs.values())
    costs["runs"] = best_time(smoother.refresh, 0.5)[0]
    costs["sweep"] = best_time(lambda: smoother.round(rows.step, 1.0, x), 0.5)[0]
    return {name: seconds * 1e9 / len(values) for name, seconds in costs.items()}


def phases(folder: Path) -> None:
    print(f"ns a node; the stencil takes {stencil_seconds(1281) * 1e9 / 1281**2:.2f}")
    grids = {"ball, 1281²": (saturated(2), 1281), "box, 801²": (PENDULUM, 801)}
    grids |= {"ball, 101³": (saturated(3), 101), "box, 101³": (CASES["triple integrator"][0], 101)}
    for label, grid in grids.items():
        print(
            label,
            *(f"{name} {cost:.1f}" for name, cost in _phase_costs(grid[0], sized(grid[1])).items()),
            sep=" | ",
        )


def threads(folder: Path) -> None:
    for name in ("saturated 3-D", "triple integrator"):
        problem = CASES[name][0]

        def solve(count: int = 1, problem: bm.Problem = problem) -> None:
            bm.solve(problem, sized(101), threads=count, progress=False)

        with ThreadPoolExecutor(2) as pool:
            works = [
                solve,
                lambda solve=solve: solve(2),
                lambda solve=solve: list(pool.map(solve, [1, 1])),
            ]
            rounds = [
                [best_time(work, 0)[0] for work in works]
                for _ in some(range(6 if "sat" in name else 2))
            ]
        one, two, pair = np.min(rounds, axis=0)
        print(
            f"{name}, 101³: {one:.3g} s on one thread, {one / two:.2f} times faster on two. "
            f"Two separate solves at once gain {2 * one / pair:.2f} on this machine."
        )
