"""Aiyagari's transition, with its prices found by iteration, beside the implicit upwind scheme."""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from sizes import ROOT, row, sized, some

sys.path += [str(ROOT / "tests"), str(ROOT / "examples")]
import aiyagari
import upwind_transition


def _upwind(cells: int, steps: int, power: int = 3) -> np.ndarray:
    wealth = 20 * np.linspace(0, 1, sized(cells, 200 if power > 1 else 2000) + 1) ** power
    return upwind_transition.transition(wealth, sized(steps, 1), sized(41, 9))[1]


def _bellmin(nodes: int) -> np.ndarray:
    return aiyagari.transition(sized(nodes, 41), sized(41, 9), 2e-5 if sized(1, 0) else 1e-2)[1]


def transition(folder: Path) -> None:
    """The truth is the upwind scheme's own, extrapolated from two fine grids."""
    truth = 2 * _upwind(4000, 16) - _upwind(2000, 8)
    runs = [("bellmin", f"{n} nodes", partial(_bellmin, n)) for n in some((51, 75, 101))]
    for cells, steps in some(((1000, 2), (4000, 4), (24000, 14))):
        grid = f"{cells:,} crowded cells, {40 * steps} steps"
        runs.append(("upwind", grid, partial(_upwind, cells, steps)))
    runs.append(("upwind", "16,000 even cells, 80 steps", partial(_upwind, 16000, 2, 1)))
    runs[0][2]()
    row("solver", "grid", "seconds", "greatest relative error of capital")
    for solver, grid, run in runs:
        began, capital = time.perf_counter(), run()
        row(
            solver,
            grid,
            f"{time.perf_counter() - began:.2g}",
            f"{max(abs(capital / truth - 1)):.1e}",
        )
