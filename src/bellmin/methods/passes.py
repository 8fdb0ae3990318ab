"""Order 2, as a few monotone solves.

A pass holds the second-order correction fixed at the last pass's values (`scheme.correction`), and
solves that monotone operator to convergence. So each pass has one answer, within the operator's
limits, however it is found. The first pass starts from the coarser grid's answer. The passes end
when one moves the values by a small share of what the first did, or after a fixed number, and the
last one's move is counted as error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bellmin.methods.records import IterationState, Record
from bellmin.methods.stopping import Stopping, Watcher
from bellmin.model.arrays import Array
from bellmin.scheme.correction import Budget, hold_correction
from bellmin.scheme.evaluation import Workspace
from bellmin.scheme.operator import Operator

Method = Callable[[Operator, Array, Stopping, Watcher], tuple[Array, Record]]
StateWatcher = Callable[[IterationState, float], None]

# The first pass moves the values by about the coarser grid's error, which is up to 8 times this
# grid's. So this share of it is at most a quarter of this grid's error.
_SETTLED = 1 / 32
_USUAL_PASSES = 20  # at a kink they never settle; on the pendulum, a finer grid then gains more
THOROUGH_PASSES = 32  # where the values are smooth, each halves what is left: this gives 1e-10
_SLOWEST = 0.75  # the most that one pass's move is taken to be of the one before
_FLAT = 1e-3  # of a typical rise per cell; far above the tolerance, so that g is no noise


@dataclass(frozen=True)
class Passes:
    method: Method
    stopping: Stopping  # of each pass, but its iterations are counted over all
    budget: Budget
    typical: float  # a typical height of the values above their least
    fewest: int  # that are made, unless the values stop moving altogether


def solve_in_passes(
    operator: Operator,
    state: IterationState,
    record: Record,
    passes: Passes,
    work: Workspace,
    watch: StateWatcher,
) -> tuple[IterationState, Record]:
    """Go on from `state`, whose `reference` is set. Returns the last pass's state."""
    grid, limits, stopping = operator.grid, operator.limits, passes.stopping
    flat, free = _FLAT * passes.typical / max(grid.nodes), ~limits.fixed
    free_nodes, moved, most = max(grid.count(free), 1), np.inf, max(_USUAL_PASSES, passes.fewest)
    while True:
        reference = state.reference
        assert reference is not None
        held, fallbacks = hold_correction(operator, reference, flat, passes.budget, work)
        state, record = solve_monotone(
            held,
            state,
            record,
            passes.method,
            stopping,
            lambda now, share: watch(now, (now.passes + share) / most),
        )
        values = np.clip(state.values, limits.floor, limits.ceiling, out=state.values, where=free)
        move = np.subtract(values, reference, out=np.zeros(grid.size, np.float32), where=free)
        np.abs(move, out=move)
        before, moved = moved, float(grid.ranks.sum(move[grid.own].sum(dtype=float))) / free_nodes
        first, done = state.first_move or moved, state.passes + 1
        enough = max(_SETTLED * first * (done >= passes.fewest), stopping.tolerance)
        if moved <= enough or done >= most or not record.settled:
            break
        state = IterationState(values, record.iterations, values, done, first)
        del held, move, reference  # before the next pass makes its own
    shrink = min(moved / before, _SLOWEST)
    return state, replace(
        record,
        remaining=move * np.float32(max(1.0, shrink / (1 - shrink))) + np.float32(record.remaining),
        fallback_nodes=fallbacks,
        moving_nodes=grid.count(move > max(first, stopping.tolerance)),
    )


def solve_monotone(
    operator: Operator,
    state: IterationState,
    record: Record,
    method: Method,
    stopping: Stopping,
    watch: StateWatcher,
) -> tuple[IterationState, Record]:
    """Go on from `state` until this one operator is solved, unless the state says that it is."""
    if state.last_change is not None:
        return state, replace(record, change=state.last_change, remaining=2 * state.last_change)
    done, held = state.iterations, (state.reference, state.passes, state.first_move)
    values, latest = method(
        operator,
        state.values,
        replace(stopping, most_iterations=stopping.most_iterations - done),
        lambda now, count, share: watch(IterationState(now, done + count, *held), share),
    )
    return IterationState(values, done + latest.iterations, *held), record.then(latest)
