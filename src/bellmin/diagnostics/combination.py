"""One moment's error and trust, from all the evidence.

The error is the greatest of the grids' estimate, their variants', the closed-loop check's, the
edges' effect and what the formulation knows of. To that are added what a stand-in for a point
saves, and what the iteration left undone.

The grids' estimate must allow for slow convergence everywhere, since it cannot tell which states
pass a kink. The closed loop can, and so may lower it. It may not where the grid alters the
geometry, at a wall, a border, a target or a horizon: there it is misled just as the value is.
"""

from dataclasses import dataclass

import numpy as np

from bellmin.diagnostics.closed_loop import LoopCheck
from bellmin.diagnostics.differences import Convergence, carried
from bellmin.diagnostics.rates import error_at
from bellmin.diagnostics.roughness import roughness, within_cells
from bellmin.diagnostics.trust import EdgeEffects
from bellmin.diagnostics.undecided import undecided
from bellmin.diagnostics.variants import Variants
from bellmin.formulations.task import Outcome
from bellmin.grid.grid import WALLS, Grid
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.model.tolerances import LAST_PLACES
from bellmin.scheme.point_targets import RIM

# The error lies between these multiples of the discrepancy |J - V|. J is several times nearer to
# the truth than V; but beside a steep front, the check's lattice spreads the discrepancy out.
_LEAST_DISCREPANCIES, _MOST_DISCREPANCIES = 1.5, 3.0
# It also lies between these multiples of the grids' difference. The first is that of the fastest
# convergence, with a margin of 2, and the second that of the slowest.
_LEAST_DIFFERENCES, _MOST_DIFFERENCES = 0.25, 3.0
# A path is clear of the edges below this chance. The lattice's diffusion puts that about half a
# standard deviation from the true boundary.
_EDGE_CHANCE = 0.3
# A ball that stands in for a point saves the values round it. It hides as much of the scheme's own
# error again, so the error is this multiple of them.
_STAND_IN = 2.0
_UNRESOLVED = 2.0  # The least error is so much larger while the grids are too far apart for a rate.
_HARMLESS = 2.5e-3  # This share of the range is half of what an edge may do to a trusted value.
# Across a jump the discrepancy has a cusp, whose height the lattice misses by about this factor.
_PEAK_MISSED = 2.0
_GROWN_FROM = 16  # On a lattice with fewer nodes, a neighbour is too far off to speak for a node.


@dataclass(frozen=True)
class Grids:
    fine: Outcome
    coarse: Outcome | None
    variants: Variants | None
    convergence: Convergence | None
    team: Team


def _by_grids(grids: Grids, k: int) -> tuple[Array, float]:
    """Their estimate, and how many times their difference that is."""
    fine, coarse, convergence = grids.fine, grids.coarse, grids.convergence
    if coarse is None or convergence is None:
        lowest, highest = fine.grid.finite_range(fine.values[k])
        return np.full(fine.grid.size, highest - lowest, np.float32), _LEAST_DIFFERENCES
    if k:
        return error_at(
            coarse, fine, fine.times[k], convergence.factor, grids.team
        ), convergence.factor
    return convergence.error.copy(), convergence.factor


def least_error(convergence: Convergence) -> Array:
    """About as low as any other evidence could bring the grids' estimate."""
    return convergence.error * np.float32(_LEAST_DIFFERENCES / convergence.factor)


def _beyond_chance(grids: Grids, error: Array, is_checked: bool) -> None:
    """Raise the error to what two grids that agree by luck would hide."""
    fine, coarse, convergence = grids.fine, grids.coarse, grids.convergence
    if coarse is not None and convergence is not None:
        if not is_checked:
            np.maximum(error, convergence.by_chance, out=error)
        rough = roughness(coarse, grids.team) if fine.operator.stencil.order == 2 else None
        if rough is not None:
            np.maximum(error, carried(rough, coarse.grid, fine.grid, grids.team), out=error)


def _has_plain_geometry(outcome: Outcome) -> bool:
    operator = outcome.operator
    has_target = operator.stencil.cuts is not None or len(outcome.points)
    is_altered = outcome.risks.size or outcome.findings or outcome.has_thin_layer
    return not (has_target or is_altered or WALLS in operator.grid.edges)


def _is_read_plainly(outcome: Outcome) -> Array | bool:
    """The nodes away from a target's boundary and a cone's tip, which are read specially."""
    if outcome.operator.stencil.cuts is None and not outcome.conical:
        return True
    return ~outcome.grid.grown(outcome.operator.limits.fixed)


def _discrepancy_around(check: LoopCheck, grid: Grid, plain: bool, team: Team) -> Array:
    """The largest on the lattice nearby, but for paths that meet an edge."""
    known, lattice = np.isfinite(check.discrepancy), check.lattice
    size = np.where(known, np.abs(check.discrepancy), 0.0)
    if not plain or min(lattice.nodes) >= _GROWN_FROM:
        size = np.maximum(size, lattice.grown(size * (check.edge_chance < _EDGE_CHANCE)))
    return carried(np.where(known, size, np.inf), lattice, grid, team)


def _peaks(lattice: Grid, grid: Grid, nodal: Array) -> Array:
    """For each node of the lattice, the largest entry among the grid's nodes nearest to it."""
    found, axes = grid.owned(nodal), [grid.local_axes[0][grid.own_planes], *grid.axes[1:]]
    places = []
    for i, x in enumerate(axes):
        nearest, firsts = np.unique(np.rint(lattice.cells_along(i, x)), return_index=True)
        found = np.maximum.reduceat(found, firsts, axis=i)
        places.append(nearest.astype(int) % lattice.nodes[i])
    peaks = np.zeros(lattice.nodes, nodal.dtype)
    np.maximum.at(peaks, np.ix_(*places), found)
    return grid.ranks.max(peaks.ravel())


