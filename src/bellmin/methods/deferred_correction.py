"""Order 2 by deferred correction: a few monotone solves, each of which is called a pass.

A pass holds the second-order correction fixed at the last pass's values (`scheme.correction`), and
solves that monotone operator to convergence. So each pass has one answer, within the operator's
limits, however it is found. The first pass starts from the coarser grid's answer. The passes end
when their moves, as a geometric series, have a small share of the first one's left, or after a
fixed number. What is left is counted as error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bellmin._jit import loop
from bellmin.grid.grid import Grid
from bellmin.methods.records import IterationState, Record
from bellmin.methods.termination import Termination, Watcher
from bellmin.model.arrays import Array
from bellmin.scheme.correction import Budget, hold_correction
from bellmin.scheme.evaluation import Workspace
from bellmin.scheme.operator import Operator

Method = Callable[[Operator, Array, Termination, Watcher], tuple[Array, Record]]
StateWatcher = Callable[[IterationState, float], None]

_SLOWEST = 0.8  # A pass is taken to move the values by at most this share of the last one's move.
# Later passes add at most so many times a node's last move, since moves change sign.
_MOST_TO_COME = 3.0
# A first difference below this share of the usual one counts as flat. That is far above the
# tolerance, so the factors of `scheme.slopes` do not follow the iteration's noise.
_FLAT = 1e-3


@dataclass(frozen=True)
class DeferredCorrection:
    method: Method
    termination: Termination  # of each pass, but its iterations are counted over all
    budget: Budget
    typical: float  # a typical height of the values above their least
    fewest: int  # that are made, unless the values stop moving altogether
    most: int
    settled: float  # the share of the first pass's move that may be left


@loop
def _bounded_move(
    values: Array, reference: Array, fixed: Array, move: Array, floor: float, ceiling: float
) -> float:
    """Hold the values within their limits, and write how far each moved. Returns the sum."""
    total = 0.0
    for n in range(len(values)):
        if not fixed[n]:
            values[n] = min(max(values[n], floor), ceiling)
            move[n] = abs(values[n] - reference[n])
            total += move[n]
    return total


def _usual_difference(grid: Grid, values: Array) -> float:
    lowest, highest = grid.finite_range(values)
    return (highest - lowest) / min(grid.ranged_nodes, default=grid.fineness)


def solve_in_passes(
    operator: Operator,
    state: IterationState,
    record: Record,
    passes: DeferredCorrection,
    work: Workspace,
    watch: StateWatcher,
) -> tuple[IterationState, Record]:
    """Go on from `state`, whose `reference` is overwritten. Returns the last pass's state."""
    grid, limits, termination = operator.grid, operator.limits, passes.termination
    flat = _FLAT * passes.typical / max(grid.nodes)
    free_nodes, moved = max(grid.total - grid.count(limits.fixed), 1), state.last_move
    while True:
        reference = state.reference
        assert reference is not None
        held, fallbacks = hold_correction(operator, reference, flat, passes.budget, work)
        state, record = solve_monotone(
            held,
            state,
            record,
            passes.method,
            termination,
            lambda now, share: watch(now, (now.passes + share) / passes.most),
        )
        values, move = state.values, np.zeros(grid.size, np.float32)
        nodal = values[grid.own], reference[grid.own], limits.fixed[grid.own], move[grid.own]
        total = grid.ranks.sum(_bounded_move(*nodal, limits.floor, limits.ceiling))
        grid.exchange(values)
        before, moved, done = moved, float(total) / free_nodes, state.passes + 1
        # From a wild start, the first move says nothing of this grid's error; a first difference
        # does.
        first = state.first_move or min(moved, _usual_difference(grid, values))
        shrink = min(moved / before, _SLOWEST) if before else _SLOWEST
        to_come = moved * shrink / (1 - shrink)
        enough = done >= passes.fewest and to_come <= passes.settled * first
        if enough or moved <= termination.tolerance or done >= passes.most or not record.settled:
            break
        reference[:] = values
        state = IterationState(reference, record.iterations, reference, done, first, moved)
        del held, move, values, nodal  # before the next pass makes its own
    return state, replace(
        record,
        remaining=move * np.float32(min(max(shrink / (1 - shrink), 1.0), _MOST_TO_COME))
        + np.float32(record.remaining),
        fallback_nodes=fallbacks,
        passes=done,
        moving_nodes=grid.count(move > max(first, termination.tolerance)),
    )


def solve_monotone(
    operator: Operator,
    state: IterationState,
    record: Record,
    method: Method,
    termination: Termination,
    watch: StateWatcher,
) -> tuple[IterationState, Record]:
    """Go on from `state` until this one operator is solved, unless the state says that it is."""
    if state.last_change is not None:
        return state, replace(record, change=state.last_change, remaining=2 * state.last_change)
    done = state.iterations
    held = (state.reference, state.passes, state.first_move, state.last_move)
    values, latest = method(
        operator,
        state.values,
        replace(termination, most_iterations=termination.most_iterations - done),
        lambda now, count, share: watch(IterationState(now, done + count, *held), share),
    )
    return IterationState(values, done + latest.iterations, *held), record.then(latest)
