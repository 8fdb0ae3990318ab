"""The evidence about a solve by iteration or by time stepping.

It comes from the coarser grids and their variants, and from what the closed loop's chain carries
to each state: the scheme's truncation error, and the effect of the edges.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bellmin.diagnostics.edges import EdgeEffects, edge_effects, flows_inward
from bellmin.diagnostics.estimate import Estimate, SolveAgain, error_of
from bellmin.diagnostics.moments import moments_of
from bellmin.diagnostics.reading import fourth_differences
from bellmin.diagnostics.resting import lost_at_rest
from bellmin.diagnostics.richardson import (
    Difference,
    Part,
    carried,
    convergence_of,
    difference,
    differences_from,
    parts_from_grids,
    scheme_order,
)
from bellmin.diagnostics.transport import Transport
from bellmin.diagnostics.undecided import with_undecided
from bellmin.diagnostics.variants import shifted, with_other_edges
from bellmin.feedback.law import Law
from bellmin.formulations.earlier import Moved
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import WINDOW
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.model.weights import HARMLESS, WEIGHTS

_ROOMY = 300_000  # With fewer nodes, time matters more than memory.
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


def _truncation(task: Task, outcome: Outcome, transport: Transport) -> Array | float:
    """The residual at WENO5's slopes, whose signs are not trusted to cancel along a path."""
    if len(outcome.times) > 1:
        return 0.0
    transport.follow(outcome.operator_at(0).at_order(2), outcome.values[0], 0.0, weno=True)
    right = np.abs(transport.chain.step, out=transport.chain.step)
    nodes, rates = lost_at_rest(task, outcome, transport.chain.inverse)
    right[nodes] += rates * transport.chain.inverse[nodes]
    return np.abs(transport.solve(right, _ROUGHLY), dtype=np.float32)


def _carried_along(task: Task, outcome: Outcome, moments: list[int]) -> _Carried:
    transport, controls = _followed(outcome, task.team)
    is_clear = WINDOW not in outcome.grid.edges or (
        len(outcome.times) == 1 and flows_inward(outcome.operator_at(0), transport.chain)
    )
    if is_large := outcome.grid.total >= _ROOMY and not is_clear:
        del controls  # The edges' linear solves are the peak of a solve's memory.
    edges = {} if is_clear else edge_effects(outcome, transport, moments)
    truncation = _truncation(task, outcome, transport)
    del transport
    return _Carried(_followed(outcome, task.team)[1] if is_large else controls, edges, truncation)


def estimate(task: Task, outcomes: Sequence[Outcome], law: Law, again: SolveAgain) -> Estimate:
    (*coarser, fine), team = outcomes, task.team
    grid, moments, last = fine.grid, moments_of(fine), coarser[-1] if coarser else None
    controls, edges, truncation = _carried_along(task, fine, moments)
    others: dict[str, Outcome | Moved] = dict(
        zip(("coarser", "coarsest"), coarser[::-1], strict=False)
    )
    moved, freed = (
        (shifted(task, last, again), with_other_edges(task, last, again)) if last else (None, None)
    )
    others |= {"shifted": moved} if moved else {}

    def differences_at(k: int) -> dict[str, Difference]:
        theirs = {name: (o.grid, o.values_at(fine.times[k])) for name, o in others.items()}
        trusted = edges[k].trusted if k in edges else None
        return differences_from(grid, fine.values[k], theirs, trusted, team)

    def by_other_edges(t: float) -> Array | float:
        if last is None or freed is None:
            return 0.0
        change = difference(grid, last.grid, last.values_at(t), freed.values_at(t), None)
        return carried(change.at_nodes, last.grid, grid, team)

    first = differences_at(0)
    convergence = convergence_of(first, scheme_order(task, fine))
    errors, trusted = (
        np.empty((len(moments), grid.size), np.float32),
        np.ones((len(moments), grid.size), bool),
    )
    lasting = np.zeros(grid.size, np.float32)

    def parts_at(k: int, by_edges: list[Part]) -> Iterator[Part]:
        yield from parts_from_grids(
            grid, fine.values[k], differences_at(k) if k else first, convergence, team
        )
        yield "reading", fourth_differences(grid, fine.values[k])
        yield from (("truncation", truncation), *by_edges)

    for j, k in enumerate(moments):
        own, other = edges[k].error if k in edges else 0.0, by_other_edges(fine.times[k])
        trusted[j] &= edges[k].trusted if k in edges else True
        trusted[j] &= other <= HARMLESS * np.ptp(grid.finite_range(fine.values[k]))
        lasting += 0.0 if k else WEIGHTS["edges"] * own + WEIGHTS["other edges"] * other
        errors[j] = error_of(fine, k, parts_at(k, [("edges", own), ("other edges", other)]))
        with_undecided(errors[j], fine, last, k, team)
        grid.exchange(errors[j])
        grid.exchange(trusted[j])
    widen = grid.names[edges[0].worst_axis] if 0 in edges else None
    return Estimate(moments, errors, trusted, convergence, controls, widen, lasting, moved)
