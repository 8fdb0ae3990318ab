"""A smooth change of variables that crowds an axis's nodes round one point.

The node that lies j steps from the point's own is at

    x = centre + cell sinh(rate j) / rate.

Each side has its own rate, which puts the last node on that end. The second derivative is 0 at the
centre, so the two sides join smoothly. A slope in x is the slope in j over dx/dj, so a stencil for
even spacing keeps its order. The cells are nearly even within 1 / rate steps of the centre, and
grow in proportion to the distance beyond. On a periodic axis the sides meet opposite the centre.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.axes import Axis

USUAL_STRENGTH = 10.0  # The widest cells are then about four times the even ones.
MOST_STRENGTH = 1e6  # Beyond this, the narrowest cells are near the rounding of the coordinates.
_EVEN = 1e-9  # At this rate the sinh is a straight line.
_HALVINGS = 64  # So many bisections of a logarithm's bracket narrow it to rounding.


@dataclass(frozen=True)
class Focus:
    """What is asked for: cells at `point` that are 1 + `strength` times narrower than even ones."""

    point: float
    strength: float = USUAL_STRENGTH


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return high


def _rate(steps: float, cells: float) -> float:
    """The rate at which so many steps cover the length of so many of the narrowest cells."""
    if not steps or cells <= steps:
        return _EVEN
    return _root(lambda rate: math.sinh(rate * steps) / rate - cells, _EVEN, 50 / steps)


@dataclass(frozen=True)
class Stretch:
    """A focus, on a given number of nodes. Positions count cells from the first node."""

    centre: float
    index: int  # of the node at the centre
    cell: float  # the narrowest
    up: float  # the rates above and below the centre
    down: float

    @classmethod
    @functools.lru_cache(64)  # a loop over a parameter meets the same few again
    def of(cls, axis: Axis, count: int, focus: Focus) -> "Stretch":
        length, periodic = axis.hi - axis.lo, axis.edge == "periodic"
        cells, narrow = count - (not periodic), length / (1 + focus.strength)
        cell, centre = narrow / cells, focus.point
        if periodic:
            centre = axis.lo + (centre - axis.lo) % length
            rate = _rate(cells / 2, length / cell / 2)
            turns = centre - axis.lo > length / 2
            first = math.asinh(rate * (centre - axis.lo - turns * length) / cell) / rate
            return cls(centre, math.floor(first + turns * count + 1e-6), cell, rate, rate)
        for end in axis:
            centre = end if abs(centre - end) < cell / 2 else centre
        sides = axis.hi - centre, centre - axis.lo

        def angles(width: float) -> list[float]:
            return [math.asinh(side / width) for side in sides]

        above, below = angles(
            _root(lambda w: w * sum(angles(w)) - narrow, narrow / 100, 1e6 * length)
        )
        index = min(max(round(cells * below / (above + below)), below > 0), cells - (above > 0))
        steps = cells - index, index
        cell = min(cell, *(side / n for side, n in zip(sides, steps, strict=True) if n))
        up, down = (_rate(n, side / cell) for side, n in zip(sides, steps, strict=True))
        return cls(centre, int(index), cell, up, down)

    def _rates(self, signed: Array) -> Array:
        return np.where(signed > 0, self.up, self.down)

    def offset(self, steps: Array) -> Array:
        """x - centre, so many steps from the centre."""
        rates = self._rates(steps)
        return self.cell * np.sinh(rates * steps) / rates

    def steps(self, offset: Array) -> Array:
        """The inverse of `offset`."""
        rates = self._rates(offset)
        return np.arcsinh(rates * offset / self.cell) / rates

    def width(self, offset: Array) -> Array:
        """dx/dj."""
        return np.hypot(self.cell, self._rates(offset) * offset)
