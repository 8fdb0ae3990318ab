"""From the grids' outcomes to the finest grid's error, trust and doubts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.diagnostics import iterated, long_steps, marched, sets
from bellmin.diagnostics.combination import least_error
from bellmin.diagnostics.differences import SolveAgain
from bellmin.diagnostics.doubts import Doubt, Evidence, doubts_about
from bellmin.diagnostics.estimate import COVERED, quantile, sampled
from bellmin.diagnostics.moments import through_time
from bellmin.diagnostics.rates import richardson
from bellmin.feedback.law import Law
from bellmin.formulations.earlier import Moved
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array

_LOW = 0.25  # This quantile over all nodes is seldom above the median of the trusted ones.
_BY_EDGES = 0.1  # An error that is within this share of the edges' part is theirs.
_VAGUE = 0.5  # An estimated error above this share of a value leaves little of it.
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


def least_relative_error(outcomes: Sequence[Outcome], team: Team) -> float:
    """A floor for the assessment's `relative_error`, from the grids alone, at a small cost."""
    grid, nodal = outcomes[-1].grid, outcomes[-1].values[0]
    if outcomes[-1].marched or (convergence := richardson(outcomes, None, team)) is None:
        return 0.0
    errors, values = sampled(grid, nodal < np.inf, least_error(convergence), nodal)
    return _relative(quantile(errors, _LOW), values)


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
    counted = finite & trusted if share else finite
    errors, lasting, values = sampled(grid, counted, error, lasting, first)
    size = quantile(np.abs(values), 0.5)
    vague = (errors > _VAGUE * (np.abs(values) + _SMALL * max(size, np.abs(values).mean()))).mean()
    lowerable = np.where(np.isclose(errors, lasting, _BY_EDGES, 0), 0, errors)
    outcome = replace(outcome, findings=outcome.findings + estimate.findings)
    evidence = Evidence(outcome, estimate.convergence, share, estimate.widen, float(vague))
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
