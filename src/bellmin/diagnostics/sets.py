"""The error and the trust of a reachable set.

The error comes from the largest difference from two grids of half the nodes, within one of
their cells. If that is r times less than the difference between the next two grids, the error is
about 1 / (r - 1) of it. Two things escape that: reading across a kink; and a plateau, whose height
is that of the kink from which it spread, and so depends on where the nodes happened to lie.

Nothing is known beyond a window's edge. So the coarse grid is solved again with another guess at
the values there. Where that changes the answer, or a set meets an edge, it is not trusted.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from bellmin.compiler.choices import lesser, where
from bellmin.compiler.devices import library_for, on_host
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.diagnostics.differences import Convergence, SolveAgain, carried
from bellmin.diagnostics.estimate import COVERED, Estimate, quantile, sampled
from bellmin.diagnostics.roughness import within_cells
from bellmin.feedback.law import Law
from bellmin.feedback.sets.law import SetLaw
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.grid.interpolation import resample
from bellmin.grid.neighbourhood import variation_at
from bellmin.grid.threads import Team
from bellmin.methods.coarse_to_fine import coarser_grids
from bellmin.model.arrays import Array

_SAFETY = 2.0  # The error is taken to be so many times 1 / (r - 1) of the difference.
_LEAST, _MOST = 0.35, 2.0  # That factor is held between these.
_LEVEL = 0.1  # Within a cell, a plateau varies by less than this share of the sharpest kink.
_AT_A_KINK = 0.5  # Reading across a kink may miss this share of its second difference.
_SINGLE_PRECISION = 2e-6  # It rounds by this share of a value plus the largest first difference.
_HARMLESS = 1.0  # An edge may change a trusted value by its error, or by so many first differences.
_NO_DIFFERENCE = 1e-37  # This keeps 0 from being divided by 0, even in single precision.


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
    found = np.abs(resample(fine, grid, small, team, dtype=fine.dtype) - coarse)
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
    # The factor is _SAFETY / (r - 1), and is at its most wherever r is below that of the limit.
    around = small.grown(last)
    gain = np.maximum(before - around, _SAFETY / _MOST * around) + _NO_DIFFERENCE
    return last * np.maximum(_SAFETY * around / gain, least_factor)


def _on_the_coarse_grid(
    fine: Outcome, k: int, checks: Checks, j: int, team: Team
) -> tuple[Array, Array | None]:
    """The error at slice k; and where the edges spoil the answer, if there are any."""
    error = _by_grids(fine.values[k], fine.grid, checks, j, team)
    if checks.level is None:
        return error, None
    moved = np.abs(checks.level.values[j] - checks.coarse.values[j])
    return np.maximum(error, moved), moved > np.maximum(error, _HARMLESS * fine.game.scale)


class Start(NamedTuple):
    """Of the first values."""

    lowest: float
    highest: float
    sharpest: float  # kink


@functools.cache
def _plateau_kernel(dimension: int, dtype: Any) -> Kernel:
    """How far a level stretch may be off, which is as far as a kink has been worn down."""

    def formula(node: Node) -> None:
        here, sharpest = node.read("values", dtype), node.number("sharpest of all")
        worn = lesser(abs(here - node.number("lowest")), abs(here - node.number("highest")))
        is_level = variation_at(node, "values", (False,) * dimension, dtype) < _LEVEL * sharpest
        height = lesser(worn + node.number("sharpest"), sharpest)
        node.write("out", where(is_level, height, 0.0), np.float32)

    return Kernel(formula, dimension, single=dtype == np.float32)


def _by_kinks(grid: Grid, values: Array, start: Start, out: Array) -> None:
    np.multiply(within_cells(grid, values), _AT_A_KINK, out=out)
    if start.sharpest:
        sharpest = max(start.sharpest, grid.finite_range(out)[1] / _AT_A_KINK)
        given: dict[Any, Any] = {"values": values, "sharpest of all": sharpest, **start._asdict()}
        given["out"] = np.empty_like(out)
        _plateau_kernel(grid.dimension, values.dtype)(grid.domain, given)
        grid.exchange(given["out"])
        np.maximum(out, grid.grown(given.pop("out")), out=out)


def _at_each_moment(
    fine: Outcome, moments: list[int], small: Grid, coarsely: list[Any], team: Team
) -> tuple[Array, Array]:
    """The error and the trust. Each part is added in place, since a large grid has little room."""
    grid, game, library = fine.grid, fine.game, library_for(fine.values)
    first = game.first_values().astype(fine.values.dtype) * (game.functions.sign * game.scale)
    start = Start(*grid.finite_range(first), grid.finite_range(within_cells(grid, first))[1])
    del first
    is_inside = library.ones(grid.shape, bool)
    for near in _near_edges(grid):
        is_inside &= library.asarray(~near)
    errors, trust = (library.empty((len(moments), grid.size), kind) for kind in (np.float32, bool))
    for j, (k, (by_grids, spoilt)) in enumerate(zip(moments, coarsely, strict=True)):
        values, error, trusted = fine.values[k], errors[j], trust[j]
        _by_kinks(grid, values, start, error)
        np.maximum(error, carried(by_grids, small, grid, team), out=error)
        error += _SINGLE_PRECISION * np.abs(values)
        error += _SINGLE_PRECISION * game.scale + fine.record.remaining
        np.logical_or(is_inside.ravel(), values > 0, out=trusted)
        if spoilt is not None and small.count(spoilt):
            trusted &= carried(spoilt.astype(np.float32), small, grid, team) < 0.5
        grid.exchange(error)
        grid.exchange(trusted)
    return errors, trust


def _checks(task: Task, fine: Outcome, again: SolveAgain) -> Checks:
    focus, states, checking = task.options.focus, fine.grid.states, replace(task, checked=fine)
    grids = coarser_grids(fine.grid, focus, False)[::-1] or [fine.grid]
    half, quarter = grids[0], grids[:2][-1]
    shifted = Grid(states, [count + 1 for count in half.nodes], half.ranks, focus)
    variants = [(checking, grid) for grid in (half, shifted, quarter)]
    variants += [(replace(checking, varies_edges=True), half)] * (not half.periodic.all())
    return Checks(*cast(list[Outcome], again(variants)))


def estimate(task: Task, outcomes: Sequence[Outcome], law: Law, again: SolveAgain) -> Estimate:
    fine, grid, checks = outcomes[-1], law.grid, _checks(task, outcomes[-1], again)
    count, small = len(checks.coarse.values) if task.problem.horizon else 1, checks.coarse.grid
    moments = np.linspace(0, len(fine.times) - 1, count).round().astype(int).tolist()
    coarsely = [_on_the_coarse_grid(fine, k, checks, j, task.team) for j, k in enumerate(moments)]
    del checks
    errors, trust = _at_each_moment(fine, moments, small, coarsely, task.team)
    error, trusted = on_host(errors[0]), on_host(trust[0])
    spoilt = [
        grid.count((~trusted.reshape(grid.shape) & near).ravel()) * n
        for near, n in zip(_near_edges(grid), grid.nodes, strict=True)
    ]
    widen = grid.names[int(np.argmax(spoilt))] if any(spoilt) else None
    # No one rate holds for a set, so its usual error stands for the distance between the grids.
    usual = quantile(sampled(grid, trusted | (not grid.count(trusted)), error)[0], COVERED)
    found = Estimate(moments, errors, trust, Convergence(error, 1.0, usual), widen=widen)
    if (
        task.functions.dynamics.tape is None
    ):  # It may have changed by the time that they are wanted.
        return replace(found, controls=cast(SetLaw, law).controls_at_nodes())
    return found
