"""From the grids' outcomes to the finest one's controls, error, trust and doubts.

The error is the greatest of the grids' estimate, the edges' effect and what the formulation knows
of, plus what the iteration has left undone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bellmin.diagnostics.doubts import Doubt, doubts_about
from bellmin.diagnostics.estimate import richardson
from bellmin.diagnostics.transport import Transport
from bellmin.diagnostics.trust import EdgeEffects, edge_effects, flows_inward
from bellmin.formulations.task import Outcome
from bellmin.grid.grid import Grid
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array

COVERED = 0.95  # the share of the trusted nodes that the summary's one figure speaks for
_SAMPLES = 100_000  # enough for that quantile to three digits
_ROUNDING = 1e-15  # of a value


@dataclass(frozen=True)
class Assessment:
    controls: Array
    error: Array
    trusted: Array
    usual_error: float
    trusted_share: float
    finite_nodes: int
    widen: str | None
    doubts: list[Doubt]


def _quantile(grid: Grid, error: Array, counted: Array) -> float:
    found = grid.sample(error, _SAMPLES)[grid.sample(counted, _SAMPLES)]
    if not len(found):  # so few are counted that the sample missed them all
        found = np.concatenate(grid.ranks.gather(error[grid.own][counted[grid.own]]))
    rank = math.ceil(COVERED * (len(found) - 1))
    return float(np.partition(found, rank)[rank])


def _closed_loop(outcome: Outcome, team: Team) -> tuple[Array, EdgeEffects | None]:
    """The nodal controls, and what the edges do."""
    operator = outcome.operator_at(0)
    transport = Transport(operator, team)
    controls = np.zeros((len(operator.hamiltonian.controls), outcome.grid.size))
    transport.follow(operator, outcome.values[0], 0.0, controls)
    if len(outcome.times) == 1 and flows_inward(operator, transport.chain):
        return controls, None
    return controls, edge_effects(outcome, transport)


def assess(outcomes: Sequence[Outcome], team: Team) -> Assessment:
    """`outcomes` are of successive grids, the finest last."""
    outcome, grid = outcomes[-1], outcomes[-1].grid
    controls, edges = _closed_loop(outcome, team)
    estimate = richardson(outcomes, team)
    lowest, highest = grid.finite_range(outcome.values[0])
    error = np.full(grid.size, highest - lowest, np.float32) if estimate is None else estimate.error
    if edges is not None:
        np.maximum(error, edges.error, out=error)
    np.maximum(error, outcome.known_error + _ROUNDING * max(-lowest, highest), out=error)
    error += outcome.record.remaining
    finite = outcome.values[0] < np.inf
    error[~finite] = 0.0
    trusted = np.ones(grid.size, dtype=bool) if edges is None else edges.trusted
    grid.exchange(error)
    grid.exchange(trusted)
    counted, nodes = finite & trusted, max(grid.count(finite), 1)
    share, widen = grid.count(counted) / nodes, grid.names[edges.worst_axis] if edges else None
    usual_error = _quantile(grid, error, counted if share else finite)
    doubts = doubts_about(outcome, estimate, share, widen)
    return Assessment(
        controls, error, trusted.view(np.uint8), usual_error, share, nodes, widen, doubts
    )
