"""One explicit stage of a step through time, which needs no chain:

    out = clip(kept * start + (1 - kept) * (values + h F(values)), floor, ceiling),

where F is the operator's residual. At order 2 its slopes may be `weno`'s, but within three nodes of
an edge or an infinite value, and within two of a target.
"""

from dataclasses import dataclass

import numpy as np

from bellmin._jit import loop, reduction
from bellmin.model.arrays import Array
from bellmin.scheme.evaluation import (
    Scratch,
    Tally,
    Workspace,
    add_terms,
    minimize_again,
    take_slopes,
    tally_of,
)
from bellmin.scheme.operator import Operator


@dataclass(frozen=True)
class Update:
    """Where a node jumps over `most_jumps` times in h, as beside a target, F is cut to that."""

    h: float
    kept: float
    bounds: tuple[float, float]
    most_jumps: float
    weno: bool  # whether the slopes are of order 5


@loop
def _add_flow(
    slopes: Array,
    unit_rates: Array,
    flow: Array,
    inverses: Array,
    count: int,
    sums: Array,
    cost: Array,
) -> None:
    """`sums` gets the rate of all jumps, and the speed in cells; its last row is spare."""
    jumps, speed = sums[0], sums[1]
    for axis in range(len(flow)):
        f, a, b, inverse = flow[axis], slopes[2 * axis], slopes[2 * axis + 1], inverses[axis]
        ahead, behind, rate = unit_rates[2 * axis], unit_rates[2 * axis + 1], sums[2]
        for n in range(count):  # with more arrays than this, a loop is not vectorised
            one, other = ahead[n], behind[n]
            rate[n] = one if f[n] > 0 else other
        for n in range(count):
            term = max(f[n], 0.0) * a[n] + max(-f[n], 0.0) * b[n]
            cost[n] += term if rate[n] > 0 else 0.0
        for n in range(count):
            jumps[n] += abs(f[n]) * rate[n]
            speed[n] += abs(f[n]) * min(rate[n], inverse)


@loop
def _advance(
    values: Array, start: Array, fixed: Array, cost: Array, jumps: Array, numbers: tuple, out: Array
) -> None:
    h, kept, floor, ceiling, most_jumps, discount, source = numbers
    for n in range(len(out)):
        here = values[n]
        rate = (cost[n] + source - discount * here) / max(
            1.0, h / most_jumps * (jumps[n] + discount)
        )
        moved = here + h * rate
        moved = min(max(moved + kept * (start[n] - moved), floor), ceiling)
        out[n] = here if fixed[n] else moved


@reduction
def _fastest(speed: Array, fixed: Array) -> float:
    found = 0.0
    for n in range(len(fixed)):
        found = max(found, 0.0 if fixed[n] else speed[n])
    return found


def explicit_stage(
    operator: Operator, values: Array, start: Array, update: Update, work: Workspace, out: Array
) -> Tally:
    terms, inverses = operator.terms, operator.inverses
    numbers = update.h, update.kept, *update.bounds, update.most_jumps, terms.discount, terms.source
    numbers = tuple(map(float, numbers))  # type: ignore[assignment]

    def each_batch(scratch: Scratch, span: slice) -> tuple[int, int, float]:
        batch = scratch.batch
        n = scratch.batch.count
        sums = scratch.sums
        fixed = operator.limits.fixed[span]
        take_slopes(operator, values, scratch, span, update.weno)
        minimize_again(operator, scratch, span, work.last_choices)
        sums[:2].fill(0.0)
        add_terms(operator, values, scratch, span)
        if scratch.spreads:
            scratch.spread[:, :n].sum(axis=0, out=sums[0, :n])
            if len(batch.viscosity):
                unit_rates = np.minimum(scratch.unit_rates[:, :n], inverses.repeat(2)[:, None])
                sums[1, :n] = (batch.viscosity[:, :n] * (unit_rates[0::2] + unit_rates[1::2])).sum(
                    axis=0
                )
        if len(scratch.link_rates):
            sums[0, :n] += scratch.link_rates[:, :n].sum(axis=0)
        _add_flow(batch.slopes, scratch.unit_rates, batch.flow, inverses, n, sums, batch.cost)
        _advance(values[span], start[span], fixed, batch.cost, sums[0], numbers, out[span])
        return *work.counts(batch), _fastest(sums[1], fixed)

    operator.grid.exchange(values)
    return tally_of(operator.grid, work.each(operator, each_batch))
