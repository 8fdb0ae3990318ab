"""The error and the trust of a solve by iteration or by time stepping.

The evidence comes from the coarser grids, their variants, the edges and the closed loop.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bellmin.diagnostics.closed_loop import LoopCheck, loop_checks
from bellmin.diagnostics.combination import Grids, error_and_trust
from bellmin.diagnostics.differences import SolveAgain
from bellmin.diagnostics.estimate import Estimate, quantile, sampled
from bellmin.diagnostics.moments import moments_of
from bellmin.diagnostics.rates import richardson
from bellmin.diagnostics.roughness import switches
from bellmin.diagnostics.transport import Transport
from bellmin.diagnostics.trust import EdgeEffects, edge_effects, flows_inward
from bellmin.diagnostics.variants import variants_of
from bellmin.feedback.law import Law
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import WINDOW, Grid
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array

_MOSTLY = 0.8  # If a smaller share is trusted, the closed loop shows whether diffusion is to blame.
_INNER = 0.5  # The grids are compared on this share of the trusted nodes.
_ROOMY = 300_000  # With fewer nodes, time matters more than memory.


def _followed(outcome: Outcome, team: Team) -> tuple[Transport, Array]:
    """The closed loop's chain and its nodal controls, at time 0."""
    operator = outcome.operator_at(0)
    transport = Transport(operator, team)
    controls = np.zeros((len(operator.hamiltonian.controls), outcome.grid.size))
    transport.follow(operator, outcome.values[0], 0.0, controls)
    return transport, controls


def _closed_loop(
    outcome: Outcome, moments: list[int], team: Team
) -> tuple[Array, bool, dict[int, EdgeEffects]]:
    """The nodal controls, whether they switch, and what the edges do."""
    operator, (transport, controls) = outcome.operator_at(0), _followed(outcome, team)
    switching = switches(operator, transport.chain.drift)
    if WINDOW not in outcome.grid.edges or (
        len(outcome.times) == 1 and flows_inward(operator, transport.chain)
    ):
        return controls, switching, {}
    if outcome.grid.total < _ROOMY:
        return controls, switching, edge_effects(outcome, transport, moments)
    del controls  # the edges' linear solves are the peak of a solve's memory
    edges = edge_effects(outcome, transport, moments)
    del transport
    return _followed(outcome, team)[1], switching, edges


def _loop_checks(
    task: Task, grids: Grids, law: Law, moments: list[int], edges: dict[int, EdgeEffects]
) -> Sequence[LoopCheck | None]:
    """The closed-loop check at each moment, or None if it is not needed or not possible.

    It is not possible with a term, with functions that are called point by point, or where the
    states at which a run may go on change with time.
    """
    grid, functions, convergence = grids.fine.grid, task.functions, grids.convergence
    distrusts = 0 in edges and grid.count(edges[0].trusted) < _MOSTLY * grid.total
    needed = convergence is None or not convergence.at_full_order or distrusts
    possible = not task.terms and not any(f.is_looped for f in functions.untraced())
    possible &= not functions.has_moving_regions and functions.terminal_set is None
    if not (needed and possible and grids.fine.record.settled):
        return [None] * len(moments)
    clear = [edges[k].clear if k in edges else np.ones(grid.size, bool) for k in moments]
    difference = convergence.error if convergence else None
    solves = grids.variants.count if grids.variants else 0
    return loop_checks(task, grids.fine, law, moments, clear, difference, solves)


def _inner(grid: Grid, edges: EdgeEffects) -> Array:
    """The trusted nodes, but for those at which the edges still do the most."""
    (errors,) = sampled(grid, edges.trusted, edges.error)
    return edges.trusted & (edges.error <= quantile(errors, _INNER))


def estimate(task: Task, outcomes: Sequence[Outcome], law: Law, again: SolveAgain) -> Estimate:
    outcome, grid, team = outcomes[-1], outcomes[-1].grid, task.team
    moments = moments_of(outcome)
    controls, switching, edges = _closed_loop(outcome, moments, team)
    convergence = richardson(outcomes, _inner(grid, edges[0]) if 0 in edges else None, team)
    if convergence is not None and switching:
        convergence = replace(convergence, at_full_order=False)
    variants = None
    if convergence is not None:
        variants = variants_of(task, outcomes[-2], convergence.at_full_order, again)
    grids = Grids(outcome, outcomes[-2] if outcomes[1:] else None, variants, convergence, team)
    seen = zip(moments, _loop_checks(task, grids, law, moments, edges), strict=True)
    found = (error_and_trust(grids, k, edges.get(k), check) for k, check in seen)
    errors, trusted = map(np.array, zip(*found, strict=True))
    lasting = edges[0].error if 0 in edges else np.zeros(grid.size, np.float32)
    if variants is not None and (by_edges := variants.by_edges(grid, 0.0, team)) is not None:
        lasting = lasting + by_edges
    widen = grid.names[edges[0].worst_axis] if 0 in edges else None
    moved = variants.moved if variants else None
    return Estimate(moments, errors, trusted, convergence, controls, widen, lasting, moved)
