"""The paper's iteration, V <- V + h * residual, for a monotone operator.

Its changes shrink by a factor of about rho an iteration, and with a discount rho <= 1 - discount h.
What is left when it stops is the last change times rho / (1 - rho).
"""

import math

import numpy as np

from bellmin.methods.records import Record
from bellmin.methods.termination import Termination, Watcher, add_correction
from bellmin.model.arrays import Array
from bellmin.scheme.chain import explicit_rates
from bellmin.scheme.evaluation import Tally, Workspace, linearize, new_chain
from bellmin.scheme.operator import Operator

_RECENT = 8  # The factor rho is measured over the last eighth of the run.


class ValueIteration:
    """Solves operators that share the workspace's grid, Hamiltonian and noise."""

    def __init__(self, operator: Operator, work: Workspace, h: float) -> None:
        self._work, self._chain, self._h = work, new_chain(operator), h

    def __call__(
        self, operator: Operator, start: Array, termination: Termination, watch: Watcher
    ) -> tuple[Array, Record]:
        grid, chain, h = operator.grid, self._chain, self._h
        values, tally, change, left = start.copy(), Tally(), math.inf, math.inf
        changes: list[float] = []
        inner: list[float] = []
        while left > termination.tolerance and len(changes) < termination.most_iterations:
            tally = linearize(operator, values, self._work, chain, shift=1 / h, at_once=False)
            explicit_rates(chain.step, chain.inverse, 1 / h, h, chain.step)
            chain.step *= h
            if operator.limits.leaping is not None:  # A jump that takes no time follows the step.
                operator.jump(after := values + chain.step)
                np.subtract(after, values, out=chain.step, where=values < np.inf)
            change, left, _ = map(float, grid.ranks.max(add_correction(values, chain.step)))
            changes.append(change)
            inner.append(tally.inner_iterations)
            watch(values, len(changes), termination.share_done(changes[0], change))
        grid.exchange(values)
        remaining = _still_to_come(changes, operator.terms.discount * h, termination.span)
        counts = len(changes), 0, change, left <= termination.tolerance, tuple(inner)
        return values, Record(*counts, tally.unsettled, remaining)


def _still_to_come(changes: list[float], fading: float, span: float) -> float:
    """Twice the geometric series; or the whole span, if nothing says that the changes shrink."""
    if not changes or not changes[-1]:
        return 0.0 if changes else math.inf
    back = min(len(changes) // _RECENT + 1, len(changes) - 1)
    measured = 1 - (changes[-1] / changes[-1 - back]) ** (1 / back) if back else 0.0
    shrink = max(measured / 2, fading)
    return changes[-1] / shrink if shrink > 0 else span
