"""The two outer iterations for a stationary problem. Both start from `Bellman.linearize`.

Value iteration is the paper's V <- V + h * residual.

Policy iteration solves the policy's chain for the correction instead: Newton's method at order 1.
At order 2 the residual has the corrected slopes but the matrix stays that of order 1, which makes
it a defect correction. Its error falls by about half an iteration, given a little damping.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bellmin._jit import loop, reduction
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.scheme.chain import euler_rates
from bellmin.scheme.slopes import FIRST, FREE
from bellmin.solvers.level import Level
from bellmin.solvers.safeguard import Safeguard

_MOST_SPIKES = 12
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


def _update(level: Level, values: Array, correction: Array, damping: float) -> tuple[float, float]:
    """Apply a correction. Returns its highest entry, and minus its lowest."""

    def work(part: slice, thread: int) -> tuple[float, float]:
        _add(values[part], correction[part], damping, level.bellman.floor)
        return _extremes(correction[part])

    found = level.linear.smoother.team.map(work, level.linear.smoother.parts)
    return tuple(level.grid.ranks.max([max(ends) for ends in zip(*found, strict=True)]))


def _correction(level: Level, values: Array, cap: float, h: float | None) -> Array:
    bellman, chain = level.bellman, level.chain
    if h is not None:
        bellman.linearize(values, chain, shift=1 / h)
        euler_rates(chain.step, chain.inverse, h, chain.step)
        return np.multiply(chain.step, h, out=chain.step)
    bellman.linearize(values, chain, cap)
    level.linear.refresh()
    return level.linear.solve(chain.step, 0.1 if bellman.order == 2 else 0.01, bellman.order == 2)


def settle_roughly(level: Level, values: Array, cap: float, limit: int) -> None:
    """Iterate at order 1, which converges from anywhere, to give order 2 a start with no pits."""
    order, level.bellman.order = level.bellman.order, 1

    def tolerance(now: Array) -> float:
        lowest, highest = level.finite_range(now)
        return 1e-4 * (highest - lowest) + 1e-12 * max(abs(lowest), abs(highest))

    iterate(level, values, State(cap, Safeguard(1)), tolerance, limit)
    level.bellman.order = order


def _undo_circling(
    level: Level, values: Array, correction: Array, state: State, limit: int
) -> None:
    """At order 2 a pit in the values makes a policy circle, and its spike makes more pits."""
    grid = level.grid
    state.safeguard.spikes += 1
    if state.safeguard.spikes > 1:
        spike = correction > 0.95 * grid.ranks.max(correction[grid.own].max())
        level.kinds[spike & (level.kinds == FREE)] = FIRST
    if state.safeguard.spikes <= 2:
        settle_roughly(level, values, state.cap, limit)


def _cap_growth(level: Level, highest: float, deepest: float) -> float:
    """The cap stays this many times the last change. A policy that circles uses all of it."""
    if highest + deepest < 0.5 * max(highest, deepest) or level.least_cost < 0 < deepest - highest:
        return 4.0  # a shift of all values, or a fall that may have no end
    ends = level.setup.must_arrive or level.grid.ranks.any(len(level.pins.nodes))
    return 1.2 if ends or level.bellman.order == 2 else 4.0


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
    setup, bellman, safeguard = level.setup, level.bellman, state.safeguard
    defect_correction, newton = (h is None and bellman.order == order for order in (2, 1))
    bellman.has_frozen |= safeguard.freezes > 0
    while not state.settled and state.iterations < limit:
        correction = _correction(level, values, state.cap, h)
        damping = safeguard.damping if defect_correction and state.iterations else 1.0
        highest, deepest = _update(level, values, correction, damping)
        state.iterations += 1
        state.inner_iterations.append(bellman.inner_iterations)
        before, state.change = state.change, max(highest, deepest)
        state.first_change = state.first_change or state.change
        spiked = min(highest, highest + deepest) > 0.8 * state.cap
        if defect_correction and spiked and safeguard.spikes < _MOST_SPIKES:
            values[level.grid.own] -= damping * correction[level.grid.own]
            _undo_circling(level, values, correction, state, limit)
            continue
        state.cap = max(state.cap, _cap_growth(level, highest, deepest) * state.change)
        if setup.must_arrive and level.least_cost < 0 and deepest > _UNBOUNDED * setup.value_scale:
            raise ProblemError(
                "The value is -inf: the cost is negative along a path that need never end, so it "
                "pays to put off the target for ever. Add a discount or a horizon, or "
                "raise the cost."
            )
        if state.iterations & (state.iterations + 1) == 0 or state.change <= state.tolerance:
            state.tolerance = tolerance(values)
        # With no discount a constant is added at each step, and says nothing of settling.
        left = highest + deepest if setup.must_rest and h is not None else state.change
        if newton and not setup.options.tol and state.change < 1e-3 * before < math.inf:
            left *= 10 * state.change / before  # Newton's next step, which need not be taken
        state.settled = left <= state.tolerance
        if not state.settled:
            if bellman.order == 2:
                safeguard.watch(level, values, highest, deepest)
            if state.first_change > state.tolerance > 0:
                way = math.log(state.first_change / state.tolerance)
                setup.progress.update(
                    level.label, math.log(state.first_change / state.change) / way
                )
        after_each()
    level.grid.exchange(values)
    state.settled &= all(map(math.isfinite, level.finite_range(values)))
