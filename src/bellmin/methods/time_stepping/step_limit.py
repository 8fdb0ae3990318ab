"""Refuse time stepping that would never end, as soon as that shows.

Steps lengthen once the values settle, so their number is not known beforehand. It is projected: the
time covered is taken to grow as a power of the steps, the power that their last doubling showed.
"""

import math

from bellmin.grid.grid import Grid
from bellmin.model.errors import ProblemError

MOST_STEPS = 5_000_000  # So many take ten minutes on the smallest grid, and hours on a usual one.
# Values that settle at all do so within so many steps for each node of the longest axis.
_PATIENCE = 10
# A small grid may take more, and gets about a second's worth. That is so many nodes times steps,
# where Python's part of a step counts as so many nodes.
_WORK, _PYTHON = 10_000_000, 3000


def too_many_steps(horizon: float, steps: float, remedy: str) -> ProblemError:
    return ProblemError(
        f"The horizon of {horizon:g} needs about {steps:.0e} time steps, past the limit of "
        f"{MOST_STEPS:,}. {remedy} For a run with no end, leave the horizon out."
    )


class StepLimit:
    def __init__(self, horizon: float, grid: Grid) -> None:
        self._horizon, self._steps, self._covered, self._covered_then = horizon, 0, 0.0, 0.0
        self._next_look = max(_PATIENCE * max(grid.nodes), _WORK // (grid.total + _PYTHON)) // 2

    def count(self, step: float, now: float) -> None:
        """`now` is the time left that this step has reached."""
        self._steps, self._covered = self._steps + 1, self._covered + step
        if self._steps < self._next_look:
            return
        if self._covered_then:
            power = max(math.log2(self._covered / self._covered_then), 1.0)
            needed = self._steps * (1 + (self._horizon - now) / self._covered) ** (1 / power)
            if needed > MOST_STEPS:
                reach = self._covered * (MOST_STEPS / self._steps) ** power
                raise too_many_steps(
                    self._horizon, needed, f"Give a horizon well below {reach:.1g}, or fewer nodes."
                )
        self._next_look, self._covered_then = 2 * self._steps, self._covered
