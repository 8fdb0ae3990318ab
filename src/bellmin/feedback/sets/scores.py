"""What a run of a `Reachability` is judged by.

Its *score* is what the value promises of it: the least `avoid` or `reach` so far, or their mix.
"""

from typing import Any

import numpy as np

from bellmin.feedback.events import Event
from bellmin.feedback.plant import BLOCKED, FINISHED, REACHED, Plant
from bellmin.model.arrays import Array
from bellmin.model.tolerances import ROUNDING
from bellmin.model.user_function import level


def _levels(functions: Any, x: Array, t: Array | float | None) -> Array:
    """Rows of `avoid` and of `reach`; a set that is not given is far away."""
    found = np.full((2, x.shape[1]), np.inf)
    for k, region in enumerate((functions.avoid, functions.reach)):
        found[k] = found[k] if region is None else level(region, x, t)
    return found


class Scores:
    def __init__(self, plant: Plant, count: int) -> None:
        self._functions: Any = plant.functions
        self._plant = plant
        self._closest, self._best = np.full((2, count), np.inf)

    def __call__(self, runs: Array, x: Array, t: Array | float) -> Array:
        """The scores of these runs, once they have come to these states."""
        fading = np.exp(-self._plant.discount * (t - self._plant.start))
        avoid, reach = _levels(self._functions, x, t)
        if (last := self._functions.terminal_value) is not None and self._plant.horizon:
            is_over = t >= self._plant.horizon * (1 - ROUNDING)
            own = avoid if self._functions.sign < 0 else reach
            np.minimum(own, np.where(is_over, last.given(x, t=t)[0], np.inf), out=own)
        avoid, reach = fading * avoid, fading * reach
        if self._functions.problem.at_end:
            self._closest[runs] = self._best[runs] = np.inf
        self._closest[runs] = closest = np.minimum(self._closest[runs], avoid)
        self._best[runs] = np.minimum(self._best[runs], np.maximum(reach, -closest))
        return closest if self._functions.sign < 0 else self._best[runs]


class FinalSets(Event):
    """With `at_end`, the sets count at the horizon alone."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self.price = plant, plant.terminal_cost

    def at_horizon(self, x: Array) -> Array:
        avoid, reach = _levels(self._plant.functions, x, self._plant.horizon)
        return np.where(avoid <= 0, BLOCKED, np.where(reach <= 0, REACHED, FINISHED))
