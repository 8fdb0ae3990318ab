"""Resting points, round which the value and the control are known better than any grid has them.

With y the offset from a smooth one, the value is about V* + p.y + y'Py and the control u* - Ky, as
for the linear-quadratic regulator. They hold on an ellipsoid y'Py <= c, as far as Ky keeps near the
controls' bounds. In the core of that region they stand alone, and towards its rim they give way
smoothly to the grid's. At a rest that is not smooth, only V* is known, and the region is a cell
wide.

Either way a run that rests pays no error of interpolation. Where it costs next to nothing to stay,
that error would be added up over many steps, and could dig a false minimum.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import clipped, greater
from bellmin.compiler.node import Node
from bellmin.grid.formulas import Axes
from bellmin.model.arrays import Array

_CORE = 0.25  # of the level at the rim
HALF_BLENDED = (1 + _CORE) / 2


class Rest(NamedTuple):
    value: float
    level: float  # c; with 0 it has no regulator
    error: float  # of its value, at the rim
    point: Array
    slope: Array
    metric: Array  # P / c
    control: Array
    gain: Array
    per_room: Array  # for each control, one over the |Ky| at the rim


def numbers_of_rests(rests: Sequence[Rest], base: float) -> dict[Any, Any]:
    """The solver's values are measured from `base`."""
    shifted: list[Any] = [each._replace(value=each.value - base) for each in rests]
    rows = [np.hstack([np.ravel(part) for part in each]) for each in shifted]
    return {
        "rests": np.concatenate([*rows, [0.0]]),
        "rest_count": len(rests),
        "rest_size": len(rows[0]) if rows else 0,
    }


def near_rests(node: Node, axes: Axes, x: Sequence[Any], m: int) -> tuple[Any, Any, Any, list[Any]]:
    """The rests' share in the value, and their part of it; and the same for the m controls."""
    d = len(x)
    point, slope, metric, control, gain, per_room = 3 + np.cumsum([0, d, d, d * d, m, m * d])

    def add(k: Any, sums: Any) -> Any:
        def number(place: Any) -> Any:
            return node.entry("rests", k * node.number("rest_size") + int(place))

        def product(place: Any, count: int) -> Any:
            return sum(number(place + i) * y[i] for i in range(count))

        y = [axes.offset(node, i, part, number(point + i)) for i, part in enumerate(x)]
        rows = enumerate(metric + d * np.arange(d))
        level = sum(y[i] * (2 * product(row, i) + number(row + i) * y[i]) for i, row in rows)
        pushes = [product(gain + j * d, d) for j in range(m)]
        strains = (push * number(per_room + j) for j, push in enumerate(pushes))
        outward = functools.reduce(greater, (each * each for each in strains), level)
        s = clipped((1 - outward) * (1 / (1 - _CORE)), 0.0, 1.0)
        share = s * s * (3 - 2 * s)
        value = number(0) + product(slope, d) + number(1) * level
        steers = share * (number(1) > 0)
        u = [steers * (number(control + j) - push) for j, push in enumerate(pushes)]
        return [a + b for a, b in zip(sums, [share, share * value, steers, *u], strict=True)]

    share, value, steers, *u = node.repeat(node.number("rest_count"), [0.0] * (3 + m), add)
    return share, value, steers, u
