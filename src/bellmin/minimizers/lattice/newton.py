"""One round of a search: a stencil about the best point so far, and the step of its model.

The round fits a quadratic to the value and a plane to each constraint, from m (m + 3) / 2 points at
the distance `reach`. The model's step stops at a bound, and at a zero where the cost has a corner,
so those are met exactly. It stops just short of a constraint, by less in each round.

Several controls may have to move along the user's constraint. That then gets a quadratic too, and
the model is solved by sequential quadratic programming.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import clipped, greater, lesser, where
from bellmin.compiler.node import Node

TINY = 1e-30
_FARTHEST = 4.0  # A model is believed up to so many times its reach.
# A step keeps back from a constraint by this share of its own length, to land on the allowed side.
_KEPT_BACK = 0.02
_PAST_BOUND = 1e-6  # A step aims this share of the reach past a bound, and is then cut to it.
# With several controls, the constraints are taken in turn so often, and straightened so often.
_SWEEPS, _STRAIGHTENINGS = 24, 4
_LEAST_LEFT = 1e-5  # They are taken to leave this share of the slope, or more.
_SIDEWAYS = 0.1  # Along a constraint, a step keeps back by this share of that.


class Ranges(NamedTuple):
    """Of the inputs that a round may move."""

    lower: Sequence[Any]
    upper: Sequence[Any]
    corners: Sequence[bool]  # whether the cost has a corner at 0
    balls: Sequence[Sequence[int]]  # the inputs of each, whose upper bounds are its radius


class _Plane(NamedTuple):
    """A step s must have level + normal.s <= 0."""

    level: Any
    normal: list[Any]
    is_fitted: bool = True  # If so, it is known only roughly, and a step keeps back from it.
    hessian: list[list[Any]] | None = None  # if the constraint is curved

    def straightened(self, step: Sequence[Any]) -> "_Plane":
        """The tangent at a step."""
        if self.hessian is None:
            return self
        bend = [_dot(row, step) for row in self.hessian]
        normal = [a + b for a, b in zip(self.normal, bend, strict=True)]
        return _Plane(self.level - 0.5 * _dot(bend, step), normal)


def _dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    return sum(p * q for p, q in zip(a, b, strict=True))


def _factored(hessian: list[list[Any]], least: Any) -> Callable[[Sequence[Any]], list[Any]]:
    """Solves by elimination, with each pivot raised to `least`, so that a step goes downhill."""
    m, rows = len(hessian), [[*row] for row in hessian]
    for j in range(m):
        rows[j][j] = functools.reduce(
            greater, [least, rows[j][j], *(0.1 * abs(a) for a in rows[j][j + 1 :])]
        )
        for i in range(j + 1, m):
            rows[i][j] = rows[i][j] / rows[j][j]
            rows[i][j + 1 :] = [
                a - rows[i][j] * b for a, b in zip(rows[i][j + 1 :], rows[j][j + 1 :], strict=True)
            ]

    def solve(right: Sequence[Any]) -> list[Any]:
        found = [*right]
        for i in range(m):
            found[i] = found[i] - _dot(rows[i][:i], found[:i])
        for i in reversed(range(m)):
            found[i] = (found[i] - _dot(rows[i][i + 1 :], found[i + 1 :])) / rows[i][i]
        return found

    return solve


class Round:
    def __init__(self, node: Node, ranges: Ranges, centre: Sequence[Any], reach: Any) -> None:
        self._node, self._centre, self._reach, m = node, centre, reach, len(centre)
        self._balls = [(ball, ranges.upper[ball[0]]) for ball in ranges.balls]
        self._is_round = [any(j in ball for ball in ranges.balls) for j in range(m)]
        self._lower, self._upper = [*ranges.lower], [*ranges.upper]
        self.units = [reach * (hi - lo) for lo, hi in zip(ranges.lower, ranges.upper, strict=True)]
        self._first, self._second, self._is_cornered = [], [], []
        for j, u in enumerate(centre):
            lo, hi = (-np.inf, np.inf) if self._is_round[j] else (self._lower[j], self._upper[j])
            if ranges.corners[j]:
                lo, hi = where(u > 0, greater(lo, 0.0), lo), where(u < 0, lesser(hi, 0.0), hi)
            self._lower[j], self._upper[j] = lo, hi
            room = hi - u, u - lo
            self.units[j] = unit = lesser(self.units[j], 0.5 * greater(*room))
            self._first.append(first := where(room[0] < room[1], -1.0, 1.0))
            self._second.append(where(lesser(*room) < unit, 2 * first, -first))
            self._is_cornered.append((u == 0) if ranges.corners[j] else np.False_)
        self._pairs = [*itertools.combinations(range(m), 2)]

    def point(self, k: Any) -> list[Any]:
        """The k-th of the stencil: two along each axis, and then one for each pair of axes."""
        found, m = [], len(self.units)
        for j, u in enumerate(self._centre):
            uses = [2 * j] + [2 * m + n for n, pair in enumerate(self._pairs) if j in pair]
            is_first = functools.reduce(np.logical_or, [k == n for n in uses])
            offset = where(is_first, self._first[j], where(k == 2 * j + 1, self._second[j], 0.0))
            found.append(clipped(u + offset * self.units[j], self._lower[j], self._upper[j]))
        return found

    def holds(self, u: Sequence[Any]) -> Any:
        """The stencil may reach outside a ball, for the model's sake."""
        tests = (sum(u[j] * u[j] for j in ball) <= radius * radius for ball, radius in self._balls)
        return functools.reduce(np.logical_and, tests, np.True_)

    def _parabolas(self, found: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """The slope and the curvature along each axis, from the changes at the stencil's points."""
        slopes, curvatures = [], []
        for j, (a, b) in enumerate(zip(self._first, self._second, strict=True)):
            curvatures.append(2 * (found[2 * j + 1] / b - found[2 * j] * a) / (b - a))
            slopes.append(a * (found[2 * j] - 0.5 * curvatures[-1]))
        return slopes, curvatures

    def _bounds(self) -> list[_Plane]:
        """The nearer one of each input."""
        found, m = [], len(self.units)
        for j in (j for j in range(m) if not self._is_round[j]):
            room = lesser(self._upper[j] - self._centre[j], self._centre[j] - self._lower[j])
            normal = [-self._first[j] * (i == j) for i in range(m)]
            found.append(_Plane(-room / (self.units[j] + TINY) - _PAST_BOUND, normal, False))
        return found

    def proposal(
        self, values: Sequence[Any], levels: Sequence[Any], changes: Sequence[Sequence[Any]]
    ) -> list[Any]:
        """From the changes of the value at the stencil's points, and those of each constraint.

        `levels` has the constraints at the centre. A later one counts for more.
        """
        centre, m = self._centre, len(self.units)
        slopes = self._parabolas(values)[0]
        normals = [self._parabolas(each)[0] for each in changes]
        # Along a user's constraint, an input may leave its bound although that alone would cost.
        is_coupled, free = m > 1 and len(levels) > 1, []
        for j, u in enumerate(centre):
            uphill = slopes[j]
            for level, normal in zip(levels, normals, strict=True):
                uphill = where(level > 0, normal[j], uphill)
            is_held = ((u <= self._lower[j]) & (uphill >= 0)) | (
                (u >= self._upper[j]) & (uphill <= 0)
            )
            free.append(~((np.False_ if is_coupled else is_held) | self._is_cornered[j]))

        def on_free(vector: Sequence[Any]) -> list[Any]:
            """A point at which the objective is undefined leaves its axis out of the model."""
            return [where(f & (abs(a) < np.inf), a, 0.0) for f, a in zip(free, vector, strict=True)]

        def hessian_of(found: Sequence[Any]) -> list[list[Any]]:
            curvatures = enumerate(on_free(self._parabolas(found)[1]))
            rows = [[each * (i == j) for i in range(m)] for j, each in curvatures]
            for (i, j), both in zip(self._pairs, found[2 * m :], strict=True):
                mixed = (both - found[2 * i] - found[2 * j]) * self._first[i] * self._first[j]
                is_known = free[i] & free[j] & (abs(mixed) < np.inf)
                rows[i][j] = rows[j][i] = where(is_known, mixed, 0.0)
            return rows

        slopes, hessian = on_free(slopes), hessian_of(values)
        planes, steepness = self._bounds() if is_coupled else [], _dot(slopes, slopes)
        for ball, radius in self._balls:
            length = np.sqrt(sum(centre[j] * centre[j] for j in ball)) + TINY
            outward = on_free([centre[j] * self.units[j] / length * (j in ball) for j in range(m)])
            planes.append(_Plane(length - radius, outward, False))
            is_on_it = length > (1 - 1e-4) * radius
            pull = where(is_on_it, greater(-_dot(slopes, outward), 0.0), 0.0)
            multiplier = pull / (_dot(outward, outward) + TINY)
            steepness = greater(steepness - multiplier * pull, 0.0)
            for j in ball:  # The sphere's own curvature.
                hessian[j][j] += multiplier * self.units[j] * self.units[j] / length
        for k, (level, normal, found) in enumerate(zip(levels, normals, changes, strict=True)):
            planes.append(
                _Plane(
                    level, on_free(normal), True, hessian_of(found) if is_coupled and k else None
                )
            )
        least = np.sqrt(steepness) / _FARTHEST + TINY**0.5
        if is_coupled:
            step = self._along_curves(slopes, hessian, planes)
        elif m == 1:
            step = _on_a_line(-slopes[0] / greater(hessian[0][0], least), planes)
        else:
            step = self._within(_factored(hessian, least), slopes, planes, _SIDEWAYS)[0]
        shrink = lesser(1.0, 2 * _FARTHEST / (functools.reduce(greater, map(abs, step)) + TINY))
        found = [
            clipped(u + s * shrink * unit, lo, hi)
            for u, s, unit, lo, hi in zip(
                centre, step, self.units, self._lower, self._upper, strict=True
            )
        ]
        for ball, radius in self._balls:
            shrink = lesser(1.0, radius / np.sqrt(sum(found[j] * found[j] for j in ball) + TINY))
            found = [u * shrink if j in ball else u for j, u in enumerate(found)]
        return found

    def _along_curves(
        self, slopes: list[Any], hessian: list[list[Any]], planes: list[_Plane]
    ) -> list[Any]:
        """Each constraint's curvature joins the value's, weighted by its last multiplier."""
        m = len(slopes)

        def again(_: Any, state: Any) -> Any:
            step, multipliers = state
            curved = [(w, p.hessian) for w, p in zip(multipliers, planes, strict=True) if p.hessian]
            added = [[sum(w * h[i][j] for w, h in curved) for j in range(m)] for i in range(m)]
            whole = [[*map(operator.add, *rows)] for rows in zip(hessian, added, strict=True)]
            tilted = [g - _dot(row, step) for g, row in zip(slopes, added, strict=True)]
            tangents = [plane.straightened(step) for plane in planes]
            # Only the slope that the constraints leave can carry a step far.
            left = [
                g + _dot(multipliers, [p.normal[j] for p in tangents]) for j, g in enumerate(slopes)
            ]
            least = (
                np.sqrt(_dot(left, left) + _LEAST_LEFT**2 * _dot(slopes, slopes)) / _FARTHEST
                + TINY**0.5
            )
            # A quadratic errs the less, the nearer its points are.
            return self._within(_factored(whole, least), tilted, tangents, self._reach)

        return self._node.repeat(_STRAIGHTENINGS, ([0.0] * m, [0.0] * len(planes)), again)[0]

    def _within(
        self, solve: Any, slopes: list[Any], planes: list[_Plane], sideways: Any
    ) -> tuple[list[Any], list[Any]]:
        """Newton's step within the planes, and their multipliers, found in turn (Hildreth)."""
        away = [solve(plane.normal) for plane in planes]

        def sweep(_: Any, state: Any) -> Any:
            step, multipliers = state[0], [*state[1]]
            for k, (level, normal, is_fitted, _) in enumerate(planes):
                spare = np.sqrt(_dot(normal, normal) * _dot(step, step)) * is_fitted
                kept = _KEPT_BACK * lesser(spare, abs(level) + sideways * spare)
                excess = level + _dot(normal, step) + kept
                change = greater(-multipliers[k], excess / (_dot(normal, away[k]) + TINY))
                multipliers[k] += change
                step = [s - change * a for s, a in zip(step, away[k], strict=True)]
            return step, multipliers

        found = solve([-g for g in slopes]), [0.0] * len(planes)
        if len(planes) > 2:
            return self._node.repeat(_SWEEPS, found, sweep)
        for k in range(2 * len(planes) - 1):
            found = sweep(k, found)
        return found


def _on_a_line(step: Any, planes: list[_Plane]) -> list[Any]:
    """The step of one input, for which each plane is an end of an interval."""
    for level, (slope,), *_ in planes:
        end = -(level + _KEPT_BACK * abs(level)) / slope
        step = where(slope > 0, lesser(step, end), where(slope < 0, greater(step, end), step))
    return [step]
