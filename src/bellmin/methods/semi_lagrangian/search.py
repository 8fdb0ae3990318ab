"""The least of an objective over a set of inputs, as a formula that runs on vectors of nodes.

The objective holds a path and an interpolant, so it has no closed form. All points of a lattice are
compared, and the best is then refined in rounds. A round fits a quadratic to the value and a plane
to the constraint, from m (m + 3) / 2 points at the distance `reach`, and tries that model's least
point. The model's step stops at a bound, and at a zero where the cost has a corner, so those are
met exactly. A point is kept only if it is better, so a poor model costs time and nothing else.

Every node takes the same steps with no branch, and the objective is traced just once.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import clipped, greater, lesser, where
from bellmin.compiler.node import Node
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet, Finite

WIDEST = 1 / 12  # The reach starts at this share of each range.
_FARTHEST = 4.0  # A model is believed up to so many times its reach.
_LEAVING = 1e-12  # To leave a window ranks below every real violation, and above none.
# A step keeps back from a constraint by this share of its own length, to land on the allowed side.
_KEPT_BACK = 0.02
_NOISE = 200  # A model needs differences of so many roundings of the value.
_TINY = 1e-30


class Inputs(NamedTuple):
    """The form of one player's set. Its numbers are the arguments that `numbers_for` gives."""

    name: str
    kind: type  # of the set
    corners: tuple[bool, ...]  # for each input, whether the cost has a corner at 0


class Trial(NamedTuple):
    """What an objective returns. The first two are signed, and allowed up to 0."""

    violation: Any  # of what must hold
    beyond: Any  # a window's edge, which is kept to if any input can
    value: Any
    more: Any = ()


class Best(NamedTuple):
    inputs: list[Any]
    trial: Trial
    reach: Any


def lattice_of(inputs: ControlSet, count: int) -> Array:
    """Points as rows: `count` along each axis of a box, and its zeros; or rings of a ball."""
    if isinstance(inputs, Finite):
        return inputs.points
    if isinstance(inputs, Ball) and len(inputs) > 1:
        m = len(inputs)
        cube = np.array([*itertools.product(np.linspace(0, 1, count), repeat=m)]).T
        return inputs.from_cube(cube).T
    pairs = zip(inputs.lower, inputs.upper, strict=True)
    lines = [np.unique([*np.linspace(lo, hi, count), min(max(0, lo), hi)]) for lo, hi in pairs]
    return np.array([*itertools.product(*lines)])


def numbers_for(name: str, inputs: ControlSet, count: int, rounds: int) -> dict[Any, Any]:
    """With a `count` of 0, only the given start is refined."""
    points = lattice_of(inputs, count or 2)
    return {
        (name, "bounds"): np.concatenate([inputs.lower, inputs.upper]),
        (name, "points"): np.ascontiguousarray(points, float).ravel(),
        (name, "count"): len(points) * bool(count),
        (name, "rounds"): rounds,
    }


def _rank(trial: Trial) -> Any:
    return greater(trial.violation, where(trial.beyond > 0, _LEAVING, 0.0))


def _is_better(new: Trial, old: Trial, sign: int) -> Any:
    """By the rank, and then by the value."""
    ranks, values = (sign * _rank(new), sign * _rank(old)), (sign * new.value, sign * old.value)
    return (ranks[0] < ranks[1]) | ((ranks[0] == ranks[1]) & (values[0] < values[1]))


def chosen(test: Any, a: Any, b: Any) -> Any:
    """`where`, on nests of lists and tuples."""
    if type(a) in (list, tuple) or hasattr(type(a), "_make"):
        parts = [chosen(test, *pair) for pair in zip(a, b, strict=True)]
        return getattr(type(a), "_make", type(a))(parts)
    return where(test, a, b)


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


