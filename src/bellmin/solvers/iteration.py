"""The two outer iterations for a stationary problem. Both start from `Bellman.linearize`.

Value iteration is the paper's V <- V + h * residual.

Policy iteration solves the policy's chain for the correction instead: Newton's method at order 1.
At order 2 the residual has the corrected slopes but the matrix stays that of order 1, which makes
it a defect correction. Its error falls by about half an iteration, given a little damping.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from bellmin._jit import loop, reduction
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.solvers.level import Level
from bellmin.solvers.safeguard import Safeguard

_UNBOUNDED = 1e10  # times the problem's scale


@dataclass
class State:
    """Where an iteration stands. With the values and the nodes' kinds, enough to resume it."""

    cap: float
    safeguard: Safeguard
    iterations: int = 0
    change: float = math.inf
    first_change: float = 0.0
    tolerance: float = 0.0
    settled: bool = False
    frozen: int = 0
    position: int = 0  # for a horizon, the intervals of time that are done
    inner_iterations: list[float] = field(default_factory=list)


@loop
def _add(values: Array, correction: Array, damping: float, floor: float) -> None:
    """Add the damped correction. What the floor cuts off is taken out of the correction too."""
    for n in range(len(values)):
        correction[n] = max(correction[n], (floor - values[n]) / damping)
        values[n] = max(values[n] + damping * correction[n], floor)


@reduction
def _extremes(x: Array) -> tuple[float, float]:
    highest, deepest = x[0], -x[0]
    for n in range(len(x)):
        highest, deepest = max(highest, x[n]), max(deepest, -x[n])
    return highest, deepest


@loop
def _euler(step: Array, inverse: Array, h: float) -> None:
    """Turn the chain's steps into h * residual, or less where a target's boundary is near."""
    for n in range(len(step)):
        step[n] *= h / inverse[n] if inverse[n] > h else 1.0


def _update(level: Level, values: Array, correction: Array, damping: float) -> tuple[float, float]:
    """Apply a correction. Returns its highest entry, and minus its lowest."""

    def work(part: slice, thread: int) -> tuple[float, float]:
        _add(values[part], correction[part], damping, level.bellman.floor)
        return _extremes(correction[part])

    found = level.linear.smoother.team.map(work, level.linear.smoother.parts)
    return tuple(level.grid.ranks.max([max(ends) for ends in zip(*found, strict=True)]))


def iterate(
    level: Level,
    values: Array,
    state: State,
    tolerance: Callable[[Array], float],
    limit: int,
    h: float | None = None,
    after_each: Callable[[], None] = lambda: None,
) -> None:
    """Iterate in place until the change is within `tolerance(values)`; by value if `h` is given."""
    setup, bellman, chain = level.setup, level.bellman, level.chain
    second = bellman.order == 2
    may_fall = setup.must_arrive and level.least_cost < 0
    bellman.has_frozen = state.safeguard.freezes > 0
    while not state.settled and state.iterations < limit:
        if h is None:
            bellman.linearize(values, chain, state.cap)
            level.linear.refresh()
            correction = level.linear.solve(chain.step, 0.1 if second else 0.01, hasty=second)
        else:
            bellman.linearize(values, chain)
            _euler(chain.step, chain.inverse, h)
            correction = chain.step
        damping = state.safeguard.damping if second and h is None and state.iterations else 1.0
        highest, deepest = _update(level, values, correction, damping)
        state.iterations += 1
        before, state.change = state.change, max(highest, deepest)
        # A policy that never arrives raises its nodes by the cap each time, so that grows slowly.
        state.cap = max(
            state.cap, (1.2 if setup.must_arrive and not may_fall else 4) * state.change
        )
        state.first_change = state.first_change or state.change
        state.inner_iterations.append(bellman.inner_iterations)
        if state.iterations & (state.iterations + 1) == 0 or state.change <= state.tolerance:
            state.tolerance = tolerance(values)
        # With no discount a constant is added at each step, and says nothing of settling.
        measured = highest + deepest if setup.must_rest and h is not None else state.change
        if (
            not second
            and h is None
            and not setup.options.tol
            and state.change < 1e-3 * before < math.inf
        ):
            measured *= 10 * state.change / before  # Newton's next step, which need not be taken
        state.settled = measured <= state.tolerance
        if may_fall and deepest > _UNBOUNDED * setup.value_scale:
            raise ProblemError(
                "The value is -inf: the cost is negative along a path that need never end, so it "
                "pays to put off the target for ever. Add a discount or a horizon, or "
                "raise the cost."
            )
        if second and not state.settled:
            state.safeguard.watch(level, values, highest, deepest)
        if not state.settled and state.first_change > state.tolerance > 0:
            done = math.log(state.first_change / state.change + 1e-300)
            setup.progress.update(
                level.label, done / math.log(state.first_change / state.tolerance)
            )
        after_each()
    level.grid.exchange(values)
    state.settled &= all(map(math.isfinite, level.finite_range(values)))
