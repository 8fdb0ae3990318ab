"""The evidence about a solve by iteration or by time stepping.

It comes from the coarser grids and their variants, and from what the closed loop's chain carries
to each state: the scheme's truncation error, and the effect of the edges.

In a plain problem the truncation error is all that there is, and it is measured on the finest grid
itself. The coarser grid, which is often far worse than its spacing would suggest, then only backs
it up. Where both come to much, runs of the closed loop may show that it is less.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from bellmin.diagnostics.closed_loop import can_tell, discrepancy
from bellmin.diagnostics.corners import at_corners
from bellmin.diagnostics.diffusion import is_measurable, lost_in_diffusion
from bellmin.diagnostics.edges import EdgeEffects, edge_effects, flows_inward
from bellmin.diagnostics.estimate import Estimate, SolveAgain, error_of, quantile
from bellmin.diagnostics.jumps import beside_jumps, has_switch
from bellmin.diagnostics.landings import lost_in_landing, random_jumps_of
from bellmin.diagnostics.moments import moments_of
from bellmin.diagnostics.reading import fourth_differences, linear_misses
from bellmin.diagnostics.resting import lost_at_rest
from bellmin.diagnostics.richardson import (
    Convergence,
    Difference,
    Part,
    carried,
    convergence_of,
    difference,
    differences_from,
    parts_from_grids,
    scheme_order,
    with_neighbours,
)
from bellmin.diagnostics.stand_in import saved_on_entering
from bellmin.diagnostics.transport import Transport
from bellmin.diagnostics.undecided import with_undecided
from bellmin.diagnostics.variants import shifted, with_other_edges
from bellmin.feedback.law import Law
from bellmin.formulations.earlier import Moved
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import WALLS, WINDOW, Grid
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.model.weights import HARMLESS, SLIGHT, UNEXPLAINED, WEIGHTS

_ROOMY = 300_000  # With fewer nodes, time matters more than memory.
_POOR = 1e-3  # of the values' median height
_SAMPLES = 10_000  # So many nodes give a median.
_ROUGHLY = 0.01  # The truncation error is carried along the chain to this tolerance.


class _Carried(NamedTuple):
    controls: Array
    edges: dict[int, EdgeEffects]
    truncation: Array | float
    corners: Array | float
    saved: Array | float


class _Run(NamedTuple):
    discrepancy: Array
    kept: float  # the share of the other evidence


def _followed(outcome: Outcome, team: Team) -> tuple[Transport, Array]:
    """The closed loop's chain and its nodal controls, at time 0."""
    operator = outcome.operator_at(0)
    transport = Transport(operator, team)
    controls = np.zeros((len(operator.hamiltonian.controls), outcome.grid.size))
    transport.follow(operator, outcome.values[0], 0.0, controls)
    return transport, controls


def _is_plain(task: Task, outcome: Outcome) -> bool:
    """Whether the scheme errs in its differences alone, and not in a border, in time or in a term.

    Markov jumps are exact, and noise along the axes of an even grid is a second difference.
    """
    operator = outcome.operator
    is_measured = operator.terms.noise is None or (is_measurable(operator) and outcome.grid.is_even)
    has_geometry = (
        task.problem.target is not None or outcome.risks.size or WALLS in outcome.grid.edges
    )
    return is_measured and not (
        has_geometry or task.has_escape or task.problem.horizon or task.functions.jumps
    )


def _summed(transport: Transport, right: Array) -> Array:
    return np.abs(transport.solve(right, _ROUGHLY), dtype=np.float32)


