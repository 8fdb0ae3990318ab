"""What a solve on a sequence of grids leaves."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from bellmin.diagnostics.assessment import Assessment
from bellmin.feedback.foresight import with_foresight
from bellmin.feedback.law import Law
from bellmin.formulations.earlier import Earlier
from bellmin.formulations.kinds import WHEN_WARM
from bellmin.formulations.task import Outcome


@dataclass(frozen=True)
class Solved:
    outcomes: list[Outcome]  # of successive grids, the finest last
    law: Law  # with no controls, error or trust yet
    method: str
    finest_seconds: float
    _assess: Callable[[], Assessment]

    @functools.cached_property
    def assessment(self) -> Assessment:
        """Made on demand, so that a grid which only leads to another is spared it."""
        return self._assess()

    @property
    def assessed_law(self) -> Law:
        found = self.assessment
        checks: Any = {
            "error_times": found.error_times,
            "error": found.error,
            "trusted": found.trusted,
        }
        law = replace(self.law, data=replace(self.law.data, controls=found.controls, **checks))
        return with_foresight(law, found.foresight)

    def for_later(self, chose_its_grid: bool) -> Earlier:
        """Values at time 0, for `initial=`."""
        if len(self.law.data.times) > 1 or self.law.outline.is_of_sets:
            # Time stepping has no use for a first guess.
            return Earlier(((self.law.grid, self.law.data.values[0]),), chose_its_grid)
        levels = [(each.grid, each.values[0]) for each in self.outcomes[-1 - WHEN_WARM :]]
        return Earlier(tuple(levels), chose_its_grid, self.assessment.moved)
