"""Jumps at set times. Going back through such a time, the values become their worth W.

That takes an interval of time of its own, which is all but empty. So a slice is kept on either
side, and that of the time itself is the one before the jump.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.model.functions import Functions
from bellmin.model.jumps import JUST_AFTER, TIMED
from bellmin.scheme.operator import Operator
from bellmin.terms.jumps.landings import Landings, NodalJumps
from bellmin.terms.jumps.shared import JumpTerm, axis_left


class Passed(NamedTuple):
    """One jump, from the values after it."""

    values: Array  # before it
    landings: Landings
    unknown: Array  # see `NodalJumps`
    axis: int  # whose window that is for


@dataclass
class TimedJumps(JumpTerm):
    @classmethod
    def of(cls, functions: Functions) -> Self | None:
        own = functions.jumps_that_are(TIMED)
        return cls(functions, own) if own else None

    @property
    def _horizon(self) -> float:
        return self.functions.problem.horizon or 0.0

    @property
    def times(self) -> list[float]:
        return sorted({t for jump in self.own for t in jump.at})

    def with_intervals(self, moments: Array) -> Array:
        """`moments` are times left, which rise from 0 to the horizon."""
        brief = JUST_AFTER * self._horizon
        before = np.maximum(self._horizon - np.array(self.times), brief)
        is_apart = np.abs(moments[:, None] - before).min(axis=1) > 2 * brief
        return np.unique([*moments[is_apart], *moments[[0, -1]], *before, *(before - brief)])

    def time_within(self, early: float, late: float) -> float | None:
        """That of the jumps whose interval this is; None if it is an ordinary one."""
        brief, nearest = JUST_AFTER * self._horizon, min(self.times, key=lambda t: abs(t - early))
        return nearest if max(late - early, abs(nearest - early)) < 1.5 * brief else None

    def passed(self, operator: Operator, values: Array, t: float, team: Team) -> list[Passed]:
        """The jumps of that time, the last first. None of them moves a run that has ended."""
        found, is_free = [], ~operator.limits.fixed
        for jump in reversed([jump for jump in self.own if t in jump.at]):
            nodal = NodalJumps((jump,), operator.grid, t, team)
            (own,) = nodal.landings(values, operator.stencil.order == 2)
            self.check_landed(nodal, jump.name, own, is_free)
            unknown = nodal.unknown(own, values) * is_free
            values = np.where(is_free, own.worth(values), values)
            found.append(Passed(values, own, unknown, axis_left(nodal, own, unknown)))
        return found