def _truncation(task: Task, outcome: Outcome, law: Law, transport: Transport) -> Array | float:
    """The residuals of the slopes, the noise and random jumps. Their signs may not cancel.

    The first is taken at WENO5's slopes, which time steps use themselves. At order 1 the grids show
    the same, and do so reliably. Paths to a target meet and pass along kinks, where WENO5 is no
    better than the scheme, so only a jump or a rest counts there.
    """
    operator, horizon = outcome.operator_at(0), task.problem.horizon
    is_noisy, has_target = is_measurable(operator), task.problem.target is not None
    has_chance = is_noisy or random_jumps_of(operator) is not None
    if task.options.order == 1 or (horizon and not has_chance):
        return 0.0
    lost = lost_in_landing(operator, outcome.values[0]) if has_chance else 0.0
    lost += lost_in_diffusion(operator, outcome.values[0]) if is_noisy else 0.0
    if horizon:
        # One implicit step spans the horizon, unless a negative discount would outweigh it.
        duration = horizon / max(1, -2 * operator.terms.discount * horizon)
        transport.follow(operator, outcome.values[0], duration)
        return _summed(transport, lost * transport.chain.inverse)
    jumps = beside_jumps(outcome.operator)
    if has_target and jumps is None and not (task.problem.discount or has_chance):
        return 0.0
    transport.follow(operator, outcome.values[0], 0.0, weno=not has_target)
    right = np.abs(transport.chain.step, out=transport.chain.step)
    right *= not has_target
    if has_chance:
        right += lost * transport.chain.inverse
    if jumps is not None:
        rough = fourth_differences(outcome.grid, outcome.values[0], outcome.operator.limits.fixed)
        # Half a cell costs about a quarter of the fourth difference, which two nodes share.
        right += rough / 8 * (jumps & (transport.chain.inverse > 0))
    nodes, rates = lost_at_rest(task, law, transport.chain.inverse)
    right[nodes] += rates * transport.chain.inverse[nodes]
    return _summed(transport, right)


def _on_arrival(outcome: Outcome, transport: Transport) -> tuple[Array | float, Array | float]:
    """What a target's corners cost the paths that end there, and what a stand-in saves them."""
    if len(outcome.times) > 1:
        return 0.0, 0.0
    operator, values = outcome.operator_at(0), outcome.values[0]
    costs = at_corners(operator, values)
    if costs is not None or outcome.stand_in:
        transport.follow(operator, values, 0.0)
    chain = transport.chain
    corners = 0.0 if costs is None else _summed(transport, costs * (chain.inverse > 0))
    saved = _summed(transport, saved_on_entering(outcome, chain)) if outcome.stand_in else 0.0
    return corners, saved


def _carried_along(task: Task, outcome: Outcome, law: Law, moments: list[int]) -> _Carried:
    transport, controls = _followed(outcome, task.team)
    is_clear = WINDOW not in outcome.grid.edges or (
        len(outcome.times) == 1
        and not task.functions.jumps
        and flows_inward(outcome.operator_at(0), transport.chain)
    )
    if is_large := outcome.grid.total >= _ROOMY and not is_clear:
        del controls  # The edges' linear solves are the peak of a solve's memory.
    edges = {} if is_clear else edge_effects(task, outcome, transport, moments)
    truncation = _truncation(task, outcome, law, transport)
    parts = truncation, *_on_arrival(outcome, transport)
    del transport
    return _Carried(_followed(outcome, task.team)[1] if is_large else controls, edges, *parts)


def _median(grid: Grid, size: Array | float) -> float:
    return quantile(grid.sample(size, _SAMPLES), 0.5) if isinstance(size, np.ndarray) else size


def _by_closed_loop(
    task: Task, fine: Outcome, law: Law, last: Difference, truncation: Array | float
) -> _Run | None:
    """None unless its discrepancy is far below the other evidence.

    A law that rests in the wrong place pays just what its value says. So that must be at the floor.
    """
    grid, values = fine.grid, fine.values[0]
    shared, lowest = max(last.median, _median(grid, truncation)), grid.finite_range(values)[0]
    is_poor = shared > _POOR * (_median(grid, values) - lowest)
    if not (can_tell(task, fine) and is_poor and lowest - fine.bounds[0, 0] < SLIGHT * shared):
        return None
    fronts = carried(with_neighbours(last.grid, last.at_nodes), last.grid, grid, task.team)
    measured = discrepancy(task, fine, law, fronts)
    kept = (_median(grid, measured) / (UNEXPLAINED * shared)) ** 2
    return _Run(measured, kept) if kept < 1 else None


def _lowered(parts: Iterable[Part], grid: Grid, kept: float) -> Iterator[Part]:
    """The closed loop measures the error that most states share, but its lattice misses a front.

    So of the other evidence only the share `kept` stays, and whatever stands out. To that the
    caller adds the least error that the grids allow.
    """
    for name, size in parts:
        yield name, np.maximum(size - (1 - kept) * _median(grid, size), kept * size)


