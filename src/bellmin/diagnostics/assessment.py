"""From the grids' outcomes and the closed loop to the finest grid's error, trust and doubts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bellmin.diagnostics.combination import Grids, error_and_trust, least_error
from bellmin.diagnostics.doubts import Doubt, Evidence, doubts_about
from bellmin.diagnostics.estimate import richardson
from bellmin.diagnostics.marched import compared, edges_of, marched_error, reading_error
from bellmin.diagnostics.moments import moments_of, through_time
from bellmin.diagnostics.roughness import switches
from bellmin.diagnostics.transport import Transport
from bellmin.diagnostics.trust import EdgeEffects, edge_effects, flows_inward
from bellmin.diagnostics.variants import SolveAgain, variants_of
from bellmin.diagnostics.witness import Witness, witnesses
from bellmin.feedback.law import Law
from bellmin.formulations.earlier import Moved
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import WINDOW, Grid
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array

COVERED = 0.95  # the share of the trusted nodes that the summary's one figure speaks for
_SAMPLES = 20_000  # enough for that quantile to two digits
_MOSTLY = 0.8  # trusted; with less, the chain's blur may be to blame, and the witness is asked
_LOW = 0.25  # a quantile over all nodes that is seldom above the trusted ones' median
_INNER = 0.5  # of the trusted nodes
_BY_EDGES = 0.1  # of the edges' part: an error that is so near to it is theirs
_ROOMY = 300_000  # nodes: with fewer, time matters more than memory
_VAGUE = 0.5  # of a value: an estimated error that leaves little of it
_SMALL = 0.1  # of the usual size: a value near 0 is judged as if it were this large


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


def _witnesses(
    task: Task, grids: Grids, law: Law, moments: list[int], edges: dict[int, EdgeEffects]
) -> Sequence[Witness | None]:
    """None where they are not needed, or cannot be had: under noise, jumps or stopping, point by
    point, or where the set of states at which a run may go on changes with time.
    """
    grid, functions, convergence = grids.fine.grid, task.functions, grids.convergence
    distrusts = 0 in edges and grid.count(edges[0].trusted) < _MOSTLY * grid.total
    needed = convergence is None or not convergence.at_full_order or distrusts
    possible = not (functions.is_random or functions.stopping_cost) and not any(
        f.is_looped for f in functions.untraced()
    )
    possible &= not functions.has_moving_regions and functions.terminal_set is None
    if not (needed and possible and grids.fine.record.settled):
        return [None] * len(moments)
    clear = [edges[k].clear if k in edges else np.ones(grid.size, bool) for k in moments]
    difference = convergence.error if convergence else None
    solves = grids.variants.count if grids.variants else 0
    return witnesses(task, grids.fine, law, moments, clear, difference, solves)


def _sampled(grid: Grid, counted: Array, *nodal: Array) -> list[Array]:
    """Each array's entries at some of the counted nodes."""
    if (chosen := grid.sample(counted, _SAMPLES)).any():
        return [grid.sample(each, _SAMPLES)[chosen] for each in nodal]
    mine = counted[grid.own]  # so few are counted that the sample missed them all
    return [np.concatenate(grid.ranks.gather(each[grid.own][mine])) for each in nodal]


def _quantile(found: Array, share: float) -> float:
    rank = math.ceil(share * (len(found) - 1))
    return float(np.partition(found, rank)[rank]) if len(found) else math.inf


def _inner(grid: Grid, edges: EdgeEffects) -> Array:
    """The trusted nodes, but for those at which the edges still do the most."""
    (errors,) = _sampled(grid, edges.trusted, edges.error)
    return edges.trusted & (edges.error <= _quantile(errors, _INNER))


def _relative(error: float, values: Array) -> float:
    height = _quantile(values - values.min(initial=np.inf), 0.5)
    return error / height if height else 0.0


def least_relative_error(outcomes: Sequence[Outcome], team: Team) -> float:
    """A floor for the assessment's `relative_error`, from the grids alone, at a small cost."""
    grid, nodal = outcomes[-1].grid, outcomes[-1].values[0]
    if (convergence := richardson(outcomes, None, team)) is None:
        return 0.0
    errors, values = _sampled(grid, nodal < np.inf, least_error(convergence), nodal)
    return _relative(_quantile(errors, _LOW), values)


def assess(task: Task, outcomes: Sequence[Outcome], law: Law, again: SolveAgain) -> Assessment:
    """`outcomes` are of successive grids, the finest last; `law` is the finest's."""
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
    seen = zip(moments, _witnesses(task, grids, law, moments, edges), strict=True)
    found = [error_and_trust(grids, k, edges.get(k), witness) for k, witness in seen]
    return _summed_up(grids, controls, moments, found, edges.get(0))


def assess_marched(task: Task, outcomes: Sequence[Outcome], law: Law, own: Outcome) -> Assessment:
    """`outcomes` and `law` are of whole grids, and `own` is this rank's slab of the finest.

    The nodal controls are left until they are asked for, since they take as long as the pass.
    """
    team, edges, slab = task.team, edges_of(outcomes, task.team), own.grid.slab_of
    reading = reading_error(law.data, team)
    convergence = compared(outcomes[:-1], law.data, reading, team)
    error = slab(marched_error(outcomes, law.data, reading, convergence, edges, team))
    edges = edges and replace(edges, error=slab(edges.error), trusted=slab(edges.trusted))
    found = error, edges.trusted if edges else np.ones(len(error), bool)
    grids = Grids(own, None, None, convergence, team)
    return _summed_up(grids, np.zeros((0, 0)), [0], [found], edges)


def _summed_up(
    grids: Grids,
    controls: Array,
    moments: list[int],
    found: list[tuple[Array, Array]],
    edges: EdgeEffects | None,
) -> Assessment:
    """`found` has the error and the trust at each of the moments."""
    outcome, grid, variants = grids.fine, grids.fine.grid, grids.variants
    (error, trusted), finite = found[0], outcome.values[0] < np.inf
    nodes, widen = max(grid.count(finite), 1), grid.names[edges.worst_axis] if edges else None
    share = grid.count(finite & trusted) / nodes
    lasting = edges.error if edges else np.zeros(grid.size, np.float32)
    if variants is not None and (by_edges := variants.by_edges(grid, 0.0, grids.team)) is not None:
        lasting = lasting + by_edges
    counted = finite & trusted if share else finite
    errors, lasting, values = _sampled(grid, counted, error, lasting, outcome.values[0])
    size = _quantile(np.abs(values), 0.5)
    vague = (errors > _VAGUE * (np.abs(values) + _SMALL * max(size, np.abs(values).mean()))).mean()
    return Assessment(
        controls,
        outcome.times[moments],
        *through_time(outcome, moments, found),
        usual_error=_quantile(errors[errors < np.inf], COVERED),
        relative_error=_relative(
            _quantile(np.where(np.isclose(errors, lasting, _BY_EDGES, 0), 0, errors), 0.5), values
        ),
        trusted_share=share,
        undecided_share=grid.count(np.isinf(error)) / grid.total,
        finite_nodes=nodes,
        widen=widen,
        doubts=doubts_about(Evidence(outcome, grids.convergence, share, widen, float(vague))),
        moved=variants.moved if variants else None,
    )
