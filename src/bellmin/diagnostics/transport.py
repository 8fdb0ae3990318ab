"""Carry a source of error along the closed loop, to the states whose paths meet it."""

import functools
import math

from bellmin.grid.threads import Team
from bellmin.linear.solver import LinearSolver
from bellmin.model.arrays import Array
from bellmin.scheme.evaluation import Workspace, linearize, new_chain
from bellmin.scheme.operator import Operator


class Transport:
    """The closed loop's chain, for operators that share one grid, Hamiltonian and noise."""

    def __init__(self, operator: Operator, team: Team) -> None:
        self.work = Workspace(operator, team)
        self.chain = new_chain(operator)
        self._operator = operator

    def follow(
        self,
        operator: Operator,
        values: Array,
        duration: float,
        controls: Array | None = None,
        weno: bool = False,
    ) -> None:
        """Write the chain of one implicit step of this duration; for 0, that of all time.

        The cap keeps a policy that circles, where the values are not resolved, from lasting.
        """
        lowest, highest = operator.grid.finite_range(values)
        cap = highest - lowest if highest > lowest and not duration else math.inf
        shift = 1 / duration if duration else 0.0
        linearize(
            operator,
            values,
            self.work,
            self.chain,
            cap=cap,
            shift=shift,
            controls=controls,
            weno=weno,
        )

    @functools.cached_property
    def _linear(self) -> LinearSolver:
        operator = self._operator
        return LinearSolver(operator.grid, self.chain, self.work.team, operator.noisy_axes())

    def solve(self, right: Array, tolerance: float) -> Array:
        return self._linear.solve(right, tolerance)
