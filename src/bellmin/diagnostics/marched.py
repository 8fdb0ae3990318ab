"""The error and the trust of a solve by fast marching.

The grids of twice and four times the spacing are compared with the finest, which is read as a user
would read it, so that no cone, boundary or wall counts as a difference. If halving the spacing
divides the error by ρ, they differ from it by ρ − 1 and ρ² − 1 times its error. That gives ρ, and
two estimates, of which the second guards against grids that agree by luck.

To that come what reading between nodes adds, what `placement` finds, and the edges' effect. All
grids here are whole.
"""

from collections.abc import Sequence

import numpy as np

from bellmin._jit import loop
from bellmin.diagnostics.differences import (
    SAMPLES,
    TELLING,
    Convergence,
    Difference,
    SolveAgain,
    carried,
    difference,
    with_neighbours,
)
from bellmin.diagnostics.estimate import Estimate
from bellmin.diagnostics.trust import SAFETY, TRUSTED_BELOW, EdgeEffects
from bellmin.feedback.building import law_of
from bellmin.feedback.data import SolutionData
from bellmin.feedback.law import Law
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import COUNT, STRIDE
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team, spans
from bellmin.methods.fast_marching.discounting import fading_at
from bellmin.methods.fast_marching.medium import METRIC
from bellmin.methods.fast_marching.waypoints import BY_WAYPOINTS, NODE
from bellmin.model.arrays import Array
from bellmin.model.tolerances import ROUNDING

_SLOWEST, _FASTEST = 1.6, 4.0  # Only a ρ between these is believed.
# This share of the ρ that is seen is used, since on a rough map it falls on finer grids.
_LASTING = 0.8
# A ρ above the first, that of order 3, shows luck. It is lowered, as far as the second.
_TOO_GOOD, _UNKNOWN = 8.0, 2.5
_LAST, _BEFORE = 1.7, 1.3  # The two estimates are multiplied by these.
_SHARE_OF_MEAN = 0.5  # This share of the mean difference is added at every node.
# A line to a waypoint may be 14 degrees off, and so lose this share of a cell's cost.
_BY_WAYPOINTS = 0.06
_FOURTH = 0.06  # Where the value is smooth, reading it misses this share of a fourth difference.
# Beside the target, and at a kink, it misses these shares of a second one.
_BESIDE_TARGET, _KINK = 0.4, 0.4
_SUDDEN = 3  # At a kink, the second difference is so many times a neighbour's.
_WORTH_SHARING = 50_000  # From so many nodes on, threads share the work.


def _difference(coarse: Outcome, fine: SolutionData, reading: Array, team: Team) -> Difference:
    grid, cells = coarse.grid, np.subtract(fine.grid.nodes, 1)
    steps, rests = np.divmod(cells, np.subtract(grid.nodes, 1))
    if rests.any():
        values = fine.values_at(grid.positions(np.arange(grid.size)).T.copy(), 0.0)
        is_seeded = fine.grid.grown(fine.values[0] <= fine.bounds[0, 0])  # exact, and hard to read
        excused = resample(reading + 1e30 * is_seeded, fine.grid, grid, team, cubic=False)
    else:
        excused = np.zeros(1)
        values = fine.values.reshape(fine.grid.nodes)[tuple(slice(None, None, k) for k in steps)]
    return difference(grid, coarse.values[0], values.ravel(), excused)


def _compared(
    outcomes: Sequence[Outcome], fine: SolutionData, reading: Array, team: Team
) -> Convergence | None:
    """`outcomes` are the coarser grids', the finest of them last. None if there is none."""
    differences = [_difference(each, fine, reading, team) for each in outcomes[:-3:-1]]
    if not differences or not differences[0].known.any():
        return None
    last, grid = differences[0], outcomes[-1].grid
    rate = _SLOWEST
    if len(differences) > 1 and last.mean:
        rate = differences[1].mean / last.mean - 1
    rho = float(np.clip(_LASTING * rate, _SLOWEST, _FASTEST))
    if rate > _TOO_GOOD:
        rho = max(rho * _TOO_GOOD / rate, _UNKNOWN)
    median = float(np.median(grid.sample(last.at_nodes, SAMPLES)))
    error = with_neighbours(last, grid, median, _SHARE_OF_MEAN) * (_LAST / (rho - 1))
    if len(differences) > 1:
        before = np.where(
            differences[1].known, differences[1].at_nodes * (_BEFORE / (rho * rho - 1)), np.inf
        )
        np.maximum(error, carried(before, outcomes[-2].grid, grid, team), out=error)
    error = carried(error, grid, fine.grid, team)
    is_telling = len(differences) > 1 and min(outcomes[-2].grid.nodes) >= TELLING
    return Convergence(error, 1 / (rho - 1), last.mean, rate if is_telling else np.inf)


