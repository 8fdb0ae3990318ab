"""Whether some circle of chosen jumps is free, or pays. The value would then have no meaning.

Let U be the least cost of jumping n times in a row. The least of U's rises over the nodes, from
one n to the next, is a floor for the mean cost of a jump in any circle, and tends to the least such
mean (Odoni). Half steps keep U from going round a circle itself.
"""

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.grid.threads import Team
from bellmin.minimizers.lattice.search import lattice_of
from bellmin.model.arrays import Array
from bellmin.model.controls import combinations
from bellmin.model.errors import ProblemError
from bellmin.model.functions import Functions
from bellmin.model.jump_functions import JumpFunctions
from bellmin.model.jumps import CHOSEN, FORCED
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.model.user_function import inside, named_point
from bellmin.terms.jumps.instant import best_choosable
from bellmin.terms.jumps.landings import NodalJumps

_SAMPLES = 2000  # So many nodes show whether every jump costs something.
_TIMES = 3  # Functions that take the time are tried at so many.
_FREE = 1e-7  # A circle is free if a jump in it costs less than this share of the usual.


def _costs(jump: JumpFunctions, x: Array, t: float) -> Array:
    both = combinations([x, lattice_of(jump.choices, 5).T]) if jump.choices else x
    return jump.landing(both[: len(x)], both[len(x) :], t)[1]


def _in_a_circle(nodal: NodalJumps, is_open: Array, tolerance: float) -> tuple[int, float] | None:
    """A node that leads to one that does not lose, and the mean cost of a jump in it."""
    least, before = np.where(is_open, 0.0, np.inf), np.zeros(len(is_open))
    for _ in range(100 + 2 * max(nodal.grid.nodes)):
        best = best_choosable(nodal, nodal.landings(least, False, 1.0), least)
        worth = best.among(is_open).worth(least)
        is_finite = worth + least < np.inf
        rises = np.subtract(worth, least, out=np.full(len(worth), np.inf), where=is_finite)
        if rises.min() > tolerance:
            break
        if np.allclose(rises, before, 0, tolerance / 100):
            return int(rises.argmin()), float(rises.min())
        least, before = np.where(is_finite, least + rises / 2, np.inf), rises
    return None


def check_circles(functions: Functions, grid: Grid, team: Team) -> None:
    chosen, problem = functions.jumps_that_are(CHOSEN), functions.problem
    if not chosen:
        return
    some = grid.positions(np.arange(0, grid.size, grid.sampled_every(_SAMPLES)))
    is_timed = any(part.is_timed for jump in chosen for part in jump.parts)
    for t in np.linspace(0, problem.horizon or 0.0, _TIMES if is_timed else 1).tolist():
        costs = np.concatenate([_costs(jump, some, t) for jump in chosen])
        tolerance = _FREE * np.abs(costs[costs < np.inf]).max(initial=NEGLIGIBLE)
        if costs.min() > tolerance:
            continue
        nodal, is_open = NodalJumps(chosen, grid, t, team), np.ones(grid.size, bool)
        for region in filter(None, (functions.target, functions.excuse)):
            is_open &= ~inside(region, nodal.states, t)
        for jump in functions.jumps_that_are(FORCED):
            is_open &= jump.level(nodal.states, t) > 0
        if not any(jump.choices or jump.changed for jump in chosen):
            raise _error(functions, nodal.states[:, 0], min(costs.min(), 0.0), tolerance)
        if is_open.any() and (found := _in_a_circle(nodal, is_open, tolerance)):
            raise _error(functions, nodal.states[:, found[0]], found[1], tolerance)


def _error(functions: Functions, x: Array, mean: float, tolerance: float) -> ProblemError:
    place = named_point(list(functions.problem.states), functions.stated.values(x))
    fault = "is free" if mean > -tolerance else f"pays {-mean:.3g} a jump"
    return ProblemError(
        f"From ({place}), the controller can go round a circle of jumps that {fault}, as often as "
        "it likes and in no time. Every circle of chosen jumps must lose: give them a fixed cost."
    )
