"""The evidence about a reachable set.

One thing escapes a comparison of grids: a plateau, whose height is that of the kink from which it
spread, and so depends on where the nodes happened to lie.

Nothing is known beyond a window's edge. So the coarse grid is solved again with another guess at
the values there. Where that changes the answer, or a set meets an edge, it is not trusted.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from bellmin.compiler.choices import lesser, where
from bellmin.compiler.devices import library_for, on_host
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.diagnostics.estimate import Estimate, SolveAgain, error_of
from bellmin.diagnostics.reading import fourth_differences
from bellmin.diagnostics.richardson import (
    Difference,
    Part,
    carried,
    convergence_of,
    differences_from,
    parts_from_grids,
    scheme_order,
)
from bellmin.diagnostics.variants import shifted_grid
from bellmin.feedback.law import Law
from bellmin.feedback.sets.law import SetLaw
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import WINDOW, Grid
from bellmin.grid.neighbourhood import variation_at
from bellmin.methods.coarse_to_fine import coarser_grids
from bellmin.model.arrays import Array
from bellmin.model.weights import SLIGHT, WEIGHTS

_SINGLE_PRECISION = 2e-6  # It rounds by this share of a value plus the largest first difference.


def _near_edges(grid: Grid) -> list[Array]:
    """For each axis, its nodes within a cell of a window's edge, shaped like the mesh."""
    return [
        ((x <= axis[1]) | (x >= axis[-2])) & (edge == WINDOW)
        for x, axis, edge in zip(grid.mesh(), grid.axes, grid.edges, strict=True)
    ]


class Start(NamedTuple):
    """Of the first values."""

    lowest: float
    highest: float
    sharpest: float  # kink


@functools.cache
def _plateau_kernel(discrete: tuple[bool, ...], dtype: Any) -> Kernel:
    """How far a level stretch may be off, which is as far as a kink has been worn down."""

    def formula(node: Node) -> None:
        here, sharpest = node.read("values", dtype), node.number("sharpest of all")
        worn = lesser(abs(here - node.number("lowest")), abs(here - node.number("highest")))
        is_level = variation_at(node, "values", discrete, dtype) < SLIGHT * sharpest
        height = lesser(worn + node.number("sharpest"), sharpest)
        node.write("out", where(is_level, height, 0.0), np.float32)

    return Kernel(formula, len(discrete), single=dtype == np.float32)


def _plateaus(grid: Grid, values: Array, start: Start) -> Array:
    sharpest = max(start.sharpest, grid.finite_range(fourth_differences(grid, values))[1])
    given: dict[Any, Any] = {"values": values, "sharpest of all": sharpest, **start._asdict()}
    given["out"] = library_for(values).zeros(grid.size, np.float32)
    _plateau_kernel(tuple(grid.discrete.tolist()), values.dtype)(grid.domain, given)
    grid.exchange(given["out"])
    return grid.grown(given.pop("out"))


def _start_of(fine: Outcome) -> Start:
    grid, game = fine.grid, fine.game
    first = game.first_values().astype(fine.values.dtype) * (game.functions.sign * game.scale)
    return Start(*grid.finite_range(first), grid.finite_range(fourth_differences(grid, first))[1])


def _coarser(task: Task, fine: Outcome, again: SolveAgain) -> dict[str, Outcome]:
    """By the part that each gives. They have a slice at each moment that is assessed."""
    checking = replace(task, checked=fine)
    grids = coarser_grids(fine.grid, task.options.focus, False)[::-1] or [fine.grid]
    variants = {
        name: (checking, grid) for name, grid in zip(("coarser", "coarsest"), grids, strict=False)
    }
    variants["shifted"] = checking, shifted_grid(task, grids[0])
    if WINDOW in fine.grid.edges:
        variants["other edges"] = replace(checking, varies_edges=True), grids[0]
    return dict(zip(variants, cast(list[Outcome], again([*variants.values()])), strict=True))


def _to_widen(grid: Grid, trusted: Array) -> str | None:
    spoilt = [
        grid.count((~trusted.reshape(grid.shape) & near).ravel()) * n
        for near, n in zip(_near_edges(grid), grid.nodes, strict=True)
    ]
    return grid.names[int(np.argmax(spoilt))] if any(spoilt) else None


def estimate(task: Task, outcomes: Sequence[Outcome], law: Law, again: SolveAgain) -> Estimate:
    fine, grid, team = outcomes[-1], law.grid, task.team
    others, start, library = _coarser(task, fine, again), _start_of(fine), library_for(fine.values)
    coarse, varied, scale = others["coarser"], others.pop("other edges", None), fine.game.scale
    count = len(coarse.values) if task.problem.horizon else 1
    moments = np.abs(fine.times[:, None] - coarse.times[:count]).argmin(axis=0).tolist()
    errors, trust = (library.empty((count, grid.size), kind) for kind in (np.float32, bool))
    is_inside = library.ones(grid.shape, bool)
    for near in _near_edges(grid):
        is_inside &= library.asarray(~near)

    def differences_at(j: int, k: int) -> dict[str, Difference]:
        theirs = {name: (each.grid, each.values[j]) for name, each in others.items()}
        return differences_from(grid, fine.values[k], theirs, None, team)

    def parts_at(j: int, k: int) -> Iterator[Part]:
        yield from parts_from_grids(grid, fine.values[k], differences_at(j, k), convergence, team)
        yield "reading", fourth_differences(grid, fine.values[k])
        if start.sharpest:
            yield "plateau", _plateaus(grid, fine.values[k], start)
        if any(jump.when or jump.cost.varies for jump in task.functions.jumps):
            # Where a jump begins to be possible is known only to within a cell.
            yield "grazing", grid.variation(fine.values[k])
        yield "measured", by_edges(j)

    def by_edges(j: int) -> Array | float:
        if varied is None:
            return 0.0
        return carried(np.abs(varied.values[j] - coarse.values[j]), coarse.grid, grid, team)

    convergence = convergence_of(differences_at(0, 0), scheme_order(task, fine))
    for j, k in enumerate(moments):
        rounding = _SINGLE_PRECISION * (np.abs(fine.values[k]) + scale)
        errors[j] = error_of(fine, k, parts_at(j, k), rounding)
        np.logical_or(is_inside.ravel(), fine.values[k] > 0, out=trust[j])
        change = by_edges(j)  # It may be as large as the rest of the error, or as a cell's rise.
        trust[j] &= ((1 + WEIGHTS["measured"]) * change <= errors[j]) | (change <= scale)
        grid.exchange(errors[j])
        grid.exchange(trust[j])
    found = Estimate(moments, errors, trust, convergence, widen=_to_widen(grid, on_host(trust[0])))
    if task.functions.untraced() or law.outline.stated_controls is not None:
        # A function may have changed by the time that the controls are wanted.
        return replace(found, controls=cast(SetLaw, law).controls_at_nodes())
    return found
