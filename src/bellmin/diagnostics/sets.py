"""The error and the trust of a reachable set.

The error comes from the largest difference from two grids of half the nodes, within one of
their cells. If that is r times less than the difference between the next two grids, the error is
about 1 / (r - 1) of it. Two things escape that: reading across a kink; and a plateau, whose height
is that of the kink from which it spread, and so depends on where the nodes happened to lie.

Nothing is known beyond a window's edge. So the coarse grid is solved again with another guess at
the values there. Where that changes the answer, or a set meets an edge, it is not trusted.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from bellmin.diagnostics.differences import Convergence, SolveAgain, carried, difference
from bellmin.diagnostics.estimate import COVERED, Estimate, quantile, sampled
from bellmin.diagnostics.roughness import within_cells
from bellmin.feedback.law import Law
from bellmin.feedback.sets.law import SetLaw
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team
from bellmin.methods.coarse_to_fine import coarser_grids
from bellmin.model.arrays import Array

_SAFETY = 2.0  # The error is taken to be so many times 1 / (r - 1) of the difference.
_LEAST, _MOST = 0.35, 2.0  # That factor is held between these.
_LEVEL = 0.1  # Within a cell, a plateau varies by less than this share of the sharpest kink.
_AT_A_KINK = 0.5  # Reading across a kink may miss this share of its second difference.
_SINGLE_PRECISION = 2e-6  # It rounds by this share of a value plus the largest first difference.
_HARMLESS = 1.0  # An edge may change a trusted value by its error, or by so many first differences.
_APART_BELOW = 50_000  # A smaller grid cannot keep threads busy, so each takes a solve of its own.


def _near_edges(grid: Grid) -> list[Array]:
    """For each axis, its nodes within a cell of a window's edge, shaped like the mesh."""
    return [
        ((x <= axis[1]) | (x >= axis[-2])) & ~wraps
        for x, axis, wraps in zip(grid.mesh(), grid.axes, grid.periodic, strict=True)
    ]


class Checks(NamedTuple):
    """Solves on coarser grids, with a slice at each moment that is assessed."""

    coarse: Outcome
    shifted: Outcome  # with a node more along each axis, so that a kink falls elsewhere among them
    coarsest: Outcome
    level: Outcome | None = None  # the first again, with that other guess


def _difference(fine: Array, grid: Grid, coarse: Array, small: Grid, team: Team) -> Array:
    found = difference(small, coarse, resample(fine, grid, small, team)).at_nodes
    small.exchange(found)
    return small.grown(found)


def _by_grids(fine: Array, grid: Grid, checks: Checks, j: int, team: Team) -> Array:
    """Richardson's estimate of the error, at the coarse grid's nodes."""
    (small, coarse), (least, coarsest) = (
        (f.grid, f.values[j]) for f in (checks.coarse, checks.coarsest)
    )
    last = _difference(fine, grid, coarse, small, team)
    other = checks.shifted.grid
    again = _difference(fine, grid, checks.shifted.values[j], other, team)
    np.maximum(last, carried(again, other, small, team), out=last)
    before = carried(_difference(coarse, small, coarsest, least, team), least, small, team)
    least_factor = 1.0 if checks.coarse.game.players.affine is None else _LEAST  # samples' luck
    gain = np.maximum(before - small.grown(last), 1e-300) / np.maximum(small.grown(last), 1e-300)
    return last * np.clip(_SAFETY / np.maximum(gain, 1e-9), least_factor, _MOST)


def _at_one_time(
    fine: Outcome, k: int, checks: Checks, j: int, first: tuple[float, float, float], team: Team
) -> tuple[Array, Array]:
    """`first` has the least and the greatest of the first values, and their sharpest kink."""
    grid, values, small, level = fine.grid, fine.values[k], checks.coarse.grid, checks.level
    error = _by_grids(values, grid, checks, j, team)
    moved = (
        np.zeros(small.size) if level is None else np.abs(level.values[j] - checks.coarse.values[j])
    )
    spoilt = moved > np.maximum(error, _HARMLESS * fine.game.scale)
    found, kinks = carried(np.maximum(error, moved), small, grid, team), within_cells(grid, values)
    np.maximum(found, _AT_A_KINK * kinks, out=found)
    if first_kink := first[2]:
        sharpest = max(first_kink, grid.finite_range(kinks)[1])
        worn = np.minimum(*(np.abs(values - end) for end in first[:2]))
        height = np.minimum(worn + first_kink, sharpest) * (
            grid.variation(values) < _LEVEL * sharpest
        )
        grid.exchange(height)
        np.maximum(found, grid.grown(height), out=found, casting="same_kind")
    found += _SINGLE_PRECISION * (np.abs(values) + fine.game.scale) + fine.record.remaining
    touches = (sum(_near_edges(grid)) > 0) & (values <= 0).reshape(grid.shape)
    trusted = ~touches.ravel()
    if small.count(spoilt):
        trusted &= carried(1.0 * spoilt, small, grid, team) < 0.5
    grid.exchange(found)
    grid.exchange(trusted)
    return found, trusted


def _checks(task: Task, fine: Outcome, again: SolveAgain) -> Checks:
    focus, states, checking = task.options.focus, fine.grid.states, replace(task, checked=fine)
    grids = coarser_grids(fine.grid, focus, False)[::-1] or [fine.grid]
    half, quarter = grids[0], grids[:2][-1]
    shifted = Grid(states, [count + 1 for count in half.nodes], half.ranks, focus)
    variants = [(checking, grid) for grid in (half, shifted, quarter)]
    variants += [(replace(checking, varies_edges=True), half)] * (not half.periodic.all())
    is_small = half.total < _APART_BELOW and fine.grid.ranks.size == 1
    found = again(variants, task.team if is_small and not task.functions.untraced() else None)
    return Checks(*cast(list[Outcome], found))


def estimate(task: Task, outcomes: Sequence[Outcome], law: Law, again: SolveAgain) -> Estimate:
    fine, grid, checks = outcomes[-1], law.grid, _checks(task, outcomes[-1], again)
    count = len(checks.coarse.values) if task.problem.horizon else 1
    moments = np.linspace(0, len(fine.times) - 1, count).round().astype(int).tolist()
    start = fine.game.first_values() * np.float64(fine.game.functions.sign * fine.game.scale)
    first = *grid.finite_range(start), grid.finite_range(within_cells(grid, start))[1]
    found = [_at_one_time(fine, k, checks, j, first, task.team) for j, k in enumerate(moments)]
    error, trusted = found[0]
    spoilt = [
        grid.count((~trusted.reshape(grid.shape) & near).ravel()) * n
        for near, n in zip(_near_edges(grid), grid.nodes, strict=True)
    ]
    widen = grid.names[int(np.argmax(spoilt))] if any(spoilt) else None
    # No one rate holds for a set, so its usual error stands for the distance between the grids.
    usual = quantile(sampled(grid, trusted | (not grid.count(trusted)), error)[0], COVERED)
    controls = cast(SetLaw, law).controls_at_nodes(task.team)
    return Estimate(moments, found, Convergence(error, 1.0, usual), controls, widen)
