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

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.compiler.choices import greater, lesser, where
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.scheme.evaluation import Scratch, Workspace, slopes_call
from bellmin.scheme.local_model import LocalModel
from bellmin.scheme.operator import Correction, Operator
from bellmin.scheme.slopes import ADDED, slopes_kernel
from bellmin.scheme.stencil import room_of
from bellmin.scheme.weno import differences

# "Next to a resting point" means a value within this many second differences of the floor, fading
# out by twice that: on a parabola, four cells. The least of three along each axis counts, so a kink
# adds none.
_NEAR_REST = 8.0
_DIP = 1 / 8  # A parabola can fall between two nodes by this share of its second difference.
_FASTER = 4  # The top speeds come from samples, so a flow is allowed to be so many times as fast.


@dataclass(frozen=True)
class Budget:
    """What the correction may spend."""

    spare: Array  # each node's least cost, above the floor's
    floor_cost: float
    rests: bool  # whether some state is as cheap as the floor
    speeds: Array  # about the top speed along each axis


def _curvature(node: Node) -> Any:
    found = node.number("least_curvature")
    for axis in node.axes:
        room, second = room_of(node, axis), differences(differences(node.line("values", axis, 2)))
        least = functools.reduce(lesser, second)
        found += where((least > 0) & (least < np.inf) & (room.ahead | room.behind), least, 0.0)
    return found


@functools.cache
def _spending_kernel(dimension: int) -> Kernel:
    """A batch's slopes are 2 e, and its flow and cost are at their minimiser.

    The kernel marks where most of an e that is not flat is `dropped`.
    """

    def formula(node: Node) -> None:
        shortfall, matters = node.number("floor_cost") - node.local("cost"), False
        for axis, f in enumerate(node.locals("flow", dimension)):
            slope = where(f < 0, node.local("slopes", 2 * axis + 1), node.local("slopes", 2 * axis))
            shortfall -= abs(f) * slope
            matters |= slope < -node.item("flat_slopes", axis)
        curvature, height = _curvature(node), node.read("values") - node.number("floor")
        near, spare = node.number("near_rest") * curvature, node.read("spare", np.float32)
        kept = where(height < 2 * near, greater(0.0, lesser(2 - height / near, 1.0)), 0.0)
        damping = where(kept > 0, kept * shortfall / (2 * (height + _DIP * curvature)), 0.0)
        share = kept + (1 - kept) * spare / (spare + shortfall)
        falls_short = (shortfall > 0) & ~node.read("fixed", bool)
        share, damping = node.seldom(falls_short, [share, damping], [1.0, 0.0])
        node.write("shares", share, np.float32)
        node.write("damping", damping, np.float32)
        node.write("dropped", matters & (share < 0.5), bool, local=True)

    return Kernel(formula, dimension)


def _minimize_where_needed(model: LocalModel, batch: Batch, spare: Array, speeds: Array) -> bool:
    """Minimise at the nodes whose added part could outweigh their cost. Returns whether any could.

    A search is dear, and most nodes have far more to spare than any flow could gain.
    """
    n = batch.count
    gain = (_FASTER * speeds.repeat(2)) @ np.maximum(-batch.slopes[:, :n], 0)
    nodes = np.flatnonzero(gain > spare)
    if model.minimizer.is_game or len(batch.curvatures) or len(nodes) > n // 2:
        model.minimizer(batch)
        return True
    if len(nodes):
        few = model.empty_batch(len(nodes))
        few.slopes[:], few.coefficients[:] = batch.slopes[:, nodes], batch.coefficients[:, nodes]
        model.minimizer(few)
        batch.cost[:n], batch.flow[:, :n] = np.inf, 0.0
        batch.cost[nodes], batch.flow[:, nodes] = few.cost, few.flow
    return len(nodes) > 0


def _may_fall_short(batch: Batch, flat_slopes: Array) -> bool:
    """Whether any node has an added part, beyond rounding, that lowers a slope."""
    lowest = batch.slopes[:, : batch.count].min(axis=1)
    return bool((lowest < -NEGLIGIBLE * flat_slopes.repeat(2)).any())


def hold_correction(
    operator: Operator, reference: Array, flat: float, budget: Budget, work: Workspace
) -> tuple[Operator, int]:
    """The monotone operator that agrees with order 2 at `reference`, as far as is safe.

    Then the number of nodes at which it could not, and dropped most of the added part.
    """
    grid, limits, operator = operator.grid, operator.limits, operator.held_at(reference)
    shares, damping = np.ones(grid.size, np.float32), np.zeros(grid.size, np.float32)
    minimizer, flat_slopes = operator.hamiltonian.minimizer, flat * operator.inverses
    rule, given = slopes_call(operator.seeing(reference, at_once=False), ADDED, reference)
    # With no closed side, the rule holds for controls that leave the grid too.
    given |= {"closed": np.zeros(grid.dimension), "flat": flat**2, "least_curvature": flat}
    given |= {"floor": limits.floor, "floor_cost": budget.floor_cost, "spare": budget.spare}
    given |= {"near_rest": _NEAR_REST * budget.rests, "flat_slopes": flat_slopes}
    given |= {"fixed": limits.fixed, "shares": shares, "damping": damping}

    def each_batch(scratch: Scratch, span: slice) -> int:
        batch, own = scratch.batch, scratch.rows | given
        slopes_kernel(grid.dimension, rule)(grid.domain, own, span)
        if minimizer.is_quick:
            minimizer(batch)
        elif not _may_fall_short(batch, flat_slopes) or not _minimize_where_needed(
            operator.hamiltonian, batch, budget.spare[span], budget.speeds
        ):
            return 0
        if len(batch.viscosity):
            batch.cost += (batch.viscosity * (batch.slopes[0::2] + batch.slopes[1::2])).sum(axis=0)
        own["dropped"] = dropped = np.empty(batch.count, bool)
        _spending_kernel(grid.dimension)(grid.domain, own, span)
        return int(np.count_nonzero(dropped))

    dropped = int(grid.ranks.sum(sum(work.each(operator, each_batch))))
    return operator.at_order(2, Correction(reference, flat, shares, damping)), dropped
