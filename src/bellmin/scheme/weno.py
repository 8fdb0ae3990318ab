"""WENO5: one-sided differences of order 5, whose stencils keep to one side of a kink.

With D the first differences round a node and C the second, the differences ahead and behind are

    +-(7 (D[-1] + D[0]) - D[-2] - D[1]) / 12 + curvature(the four C on that side),

where `curvature` weighs three parabolas by their smoothness. That is Jiang and Peng's WENO scheme
for Hamilton-Jacobi equations, with the WENO-Z weights of Borges, Carmona, Costa and Don.
"""

from typing import Any, NamedTuple

import numpy as np

from bellmin._jit import helper, inline, kernel
from bellmin.grid.grid import STRIDE
from bellmin.model.arrays import Array
from bellmin.scheme.stencil import Boundary, Run, Span, copy_neighbours, is_inner

REACH = 3  # The stencil takes so many nodes to each side.
_VECTOR = 8  # A vector instruction takes up to so many numbers.
_2, _3, _4, _6, _7, _13 = map(np.float32, (2, 3, 4, 6, 7, 13))


class Rule(NamedTuple):
    """Its numbers have the precision of the values, so that no loop has to convert any."""

    order: int  # At order 1 the differences are those to the two neighbours.
    boundary: Boundary
    flat: Any  # a roughness that counts as none, and whose cube is still above 0
    twelfth: Any

    @classmethod
    def of(cls, dtype: type, order: int, boundary: tuple[float, float] = (0, 0)) -> "Rule":
        """In single precision, the first differences must not be far above 1."""
        flat = 1e-10 if dtype is np.float32 else 1e-90
        return cls(order, Boundary(*map(dtype, boundary)), dtype(flat), dtype(1 / 12))


@kernel
def new_scratch(nodes: int, rule: Rule) -> Array:
    """Rows for the seven neighbours and the two differences of up to so many nodes."""
    return np.full((2 * REACH + 3, nodes + _VECTOR), rule.flat)


@inline
def _weighted_curvature(a: Any, b: Any, c: Any, d: Any, flat: Any) -> Any:
    """Twelve times `curvature`, from second differences with the furthest upwind first."""
    ab, bc, cd = a - b, b - c, c - d
    far, middle, near = a - _3 * b, b + c, _3 * c - d
    far = flat + _13 * ab * ab + _3 * far * far
    middle = flat + _13 * bc * bc + _3 * middle * middle
    near = flat + _13 * cd * cd + _3 * near * near
    tau = abs(far - near)
    first, last = (far + tau) * middle * near, _3 * (near + tau) * far * middle
    total = first + _6 * (middle + tau) * far * near + last
    return (_4 * first * (ab - bc) + (_2 * last - total) * (bc - cd)) / total


@helper
def _differences(rows: tuple, count: int, rule: Rule, ahead: Array, behind: Array) -> None:
    """`rows` holds the values from three nodes behind to three ahead."""
    (v0, v1, v2, v3, v4, v5, v6), (order, _, flat, twelfth) = rows, rule
    if order == 1:
        for n in range(count):
            ahead[n], behind[n] = v4[n] - v3[n], v2[n] - v3[n]
        return
    for n in range(count):
        d0, d1, d2 = v1[n] - v0[n], v2[n] - v1[n], v3[n] - v2[n]
        d3, d4, d5 = v4[n] - v3[n], v5[n] - v4[n], v6[n] - v5[n]
        c0, c1, c2, c3, c4 = d1 - d0, d2 - d1, d3 - d2, d4 - d3, d5 - d4
        central = _7 * (d2 + d3) - d1 - d4
        ahead[n] = twelfth * (_weighted_curvature(c4, c3, c2, c1, flat) + central)
        behind[n] = twelfth * (_weighted_curvature(c0, c1, c2, c3, flat) - central)


@helper
def run_differences(
    values: Array, geometry: Array, span: Span, run: Run, rule: Rule, scratch: Array, out: Array
) -> None:
    """Write one run's differences to the axis's two rows of `out`, from the span's start."""
    ahead, behind = out[2 * span.axis], out[2 * span.axis + 1]
    at, k = run.first - span.start, geometry[STRIDE, span.axis]
    if is_inner(geometry, span, run):
        v = values[run.first - REACH * k :]
        rows = v, v[k:], v[2 * k :], v[3 * k :], v[4 * k :], v[5 * k :], v[6 * k :]
        return _differences(rows, run.length, rule, ahead[at:], behind[at:])
    copy_neighbours(values, geometry, span, run, rule.boundary, scratch)
    rows = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5], scratch[6]
    # With a whole number of vectors, no node is left to a slow loop that takes one at a time.
    _differences(rows, -(-run.length // _VECTOR) * _VECTOR, rule, scratch[7], scratch[8])
    for found, into in ((scratch[7], ahead[at:]), (scratch[8], behind[at:])):
        for n in range(np.uint64(run.length)):
            into[n * np.uint64(run.every)] = found[n]