class _Round:
    """One round's stencil about the best point so far, and the step of the model through it."""

    def __init__(self, node: Node, form: Inputs, best: Best) -> None:
        m, self._best, self._is_ball = (
            len(form.corners),
            best,
            form.kind is Ball and len(form.corners) > 1,
        )
        bounds = [node.item((form.name, "bounds"), k) for k in range(2 * m)]
        self._radius, self._lower, self._upper = bounds[-1], bounds[:m], bounds[m:]
        self.units = [best.reach * (hi - lo) for lo, hi in zip(bounds[:m], bounds[m:], strict=True)]
        self._first, self._second, self._is_cornered = [], [], []
        for j, u in enumerate(best.inputs):
            lo, hi = (-np.inf, np.inf) if self._is_ball else bounds[j::m]
            if form.corners[j]:
                lo, hi = where(u > 0, greater(lo, 0.0), lo), where(u < 0, lesser(hi, 0.0), hi)
            self._lower[j], self._upper[j] = lo, hi
            room = hi - u, u - lo
            self.units[j] = unit = lesser(self.units[j], 0.5 * greater(*room))
            self._first.append(first := where(room[0] < room[1], -1.0, 1.0))
            self._second.append(where(lesser(*room) < unit, 2 * first, -first))
            self._is_cornered.append((u == 0) if form.corners[j] else np.False_)
        self._pairs = [*itertools.combinations(range(m), 2)]

    def point(self, k: Any) -> list[Any]:
        """The k-th of the stencil: two along each axis, and then one for each pair of axes."""
        found, m = [], len(self.units)
        for j, u in enumerate(self._best.inputs):
            uses = [2 * j] + [2 * m + n for n, pair in enumerate(self._pairs) if j in pair]
            is_first = functools.reduce(np.logical_or, [k == n for n in uses])
            offset = where(is_first, self._first[j], where(k == 2 * j + 1, self._second[j], 0.0))
            found.append(clipped(u + offset * self.units[j], self._lower[j], self._upper[j]))
        return found

    def holds(self, u: Sequence[Any]) -> Any:
        """The stencil may reach outside a ball, for the model's sake."""
        return _dot(u, u) <= self._radius * self._radius if self._is_ball else np.True_

    def constraint(self, trial: Trial) -> Any:
        is_within = self._best.trial.beyond <= 0
        return where(is_within, greater(trial.violation, trial.beyond), trial.violation)

    def _parabolas(self, found: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """The slope and the curvature along each axis, from the changes at the stencil's points."""
        slopes, curvatures = [], []
        for j, (a, b) in enumerate(zip(self._first, self._second, strict=True)):
            curvatures.append(2 * (found[2 * j + 1] / b - found[2 * j] * a) / (b - a))
            slopes.append(a * (found[2 * j] - 0.5 * curvatures[-1]))
        return slopes, curvatures

    def proposal(self, values: Sequence[Any], levels: Sequence[Any]) -> list[Any]:
        """From the changes of the value and of the constraint at the stencil's points."""
        centre, m, level = self._best.inputs, len(self.units), self.constraint(self._best.trial)
        (slopes, curvatures), normal = self._parabolas(values), self._parabolas(levels)[0]
        free = []
        for j, u in enumerate(centre):
            uphill = where(level > 0, normal[j], slopes[j])
            is_held = ((u <= self._lower[j]) & (uphill >= 0)) | (
                (u >= self._upper[j]) & (uphill <= 0)
            )
            free.append(~(is_held | self._is_cornered[j]))

        def on_free(vector: Sequence[Any]) -> list[Any]:
            """A point at which the objective is undefined leaves its axis out of the model."""
            return [where(f & (abs(a) < np.inf), a, 0.0) for f, a in zip(free, vector, strict=True)]

        slopes, normal = on_free(slopes), on_free(normal)
        hessian = [
            [each * (i == j) for i in range(m)] for j, each in enumerate(on_free(curvatures))
        ]
        for (i, j), both in zip(self._pairs, values[2 * m :], strict=True):
            mixed = (both - values[2 * i] - values[2 * j]) * self._first[i] * self._first[j]
            hessian[i][j] = hessian[j][i] = where(
                free[i] & free[j] & (abs(mixed) < np.inf), mixed, 0.0
            )
        planes, steepness = [(level, normal)], _dot(slopes, slopes)
        if self._is_ball:
            length = np.sqrt(_dot(centre, centre)) + _TINY
            outward = on_free(
                [u * unit / length for u, unit in zip(centre, self.units, strict=True)]
            )
            planes.insert(0, (length - self._radius, outward))
            is_on_it = length > (1 - 1e-4) * self._radius
            pull = where(is_on_it, greater(-_dot(slopes, outward), 0.0), 0.0)
            multiplier = pull / (_dot(outward, outward) + _TINY)
            steepness = greater(steepness - multiplier * pull, 0.0)
            for j, unit in enumerate(self.units):  # The sphere's own curvature.
                hessian[j][j] += multiplier * unit * unit / length
        step = self._step(
            _factored(hessian, np.sqrt(steepness) / _FARTHEST + _TINY**0.5), slopes, planes
        )
        found = [
            clipped(u + s * unit, lo, hi)
            for u, s, unit, lo, hi in zip(
                centre, step, self.units, self._lower, self._upper, strict=True
            )
        ]
        if not self._is_ball:
            return found
        shrink = lesser(1.0, self._radius / np.sqrt(_dot(found, found) + _TINY))
        return [u * shrink for u in found]

    def _step(
        self, solve: Any, slopes: list[Any], planes: list[tuple[Any, list[Any]]]
    ) -> list[Any]:
        """Newton's step within the planes, whose multipliers are found in turn (Hildreth)."""
        step, away = solve([-g for g in slopes]), [solve(normal) for _, normal in planes]
        multipliers: list[Any] = [0.0] * len(planes)
        for k in [*range(len(planes))] * (2 * len(planes) - 1):
            level, normal = planes[k]
            spare = np.sqrt(_dot(normal, normal) * _dot(step, step)) * (k == len(planes) - 1)
            excess = (
                level + _dot(normal, step) + _KEPT_BACK * lesser(spare, abs(level) + 0.1 * spare)
            )
            change = greater(-multipliers[k], excess / (_dot(normal, away[k]) + _TINY))
            multipliers[k] += change
            step = [s - change * a for s, a in zip(step, away[k], strict=True)]
        longest = functools.reduce(greater, map(abs, step))
        return [s * lesser(1.0, 2 * _FARTHEST / (longest + _TINY)) for s in step]


def best_of(
    node: Node,
    form: Inputs,
    objective: Callable[[list[Any]], Trial],
    like: Any,
    start: tuple[Sequence[Any], Any] | None = None,
    sign: int = 1,
) -> Best:
    """The least; or with a `sign` of -1 the greatest, which seeks a violation.

    `like` is a nest as `Trial.more`. `start` is a point to try first, with its reach.
    """
    m, name = len(form.corners), form.name
    stencil, rounding = m * (m + 3) // 2, float(np.finfo(node.real).eps)
    count = node.number((name, "count")) + (start is not None)
    worst = Trial(sign * np.inf, sign * np.inf, sign * np.inf, like)

    def sample(k: Any) -> tuple[list[Any], Any]:
        row = k - (start is not None)
        found = [node.entry((name, "points"), row * m + j) for j in range(m)], WIDEST
        return chosen(k == 0, ([*start[0]], start[1]), found) if start else found

    def take_round(r: Any, centre: Best) -> Best:
        model, is_sampling = _Round(node, form, centre), r == 0
        if form.kind is Finite:
            is_sampling = np.True_

        def try_one(k: Any, state: Any) -> Any:
            best, values, levels = state
            is_last = (k == stencil) & ~is_sampling
            u = node.seldom(is_last, model.proposal(values, levels), model.point(k))
            u, reach = chosen(is_sampling, sample(k), (u, centre.reach))
            trial = objective(u)
            is_better = _is_better(trial, best.trial, sign) & (
                is_sampling | is_last | model.holds(u)
            )
            value = sign * (trial.value - centre.trial.value)
            level = (sign > 0) * (model.constraint(trial) - model.constraint(centre.trial))
            return (
                chosen(is_better | (is_sampling & (k == 0)), Best(u, trial, reach), best),
                [where(k == n, value, each) for n, each in enumerate(values)],
                [where(k == n, level, each) for n, each in enumerate(levels)],
            )

        tries, zeros = where(is_sampling, count, stencil + 1), [0.0] * stencil
        best, values, _ = node.repeat(tries, (centre, zeros, zeros[: 2 * m]), try_one)
        moves = (
            abs(a - b) / (unit + _TINY)
            for a, b, unit in zip(best.inputs, centre.inputs, model.units, strict=True)
        )
        is_noise = functools.reduce(greater, map(abs, values)) < _NOISE * rounding * abs(
            best.trial.value
        )
        factor = where(is_noise, 2.0, clipped(0.5 * functools.reduce(greater, moves), 0.25, 2.0))
        return best._replace(
            reach=where(is_sampling, best.reach, lesser(factor * best.reach, WIDEST))
        )

    rounds = 1 if form.kind is Finite else 1 + node.number((name, "rounds"))
    return node.repeat(rounds, Best([0.0] * m, worst, WIDEST), take_round)
