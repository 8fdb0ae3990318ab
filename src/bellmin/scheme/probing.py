"""Find the form of a function that has no tape, by calling it:

    f = g(x) + B(x) u,    l = c(x) + q(x).u + u'R(x)u / 2 + gamma(x).|u|.

Each is linear in its coefficients, so as many admissible controls as there are coefficients fix
them. The fit is then checked twice: at many controls on a few states, and at a few controls on
every node. If either check fails, the solver calls the functions themselves instead.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet, Finite
from bellmin.model.sequences import low_discrepancy
from bellmin.model.statement import Statement
from bellmin.model.tolerances import CANCELLATION, MISFIT
from bellmin.model.user_function import UserFunction
from bellmin.scheme.form import CONSTANT, Term
from bellmin.scheme.tables import compact

# Rounding leaves this share of the terms of a user's formula.
_FORMULA_NOISE = 16 * np.finfo(float).eps
# Probes that change a function a thousandfold would drown its small terms. They are drawn in 16
# times, for as long as that shrinks the change as it does a quadratic's.
_DROWNING, _DRAW_IN, _AS_A_QUADRATIC, _MOST_DRAWS = 1e3, 16, 100, 12
_STATES, _CONTROLS = 48, 96  # In the first check, each of the controls meets each of the states.
_ONE_CALL_UP_TO = 20_000  # With more states, the arrays of one call would not fit the cache.


def _feature(term: Term, u: Array) -> Array:
    kind, j, k = term
    if kind == "product":
        return u[j] * u[k] / (2 if j == k else 1)
    return u[j] if kind == "linear" else np.abs(u[j]) if kind == "absolute" else u[0] * 0 + 1


def _design(controls: ControlSet, curved: bool, shrink: float) -> tuple[list[Term], Array]:
    """The terms that can be told apart on this control set, and one probe for each."""
    lower, upper = controls.lower, controls.upper
    base = np.clip(0.0, lower, upper)
    far = np.where(upper - base >= base - lower, upper, lower) - base
    free, eye = np.flatnonzero(upper > lower).tolist(), np.eye(len(base))
    moves = {CONSTANT: 0 * base} | {("linear", j, j): far * eye[j] for j in free}
    if curved:
        for j, k in itertools.combinations_with_replacement(free, 2):
            moves["product", j, k] = far * np.maximum(eye[j], eye[k]) / 2
        for j in free:
            if lower[j] < 0 < upper[j]:
                moves["absolute", j, j] = (lower + upper - far) * eye[j]
    return list(moves), (base + shrink * np.array(list(moves.values()))).T


class Fit:
    """The coefficients of one function, as rows for each component and term."""

    def __init__(
        self, function: UserFunction, controls: ControlSet, curved: bool, x: Array, u: Array
    ) -> None:
        self.function = function
        self.terms, self._probes = _design(controls, curved, 1.0)
        if curved and (shrink := self._gentle_scale(x)) < 1:
            self.terms, self._probes = _design(controls, curved, shrink)
        features = self._features(self._probes)
        size = np.maximum(np.abs(features).max(axis=1, keepdims=True), 1e-300)
        self._weights = np.linalg.inv((features / size).T)
        self._weights[np.abs(self._weights) < CANCELLATION] = 0
        self._weights /= size
        # For each coefficient: the probes that it needs, their weights, and its rounding.
        self._recipes = [
            (
                [p for p, w in enumerate(row) if w],
                [w for w in row if w],
                _FORMULA_NOISE * sum(map(abs, row)),
            )
            for row in self._weights.tolist()
        ]
        self._base_and_checks = np.hstack([self._probes[:, :1], u[:, :3]])
        at_trials = self._features(u).T
        self._check_features = at_trials[:3]
        self._base_features = features[1:, 0]
        found = self._table(x, np.hstack([self._probes, u]))
        probed, checked = np.split(found, [len(self.terms)], axis=1)
        self.sizes = np.abs(found).max(axis=(1, 2))
        self.holds = bool(np.isfinite(self.sizes).all())  # a cost may be infinite at a bound
        if not self.holds:
            return
        rows = self._weights @ probed
        allowed = MISFIT * (np.abs(probed).max(axis=1, keepdims=True) + np.abs(checked))
        allowed += CANCELLATION * self.sizes[:, None, None]
        self.holds = bool((np.abs(at_trials @ rows - checked) <= allowed).all())
        # Most functions are a function of x plus one of u, and then one probe a node is enough.
        parts = [self._rows(list(component)) for component in probed]
        separate = all(row.size == 1 for part in parts for row in part[1:])
        self._control_part = [[row.item() for row in p[1:]] for p in parts] if separate else None

    def _features(self, u: Array) -> Array:
        return np.array([_feature(term, u) for term in self.terms])

    def _table(self, x: Array, u: Array) -> Array:
        """The function's components at every control and state, of shape (components, u, x)."""
        parts = self.function(x[:, None], u[:, :, None])
        table = np.empty((len(parts), u.shape[1], x.shape[1]))
        for k, part in enumerate(parts):
            table[k] = part
        return table

    def _gentle_scale(self, x: Array) -> float:
        """How far to draw the probes in, so that very wide bounds do not drown small terms."""
        base, shrink, previous = self._probes[:, :1], 1.0, np.inf
        for _ in range(_MOST_DRAWS):
            found = self._table(x, base + shrink * (self._probes - base))[0]
            if np.isinf(found).any():
                break
            change = np.abs(found - found[0]).max()
            if change <= _DROWNING * np.abs(found[0]).max() or change > previous / _AS_A_QUADRATIC:
                break
            shrink, previous = shrink / _DRAW_IN, change
        return shrink

    def _rows(self, probed: Sequence[Array]) -> list[Array]:
        size = functools.reduce(np.maximum, [np.abs(values) for values in probed])
        rows = []
        for used, weights, reach in self._recipes:
            row = weights[0] * probed[used[0]]
            for p, weight in zip(used[1:], weights[1:], strict=True):
                row = row + weight * probed[p]
            if len(used) > 1 and row.shape != size.shape:
                row = np.broadcast_to(row, size.shape)
            rows.append(compact(row, reach * size if len(used) > 1 else 0.0))
        return rows

    def _at_controls(self, x: Sequence[Array], u: Array) -> list[list[Array]]:
        """The components at each of a few controls. One call does for all, on a small grid."""
        if math.prod(np.broadcast(*x).shape) > _ONE_CALL_UP_TO:
            return [self.function(x, each) for each in u.T]
        found = self.function(x, u[(..., *[None] * x[0].ndim)])
        return [[part[k % len(part)] for part in found] for k in range(u.shape[1])]

    def rows(self, x: Sequence[Array]) -> list[dict[Term, Array]] | None:
        """The coefficients at these states, or None if the function has another form there."""
        at_base, *checked = found = self._at_controls(x, self._base_and_checks)
        if any(np.isinf(parts[0]).any() for parts in found):
            return None
        if self._control_part is not None:
            parts = []
            for values, numbers in zip(at_base, self._control_part, strict=True):
                shift = float(self._base_features @ numbers)
                others = [np.full((1,) * values.ndim, number) for number in numbers]
                parts.append([compact(values - shift if shift else values), *others])
            if self._agrees(parts, checked):
                return [dict(zip(self.terms, part, strict=True)) for part in parts]
            self._control_part = None
        probed = [at_base, *(self.function(x, u) for u in self._probes.T[1:])]
        if any(np.isinf(parts[0]).any() for parts in probed):
            return None
        parts = [self._rows(component) for component in zip(*probed, strict=True)]
        if not self._agrees(parts, checked):
            return None
        return [dict(zip(self.terms, part, strict=True)) for part in parts]

    def _agrees(self, parts: list[list[Array]], checked: list[list[Array]]) -> bool:
        for features, found in zip(self._check_features, checked, strict=True):
            for rows, values, size in zip(parts, found, self.sizes, strict=True):
                terms = [row * feature for row, feature in zip(rows[1:], features[1:], strict=True)]
                misfit, steered = values - rows[0], sum(terms, np.zeros(()))
                misfit, steered = (
                    (misfit, steered.item()) if steered.size == 1 else (misfit - steered, 0)
                )
                if max(misfit.max() - steered, steered - misfit.min()) > CANCELLATION * size:
                    allowed = np.abs(values) + np.abs(rows[0]) + sum(np.abs(t) for t in terms)
                    if (np.abs(misfit - steered) > MISFIT * allowed + CANCELLATION * size).any():
                        return False
        return True


def trial_controls(controls: ControlSet, count: int) -> Array:
    """Admissible controls in general position, with many on the boundary and some near 0."""
    if isinstance(controls, Finite):
        return controls.points.T[:, :: max(1, len(controls.points) // count)]
    unit = low_discrepancy(len(controls), count) * 2 - 1
    unit[:, 1] = -0.83 * unit[:, 0]  # the first three are checked at every node: both signs,
    unit[:, 2] = np.copysign(1, unit[:, 2])  # and a corner
    unit[:, 3::3] *= 1.5
    unit[:, 4::12] *= 4
    if isinstance(controls, Ball):
        u = unit * controls.radius
    else:
        u = (controls.lower + (controls.upper - controls.lower) * (unit.T + 1) / 2).T
    small = u[:, 5::6]
    small *= np.geomspace(0.1, 1e-4, small.shape[1])
    return controls.project(u)


def trial_points(problem: Statement) -> tuple[Array, Array]:
    """States and controls in general position."""
    lower, upper = np.array([tuple(axis) for axis in problem.states.values()]).T
    x = (lower + (upper - lower) * low_discrepancy(len(lower), _STATES).T).T
    return x, trial_controls(problem.controls, _CONTROLS)
