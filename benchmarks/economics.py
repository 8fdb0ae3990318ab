"""Households beside the implicit upwind scheme, to equal error; and warm starts beside cold."""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
from cases import best_time
from scipy.interpolate import RegularGridInterpolator
from sizes import ROOT, row, sized, some

import bellmin as bm

sys.path.append(str(ROOT / "tests"))
import upwind
from accuracy import economics as models

WEALTH, FOCUS = np.array([-0.15, -0.1, 0, 0.5, 2]), {"a": -0.15}
_RUNG = 1.15


def _upwind(wealth: Any, incomes: int) -> Any:
    """Its values at the judged states; with 2 incomes they jump, and with more they diffuse."""
    shocks = upwind.TWO_INCOMES if incomes == 2 else upwind.diffusing_income(incomes)
    values = upwind.households(wealth, incomes=shocks, tol=1e-6)[0]
    return RegularGridInterpolator((wealth, shocks[0]), values.T)(_judged(incomes).T)


def _judged(incomes: int) -> Any:
    return np.reshape(np.meshgrid(WEALTH, np.linspace(0.1, 0.2, min(incomes, 3))), (2, -1))


def _to_equal_error(name: str, problem: bm.Problem, nodes: int, incomes: int) -> None:
    """The truth is that scheme's own, on nodes that crowd at the limit, extrapolated."""
    crowded = -0.15 + 5.15 * np.linspace(0, 1, sized(8001 if incomes == 2 else 2001, 81)) ** 2
    coarse, fine = (2, 2) if incomes == 2 else sized((81, 161), 9)
    truth = 2 * _upwind(crowded, fine) - _upwind(crowded[::2], coarse)
    seconds, found = best_time(lambda: _upwind(np.linspace(-0.15, 5, nodes), incomes))
    goal, count = np.abs(found - truth).mean(), 11

    def solve(count: int | None) -> Any:
        return bm.solve(problem, count and (count, min(incomes, max(9, count // 4))), focus=FOCUS)

    def error(solution: Any) -> float:
        return float(np.abs(solution.value(_judged(incomes)) - truth).mean())

    while error(solve(count)) > goal and count < nodes:
        count = math.ceil(count * _RUNG)
    cells = [f"{nodes:,} × {incomes}, {seconds:.2g}, {goal:.2g}"]
    for taken, solution in (best_time(lambda n=n: solve(n)) for n in (count, sized(None))):
        shape = " × ".join(map(str, solution.nodes))
        cells += [f"{shape}, {taken:.2g}, {error(solution):.2g}", f"{seconds / taken:.0f}"]
    row(name, *cells)


def _warm(name: str, model: Any, old: float, options: dict[str, Any]) -> None:
    options = options | {"nodes": sized(None, 21)}
    initial, times = bm.solve(model(old), **options), np.full(2, np.inf)
    for _ in some(range(5)):
        for k, start in enumerate([None, initial]):
            taken = best_time(
                lambda s=start: bm.solve(model(1.01 * old), initial=s, **options), 0.3
            )
            times[k] = min(times[k], taken[0])
    row(name, f"{times[0]:.2g}", f"{times[1]:.2g}", f"{times[1] / times[0]:.2f}")


def economics(folder: Path) -> None:
    row(
        "income",
        "upwind: nodes, seconds, error",
        "to that error",
        "times faster",
        "default",
        "times",
    )
    row(*["---"] * 6)
    _to_equal_error("jumps", models.huggett_problem(), sized(20_000, 30), 2)
    _to_equal_error("diffuses", models.diffusing_income(), sized(2000, 30), sized(41, 9))
    print()
    row("a parameter 1% larger", "cold", "warm", "ratio")
    row(*["---"] * 4)
    merton = models.merton().problem
    _warm("income jumps", models.huggett_problem, 0.03, {"focus": FOCUS})
    _warm("income diffuses", models.diffusing_income, 0.03, {"focus": FOCUS})
    _warm("Merton", lambda k: merton.with_functions({"discount": k}), 0.1, {"focus": {"w": 0.01}})
    _warm("correlated noise", lambda k: models.correlated(k * models.SHARED).problem, 1, {})
