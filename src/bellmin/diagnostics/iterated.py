"""The evidence about a solve by iteration or by time stepping.

It comes from the coarser grids and their variants, and from what the closed loop's chain carries
to each state: the scheme's truncation error, and the effect of the edges. Where that comes to much,
runs of the closed loop may show that it is less.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from bellmin.diagnostics.closed_loop import can_tell, discrepancy
from bellmin.diagnostics.edges import EdgeEffects, edge_effects, flows_inward
from bellmin.diagnostics.estimate import Estimate, SolveAgain, error_of, quantile
from bellmin.diagnostics.jumps import beside_jumps
from bellmin.diagnostics.moments import moments_of
from bellmin.diagnostics.reading import fourth_differences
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
from bellmin.diagnostics.transport import Transport
from bellmin.diagnostics.undecided import with_undecided
from bellmin.diagnostics.variants import shifted, with_other_edges
from bellmin.feedback.law import Law
from bellmin.formulations.earlier import Moved
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import WINDOW, Grid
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


def _followed(outcome: Outcome, team: Team) -> tuple[Transport, Array]:
    """The closed loop's chain and its nodal controls, at time 0."""
    operator = outcome.operator_at(0)
    transport = Transport(operator, team)
    controls = np.zeros((len(operator.hamiltonian.controls), outcome.grid.size))
    transport.follow(operator, outcome.values[0], 0.0, controls)
    return transport, controls


def _truncation(task: Task, outcome: Outcome, law: Law, transport: Transport) -> Array | float:
    """The residual at WENO5's slopes, whose signs are not trusted to cancel along a path.

    At order 1 the grids show the same, and do so reliably.
    """
    if len(outcome.times) > 1 or task.options.order == 1:
        return 0.0
    transport.follow(outcome.operator_at(0), outcome.values[0], 0.0, weno=True)
    right = np.abs(transport.chain.step, out=transport.chain.step)
    if (jumps := beside_jumps(outcome.operator)) is not None:
        rough = fourth_differences(outcome.grid, outcome.values[0], outcome.operator.limits.fixed)
        # Half a cell costs about a quarter of the fourth difference, which two nodes share.
        right += rough / 8 * (jumps & (transport.chain.inverse > 0))
    nodes, rates = lost_at_rest(task, law, transport.chain.inverse)
    right[nodes] += rates * transport.chain.inverse[nodes]
    return np.abs(transport.solve(right, _ROUGHLY), dtype=np.float32)


def _carried_along(task: Task, outcome: Outcome, law: Law, moments: list[int]) -> _Carried:
    transport, controls = _followed(outcome, task.team)
    is_clear = WINDOW not in outcome.grid.edges or (
        len(outcome.times) == 1 and flows_inward(outcome.operator_at(0), transport.chain)
    )
    if is_large := outcome.grid.total >= _ROOMY and not is_clear:
        del controls  # The edges' linear solves are the peak of a solve's memory.
    edges = {} if is_clear else edge_effects(outcome, transport, moments)
    truncation = _truncation(task, outcome, law, transport)
    del transport
    return _Carried(_followed(outcome, task.team)[1] if is_large else controls, edges, truncation)


def _median(grid: Grid, size: Array | float) -> float:
    return quantile(grid.sample(size, _SAMPLES), 0.5) if isinstance(size, np.ndarray) else size


def _by_closed_loop(
    task: Task, fine: Outcome, law: Law, last: Difference, truncation: Array | float
) -> tuple[Array, float] | None:
    """Its discrepancy, if that is far below the other evidence; and the share of that to keep.

    A law that rests in the wrong place pays just what its value says. So that must be at the floor.
    """
    grid, values = fine.grid, fine.values[0]
    shared, lowest = max(last.median, _median(grid, truncation)), grid.finite_range(values)[0]
    is_poor = shared > _POOR * (_median(grid, values) - lowest)
    if not (can_tell(task, fine) and is_poor and lowest - fine.bounds[0, 0] < SLIGHT * shared):
        return None
    fronts = carried(with_neighbours(last.grid, last.at_nodes), last.grid, grid, task.team)
    found = discrepancy(task, fine, law, fronts)
    kept = (_median(grid, found) / (UNEXPLAINED * shared)) ** 2
    return (found, kept) if kept < 1 else None


def estimate(task: Task, outcomes: Sequence[Outcome], law: Law, again: SolveAgain) -> Estimate:
    (*coarser, fine), team = outcomes, task.team
    grid, moments, last = fine.grid, moments_of(fine), coarser[-1] if coarser else None
    controls, edges, truncation = _carried_along(task, fine, law, moments)
    others: dict[str, Outcome | Moved] = dict(
        zip(("coarser", "coarsest"), coarser[::-1], strict=False)
    )
    moved, freed = (
        (shifted(task, last, again), with_other_edges(task, last, again)) if last else (None, None)
    )
    others |= {"shifted": moved} if moved else {}

    def differences_at(k: int) -> dict[str, Difference]:
        theirs = {name: (o.grid, o.values_at(fine.times[k])) for name, o in others.items()}
        return differences_from(
            grid, fine.values[k], theirs, edges[k].trusted if k in edges else None, team
        )

    first, order = differences_at(0), scheme_order(task, fine)
    convergence = convergence_of(first, order)
    measured = (
        _by_closed_loop(task, fine, law, first["coarser"], truncation) if convergence else None
    )

    def parts_at(k: int) -> Iterator[Part]:
        values, found = fine.values[k], differences_at(k) if k else first
        yield "reading", fourth_differences(grid, values, fine.operator.limits.fixed)
        parts = chain(
            parts_from_grids(grid, values, found, convergence, team), [("truncation", truncation)]
        )
        if measured is not None:
            # The closed loop measures the error that most states share, but its lattice misses a
            # front. So the other evidence keeps mainly what stands out, and its least possible
            # size.
            parts = chain(
                (
                    (
                        name,
                        np.maximum(
                            size - (1 - measured[1]) * _median(grid, size), measured[1] * size
                        ),
                    )
                    for name, size in parts
                ),
                parts_from_grids(grid, values, found, Convergence(0.0, order), team),
                [("measured", measured[0])],
            )
        yield from parts

    errors, trusted = (
        np.empty((len(moments), grid.size), np.float32),
        np.ones((len(moments), grid.size), bool),
    )
    lasting = np.zeros(grid.size, np.float32)
    for j, k in enumerate(moments):
        by_edges: dict[str, Array | float] = {"edges": edges[k].error if k in edges else 0.0}
        trusted[j] &= edges[k].trusted if k in edges else True
        if last and freed:
            held, free = (each.values_at(fine.times[k]) for each in (last, freed))
            change = difference(grid, last.grid, held, free, None).at_nodes
            by_edges["measured"] = change = carried(change, last.grid, grid, team)
            trusted[j] &= change <= HARMLESS * np.ptp(grid.finite_range(fine.values[k]))
        lasting += 0.0 if k else sum(WEIGHTS[name] * size for name, size in by_edges.items())
        errors[j] = error_of(fine, k, chain(by_edges.items(), parts_at(k)))
        with_undecided(errors[j], fine, last, k, team)
        grid.exchange(errors[j])
        grid.exchange(trusted[j])
    widen = grid.names[edges[0].worst_axis] if 0 in edges else None
    return Estimate(moments, errors, trusted, convergence, controls, widen, lasting, moved)
