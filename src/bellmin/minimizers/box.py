"""The exact minimum over a box, when R is diagonal and no state has two controls.

The controls then separate. For one control, state i changes direction at z_i = -g_i / B_i, so
the objective is r u^2 / 2 + gamma |u| plus a function that is linear between the z_i. On each
such interval the minimiser is a soft threshold, clipped; the intervals are then compared, because
the whole is not convex where a_i + b_i < 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from bellmin.compiler.choices import clipped, greater, where
from bellmin.minimizers.closed import Choice, Matrix, choice_of, is_zero
from bellmin.minimizers.local import InClosedForm
from bellmin.model.arrays import Array
from bellmin.model.controls import ControlSet


class SeparableBox(InClosedForm):
    name = "exact (separable box)"

    def __init__(self, slots: Array, controls: ControlSet) -> None:
        super().__init__(slots, least_in_box, [*controls.lower, *controls.upper])


class _Turn(NamedTuple):
    """The control at which a state turns, and the objective's slope in u to each side of that."""

    at: Any
    above: Any
    below: Any


def _turn(gain: Any, drift: Any, a: Any, b: Any) -> _Turn:
    at = 0.0 if is_zero(drift) else where(gain != 0, (0.0 - drift) / gain, 0.0)
    forward, backward = a * gain, -b * gain
    return _Turn(at, where(gain > 0, forward, backward), where(gain > 0, backward, forward))


def _least_on_interval(turns: Sequence[_Turn], costs: Sequence[Any], lo: Any, hi: Any) -> Any:
    """From `lo` to the next turn, or to `hi`."""
    (r, slope, gamma), right = costs, hi
    for at, above, below in turns:
        slope += where(at <= lo, above, below)
        right = where((at > lo) & (at < right), at, right)
    pull = (
        0.0 - slope
        if is_zero(gamma)
        else greater(0.0, -slope - gamma) - greater(0.0, slope - gamma)
    )
    free = where(pull > 0, right, where(pull < 0, lo, 0.0))
    return clipped(free if is_zero(r) else where(r > 0, pull / r, free), lo, right)


def _best_control(turns: Sequence[_Turn], costs: Sequence[Any], lo: Any, hi: Any) -> Any:
    """Of two that tie, the smaller."""
    (r, q, gamma), best, least = costs, None, None
    for left in [lo, *(clipped(turn.at, lo, hi) for turn in turns)]:
        u = _least_on_interval(turns, costs, left, hi)
        value = (0.5 * r * u + q) * u + gamma * abs(u)
        value = sum((where(u > at, *sides) * (u - at) for at, *sides in turns), value)
        if best is not None:
            is_better = (value < least) | ((value == least) & (abs(u) < abs(best)))
            u, value = where(is_better, u, best), where(is_better, value, least)
        best, least = u, value
    return best


def least_in_box(matrix: Matrix, slopes: Sequence[Any], limits: Sequence[Any]) -> Choice:
    """`limits` has the lower bounds, and then the upper."""
    d, m, control = len(slopes) // 2, len(limits) // 2, []
    for j in range(m):
        turns = [
            _turn(row[j], row[m], *slopes[2 * i : 2 * i + 2])
            for i, row in enumerate(matrix[:d])
            if not is_zero(row[j])
        ]
        costs = matrix[d + j][j], matrix[d + j][m], matrix[-1][j]
        control.append(_best_control(turns, costs, limits[j], limits[m + j]))
    return choice_of(matrix, control)
