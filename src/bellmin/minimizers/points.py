"""Points spread evenly over a control set.

A box gets a lattice. A ball gets its centre and concentric shells, each with points in proportion
to its area. A shell in three dimensions is a Fibonacci spiral, so nothing crowds at the poles.
"""

import math

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet, Finite
from bellmin.model.sequences import low_discrepancy


def directions(dimension: int, count: int) -> Array:
    """Unit vectors spread over the sphere, of shape (dimension, count)."""
    index = np.arange(count)
    if dimension == 1:
        return np.where(index % 2, -1.0, 1.0)[None]
    if dimension == 2:
        return np.array([np.cos(2 * np.pi * index / count), np.sin(2 * np.pi * index / count)])
    if dimension == 3:
        height, turn = 1 - (2 * index + 1) / count, np.pi * (3 - math.sqrt(5)) * index
        width = np.sqrt(1 - height**2)
        return np.array([width * np.cos(turn), width * np.sin(turn), height])
    size, angle = np.split(low_discrepancy(2 * dimension, count), 2)
    normal = np.sqrt(-2 * np.log1p(-size)) * np.cos(2 * np.pi * angle)
    return normal / np.linalg.norm(normal, axis=0)


def _in_ball(m: int, count: int) -> Array:
    volume = math.pi ** (m / 2) / math.gamma(m / 2 + 1)
    shells = max(1, round((count / volume) ** (1 / m) - 0.5))
    radii = np.arange(1, shells + 1) / shells
    share = np.cumsum(radii ** (m - 1))
    sizes = np.diff(np.rint(share / share[-1] * (count - 1)).astype(int), prepend=0)
    rings = [r * directions(m, size) for r, size in zip(radii, sizes, strict=True) if size]
    return np.hstack([np.zeros((m, 1)), *rings])


def spread_points(controls: ControlSet, count: int) -> Array:
    """`count` admissible controls as columns; in a box, the largest lattice within that."""
    if isinstance(controls, Finite):
        return controls.points.T
    m = len(controls)
    if isinstance(controls, Ball) and m > 1:
        return controls.project(controls.radius * _in_ball(m, count))
    free = controls.upper > controls.lower
    side = max(2, int(count ** (1 / max(free.sum(), 1)) + 1e-9))
    ends = zip(controls.lower, controls.upper, free, strict=True)
    lines = [np.linspace(lo, hi, side if varies else 1) for lo, hi, varies in ends]
    return np.array(np.meshgrid(*lines, indexing="ij")).reshape(m, -1)
