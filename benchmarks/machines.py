"""Four and six states, by long steps and by the upwind scheme. The reference is `plan`."""

import functools
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from sizes import IS_TINY, ROOT, row, sized, some

import bellmin as bm

sys.path.insert(0, str(ROOT / "tests"))
from known import bundled, held_at_50_hz

# The states are drawn from so far to either side of 0.
REGIONS = {"swing-up": [1, 1.5, np.pi, 3], "quadrotor": [1, 1, 0.8, 2, 2, 5]}
UPWIND = {"swing-up": 41, "quadrotor": 9}
ON_THE_GPU = {"swing-up": (31, 41, 51, 61, 81, 101), "quadrotor": (9, 11, 13, 15, 17, 21)}
_STATES = 48


def _timed(name: str, nodes: Any, **options: Any) -> tuple[Any, float]:
    """Its kernels are compiled by a small solve first."""
    bm.solve(bundled(name), 5, **options)
    began = time.perf_counter()
    return bm.solve(bundled(name), sized(nodes, 5), **options), time.perf_counter() - began


@functools.cache
def _default(name: str) -> tuple[Any, float, Any, Any]:
    """The solution and its time; and some states, with their least costs."""
    solution, seconds = _timed(name, None)
    unit = np.random.default_rng(0).uniform(-1, 1, (sized(_STATES, 1), len(REGIONS[name])))
    x = (unit * REGIONS[name]).T / (10 if IS_TINY else 1)
    return solution, seconds, x, np.array([run.cost[-1] for run in solution.plan(x)])


def _error(solution: Any, name: str) -> float:
    *_, x, least = _default(name)
    return float(np.median(np.abs(solution.value(x) / least - 1)))


def machines(folder: Path) -> None:
    row("problem", "method", "grid", "seconds", "error", "estimate", "excess", "runs that fail")
    for name in some(REGIONS):
        *ours, x, least = _default(name)
        for solution, seconds in (ours, _timed(name, UPWIND[name], method="policy")):
            paid, states = held_at_50_hz(solution, x, sized(12, 1))
            fails = np.isnan(solution.value(states.swapaxes(0, 1))).any(axis=0)
            fails |= np.abs(np.sin(states[-50:] / 2)).max(axis=(0, 1)) > 0.05
            shares = np.median(solution.error(x) / least), np.median(paid / least - 1)
            row(
                name,
                solution.stats.method,
                " × ".join(map(str, solution.nodes)),
                f"{seconds:.1f}",
                *(f"{share:.1%}" for share in (_error(solution, name), *shares)),
                f"{fails.sum()} of {len(fails)}",
            )


def machines_on_gpu(folder: Path) -> None:
    """Ever finer grids, until the error is 0.2%. The first row below 1% is the time to that."""
    from bellmin.compiler.devices import check_gpu

    if IS_TINY:
        sys.modules["cupy"] = __import__("simulated_gpu")
    try:
        check_gpu()
    except bm.ProblemError as error:
        return print(error)
    row("problem", "nodes an axis", "seconds", "error")
    for name in some(ON_THE_GPU):
        for nodes in some(ON_THE_GPU[name]):
            solution, seconds = _timed(name, nodes, device="cuda")
            row(name, nodes, f"{seconds:.2f}", f"{_error(solution, name):.2%}")
            if _error(solution, name) < 0.002:
                break
