"""The evidence about a solve by long steps.

The scheme errs by holding the control, and by interpolating. With no horizon both are measured on
the finest grid, at the end of each step, and summed along the paths. To keep a smooth control for
one step more costs 12 times what holding it has lost. A coarser grid shows both errors too, but in
many states it is far worse, so it counts in full only where a border adds errors of its own, or
where paths never end. Those gather on a curve such as a limit cycle, which the ends of the nodes'
steps do not sample.

A node is trusted if the chance that its path meets a window's edge is small.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bellmin.diagnostics.estimate import Estimate, SolveAgain, error_of
from bellmin.diagnostics.moments import moments_of
from bellmin.diagnostics.reading import fourth_differences
from bellmin.diagnostics.richardson import (
    Difference,
    Part,
    convergence_of,
    differences_from,
    parts_from_grids,
    scheme_order,
    with_neighbours,
)
from bellmin.diagnostics.undecided import with_undecided
from bellmin.diagnostics.variants import shifted
from bellmin.feedback.foresight import best_foresight
from bellmin.feedback.law import Law
from bellmin.feedback.small.loss import starts
from bellmin.formulations.task import Finding, LongSteps, Outcome, Task
from bellmin.methods.semi_lagrangian.rests import HALF_BLENDED
from bellmin.methods.semi_lagrangian.scheme import Scheme
from bellmin.methods.semi_lagrangian.tuning import usual_share
from bellmin.model.arrays import Array
from bellmin.model.weights import UNEXPLAINED, UNLIKELY, WEIGHTS

_ROUNDING = 3e-7  # In single precision, each step may lose this share of a value.
_STORING = 6e-8  # A strict scheme only stores the values so.
_RUNS = 24
_OFTEN = 1 / 3  # It is warned of if more than this share of those runs fail.


def _own(outcome: Outcome) -> LongSteps:
    assert outcome.long_steps is not None
    return outcome.long_steps


def _never_ends(task: Task, fine: Outcome) -> bool:
    return bool(
        task.problem.discount and not _own(fine).tuning.rests and task.problem.target is None
    )


def _rounding(task: Task, fine: Outcome, k: int) -> Array:
    """It adds up over the steps of a path. Under a discount, one that never rests has most."""
    tuning, discount, floor = _own(fine).tuning, task.problem.discount, fine.bounds[k, 0]
    is_strict = isinstance(fine.scheme, Scheme) and fine.scheme.system.is_strict
    share = _STORING if is_strict else _ROUNDING
    if task.problem.horizon is not None:
        return share * fine.record.iterations * np.abs(fine.values[k])
    steps = 1 / (discount * tuning.step) if _never_ends(task, fine) else 1 / usual_share(fine.grid)
    return share * steps * np.abs(fine.values[k] - (floor if floor > -math.inf else 0.0))


def _known(task: Task, fine: Outcome, k: int) -> Array:
    """A regulator errs as the cube of the distance, which a path inherits where it joins."""
    found = _rounding(task, fine, k)
    for rest in (each for each in _own(fine).tuning.rests if each.level):
        levels = np.abs(fine.values[k] - rest.value) / rest.level
        found += rest.error * np.minimum(levels, HALF_BLENDED) ** 1.5
    return found


def _chance_of_edges(fine: Outcome, k: int) -> Array:
    chances = _own(fine).edge_chances
    return chances[k] if chances.size else np.zeros(fine.grid.size, np.float32)


def _edges_met(task: Task, fine: Outcome, k: int) -> Array:
    """In periods a path may go from the best state to the worst, as when it eats up a stock.

    What it stands to lose is then the height of the values where edges are met.
    """
    values, chances = fine.values[k], _chance_of_edges(fine, k)
    heights = np.where(values < np.inf, values - fine.grid.finite_range(values)[0], 0.0)
    if task.problem.period is not None:
        heights = np.maximum(heights, heights.max(where=chances > chances.max() / 2, initial=0.0))
    return chances * heights.astype(np.float32)


def _tried(task: Task, law: Law, trusted: Array) -> tuple[float, tuple[Finding, ...]]:
    """The law's foresight, and whether its runs often fail on their way to a target.

    Between the nodes the values may have a false minimum, at which runs stall.
    """
    if task.problem.target is None or task.problem.horizon or task.problem.period:
        return 1.0, ()
    x = starts(law, _RUNS, np.random.default_rng(0), trusted.view(np.uint8))
    if x.shape[1] < _RUNS:
        return 1.0, ()
    foresight, paid = best_foresight(law, x)
    share = float(np.isinf(paid).mean())
    return foresight, (Finding("runs-fail", {"share": share}),) * (share > _OFTEN)


def estimate(task: Task, outcomes: Sequence[Outcome], law: Law, again: SolveAgain) -> Estimate:
    (*coarser, fine), team = outcomes, task.team
    own, moments, grid = _own(fine), moments_of(fine), fine.grid
    trusted = np.array([_chance_of_edges(fine, k) < UNLIKELY for k in moments])

    # With a period, paths may gather at a kink, where the error depends on its place in a cell.
    moved = shifted(task, coarser[-1], again) if coarser and task.problem.period else None

    def differences_at(j: int, k: int) -> dict[str, Difference]:
        named: list[tuple[str, Any]] = [*zip(("coarser", "coarsest"), coarser[::-1], strict=False)]
        named += [("shifted", moved)] if moved else []
        theirs = {name: (each.grid, each.values_at(fine.times[k])) for name, each in named}
        return differences_from(grid, fine.values[k], theirs, trusted[j], team)

    first = differences_at(0, 0)
    convergence = convergence_of(first, order := scheme_order(task, fine))
    is_measured = (
        own.holding.size and order > 1 and not (_never_ends(task, fine) or task.functions.jumps)
    )
    share = UNEXPLAINED if is_measured and convergence else 1.0

    def parts_at(j: int, k: int) -> Iterator[Part]:
        found = differences_at(j, k) if k else first
        for name, size in parts_from_grids(grid, fine.values[k], found, convergence, team):
            yield name, share * size
        yield "edges met", _edges_met(task, fine, k)
        if own.discrepancy.size:
            yield "measured", with_neighbours(grid, np.abs(own.discrepancy))
        if own.holding.size:
            yield "holding", own.holding.copy()
        if not own.discrepancy.size:
            yield "reading", fourth_differences(grid, fine.values[k])

    errors = np.empty(trusted.shape, np.float32)
    for j, k in enumerate(moments):
        errors[j] = error_of(fine, k, parts_at(j, k), _known(task, fine, k))
        with_undecided(errors[j], fine, coarser[-1] if coarser else None, k, team)
    counts, by_edges = own.edge_counts, WEIGHTS["edges met"] * _edges_met(task, fine, 0)
    widen = grid.names[int((counts * grid.nodes).argmax())] if counts.size else None
    foresight, findings = _tried(task, law, trusted[0])
    return Estimate(
        moments,
        errors,
        trusted,
        convergence,
        own.controls,
        widen,
        by_edges,
        findings=findings,
        foresight=foresight,
    )
