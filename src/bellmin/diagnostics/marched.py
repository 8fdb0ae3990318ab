"""The evidence about a solve by fast marching.

The finest grid is read at the coarser ones' nodes as a user would read it, so that no cone,
boundary or wall counts as a difference. To that come what `placement` finds, and the edges' effect.
All grids here are whole.
"""

import functools
from collections.abc import Sequence
from itertools import chain

import numpy as np

from bellmin.diagnostics.edges import EdgeEffects
from bellmin.diagnostics.estimate import Estimate, SolveAgain, error_of
from bellmin.diagnostics.reading import fourth_differences
from bellmin.diagnostics.richardson import (
    Part,
    carried,
    convergence_of,
    differences_from,
    parts_from_grids,
    scheme_order,
)
from bellmin.feedback.building import law_of
from bellmin.feedback.data import SolutionData
from bellmin.feedback.law import Law
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team
from bellmin.methods.fast_marching.discounting import fading_at
from bellmin.model.arrays import Array
from bellmin.model.tolerances import ROUNDING
from bellmin.model.weights import UNLIKELY, WEIGHTS


def _read(fine: SolutionData, grid: Grid) -> Array:
    steps, rests = np.divmod(np.subtract(fine.grid.nodes, 1), np.subtract(grid.nodes, 1))
    if rests.any():
        return fine.values_at(grid.positions(np.arange(grid.size)).T.copy(), 0.0)
    return fine.values.reshape(fine.grid.nodes)[tuple(slice(None, None, k) for k in steps)].ravel()


def _read_as_cones(fine: Outcome) -> Array:
    """The nodes in the target, and those round its points."""
    grid, found = fine.grid, np.zeros(fine.grid.shape, bool)
    found[tuple(np.rint(grid.cells(fine.points[:, :-1].T)).astype(int))] = True
    return fine.operator.limits.fixed | (grid.grown(found.ravel()) if len(fine.points) else False)


def _followed(outcomes: Sequence[Outcome]) -> Outcome | None:
    return next((o for o in outcomes[::-1] if o.marched and o.marched.followed), None)


def _misplacement(outcomes: Sequence[Outcome], team: Team) -> Array | float:
    """The error from where a feature lies in its cell. A coarser grid's is scaled down."""
    grid, source = outcomes[-1].grid, _followed(outcomes)
    if source is None or source.marched is None or source.marched.misplacement is None:
        return 0.0
    found = source.grid.grown(source.marched.misplacement)
    if source.grid is grid:
        return found
    return carried(found * (grid.spacing / source.grid.spacing).max(), source.grid, grid, team)


def _edges_of(outcomes: Sequence[Outcome], team: Team) -> EdgeEffects | None:
    """The edges' effects, on the finest grid whose paths were followed; None if none."""
    grid, source = outcomes[-1].grid, _followed(outcomes)
    if source is None or source.marched is None or source.marched.edges is None:
        return None
    chance, cost, axis = source.marched.edges
    if source.grid is not grid:
        chance, cost = (carried(each * 1.0, source.grid, grid, team) for each in (chance, cost))
    return EdgeEffects(cost, chance < UNLIKELY, axis)


def _may_be_reached(outcomes: Sequence[Outcome], team: Team) -> Array | bool:
    """Where an infinite value is in doubt: behind a narrow gap, or if another grid disagrees."""
    fine = outcomes[-1]
    if fine.findings or len(outcomes) < 2:
        return True
    coarse = outcomes[-2]
    return resample(coarse.feasible.blocked * 1.0, coarse.grid, fine.grid, team, cubic=False) == 0


def estimate(task: Task, outcomes: Sequence[Outcome], law: Law, again: SolveAgain) -> Estimate:
    """The nodal controls are left until they are asked for, as they take as long as the march."""
    own, outcomes, team = outcomes[-1], [each.whole for each in outcomes], task.team
    (*coarser, fine), slab = outcomes, own.grid.slab_of
    assert fine.marched is not None
    data = (law if fine is own else law_of(task, fine)).data
    values = fine.values[0]
    edges = _edges_of(outcomes, team)
    named = zip(("coarser", "coarsest"), coarser[::-1], strict=False)
    theirs = {name: (each.grid, each.values[0]) for name, each in named}
    read = functools.partial(_read, data)
    found = differences_from(
        fine.grid, values, theirs, edges.trusted if edges else None, team, read
    )
    convergence = convergence_of(found, scheme_order(task, fine))
    fading, by_edges = fading_at(values, *data.bounds[0]), edges.error if edges else 0.0
    of_paths = {
        "grazing": np.maximum(_misplacement(outcomes, team), fine.marched.at_the_target),
        "edges": by_edges,
    }
    parts: list[Part] = [(name, size * fading) for name, size in of_paths.items() if np.any(size)]
    parts += [("reading", fourth_differences(fine.grid, values, _read_as_cones(fine)))]
    rounding = ROUNDING * np.abs(fine.grid.finite_range(values)).max()
    error = error_of(
        fine,
        0,
        chain(parts, parts_from_grids(fine.grid, values, found, convergence, team)),
        rounding,
    )
    if (cut_off := fine.feasible.blocked & ~fine.obstacle).any():
        error[cut_off & _may_be_reached(outcomes, team)] = np.inf
    if edges is None:
        return Estimate([0], slab(error)[None], np.ones((1, own.grid.size), bool), convergence)
    trusted, widen = slab(edges.trusted)[None], own.grid.names[edges.worst_axis]
    lasting = WEIGHTS["edges"] * slab(edges.error)
    return Estimate([0], slab(error)[None], trusted, convergence, widen=widen, by_edges=lasting)
