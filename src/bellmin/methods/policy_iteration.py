"""Policy iteration (Howard's method) for a monotone operator.

Each iteration finds the best policy at the values, and solves that policy's chain roughly for the
correction. This is Newton's method, and on a monotone operator it converges from any start to the
one solution. A cap on each correction keeps a bad early policy, which may never arrive, from
throwing the values far off. The cap grows, for values that have far to go.

With exact solves the values would only fall. If they keep rising again, the rough solves are to
blame, and are made exact. If they still do, and by little, the minimiser can do no better.

In a game both players change at once, which is as quick but may go round in circles. If it stalls,
one player holds a policy until the other's reply has settled (Hoffman and Karp), which cannot.
"""

import math
from functools import partial

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.linear.solver import LinearSolver
from bellmin.methods.records import Record
from bellmin.methods.termination import Termination, Watcher, add_correction
from bellmin.model.arrays import Array
from bellmin.model.tolerances import LAST_PLACES
from bellmin.scheme.evaluation import Tally, Workspace, linearize, new_chain
from bellmin.scheme.operator import Operator

_LINEAR_TOLERANCE = 0.01  # The policy changes by more than this, until the last step or two.
# Where the flow circles, a further digit costs more than an iteration. This tolerance then saves a
# tenth of the pendulum's time in the benchmarks.
_WHEN_CIRCLING = 0.1
# The cap grows a millionfold in 50 iterations, for the offset of a slow discount.
_CAP_GROWTH = 1.3
# After so many setbacks, in which the values rise again, the solves get this tolerance.
_SETBACKS, _STRICT = 4, 1e-4
_NOISE = 1e-4  # A change below this share of the values' span may then be the minimiser's own.
_SETTLING = 1e-2  # After a change below this share of the values' span, the policy hardly changes.
RUNAWAY = 1e12  # A value that moves by so many spans in one step has no finite limit.
_CAUTION = 5.0  # Newton's next step is taken to shrink so many times less than the last one did.
_PATIENCE = 6  # A game has stalled after so many iterations in which the change sets no new low.
_REPLIED = 0.05  # A reply has settled when it changes by less than this share of the leader's move.
# A leader's move that grows shows that the last reply had not settled. The share then falls by
# this.
_STRICTER = 0.1


def _correct_part(values: Array, correction: Array, part: slice) -> tuple[float, ...]:
    return add_correction(values[part], correction[part])


class _Turns:
    """Whether a game's leader holds its policy in the next iteration."""

    def __init__(self, is_game: bool) -> None:
        self.holds, self._is_game = False, is_game
        self._least, self._waited, self._move = math.inf, 0, math.inf
        self._share = _REPLIED

    def after(self, change: float, is_small: bool) -> None:
        if self._waited < _PATIENCE:
            self._waited = 0 if change < 0.9 * self._least else self._waited + self._is_game
            self._least = min(self._least, change)
        elif self.holds:
            self.holds = not is_small and change > self._share * self._move
        else:
            self._share *= _STRICTER if change > self._move else 1.0
            self.holds, self._move = True, change


def usual_limit(grid: Grid) -> int:
    """A policy's front may advance only a cell an iteration; this lets it cross the grid twice."""
    return 400 + 2 * sum(grid.nodes)


class PolicyIteration:
    """Solves operators that share the workspace's grid, Hamiltonian and noise."""

    def __init__(self, operator: Operator, work: Workspace) -> None:
        self._work, self._chain = work, new_chain(operator)
        self._linear = LinearSolver(operator.grid, self._chain, work.team, operator.noisy_axes())
        self._circles = False
        self._last = math.inf  # The latest change, in this solve or the one before.

    def __call__(
        self, operator: Operator, start: Array, termination: Termination, watch: Watcher
    ) -> tuple[Array, Record]:
        values, rounds, ranks = start.copy(), self._linear.rounds, operator.grid.ranks
        cap, first, change, left, tally = termination.span, 0.0, math.inf, math.inf, Tally()
        inner: list[float] = []
        largest, setbacks, rose, noise = 0.0, 0, True, None
        largest_cap = min(RUNAWAY * cap, max(operator.limits.ceiling - operator.limits.floor, cap))
        turns = _Turns(is_game := operator.hamiltonian.minimizer.is_game)
        while left > termination.tolerance and len(inner) < termination.most_iterations:
            held = turns.holds
            tally = linearize(operator, values, self._work, self._chain, cap=cap, leader_holds=held)
            negligible = termination.tolerance / _CAUTION
            settling = self._last < _SETTLING * termination.span
            roughly = _WHEN_CIRCLING if self._circles else _LINEAR_TOLERANCE
            if setbacks >= _SETBACKS:
                settling, roughly = False, _STRICT
            x = self._linear.solve(self._chain.step, roughly, negligible, settling)
            found = self._linear.each(partial(_correct_part, values, x))
            before = change
            change, left, rise = ranks.max(found[0] if len(found) == 1 else np.max(found, axis=0))
            is_setback, rose = rise == change and not rose and not is_game, rise == change
            setbacks += is_setback
            if not termination.given and 0 < before < math.inf:
                left *= min(1.0, _CAUTION * max(change / before, roughly / _CAUTION))
            largest = max(largest, change)
            # A coarser grid may show no size for the tolerance, and rounding then ends the solve.
            left *= termination.given or change > LAST_PLACES * largest
            is_noise = setbacks > 2 * _SETBACKS and change < _NOISE * termination.span
            if is_noise and not termination.given:
                left, noise = 0.0, np.abs(x).astype(np.float32)
            turns.after(change, left <= termination.tolerance)
            left = math.inf if held else left
            self._last, self._circles = change, self._circles or self._linear.circled
            inner.append(tally.inner_iterations)
            first = first or change
            cap = min(_CAP_GROWTH * cap, largest_cap)
            if is_setback:  # The cap falls back to the values' extent before this rise.
                extent = np.ptp(
                    [*operator.grid.finite_range(values), operator.grid.finite_range(start)[0]]
                )
                cap = min(cap, max(extent - rise, termination.span))
            watch(values, len(inner), termination.share_done(first, change))
            if change > RUNAWAY / 4 * termination.span:
                break
        operator.grid.exchange(values)
        settled, sweeps = bool(left <= termination.tolerance), self._linear.rounds - rounds
        counts = len(inner), sweeps, float(change), settled, tuple(inner), tally.unsettled
        return values, Record(*counts, remaining=2 * (float(left) if noise is None else noise))
