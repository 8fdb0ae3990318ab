"""From the values W of a march to those under a discount.

With the terminal cost g as floor and the cost of never arriving, C, as ceiling,

    V = C − (C − g)·exp(−(W − g)/(C − g)).

With no discount C is infinite, and V is W.
"""

import math

import numpy as np

from bellmin.model.arrays import Array


def faded(values: Array, floor: float, ceiling: float) -> Array:
    """V from W. What is infinite stays so."""
    if ceiling == math.inf:
        return values
    span = ceiling - floor
    return np.where(values == np.inf, np.inf, floor - span * np.expm1((floor - values) / span))


def fading_at(values: Array, floor: float, ceiling: float) -> Array | float:
    """dV/dW, from V; 1 where that is not finite."""
    if ceiling == math.inf:
        return 1.0
    return np.where(np.isfinite(values), (ceiling - values) / (ceiling - floor), 1.0)
