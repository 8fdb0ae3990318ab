"""WENO5: one-sided differences of order 5, whose stencils keep to one side of a kink.

Each is the central difference of order 4, and a correction that weighs three parabolas by their
smoothness. That is Jiang and Peng's WENO scheme for Hamilton-Jacobi equations, with the WENO-Z
weights of Borges, Carmona, Costa and Don. The two sides share most of their terms.
"""

import itertools
from collections.abc import Sequence
from typing import Any

REACH = 3  # The stencil takes so many nodes to each side.
# A roughness that counts as none, and whose cube is still above 0. In single precision, the first
# differences must not be far above 1.
_FLAT_IN_SINGLE, _FLAT_IN_DOUBLE = 1e-10 / 3, 1e-90


def differences(line: Sequence[Any]) -> list[Any]:
    return [b - a for a, b in itertools.pairwise(line)]


def _correction(roughness: Sequence[Any], outer: Any, inner: Any) -> Any:
    """From the parabolas' roughness, the furthest upwind first, and two fourth differences."""
    far, middle, near = roughness
    tau = abs(far - near)
    first, last = (far + tau) * (middle * near), (near + tau) * (far * middle)
    total = first + 3 * last + 6 * ((middle + tau) * (far * near))
    return (first * (outer * (1 / 3)) + last * (inner * 0.5)) / total


def weno_differences(first: Sequence[Any], single: bool) -> tuple[Any, Any]:
    """V[+1] - V[0] and V[-1] - V[0] at order 5, from the six first differences round a node."""
    second = differences(first)
    third = differences(second)
    fourth, flat = differences(third), _FLAT_IN_SINGLE if single else _FLAT_IN_DOUBLE
    bent = [flat + 13 / 3 * each * each for each in third]

    def roughness(c: Sequence[Any], base: Sequence[Any]) -> list[Any]:
        slopes = c[0] - 3 * c[1], c[1] + c[2], 3 * c[2] - c[3]
        return [each + slope * slope for each, slope in zip(base, slopes, strict=False)]

    central = 7 / 12 * (first[2] + first[3]) - (first[1] + first[4]) * (1 / 12)
    ahead = _correction(roughness(second[::-1], bent[::-1]), fourth[2], fourth[1])
    behind = _correction(roughness(second, bent), fourth[0], fourth[1])
    shared = fourth[1] * (1 / 12)
    return ahead + (central - shared), behind - (central + shared)
