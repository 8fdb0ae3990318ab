"""The error and the trust of a solve by long steps.

Two things are known of the error. The next coarser grid has longer steps and wider cells, so its
difference shows both what holding the control costs and what interpolation adds. And the
discrepancy is the second of those on this grid itself: the value, less what a run along its steps
would truly pay. The error is the greater of the two, plus what the iteration has left, what a
stand-in saves, and what a regulator is off by.

A node is trusted if the chance that its path meets a window's edge is small.
"""

import math
from collections.abc import Sequence

import numpy as np

from bellmin.diagnostics.combination import saved_by_stand_in
from bellmin.diagnostics.differences import (
    SAMPLES,
    Convergence,
    SolveAgain,
    carried,
    difference,
)
from bellmin.diagnostics.estimate import Estimate
from bellmin.diagnostics.moments import moments_of
from bellmin.diagnostics.trust import TRUSTED_BELOW
from bellmin.diagnostics.undecided import undecided
from bellmin.feedback.foresight import best_foresight
from bellmin.feedback.law import Law
from bellmin.feedback.small.loss import starts
from bellmin.formulations.task import Finding, LongSteps, Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team
from bellmin.methods.semi_lagrangian.tuning import usual_share
from bellmin.model.arrays import Array

# The error falls as a power of the spacing. It is 4/3 as a rule (see `tuning`), 1 where values jump
# to infinity or a ball stands in, and 1/2 where paths graze the border of the doomed states.
_ORDER, _AT_A_BORDER, _GRAZING = 4 / 3, 1.0, 0.5
_SAFETY = 1.5  # Each kind of evidence is multiplied by this.
_SHARE_OF_MEDIAN = 0.5  # This share of the usual difference is added at every node.
_BY_EDGES = 0.25  # A path that surely meets an edge may be off by this share of its value's height.
_ROUNDING = 3e-7  # In single precision, each step may lose this share of a value.
_RUNS = 24
_OFTEN = 1 / 3  # It is warned of if more than this share of those runs fail.


def _own(outcome: Outcome) -> LongSteps:
    assert outcome.long_steps is not None
    return outcome.long_steps


def _rounding(task: Task, fine: Outcome, k: int) -> Array:
    """It adds up over the steps of a path. Under a discount, one that never rests has most."""
    tuning, discount, floor = _own(fine).tuning, task.problem.discount, fine.bounds[k, 0]
    if task.problem.horizon is not None:
        return _ROUNDING * fine.record.iterations * np.abs(fine.values[k])
    goes_on = discount and not tuning.rests and task.problem.target is None
    steps = 1 / (discount * tuning.step) if goes_on else 1 / usual_share(fine.grid)
    return _ROUNDING * steps * np.abs(fine.values[k] - (floor if floor > -math.inf else 0.0))


def _smoothed(grid: Grid, nodal: Array) -> Array:
    """A difference can vanish where the error does not, so each node takes in its neighbours'."""
    found = nodal
    for axis in range(grid.dimension):
        found = found / 2 + (grid.shifted(found, axis, 1) + grid.shifted(found, axis, -1)) / 4
    return np.maximum(found, nodal)


def _compared(coarse: Outcome, fine: Outcome, k: int, trusted: Array, team: Team) -> Convergence:
    grid, t = coarse.grid, fine.times[k]
    ratio = (fine.grid.total / grid.total) ** (1 / grid.dimension)
    order = _AT_A_BORDER if fine.risks.size or fine.stand_in else _ORDER
    factor = _SAFETY / (ratio ** (_GRAZING if _own(fine).tuning.may_be_doomed else order) - 1)
    inner = resample(trusted * 1.0, fine.grid, grid, team, cubic=False) > 0.5
    with np.errstate(invalid="ignore"):
        last = difference(
            grid, coarse.values_at(t), resample(fine.values[k], fine.grid, grid, team), inner=inner
        )
    sample = grid.sample(np.where(last.counted, last.at_nodes, np.nan), SAMPLES)
    median = float(np.median(sample[sample >= 0])) if (sample >= 0).any() else last.mean
    error = np.where(
        last.known, factor * (_smoothed(grid, last.at_nodes) + _SHARE_OF_MEDIAN * median), np.inf
    )
    return Convergence(carried(error, grid, fine.grid, team), factor, last.mean)


def _at(
    task: Task, outcomes: Sequence[Outcome], k: int
) -> tuple[Array, Array, Convergence | None, Array]:
    """The error and the trust at one slice, what the grids say, and the edges' part."""
    fine, coarse = outcomes[-1], outcomes[-2] if outcomes[1:] else None
    grid, own, values, team = fine.grid, _own(fine), fine.values[k], task.team
    lowest, highest = grid.finite_range(values)
    heights = np.where(values < np.inf, values - lowest, 0.0).astype(np.float32)
    chance = own.edge_chances[k] if own.edge_chances.size else np.zeros(grid.size, np.float32)
    trusted, by_edges = chance < TRUSTED_BELOW[2], _BY_EDGES * chance * heights
    convergence = _compared(coarse, fine, k, trusted, team) if coarse else None
    error = (
        convergence.error.copy()
        if convergence
        else np.full(grid.size, highest - lowest, np.float32)
    )
    if own.discrepancy.size:
        np.maximum(error, _SAFETY * _smoothed(grid, np.abs(own.discrepancy)), out=error)
    np.maximum(error, by_edges, out=error)
    if (
        task.functions.terminal_set is not None
    ):  # In its last steps, the way in is under a cell long.
        np.maximum(error, 2 * grid.variation(values), out=error)
    error += fine.record.remaining + saved_by_stand_in(fine, k) + _rounding(task, fine, k)
    for rest in (each for each in own.tuning.rests if each.level):
        error += _SAFETY * rest.error * np.minimum(np.abs(values - rest.value) / rest.level, 1.0)
    error[np.isinf(values)] = 0.0
    if (open_ := undecided(fine, coarse, k, team)) is not None:
        error[open_] = math.inf
    return error, trusted, convergence, by_edges


def _tried(task: Task, law: Law, trusted: Array) -> tuple[float, tuple[Finding, ...]]:
    """The law's foresight, and whether its runs often fail on their way to a target.

    Between the nodes the values may have a false minimum, at which runs stall.
    """
    if task.problem.target is None or task.problem.horizon is not None:
        return 1.0, ()
    x = starts(law, _RUNS, np.random.default_rng(0), trusted.view(np.uint8))
    if x.shape[1] < _RUNS:
        return 1.0, ()
    foresight, paid = best_foresight(law, x)
    share = float(np.isinf(paid).mean())
    return foresight, (Finding("runs-fail", {"share": share}),) * (share > _OFTEN)


def estimate(task: Task, outcomes: Sequence[Outcome], law: Law, again: SolveAgain) -> Estimate:
    own, moments, grid = _own(outcomes[-1]), moments_of(outcomes[-1]), outcomes[-1].grid
    found = [_at(task, outcomes, k) for k in moments]
    errors, trusted = (np.array([each[part] for each in found]) for part in range(2))
    counts, (*_, convergence, by_edges) = own.edge_counts, found[0]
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
