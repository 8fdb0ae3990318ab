"""A smooth change of variables that crowds an axis's nodes round one point.

Nodes stay evenly spaced in a coordinate s, which has the same ends as the state x:

    x = centre + width sinh(A + (B - A) (s - lo) / (hi - lo)),    width = (hi - lo) / strength,

with A and B such that the ends stay put. A slope in x is the slope in s over dx/ds, so a stencil
for even spacing keeps its order. The spacing is nearly even within `width` of the centre, and
grows in proportion to the distance beyond it.
"""

from dataclasses import dataclass

import numpy as np

from bellmin.model.arrays import Array, finite_number, positive_number
from bellmin.model.axes import Axis
from bellmin.model.errors import ProblemError


@dataclass(frozen=True)
class Stretch:
    axis: Axis
    centre: float
    strength: float

    def __post_init__(self) -> None:
        positive_number(self.strength, "The strength of a stretch")
        if self.axis.edge == "periodic":
            raise ProblemError("A periodic state cannot be stretched; leave its nodes even.")
        if not self.axis.lo <= finite_number(self.centre, "A stretch's centre") <= self.axis.hi:
            raise ProblemError(
                f"Nodes cannot crowd round {self.centre:g}, which is outside "
                f"[{self.axis.lo:g}, {self.axis.hi:g}]; give a point in that range."
            )

    def _constants(self) -> tuple[float, float, float]:
        """The width, A, and the angle's rise per unit of s."""
        length = self.axis.hi - self.axis.lo
        width = length / self.strength
        first, last = np.arcsinh((np.array(tuple(self.axis)) - self.centre) / width)
        return width, first, (last - first) / length

    def state(self, even: Array) -> Array:
        """x at s."""
        width, first, rise = self._constants()
        return self.centre + width * np.sinh(first + rise * (even - self.axis.lo))

    def even(self, state: Array) -> Array:
        """s at x."""
        width, first, rise = self._constants()
        return self.axis.lo + (np.arcsinh((state - self.centre) / width) - first) / rise

    def derivative(self, state: Array) -> Array:
        """dx/ds at x."""
        width, _, rise = self._constants()
        return rise * np.hypot(width, state - self.centre)
