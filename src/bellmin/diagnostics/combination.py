"""One moment's error and trust, from all the evidence.

The error is the greatest of the grids' estimate, the witness's, the edges' effect and what the
formulation knows of; plus what a stand-in for a point saves, and what the iteration left undone.

The grids' estimate must allow for slow convergence everywhere, since it cannot tell which states
pass a kink. The witness can, so with one that allowance is dropped. But where the grid has changed
the geometry, at a border or a stand-in, the closed loop is misled as the value is, and it stays.
"""

from dataclasses import dataclass

import numpy as np

from bellmin.diagnostics.estimate import Convergence, carried, error_at
from bellmin.diagnostics.roughness import roughness
from bellmin.diagnostics.trust import EdgeEffects
from bellmin.diagnostics.undecided import undecided
from bellmin.diagnostics.witness import Witness
from bellmin.formulations.task import Outcome
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array

_ROUNDING = 1e-15  # of a value
_GAP = 1.5  # times |J - V|: J is several times nearer to the truth than V, on either side
_WITNESSED = 0.75  # the error over the grids' difference, at an order of 1.2
_EDGE_CHANCE = 0.3  # along the legs: half a deviation of their blur from the true boundary
_STAND_IN = 1.5  # times the cost of crossing its radius: a path also gains by passing to one side


@dataclass(frozen=True)
class Grids:
    fine: Outcome
    coarse: Outcome | None
    convergence: Convergence | None
    team: Team


def _by_grids(grids: Grids, k: int, witnessed: bool) -> Array:
    fine, coarse, convergence = grids.fine, grids.coarse, grids.convergence
    if coarse is None or convergence is None:
        lowest, highest = fine.grid.finite_range(fine.values[k])
        return np.full(fine.grid.size, highest - lowest, np.float32)
    error = convergence.error
    if k:
        error = error_at(coarse, fine, fine.times[k], convergence.factor, grids.team)
    second_order = fine.operator.stencil.order == 2
    if witnessed and second_order and not (fine.risks.size or fine.stand_in):
        error = error * np.float32(min(_WITNESSED / convergence.factor, 1.0))
    else:
        error = np.maximum(error, convergence.by_chance)
    rough = roughness(coarse, grids.team) if second_order and not witnessed and not k else None
    if rough is not None:
        np.maximum(error, carried(rough, coarse.grid, fine.grid, grids.team), out=error)
    return error


def _saved_by_stand_in(outcome: Outcome, k: int) -> float:
    """About the least cost of a path from a radius outside the ball."""
    grid, values = outcome.grid, outcome.values[k]
    if not outcome.stand_in or len(outcome.times) > 1:
        return 0.0
    square, point = 0.0, outcome.points[0]
    for i, x in enumerate(grid.mesh()):
        cells = np.abs(grid.cells_along(i, x) - grid.cells_along(i, point[i]))
        cells = np.minimum(cells, grid.nodes[i] - cells) if grid.periodic[i] else cells
        square = square + (cells / outcome.stand_in[i]) ** 2
    beyond = (np.ravel(square) >= 4) & ~outcome.operator.limits.fixed
    least = grid.finite_range(np.where(beyond, np.abs(values - point[-1]), np.inf))[0]
    return _STAND_IN * least if least < np.inf else 0.0


def error_and_trust(
    grids: Grids, k: int, edges: EdgeEffects | None, witness: Witness | None
) -> tuple[Array, Array]:
    """At time slice k."""
    outcome, grid, team = grids.fine, grids.fine.grid, grids.team
    error, trusted = _by_grids(grids, k, witness is not None), np.ones(grid.size, dtype=bool)
    cleared = np.zeros(grid.size, dtype=bool)
    if witness is not None:
        lattice, known = witness.lattice, np.isfinite(witness.gap)
        gap = np.where(known, _GAP * lattice.grown(np.where(known, np.abs(witness.gap), 0)), np.inf)
        np.maximum(error, carried(gap, lattice, grid, team), out=error)
        if edges is not None:  # what an edge does to a path that keeps clear of it is in the gap
            cleared = edges.clear & (
                carried(witness.edge_chance, lattice, grid, team) < _EDGE_CHANCE
            )
    if edges is not None:
        np.maximum(error, edges.error, out=error, where=~cleared)
        trusted = edges.trusted | cleared
    with np.errstate(invalid="ignore"):
        np.maximum(
            error,
            outcome.known_error + _ROUNDING * np.abs(outcome.values[k]),
            out=error,
            casting="same_kind",
        )
    error += outcome.record.remaining
    error += _saved_by_stand_in(outcome, k)
    error[np.isinf(outcome.values[k])] = 0.0
    if (open_ := undecided(outcome, grids.coarse, k, team)) is not None:
        error[open_] = np.inf
    grid.exchange(error)
    grid.exchange(trusted)
    return error, trusted