def _narrowed(discrepancy: Array, check: LoopCheck, grids: Grids, k: int) -> Array:
    """Undo the lattice's spreading of the discrepancy beside a jump of the value.

    There it truly falls off as the square of the slope. So between the least discrepancy nearby and
    the largest, a node takes the share that its squared slope is of the steepest one's.
    """
    lattice, grid, team = check.lattice, grids.fine.grid, grids.team
    if min(lattice.nodes) < _GROWN_FROM:
        return discrepancy
    least = carried(-lattice.grown(-np.abs(check.discrepancy)), lattice, grid, team)
    slope = grid.variation(grids.fine.values[k]).astype(np.float32)
    peak = carried(lattice.grown(_peaks(lattice, grid, slope)), lattice, grid, team)
    share = np.divide(slope, peak, out=np.ones_like(peak), where=slope < peak)
    return least + _PEAK_MISSED * share**2 * np.maximum(discrepancy - least, 0)


def saved_by_stand_in(outcome: Outcome, k: int) -> float:
    """What a run saves by ending on the ball, judged from the values just outside it.

    Where a miss is fatal, that is all of them. Otherwise most are of paths that turn back.
    """
    grid, values = outcome.grid, outcome.values[k]
    if not outcome.stand_in or len(outcome.times) > 1:
        return 0.0
    square, point = 0.0, outcome.points[0]
    for i, x in enumerate(grid.mesh()):
        cells = np.abs(grid.cells_along(i, x) - grid.cells_along(i, point[i]))
        cells = np.minimum(cells, grid.nodes[i] - cells) if grid.periodic[i] else cells
        square = square + (cells / (outcome.stand_in[i] - RIM)) ** 2
    is_outside = values != point[-1] if outcome.long_steps else ~outcome.operator.limits.fixed
    ring = grid.own_nodes((np.ravel(square) <= 4) & is_outside & (values < np.inf))
    costs = np.abs(np.concatenate(grid.ranks.gather(values[ring])) - point[-1])
    return (
        _STAND_IN * float(np.quantile(costs, 1.0 if outcome.risks.size else 0.25))
        if len(costs)
        else 0.0
    )


def error_and_trust(
    grids: Grids, k: int, edges: EdgeEffects | None, check: LoopCheck | None
) -> tuple[Array, Array]:
    """Each node's estimated error at the time slice k, and whether it is trusted."""
    outcome, grid, team = grids.fine, grids.fine.grid, grids.team
    (error, factor), trusted = _by_grids(grids, k), np.ones(grid.size, dtype=bool)
    cleared = np.zeros(grid.size, dtype=bool)
    if edges is not None and check is not None:
        chance = carried(check.edge_chance, check.lattice, grid, team)
        cleared = edges.clear & (chance < _EDGE_CHANCE)
    plain = _has_plain_geometry(outcome)
    discrepancy = None if check is None else _discrepancy_around(check, grid, plain, team)
    if check is not None and discrepancy is not None and plain and len(outcome.times) == 1:
        difference = error / np.float32(factor)
        discrepancy = _narrowed(discrepancy, check, grids, k)
        error = np.minimum(_MOST_DIFFERENCES * difference, _MOST_DISCREPANCIES * discrepancy)
        if grids.convergence is not None:
            difference *= 1 if grids.convergence.is_resolved else _UNRESOLVED
            np.maximum(difference, grids.convergence.by_chance, out=difference)
        if edges is not None:  # the coarser grid feels an edge from twice as far
            difference[cleared & ~edges.trusted] = 0.0
        np.maximum(error, _LEAST_DIFFERENCES * difference, out=error)
    elif not k and not (plain and discrepancy is not None):
        _beyond_chance(grids, error, discrepancy is not None)
    if discrepancy is None:
        error += outcome.record.remaining
    else:
        np.maximum(
            error,
            np.maximum(_LEAST_DISCREPANCIES * discrepancy, outcome.record.remaining),
            out=error,
        )
    if grids.convergence is None or not grids.convergence.at_full_order:
        np.maximum(
            error, within_cells(grid, outcome.values[k]), out=error, where=_is_read_plainly(outcome)
        )
    if edges is not None:  # The closed loop has seen what an edge does to a path that avoids it.
        np.maximum(error, edges.error, out=error, where=~cleared)
        trusted = edges.trusted
        if discrepancy is not None:  # The chain may diffuse to an edge that the path avoids.
            lowest, highest = grid.finite_range(outcome.values[k])
            harmless = np.minimum(_LEAST_DISCREPANCIES * discrepancy, edges.error) < _HARMLESS * (
                highest - lowest
            )
            trusted = trusted | (cleared & harmless)
    known = outcome.known_error + LAST_PLACES * np.abs(outcome.values[k])
    np.maximum(error, known, out=error, casting="same_kind")
    if (variants := grids.variants) is not None:
        np.maximum(error, variants.by_margin(grid, outcome.times[k], team), out=error)
        np.maximum(error, variants.by_place(outcome, outcome.times[k], factor, team), out=error)
        if (by_edges := variants.by_edges(grid, outcome.times[k], team)) is not None:
            error += by_edges
            trusted = trusted & (
                by_edges <= 2 * _HARMLESS * np.ptp(grid.finite_range(outcome.values[k]))
            )
    error += saved_by_stand_in(outcome, k)
    error[np.isinf(outcome.values[k])] = 0.0
    if (open_ := undecided(outcome, grids.coarse, k, team)) is not None:
        error[open_] = np.inf
    grid.exchange(error)
    grid.exchange(trusted)
    return error, trusted
