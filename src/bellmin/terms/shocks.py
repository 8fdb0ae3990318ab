"""Shocks, which are drawn once a period. Long steps take their mean (see `chance`)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.functions import Functions
from bellmin.model.shocks import Shocks
from bellmin.terms.term import RunStep, Term


@dataclass(frozen=True)
class ShockDraws(Term):
    draws = 1

    functions: Functions
    shocks: Shocks

    @classmethod
    def of(cls, functions: Functions) -> Self | None:
        shocks = functions.problem.shocks
        return None if shocks is None else cls(functions, shocks)

    def _outcomes(self, draws: Array) -> Array:
        from scipy.special import ndtr

        return self.shocks.drawn(ndtr(draws[0]))

    def values(self, draws: Array) -> Array:
        """A column for each run."""
        return self.shocks.values[self._outcomes(draws)].T

    def luck(self, value: Callable[[Array], Array], step: RunStep, kicks: Array) -> Array:
        """The period's cost and the value after it, less their mean. A flow counts as straight."""
        assert step.draws is not None
        functions, period = self.functions, self.functions.problem.period or 0.0
        x, w = step.x[:, None], self.shocks.values.T[:, :, None]
        inputs = np.split(step.inputs[:, None], [len(functions.problem.controls)])
        parts = functions.transition or functions.dynamics, functions.cost
        rows = (row for f in parts for row in f.unchecked(f.groups(x, *inputs, t=step.t, w=w)))
        *after, cost, _ = np.broadcast_arrays(*rows, x[0] + w[0])
        ends = np.array(after) if functions.transition else x + period * np.array(after)
        found = np.nan_to_num(cost * (1.0 if functions.transition else period), posinf=0, neginf=0)
        found += np.nan_to_num(value(ends), posinf=0.0)
        drawn = found[self._outcomes(step.draws), np.arange(step.x.shape[1])]
        return drawn - self.shocks.probabilities @ found
