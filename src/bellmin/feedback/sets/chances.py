"""The law of a `Reachability` under chance, whose value is the probability P of winning.

Under the law's own control, P stays the same in the mean. Another control changes that by the
difference of their flows, times the gradient. The filter keeps this above -rate (P - margin).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.feedback.sets.winning import CONFIDENCE, Posed, Winning
from bellmin.model.arrays import Array, finite_number
from bellmin.model.controls import Product
from bellmin.model.errors import ProblemError


def checked_confidence(given: Any) -> float:
    if not 0 < (confidence := finite_number(given, "The confidence")) < 1:
        raise ProblemError(
            f"The confidence is {confidence:g}; give a probability between 0 and 1, such as 0.95."
        )
    return confidence


@dataclass(frozen=True)
class ChanceLaw(Winning):
    """The data hold -P, as they do for any reward."""

    @property
    def border(self) -> float:
        return CONFIDENCE

    @property
    def can_filter(self) -> bool:
        players = self.outline.controls, self.outline.disturbances
        is_plain = self.functions is not None and not self.functions.has_controlled_terms
        return is_plain and not any(isinstance(each, Product) for each in players)

    def time(self, t: Any) -> float:
        return 0.0 if t is None else super().time(t)

    def wins(self, x: Any, t: Any, confidence: float = CONFIDENCE) -> Any:
        return -self.value(x, t) >= confidence

    def _room(self, rows: Array, time: float, margin: float, rate: float) -> tuple[Posed, Array]:
        if not 0 <= margin <= 1:
            raise ProblemError(f"The margin is {margin:g}; give a probability, from 0 to 1.")
        if not math.isfinite(rows.sum()):
            raise ProblemError("The state holds NaN or infinity, so it has no control.")
        if self.functions is not None and not self.can_filter:
            raise ProblemError(
                "The filter needs one set of controls, on which neither the noise nor a rate "
                "depends. Use `control` instead, wherever `wins` is False."
            )
        x = self.grid.nearest_inside(rows.T)
        posed = x, time, np.ascontiguousarray(self.gradient(x, time))
        return posed, self.play.least_rise(*posed) - rate * (self.value(x, time) + margin)
