"""Markov states in a run. They are held over a step, and end it as exp(rates dt) says."""

import functools

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.axes import Markov

JUMPS_PER_STEP = 0.05  # at most: a jump comes half a step late, on average


@functools.lru_cache(64)
def _transitions(axis: Markov, dt: float) -> Array:
    from scipy.linalg import expm

    rates = np.array(axis.rates)
    return expm((rates - np.diag(rates.sum(axis=1))) * dt).clip(0)


def chances(axis: Markov, index: Array, dt: float) -> Array:
    """Of each value after the step, as columns."""
    return _transitions(axis, float(f"{dt:.9g}"))[np.rint(index).astype(int)].T


def landing(axis: Markov, index: Array, draws: Array, dt: float) -> Array:
    """The index after the step, from standard normal draws."""
    from scipy.special import ndtr

    return (chances(axis, index, dt).cumsum(axis=0)[:-1] < ndtr(draws)).sum(axis=0)
