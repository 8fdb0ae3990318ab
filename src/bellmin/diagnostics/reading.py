"""The error of reading a value between the nodes, which a comparison at the nodes cannot see."""

import functools
from typing import Any

import numpy as np

from bellmin.compiler.choices import greater, where
from bellmin.compiler.devices import library_for
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.grid.grid import HALO, Grid
from bellmin.model.arrays import Array
from bellmin.scheme.stencil import counts_beside
from bellmin.scheme.weno import differences

# A cubic errs by 3/128 of a smooth fourth difference, and by 1/8 of that at a kink, where it is
# larger than the second difference. This is their ratio.
_SMOOTH = 3 / 16


def _along(node: Node, axis: int, dtype: Any) -> Any:
    """In an edge's own cell the reading is a parabola, which errs by the third difference."""
    second = differences(differences(node.line("values", axis, HALO, dtype)))
    third, (ahead, behind) = differences(second), counts_beside(node, axis)
    fourth = differences(third)
    found = where(ahead == 1, fourth[0], where(behind == 1, fourth[2], fourth[1]))
    found = abs(where(ahead == 0, third[0], where(behind == 0, third[3], found)))
    curvature = abs(where(ahead == 0, second[1], where(behind == 0, second[3], second[2])))
    found *= where(found < curvature, greater(found / curvature, _SMOOTH), 1.0)
    return where((ahead + behind > 0) & (found < np.inf), found, 0.0)


@functools.cache
def _kernel(dimension: int, dtype: Any) -> Kernel:
    def formula(node: Node) -> None:
        node.write("out", sum(_along(node, axis, dtype) for axis in node.axes), np.float32)

    return Kernel(formula, dimension, single=dtype == np.float32)


def linear_misses(grid: Grid, values: Array, given: Array) -> Array:
    """The most by which a linear reading errs, which is an eighth of the second differences."""
    values, found = np.where(given, np.inf, values), np.zeros(grid.size, np.float32)
    for axis in np.flatnonzero(~grid.discrete).tolist():
        second = grid.second_differences(values, axis)
        found += np.abs(np.nan_to_num(second, posinf=0.0, neginf=0.0)) / 8
    return found


def fourth_differences(grid: Grid, values: Array, given: Array | None = None) -> Array:
    """Their sizes, summed over the axes. They count in full only at a kink.

    Those that span a `given` value are left out, since the reading knows of a target's own kink.
    """
    found = library_for(values).zeros(grid.size, np.float32)
    values = np.where(given, np.inf, values) if given is not None and given.any() else values
    arrays = {"values": values, "neighbours": grid.neighbours[0], "out": found}
    _kernel(grid.dimension, values.dtype)(grid.domain, arrays)
    return found
