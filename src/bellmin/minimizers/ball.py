"""The exact minimum over a ball, when R = r I and each driven state has one control and no drift.

The objective is then r |u|^2 / 2 plus, for each control, one slope to each side of zero. Let w_j
be the steeper descent of the two, or 0 if both sides rise. The minimiser is w / r, drawn back to
the ball.

With a drift, a state turns at some control other than 0. Each such control is then above its turn,
below it, or held at it. Every combination has a minimiser of the same form, and those are compared.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import greater, lesser, where
from bellmin.minimizers.closed import Choice, Matrix, choice_of, is_zero
from bellmin.minimizers.local import InClosedForm
from bellmin.model.arrays import Array


class IsotropicBall(InClosedForm):
    name = "exact (isotropic ball)"

    def __init__(self, slots: Array, radius: float) -> None:
        super().__init__(slots, least_in_ball, [radius])


def least_in_ball(matrix: Matrix, slopes: Sequence[Any], limits: Sequence[Any]) -> Choice:
    d, m, (radius,), descents = len(slopes) // 2, len(matrix[0]) - 1, limits, []
    for j in range(m):
        q, gamma = matrix[d + j][m], matrix[-1][j]
        up, down = gamma + q, gamma - q
        for row, a, b in zip(matrix[:d], slopes[::2], slopes[1::2], strict=True):
            if not is_zero(gain := row[j]):
                up += abs(gain) * where(gain > 0, a, b)
                down += abs(gain) * where(gain > 0, b, a)
        descent = greater(0.0, -lesser(up, down))
        descents.append(where(up <= down, descent, 0.0 - descent))
    size = greater(np.sqrt(sum(w * w for w in descents)), matrix[d][0] * radius)
    scale = where(size > 0, radius / size, 0.0)
    return choice_of(matrix, [w * scale for w in descents])


class _Drifting(NamedTuple):
    """A control, and the one state that it drives."""

    q: Any
    gain: Any
    drift: Any
    ahead: Any  # the slopes
    behind: Any

    def value(self, u: Any) -> Any:
        flow = self.drift + self.gain * u
        return self.q * u + flow * where(flow > 0, self.ahead, -self.behind)


def _on_face(parts: Sequence[_Drifting], face: Sequence[int], r: Any, radius: Any) -> list[Any]:
    """The objective, and then the control. In `face`, 1 is ahead, -1 behind, and 0 at the turn."""
    turns = {j: (0.0 - p.drift) / p.gain for j, p in enumerate(parts) if face[j] == 0}
    pulls = {
        j: 0.0 - (p.q + p.gain * (p.ahead if face[j] > 0 else -p.behind))
        for j, p in enumerate(parts)
        if face[j]
    }
    square = radius * radius - sum(turn * turn for turn in turns.values())
    room = np.sqrt(greater(0.0, square))
    size = greater(np.sqrt(sum(pull * pull for pull in pulls.values())), r * room)
    scale = where(size > 0, room / size, 0.0)
    u = [turns[j] if j in turns else pulls[j] * scale for j in range(len(parts))]
    # A state that is held does not move at all, or a barrier would charge for the rounding.
    value = sum(p.q * u[j] if j in turns else p.value(u[j]) for j, p in enumerate(parts))
    return [where(square >= 0, value + 0.5 * r * sum(x * x for x in u), np.inf), *u]


def least_with_drift(matrix: Matrix, slopes: Sequence[Any], limits: Sequence[Any]) -> Choice:
    """Each control drives one state, and has no l1 cost."""
    d, m, parts = len(slopes) // 2, len(matrix[0]) - 1, []
    for j in range(m):
        (i,) = (i for i in range(d) if not is_zero(matrix[i][j]))
        parts.append(
            _Drifting(matrix[d + j][m], matrix[i][j], matrix[i][m], *slopes[2 * i : 2 * i + 2])
        )

    def better(best: list[Any], other: list[Any]) -> list[Any]:
        return [where(other[0] < best[0], *pair) for pair in zip(other, best, strict=True)]

    # Of those that tie the first wins, so the faces with no flow come first.
    faces = itertools.product((0, 1, -1), repeat=m)
    found = (_on_face(parts, face, matrix[d][0], limits[0]) for face in faces)
    return choice_of(matrix, functools.reduce(better, found)[1:])
