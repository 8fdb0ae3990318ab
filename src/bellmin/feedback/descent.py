"""The gradient by which to go down a value that has kinks.

The one-sided slopes are multilinear between the nodes. Where both fall, the state is on a ridge and
the steeper side is taken: their mean would lead straight along it. Otherwise it is their mean.

`output/sets.c` repeats this in C: change the two together.
"""

import numpy as np

from bellmin._jit import kernel
from bellmin.feedback.reading import Slice
from bellmin.feedback.steering import add_node
from bellmin.grid.cells import LENGTH, LOWER, corner_of, locate, straighten
from bellmin.grid.grid import EDGE, PERIODIC
from bellmin.model.arrays import Array


@kernel
def read_descent(x: Array, sign: float, nodal: Slice, level: Array | None) -> Array:
    """Rows of the nearest state on the grid, of the gradient of sign * value, and of that value.

    The value is multilinear, and a last row is left for its rate of change.
    """
    geometry, frame, values = nodal.geometry, nodal.frame, nodal.values
    d = x.shape[1]
    cell, shares, slopes = np.empty(d, np.int64), np.empty(d), np.empty(2 * d)
    out = np.zeros((2 * d + 2, len(x)))
    for n in range(len(x)):
        locate(x[n], geometry, frame, cell, shares)
        straighten(geometry, frame, cell, shares)
        for side in range(2 * d):
            slopes[side] = 0.0
        total = value = 0.0
        for corner in range(1 << d):
            node, weight = corner_of(geometry, cell, shares, corner)
            if add_node(nodal, level, node, weight, slopes):
                total, value = total + weight, value + weight * values[node]
        scale = sign / total if total else 0.0
        for axis in range(d):
            offset, length = x[n, axis] - frame[LOWER, axis], frame[LENGTH, axis]
            offset = offset % length if geometry[EDGE, axis] == PERIODIC else offset
            out[axis, n] = frame[LOWER, axis] + min(max(offset, 0.0), length)
            ahead, behind = scale * slopes[2 * axis], scale * slopes[2 * axis + 1]
            steeper = ahead if ahead <= behind else -behind
            out[d + axis, n] = steeper if max(ahead, behind) < 0 else (ahead - behind) / 2
        out[2 * d, n] = scale * value
    return out