def _by_edges(
    fine: Outcome, k: int, effects: EdgeEffects | None, both: Sequence[Outcome], team: Team
) -> tuple[dict[str, Array | float], Array]:
    """The edges' parts at a slice, and the nodes that they leave trusted.

    `both` are a coarser grid's outcomes under two boundary conditions, or are empty.
    """
    grid = fine.grid
    parts: dict[str, Array | float] = {"edges": effects.error if effects else 0.0}
    trusted = effects.trusted if effects else np.ones(grid.size, bool)
    if both:
        held, free = (each.values_at(fine.times[k]) for each in both)
        change = difference(grid, both[0].grid, held, free, None).at_nodes
        parts["measured"] = change = carried(change, both[0].grid, grid, team)
        trusted = trusted & (change <= HARMLESS * np.ptp(grid.finite_range(fine.values[k])))
    grid.exchange(trusted)
    return parts, trusted


def estimate(task: Task, outcomes: Sequence[Outcome], law: Law, again: SolveAgain) -> Estimate:
    (*coarser, fine), team = outcomes, task.team
    grid, moments, last = fine.grid, moments_of(fine), coarser[-1] if coarser else None
    controls, edges, truncation, corners, saved = _carried_along(task, fine, law, moments)
    both = (last, freed) if last and (freed := with_other_edges(task, last, again)) else ()

    def compared(others: Mapping[str, Outcome | Moved], j: int) -> dict[str, Difference]:
        k = moments[j]
        theirs = {name: (o.grid, o.values_at(fine.times[k])) for name, o in others.items()}
        counted = trusted[j] if k in edges or both else None
        return differences_from(grid, fine.values[k], theirs, counted, team)

    errors, trusted = (np.empty((len(moments), grid.size), kind) for kind in (np.float32, bool))
    by_edges, trusted[0] = _by_edges(fine, 0, edges.get(0), both, team)
    lasting = np.zeros(grid.size, np.float32)
    lasting += sum(WEIGHTS[name] * size for name, size in by_edges.items())
    usual = dict(zip(("coarser", "coarsest"), coarser[::-1], strict=False))
    found, order = compared(usual, 0), scheme_order(task, fine)
    switches = order > 2 and has_switch(grid, controls)
    order = 2.0 if switches else order
    convergence = convergence_of(found, order)
    is_plain = convergence is not None and _is_plain(task, fine)
    run = _by_closed_loop(task, fine, law, found["coarser"], truncation) if is_plain else None
    # The closed loop does better only where there are fronts, which the truncation error may miss.
    only_backs_up = is_plain and task.options.order > 1 and run is None
    moved = shifted(task, last, again) if last and not only_backs_up else None
    variants = {"shifted": moved} if moved else {}
    # The noise's residual is most of the error, also where a border or the time adds more. But no
    # residual shows where in its cell a switch lies.
    counts_less = (only_backs_up and not switches) or (is_measurable(fine.operator) and order > 1)

    def parts_at(k: int, found: Mapping[str, Difference]) -> Iterator[Part]:
        values = fine.values[k]
        yield "reading", fourth_differences(grid, values, fine.operator.limits.fixed)
        if task.options.order == 1:
            yield "measured", linear_misses(grid, values, fine.operator.limits.fixed)
        parts = parts_from_grids(grid, values, found, convergence, team)
        if run is None:
            yield from (("backing" if counts_less else name, size) for name, size in parts)
            yield "truncation", 0.0 if k else truncation
            yield "grazing", corners
            yield "measured", saved
        else:
            yield from _lowered(chain(parts, [("truncation", truncation)]), grid, run.kept)
            yield from parts_from_grids(grid, values, found, Convergence(0.0, order), team)
            yield "measured", run.discrepancy

    for j, k in enumerate(moments):
        if j:
            by_edges, trusted[j] = _by_edges(fine, k, edges.get(k), both, team)
            found = compared(usual, j)
        parts = chain(by_edges.items(), parts_at(k, found | compared(variants, j)))
        errors[j] = error_of(fine, k, parts)
        with_undecided(errors[j], fine, last, k, team)
        grid.exchange(errors[j])
    widen = grid.names[edges[0].worst_axis] if 0 in edges else None
    return Estimate(moments, errors, trusted, convergence, controls, widen, lasting, moved)
