"""From the grids' outcomes to the finest grid's error, trust and doubts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.diagnostics import iterated, long_steps, marched, sets
from bellmin.diagnostics.doubts import Doubt, Evidence, doubts_about
from bellmin.diagnostics.estimate import COVERED, SolveAgain, quantile, sampled
from bellmin.diagnostics.moments import through_time
from bellmin.diagnostics.richardson import differences_from, scheme_order
from bellmin.feedback.law import Law
from bellmin.formulations.earlier import Moved
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.weights import WEIGHTS
from bellmin.scheme.regions import level_at_nodes

_LOW = 0.25  # This quantile over all nodes is seldom above the median of the trusted ones.
_BY_EDGES = 0.1  # An error that is within this share of the edges' part is theirs.
_VAGUE = 0.1  # An estimated error above this share of a value is too much to go unsaid.
_SMALL = 0.1  # A value near 0 is judged as if it were this share of the usual size.


@dataclass(frozen=True)
class Assessment:
    controls: Array
    error_times: Array  # as in `SolutionData`, like the next two
    error: Array
    trusted: Array
    usual_error: float
    relative_error: float  # the median that nodes could lower, over the values' median height
    trusted_share: float
    undecided_share: float
    finite_nodes: int
    widen: str | None
    doubts: list[Doubt]
    moved: Moved | None  # see `variants`
    foresight: float  # see `Tuning`


def _relative(error: float, values: Array) -> float:
    height = quantile(values - values.min(initial=np.inf), 0.5)
    return error / height if height else 0.0


def least_relative_error(task: Task, outcomes: Sequence[Outcome]) -> float:
    """A floor for the assessment's `relative_error`, from two grids alone, at a small cost."""
    if len(outcomes) < 2 or outcomes[-1].marched:
        return 0.0
    coarse, fine = outcomes[-2:]
    theirs = {"coarser": (coarse.grid, coarse.values[0])}
    for found in differences_from(fine.grid, fine.values[0], theirs, None, task.team).values():
        errors, values = sampled(
            found.grid, found.at_nodes < np.inf, found.at_nodes, coarse.values[0]
        )
        factor = WEIGHTS["coarser"] / (found.ratio ** scheme_order(task, fine) - 1)
        return _relative(factor * quantile(errors, _LOW), values)
    return 0.0


def _trusted_outside_target(task: Task, grid: Grid, finite: Array, trusted: Array) -> float:
    """A share of the nodes. In a target the value is given, so trust there says nothing."""
    if not task.is_of_sets and (target := task.functions.target) is not None:
        finite = finite & (level_at_nodes(grid, target) > 0)
    return grid.count(finite & trusted) / count if (count := grid.count(finite)) else 1.0


def assess(task: Task, outcomes: Sequence[Outcome], law: Law, again: SolveAgain) -> Assessment:
    """`outcomes` are of successive grids, the finest last; `law` is the finest's."""
    outcome, grid = outcomes[-1], outcomes[-1].grid
    rule = sets if task.is_of_sets else marched if outcome.marched else iterated
    rule = long_steps if outcome.long_steps else rule
    estimate = rule.estimate(task, outcomes, law, again)
    all_errors, all_trust = through_time(
        outcome, estimate.moments, estimate.errors, estimate.trusted
    )
    error, trusted, first = all_errors[0], all_trust[0], on_host(outcome.values[0])
    finite = first < np.inf
    nodes = max(grid.count(finite), 1)
    share = grid.count(finite & trusted) / nodes
    lasting = np.zeros(grid.size, np.float32) if estimate.by_edges is None else estimate.by_edges
    solved_share = _trusted_outside_target(task, grid, finite, trusted) if share < 1 else share
    counted = finite & trusted if solved_share else finite
    errors, lasting, values = sampled(grid, counted, error, lasting, first)
    size = quantile(np.abs(values), 0.5)
    # A set's values cross 0 just where they matter, so they are judged by their range.
    least = np.ptp(values) if task.is_of_sets else _SMALL * max(size, np.abs(values).mean())
    vague = (errors > _VAGUE * np.maximum(np.abs(values), least)).mean()
    lowerable = np.where(np.isclose(errors, lasting, _BY_EDGES, 0), 0, errors)
    outcome = replace(outcome, findings=outcome.findings + estimate.findings)
    evidence = Evidence(outcome, estimate.convergence, solved_share, estimate.widen, float(vague))
    return Assessment(
        estimate.controls,
        outcome.times[estimate.moments],
        all_errors,
        all_trust.view(np.uint8),
        usual_error=quantile(errors[errors < np.inf], COVERED),
        relative_error=_relative(quantile(lowerable, 0.5), values),
        trusted_share=share,
        undecided_share=grid.count(np.isinf(error)) / grid.total,
        finite_nodes=nodes,
        widen=estimate.widen,
        doubts=doubts_about(evidence),
        moved=estimate.moved,
        foresight=estimate.foresight,
    )
