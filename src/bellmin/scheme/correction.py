"""Hold order 2 fixed at a reference array R, so that what is left is a monotone scheme.

`slopes` turns most of the correction into factors, which are harmless. The rest, e, is added to
the slopes, and so changes the cost of a control by f.e. The rule here is that **every control
keeps at least half of its own cost**, counted from the floor's cost, discount * floor:

    shortfall = discount * floor - min over u of { l + 2 f.e }  <=  0.

Then no cycle of the chain has a negative cost, no value falls below the floor, and where the cost
is positive no node can be a local minimum. The minimum is concave in e, so where the shortfall is
positive, the share spare / (spare + shortfall) of e still meets the rule; `spare` is the node's
least cost above the floor's.

Next to a resting point the cost vanishes faster than e, and that share would lose the order.
There all of e is kept, and half the shortfall is paid back as the term -damping (V - R), with
damping = shortfall / (2 (R - floor)). That is 0 at V = R, and makes up the shortfall at V = floor
(Patankar's way of keeping a solution positive).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bellmin._jit import loop
from bellmin.grid.grid import index_along
from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.scheme.evaluation import Scratch, Workspace, blended_slopes
from bellmin.scheme.operator import Correction, Operator
from bellmin.scheme.slopes import Source
from bellmin.scheme.stencil import five_values

# "Next to a resting point" means a value within this many second differences of the floor, fading
# out by twice that: on a parabola, four cells. The least of three along each axis counts, so a kink
# adds none.
_NEAR_REST = 8.0
_DIP = 1 / 8  # A parabola can fall between two nodes by this share of its second difference.


@dataclass(frozen=True)
class Budget:
    """What the correction may spend."""

    spare: Array  # each node's least cost, above the floor's
    floor_cost: float
    rests: bool  # whether some state is as cheap as the floor


class _Known(NamedTuple):
    reference: Array
    fixed: Array
    spare: Array
    geometry: Array
    flat_slopes: Array
    floor: float
    floor_cost: float
    near_rest: float
    flat: float


@loop
def _spend(
    known: _Known,
    added: Array,
    flow: Array,
    cost: Array,
    start: int,
    stop: int,
    shares: Array,
    damping: Array,
) -> int:
    """`added` is 2 e, and `flow` and `cost` are at its minimiser.

    Returns at how many nodes most of an e that is above `flat_slopes` was dropped.
    """
    reference, fixed, spare, geometry, flat_slopes, floor, floor_cost, near_rest, flat = known
    dropped = 0
    for node in range(start, stop):
        n, curvature, matters = node - start, flat, False
        shortfall = floor_cost - cost[n]
        for axis in range(len(flow)):
            slope = added[2 * axis + (flow[axis, n] < 0), n]
            shortfall -= abs(flow[axis, n]) * slope
            matters |= slope < -flat_slopes[axis]
        if shortfall <= 0 or fixed[node]:
            continue
        for axis in range(len(flow)):
            v = five_values(reference, geometry, axis, index_along(geometry, axis, node), node)
            least = min(v[0] - 2 * v[1] + v[2], min(v[1] - 2 * v[2] + v[3], v[2] - 2 * v[3] + v[4]))
            curvature += least if 0 < least < np.inf else 0.0
        height, kept = reference[node] - floor, 0.0
        if height < 2 * near_rest * curvature:
            kept = min(2 - height / (near_rest * curvature), 1.0)
            damping[node] = kept * shortfall / (2 * (height + _DIP * curvature))
        shares[node] = kept + (1 - kept) * spare[node] / (spare[node] + shortfall)
        dropped += matters & (shares[node] < 0.5)
    return dropped


def _may_fall_short(batch: Batch, flat_slopes: Array) -> bool:
    """Whether any node has an added part, beyond rounding, that lowers a slope."""
    return bool(
        (batch.slopes[:, : batch.count].min(axis=1) < -NEGLIGIBLE * flat_slopes.repeat(2)).any()
    )


def hold_correction(
    operator: Operator, reference: Array, flat: float, budget: Budget, work: Workspace
) -> tuple[Operator, int]:
    """The monotone operator that agrees with order 2 at `reference`, as far as is safe.

    Then the number of nodes at which it could not, and dropped most of the added part.
    """
    grid, limits = operator.grid, operator.limits
    shares, damping = np.ones(grid.size, np.float32), np.zeros(grid.size, np.float32)
    numbers = limits.floor, budget.floor_cost, _NEAR_REST * budget.rests, flat
    closed = np.zeros(grid.dimension)  # so that the rule holds for controls that leave, too

    minimizer, flat_slopes = operator.hamiltonian.minimizer, flat * operator.inverses
    nodal = reference, limits.fixed, budget.spare
    known = _Known(*nodal, grid.geometry, flat_slopes, *map(float, numbers))

    def each_batch(scratch: Scratch, span: slice) -> int:
        batch = scratch.batch
        source = Source(reference, reference, 2 * scratch.ones, (0.5, 0.0, flat**2))
        blended_slopes(operator, source, closed, span, batch.slopes, scratch.unit_rates)
        if not minimizer.is_quick and not _may_fall_short(batch, flat_slopes):
            return 0
        minimizer(batch)
        if len(batch.viscosity):
            batch.cost += (batch.viscosity * (batch.slopes[0::2] + batch.slopes[1::2])).sum(axis=0)
        found = batch.slopes, batch.flow, batch.cost
        return _spend(known, *found, span.start, span.stop, shares, damping)

    dropped = int(grid.ranks.sum(sum(work.each(operator, each_batch))))
    return operator.at_order(2, Correction(reference, flat, shares, damping)), dropped
