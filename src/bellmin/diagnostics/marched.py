"""The error and the trust of a solve by one pass.

The error is the greatest of the grids' estimate, what the grids before add in case two agree by
luck, what reading between nodes adds, and the edges' effect. A pass has no iteration to leave
undone, and no margin round obstacles.
"""

from collections.abc import Sequence

import numpy as np

from bellmin._jit import loop
from bellmin.diagnostics.estimate import Convergence, carried
from bellmin.diagnostics.trust import SAFETY, TRUSTED_BELOW, EdgeEffects
from bellmin.formulations.task import Outcome
from bellmin.grid.grid import COUNT, STRIDE
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team, spans
from bellmin.model.arrays import Array
from bellmin.scheme.travel.medium import METRIC
from bellmin.scheme.travel.waypoints import BY_WAYPOINTS, NODE

# Of a cell's cost: a line to a waypoint two cells off may be 14 degrees from the best path.
_BY_WAYPOINTS = 0.06
_BY_CORNERS = 0.1  # likewise, anywhere: it depends on where in its cell a corner lies
_ROUNDING = 1e-12  # of a value, for it is the sum of many steps
_THIRD_DIFFERENCES = 0.25  # reading misses a kink by a quarter of them, and a cubic by far less


@loop
def _between_nodes(
    values: Array, kinds: Array, geometry: Array, start: int, stop: int, error: Array
) -> None:
    """Raise the error to what a kink or a sharp bend does to a reading, plane by plane."""
    for axis in range(geometry.shape[1]):
        stride, count = geometry[STRIDE, axis], geometry[COUNT, axis]
        for first in range(start * geometry[STRIDE, 0], stop * geometry[STRIDE, 0], stride):
            index = first // stride % count
            centre = first + (min(max(index, 2), count - 3) - index) * stride
            for k in range(stride if count >= 5 else 0):
                at = centre + k
                a, b, c = values[at - 2 * stride], values[at - stride], values[at]
                d, e = values[at + stride], values[at + 2 * stride]
                third = max(abs(d - 3 * c + 3 * b - a), abs(e - 3 * d + 3 * c - b))
                is_plain = kinds[at - stride] | kinds[at] | kinds[at + stride] < BY_WAYPOINTS
                if is_plain and third < np.inf:
                    error[first + k] = max(error[first + k], _THIRD_DIFFERENCES * third)


def edges_of(outcomes: Sequence[Outcome], team: Team) -> EdgeEffects | None:
    """From the finest grid that has looked; None if no path is held back."""
    grid = outcomes[-1].grid
    source = next((o for o in outcomes[::-1] if o.marched and o.marched.knows_edges), None)
    if source is None or source.marched is None or source.marched.edges is None:
        return None
    chance, cost, axis = source.marched.edges
    if source.grid is not grid:
        chance, cost = (carried(each * 1.0, source.grid, grid, team) for each in (chance, cost))
    trusted = chance < TRUSTED_BELOW[2]
    return EdgeEffects(SAFETY * cost, trusted, trusted, axis)


def _near_obstacles(outcome: Outcome) -> Array | float:
    grid, marched = outcome.grid, outcome.marched
    if marched is None or marched.waypoints is None:
        return 0.0
    table, found = marched.waypoints.table, np.zeros(grid.total, np.float32)
    found[table[:, NODE].astype(int)] = table[:, METRIC : METRIC + grid.dimension].max(axis=1)
    found = grid.grown(found.reshape(grid.nodes)[grid.planes].ravel())
    usual = np.median(table[:, METRIC : METRIC + grid.dimension].max(axis=1)) if len(table) else 0
    return np.maximum(_BY_WAYPOINTS * found * (marched.kinds > 0), np.float32(_BY_CORNERS * usual))


def _may_be_reached(outcomes: Sequence[Outcome], team: Team) -> Array | bool:
    """Where an infinite value is in doubt: behind a narrow gap, or if another grid disagrees."""
    fine = outcomes[-1]
    if fine.findings or len(outcomes) < 2:
        return True
    coarse = outcomes[-2]
    lost = resample(coarse.feasible.blocked * 1.0, coarse.grid, fine.grid, team, cubic=False)
    return lost == 0


def marched_error(
    outcomes: Sequence[Outcome],
    convergence: Convergence | None,
    edges: EdgeEffects | None,
    team: Team,
) -> tuple[Array, Array]:
    """The error and the trust."""
    outcome, grid = outcomes[-1], outcomes[-1].grid
    values, infinite = outcome.values[0], outcome.feasible.blocked
    assert outcome.marched is not None
    lowest, highest = grid.finite_range(values)
    if convergence is None:
        error = np.full(grid.size, highest - lowest, np.float32)
    else:
        error = np.maximum(convergence.error, convergence.by_chance)
    nodal = values, outcome.marched.kinds, grid.geometry
    planes = spans(0, grid.shape[0], -(-grid.shape[0] // team.size))
    team.map(lambda part, _: _between_nodes(*nodal, part.start, part.stop, error), planes)
    least = _near_obstacles(outcome) + _ROUNDING * max(highest, -lowest)
    np.maximum(error, least, out=error, casting="same_kind")
    if edges is not None:
        np.maximum(error, edges.error, out=error)
    error[infinite] = 0.0
    if grid.count(cut_off := infinite & ~outcome.obstacle):
        error[cut_off & _may_be_reached(outcomes, team)] = np.inf
    trusted = np.ones(grid.size, bool) if edges is None else edges.trusted
    grid.exchange(error)
    grid.exchange(trusted)
    return error, trusted
