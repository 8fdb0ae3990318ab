"""The local problem's objective and its Newton model, written out as operations on a tape.

    H(u) = l(x, u) + sum_i (a_i f_i^+ + b_i f_i^-)

Each function is split into an offset, which no control affects, and a sum of weighted terms. H
leaves out the cost's offset and the states that no control drives: they would only add rounding.

The model at u is a problem of the tables' form (see `minimizers.local`). Each f_i is linear in it,
and so is the argument of each |.|, min or max that the cost adds, which becomes one more kink. Its
R is the curvature of the Lagrangian, made positive. So Newton's steps land on kinks exactly.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.minimizers.search.features import landmarks, substituted
from bellmin.model.controls import Ball, ControlSet
from bellmin.model.tapes.derivatives import derivatives
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import Symbol, select, step_of, symbols
from bellmin.model.tapes.tape import Tape, operands
from bellmin.model.tolerances import CANCELLATION

_ON_KINK = 1e-6  # A kink's argument counts as 0 if it is below this share of its terms.
_DAMPING = 0.1  # This much curvature is added, so that a step is at most ten times the reach.
# Each landmark that moves with the state, and each kink, costs about one more evaluation.
_MOST_MOVING_MARKS = _MOST_SWITCHES = 12


@dataclass(frozen=True, eq=False)
class Split:
    """offset + the sum of weight * term, where only the terms depend on the controls."""

    offset: Symbol
    terms: list[tuple[Symbol, Symbol]]
    alone: bool = True  # there is one control, so the terms cannot cancel along a whole curve

    @functools.cached_property
    def rest(self) -> Any:
        return sum((weight * term for weight, term in self.terms), self.offset * 0)

    @functools.cached_property
    def size(self) -> Any:
        """The size of its parts where it vanishes, which is where the offset cancels the rest."""
        return 2 * abs(self.offset) if self.offset.constant != 0 and self.alone else self.total

    @functools.cached_property
    def total(self) -> Any:
        return sum((abs(weight * term) for weight, term in self.terms), abs(self.offset))


@dataclass(frozen=True, eq=False)
class Kink:
    """a f^+ + b f^-."""

    f: Split
    a: Symbol
    b: Symbol

    @functools.cached_property
    def raw(self) -> Any:
        return self.f.offset + self.f.rest

    @functools.cached_property
    def flow(self) -> Any:
        return select(abs(self.raw) < CANCELLATION * self.f.size, 0.0, self.raw)

    @functools.cached_property
    def slope(self) -> Any:
        return select(self.raw > 0, self.a, -self.b)


class Objective:
    """The inputs are x, the slopes, u, and the reach of a step along each control."""

    def __init__(self, dynamics: Tape, cost: Tape | None, controls: ControlSet) -> None:
        d, m = len(dynamics.outputs), len(controls)
        self.recorder = recorder = Recorder(3 * d + 2 * m)
        inputs, self.controls = symbols(recorder, range(recorder.inputs)), controls
        self.x, self.slopes = inputs[:d], inputs[d : 3 * d]
        self.u, self.reach = inputs[3 * d : 3 * d + m], inputs[3 * d + m :]
        self.zero = Symbol(recorder, recorder.constant(0))
        bounds = zip(self.u, controls.lower, controls.upper, strict=True)
        point = [
            step_of(recorder, v) for v in (*self.x, *(u if lo < hi else lo for u, lo, hi in bounds))
        ]
        flows = symbols(recorder, recorder.replay(dynamics, point))
        self.cost = Symbol(recorder, recorder.replay(cost, point)[0]) if cost else self.zero
        self._functions = [*flows, self.cost]
        self.running = self._split(self.cost)
        self.axes = [
            Kink(self._split(f), *self.slopes[2 * i : 2 * i + 2]) for i, f in enumerate(flows)
        ]
        self.driven = [axis for axis in self.axes if axis.f.terms]
        self.value = sum((axis.slope * axis.flow for axis in self.driven), self.running.rest)
        terms = Split(self.zero, self.running.terms).total
        self.size = sum((abs(axis.slope * axis.flow) for axis in self.driven), terms)

    def steered(self) -> list[int]:
        """For each step, whether it depends on u or on the reach."""
        return self.recorder.dependence(lambda i: i >= self.u[0].step)

    def _split(self, value: Symbol) -> Split:
        """Weights pass down the sums, and the products with what no control affects."""
        recorder, steered = self.recorder, self.steered()
        weights, offset, terms = {value.step: self.zero + 1}, self.zero, []
        for k in reversed(recorder.needed_for([value.step])):
            if (weight := weights.get(k)) is None:
                continue
            name, used = recorder.steps[k][0], symbols(recorder, operands(recorder.steps[k]))
            fixed = [not steered[part.step] for part in used]
            passed: Sequence[tuple[Symbol, Any]] = ()
            if not steered[k]:
                offset = offset + weight * Symbol(recorder, k)
            elif name in ("add", "subtract", "negative"):
                passed = [(used[-1], weight if name == "add" else -weight), (used[0], weight)][
                    : len(used)
                ]
            elif name == "multiply" and any(fixed):
                passed = [(used[fixed[0]], weight * used[fixed[1]])]
            elif name == "divide" and fixed[1]:
                passed = [(used[0], weight / used[1])]
            else:
                terms.append((weight, Symbol(recorder, k)))
            for part, share in passed:
                weights[part.step] = weights.get(part.step, self.zero) + share
        return Split(offset, terms, len(self.u) == 1)

    def switches(self) -> list[Split]:
        """What changes sign where the functions have their own kinks and jumps in the controls."""
        recorder, steered, found = self.recorder, self.steered(), []
        for k in recorder.needed_for(value.step for value in self._functions):
            name, used = recorder.steps[k][0], symbols(recorder, operands(recorder.steps[k]))
            if steered[k] and name in (
                "absolute",
                "sign",
                "minimum",
                "maximum",
                "less",
                "less_equal",
            ):
                found.append(used[0] if len(used) == 1 else used[0] - used[1])
        return list(map(self._split, found[:_MOST_SWITCHES]))

    def at(self, u: Sequence[Any]) -> Symbol:
        changes = {
            own.step: step_of(self.recorder, new) for own, new in zip(self.u, u, strict=True)
        }
        return substituted(self.recorder, [self.value], changes)[0]

    def marks(self) -> tuple[list[list[float]], list[Symbol]]:
        """Each control's fixed landmarks; and for one control alone, those that move with x."""
        widths = self.controls.upper - self.controls.lower
        found = [landmarks(self._functions, self.u, j, width) for j, width in enumerate(widths)]
        fixed = [[mark.constant for mark in own if mark.constant is not None] for own in found]
        moving = [mark for mark in found[0] if mark.constant is None and len(found) == 1]
        lo, hi = self.controls.lower[0], self.controls.upper[0]
        return fixed, [np.fmin(np.fmax(mark, lo), hi) for mark in moving[:_MOST_MOVING_MARKS]]

    def gradient(self) -> list[Any]:
        rests = [self.running.rest, *(axis.f.rest for axis in self.driven)]
        weights = [1, *(axis.slope for axis in self.driven)]
        return [_dot(weights, derivatives(self.recorder, rests, u)) for u in self.u]

    def tapes(self, marks: Sequence[Symbol]) -> dict[str, Tape]:
        """All that a search needs if it does without the model, by name."""
        outputs = {
            "objective": [self.value],
            "objective_and_gradient": [self.value, self.size, *self.gradient()],
            "landmarks": marks,
        }
        recorder = self.recorder
        return {k: recorder.tape([step_of(recorder, v) for v in own]) for k, own in outputs.items()}

    def _smooth_and_kinks(self) -> tuple[Any, list[Kink]]:
        smooth, kinks = self.zero, list(self.driven)
        for weight, term in self.running.terms:
            name, used = self.recorder.steps[term.step][0], operands(self.recorder.steps[term.step])
            parts = symbols(self.recorder, used)
            if name == "absolute":
                kinks.append(Kink(self._split(parts[0]), weight, weight))
            elif name in ("maximum", "minimum"):
                # max(p, q) = q + (p - q)^+, and min(p, q) = q - (p - q)^-.
                slopes = (weight, self.zero) if name == "maximum" else (self.zero, -weight)
                kinks.append(Kink(self._split(parts[0] - parts[1]), *slopes))
                smooth = smooth + weight * parts[1]
            else:
                smooth = smooth + weight * term
        return smooth, kinks

    def model(self) -> tuple[list[Any], list[list[Any]]]:
        """The model's slopes, two for each kink, and its matrix of coefficients."""
        smooth, kinks = self._smooth_and_kinks()
        rests = [smooth, *(kink.f.rest for kink in kinks)]
        first = [derivatives(self.recorder, rests, u) for u in self.u]  # [control][function]
        slopes, matrix, multipliers = [], [], [self.zero + 1]
        for i, kink in enumerate(kinks, 1):
            gains, flow, slope = [row[i] for row in first], kink.raw, kink.slope
            concave = kink.a + kink.b < 0  # then its other side belongs to another start
            ahead, behind = select(concave, -kink.b, kink.a), select(concave, -kink.a, kink.b)
            slopes += [select(flow > 0, kink.a, ahead), select(flow > 0, behind, kink.b)]
            matrix.append([*gains, flow - _dot(gains, self.u)])
            gentlest = np.minimum(np.maximum(-kink.b, 0.0), kink.a)
            on_kink = abs(flow) <= select(concave, -1.0, _ON_KINK * kink.f.size)
            multipliers.append(select(on_kink, gentlest, slope))
        square = self._curvature(first, multipliers)
        matrix += [[*row, first[j][0] - _dot(row, self.u)] for j, row in enumerate(square)]
        return slopes, [*matrix, [self.zero] * (len(self.u) + 1)]

    def _is_held(self, j: int, gradient: Any) -> Any:
        """Whether a control presses on a bound. It then has no say in the others' curvature."""
        u, lo, hi = self.u[j], self.controls.lower[j], self.controls.upper[j]
        return select(gradient > 0, u <= lo, u >= hi) & (not isinstance(self.controls, Ball))

    def _curvature(self, first: list[list[Symbol]], multipliers: list[Any]) -> list[list[Any]]:
        each, reach = range(len(self.u)), self.reach
        square = [[self.zero for _ in each] for _ in each]
        for j in each:
            for k in range(j + 1):
                second = derivatives(self.recorder, first[j], self.u[k])
                square[j][k] = square[k][j] = _dot(multipliers, second)
        if len(square) == 1:
            return [[np.maximum(square[0][0], 0.0)]]
        gradient = [_dot(multipliers, row) for row in first]
        held = list(map(self._is_held, each, gradient))
        for j, k in itertools.product(each, each):
            square[j][k] = select(held[j] | held[k], 0.0, square[j][k]) if j != k else square[j][k]
        for j in each:
            free = self.controls.lower[j] < self.controls.upper[j]
            own = select(held[j], abs(square[j][j]), square[j][j])
            square[j][j] = own + (_DAMPING * abs(gradient[j]) / reach[j] if free else 1.0)
        definite = _is_definite(square)
        for j in each:  # otherwise each row's diagonal must outweigh the rest of it
            others = [
                abs(square[j][k]) * reach[k] / reach[j]
                for k in each
                if k != j and square[j][k].constant != 0
            ]
            square[j][j] = select(definite, square[j][j], abs(square[j][j]) + sum(others))
        return square


def _dot(first: Sequence[Any], second: Sequence[Any]) -> Any:
    return sum(a * b for a, b in zip(first, second, strict=True))


def _is_definite(square: list[list[Any]]) -> Any:
    """Whether an elimination meets only positive pivots."""
    rows, definite = square, True
    while rows:
        (pivot, *top), *below = rows
        definite = (pivot > 0) & definite
        rows = [
            [entry - row[0] / pivot * above for entry, above in zip(row[1:], top, strict=True)]
            for row in below
        ]
    return definite
