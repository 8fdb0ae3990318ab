"""Points in general position, from a formula: a random generator's stream may change."""

import functools

import numpy as np

from bellmin.model.arrays import Array, read_only


def recurrence_steps(dimension: int) -> Array:
    root = 2.0
    for _ in range(40):  # the generalised golden ratio: root^(dimension + 1) = root + 1
        root = (1 + root) ** (1 / (dimension + 1))
    return root ** -np.arange(1.0, dimension + 1)


@functools.lru_cache(maxsize=16)
def low_discrepancy(dimension: int, count: int) -> Array:
    """An additive recurrence in the unit cube, of shape (dimension, count)."""
    return read_only((0.5 + np.outer(recurrence_steps(dimension), np.arange(1, count + 1))) % 1)
