"""Kernels that sum up each node's neighbours, for the methods of `Grid`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bellmin.compiler.devices import library_for
from bellmin.compiler.kernel import Domain, Kernel
from bellmin.compiler.node import Node
from bellmin.model.arrays import Array

Combine = Callable[[Any, Any, Any], Any]


@functools.cache
def _line_kernel(combine: Combine, dimension: int, dtype: Any) -> Kernel:
    def formula(node: Node) -> None:
        node.write("out", combine(*node.line("nodal", 1, 1, dtype)), dtype)

    return Kernel(formula, dimension, single=dtype != np.float64)


def largest(behind: Any, here: Any, ahead: Any) -> Any:
    return np.maximum(np.maximum(behind, here), ahead)


def blended(behind: Any, here: Any, ahead: Any) -> Any:
    return 0.5 * here + 0.25 * (behind + ahead)


def combined_along(combine: Combine, domain: Domain, nodal: Array, axis: int) -> Array:
    """Of each node and its two neighbours.

    Seen as (outer, the axis, inner), any grid needs only one of two kernels.
    """
    before, count, after = domain.shape[:axis], domain.shape[axis], domain.shape[axis + 1 :]
    shape = (math.prod(before), count, math.prod(after))[: 3 if after else 2]
    found = library_for(nodal).empty(nodal.size, nodal.dtype)
    view = Domain(shape, (domain.wraps >> axis & 1) << 1)
    _line_kernel(combine, len(shape), nodal.dtype)(view, {"nodal": nodal.ravel(), "out": found})
    return found


def variation_at(node: Node, name: str, discrete: tuple[bool, ...], dtype: Any) -> Any:
    lines = (node.line(name, i, 1, dtype) for i, jumps in enumerate(discrete) if not jumps)
    return sum(np.maximum(abs(ahead - here), abs(here - behind)) for behind, here, ahead in lines)


@functools.cache
def variation_kernel(discrete: tuple[bool, ...], dtype: Any) -> Kernel:
    return Kernel(
        lambda node: node.write("out", variation_at(node, "nodal", discrete, dtype)), len(discrete)
    )
