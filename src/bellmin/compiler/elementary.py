"""Sines and cosines as polynomials, which run on whole vectors. The library takes a lane at a time.

With k the whole number nearest to x / pi, and r = x - k pi, sin x = (-1)^k sin r, and likewise for
the cosine. Taylor's series on |r| <= pi / 2 then reaches the rounding. So the result is as good as
x itself: a state with many turns has lost those digits already.
"""

import math
from typing import Any

import numpy as np

# The first has so few digits that its product with k is exact.
_PI_PARTS = 3.140625, 9.67502593994140625e-4, 1.509957990978376432e-7
_TERMS = {True: 7, False: 11}  # So many reach the rounding, in single precision and in double.


def _reduced(x: Any) -> tuple[Any, Any]:
    """r, and (-1)^k."""
    k = np.rint(x * (1 / math.pi))
    for part in _PI_PARTS:
        x = x - k * part
    return x, 1 - 4 * abs(k * 0.5 - np.rint(k * 0.5))


def _series(r: Any, lowest: int, single: bool) -> Any:
    total: Any = 0.0
    for n in reversed(range(_TERMS[single])):
        total = total * (r * r) + (-1) ** n / math.factorial(2 * n + lowest)
    return total


def _sin(node: Any, x: Any, single: bool) -> Any:
    r, sign = _reduced(x)
    return sign * r * _series(r, 1, single)


def _cos(node: Any, x: Any, single: bool) -> Any:
    r, sign = _reduced(x)
    return sign * _series(r, 0, single)


POLYNOMIALS = {"sin": _sin, "cos": _cos}