@loop
def _between_nodes(
    values: Array, kinds: Array, floor: float, geometry: Array, planes: tuple[int, int], out: Array
) -> None:
    """Add what a cubic misses between the nodes, at a kink as where it is smooth."""
    start, stop = planes[0] * geometry[STRIDE, 0], planes[1] * geometry[STRIDE, 0]
    for axis in range(geometry.shape[1]):
        stride, count = geometry[STRIDE, axis], geometry[COUNT, axis]
        index = start // stride % count - 1
        for first in range(start, stop if count >= 5 else start, stride):
            index = index + 1 if index + 1 < count else 0
            shift = (min(max(index, 2), count - 3) - index) * stride
            for at in range(first + shift, first + shift + stride):
                a, b, c = values[at - 2 * stride], values[at - stride], values[at]
                d, e = values[at + stride], values[at + 2 * stride]
                behind, centre, ahead = a - 2 * b + c, b - 2 * c + d, c - 2 * d + e
                miss = _FOURTH * abs(behind - 2 * centre + ahead)
                miss += _KINK * max(abs(centre) - _SUDDEN * min(abs(behind), abs(ahead)), 0.0)
                if min(a, b, c, d, e) <= floor:  # the reading knows of the target's own kink
                    miss = _BESIDE_TARGET * min(abs(behind), abs(centre), abs(ahead))
                elif shift:  # at an edge it is a parabola
                    miss += _FOURTH * abs(ahead - behind)
                if (
                    kinds[at - stride] | kinds[at] | kinds[at + stride] < BY_WAYPOINTS
                    and miss < np.inf
                ):
                    out[at - shift] += miss


def _reading_error(data: SolutionData, team: Team) -> Array:
    grid, found = data.grid, np.zeros(data.grid.size, np.float32)
    nodal = data.values[0], data.kinds, float(data.bounds[0, 0]), grid.geometry
    parts = team.size if grid.size >= _WORTH_SHARING else 1
    planes = spans(0, grid.shape[0], -(-grid.shape[0] // parts))
    team.map(lambda part, _: _between_nodes(*nodal, (part.start, part.stop), found), planes)
    return found


def _followed(outcomes: Sequence[Outcome]) -> Outcome | None:
    return next((o for o in outcomes[::-1] if o.marched and o.marched.followed), None)


def _misplacement(outcomes: Sequence[Outcome], team: Team) -> Array | float:
    """The error from where a feature lies in its cell. A coarser grid's is scaled down."""
    grid, source = outcomes[-1].grid, _followed(outcomes)
    if source is None or source.marched is None or source.marched.misplacement is None:
        return 0.0
    found = source.grid.grown(source.marched.misplacement)
    if source.grid is grid:
        return found
    return carried(found * (grid.spacing / source.grid.spacing).max(), source.grid, grid, team)


def _edges_of(outcomes: Sequence[Outcome], team: Team) -> EdgeEffects | None:
    """The edges' effects, on the finest grid whose paths were followed; None if none."""
    grid, source = outcomes[-1].grid, _followed(outcomes)
    if source is None or source.marched is None or source.marched.edges is None:
        return None
    chance, cost, axis = source.marched.edges
    if source.grid is not grid:
        chance, cost = (carried(each * 1.0, source.grid, grid, team) for each in (chance, cost))
    trusted = chance < TRUSTED_BELOW[2]
    return EdgeEffects(SAFETY * cost, trusted, trusted, axis)


def _by_obstacles(data: SolutionData) -> Array | float:
    if data.waypoints is None or not len(data.waypoints.table):
        return 0.0
    table, found = data.waypoints.table, np.zeros(data.grid.size, np.float32)
    found[table[:, NODE].astype(int)] = table[:, METRIC:][:, : data.grid.dimension].max(1)
    return _BY_WAYPOINTS * data.grid.grown(found) * (data.kinds > 0)


def _may_be_reached(outcomes: Sequence[Outcome], team: Team) -> Array | bool:
    """Where an infinite value is in doubt: behind a narrow gap, or if another grid disagrees."""
    fine = outcomes[-1]
    if fine.findings or len(outcomes) < 2:
        return True
    coarse = outcomes[-2]
    return resample(coarse.feasible.blocked * 1.0, coarse.grid, fine.grid, team, cubic=False) == 0


def _error(
    outcomes: Sequence[Outcome],
    data: SolutionData,
    reading: Array,
    convergence: Convergence | None,
    edges: EdgeEffects | None,
    team: Team,
) -> Array:
    outcome, grid = outcomes[-1], data.grid
    values, infinite = outcome.values[0], outcome.feasible.blocked
    lowest, highest = grid.finite_range(values)
    error = reading + (np.float32(highest - lowest) if convergence is None else convergence.error)
    fading, rounding = fading_at(values, *data.bounds[0]), ROUNDING * max(highest, -lowest)
    of_the_march = outcome.known_error, _by_obstacles(data), _misplacement(outcomes, team)
    for least in (*of_the_march, edges.error if edges else 0.0):
        if np.ndim(least) or least:
            np.maximum(error, least * fading, out=error, casting="same_kind")
    np.maximum(error, rounding, out=error, casting="same_kind")
    error[infinite] = 0.0
    if (cut_off := infinite & ~outcome.obstacle).any():
        error[cut_off & _may_be_reached(outcomes, team)] = np.inf
    return error


def estimate(task: Task, outcomes: Sequence[Outcome], law: Law, again: SolveAgain) -> Estimate:
    """The nodal controls are left until they are asked for, as they take as long as the march."""
    own, outcomes, team = outcomes[-1], [each.whole for each in outcomes], task.team
    data = (law if outcomes[-1] is own else law_of(task, outcomes[-1])).data
    edges, reading, slab = _edges_of(outcomes, team), _reading_error(data, team), own.grid.slab_of
    convergence = _compared(outcomes[:-1], data, reading, team)
    error = slab(_error(outcomes, data, reading, convergence, edges, team))
    if edges is None:
        return Estimate([0], error[None], np.ones((1, len(error)), bool), convergence)
    trusted, widen = slab(edges.trusted)[None], own.grid.names[edges.worst_axis]
    return Estimate([0], error[None], trusted, convergence, widen=widen, by_edges=slab(edges.error))
