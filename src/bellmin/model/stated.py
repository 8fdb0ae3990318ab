"""A `Problem`'s functions as the user wrote them, and how they become the solver's.

The solver always minimises, has at least one control, keeps the controls in a fixed set, and knows
a discrete state by its index. So rewards change their sign; a problem with no control gets one that
does nothing; and a control whose bounds vary becomes the share of the way from the lower to the
upper. A constraint may go the same way (see `retraction`).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.axes import Markov, discrete_axes
from bellmin.model.composition import Call, composed
from bellmin.model.controls import Box, ControlSet, Product, varying_bounds
from bellmin.model.errors import ProblemError
from bellmin.model.nested import nested_functions, seen_by, with_nested, without_nested
from bellmin.model.retraction import (
    Level,
    anchor_of,
    expanded,
    greatest,
    is_retracted,
    is_star_shaped,
    retracted,
)
from bellmin.model.signatures import EXTRAS, RATES_OF, usual_arguments
from bellmin.model.statement import EXCUSING, MOTION, STATED, CostStatement
from bellmin.model.tapes.tape import Tape, TapedFunction
from bellmin.model.tolerances import ROUNDING
from bellmin.model.user_function import CHECKS, UserFunction, general_points, sample_points

_PROBES = 2048  # A discount is tried at so many points.
# Its usual rate is the least of those, but no less than this share of their mean.
_LEAST_USUAL = 0.1


def solver_controls(controls: ControlSet) -> ControlSet:
    if len(controls) and not varying_bounds(controls):
        return controls
    if isinstance(controls, Product):
        return Product(map(solver_controls, controls.parts))
    pairs = zip(controls.names, controls.lower, controls.upper, strict=True)
    bounds = {name: (lo, hi) if lo <= hi else (0, 1) for name, lo, hi in pairs}
    return Box(bounds or {"no control": (0, 0)})


def negative_discount(rate: float, place: str) -> ProblemError:
    return ProblemError(
        f"The discount is {'negative' if rate else 'nowhere positive'} ({rate:g} at {place}), so "
        "with no horizon the costs may grow for ever. Give a horizon, or a rate >= 0 that is "
        "positive somewhere."
    )


def constant(label: str, numbers: Array, problem: CostStatement) -> TapedFunction:
    d, steps = len(problem.states), tuple(("constant", float(each)) for each in numbers.ravel())
    tape = Tape(d + len(problem.controls) * (label == "cost"), steps, tuple(range(len(steps))))
    return TapedFunction(
        tape, d, label == "noise", (), numbers.size // d if label == "noise" else 1
    )


def _unchecked(function: UserFunction, values: Any, u: Any, d: Any, t: Any) -> list[Any]:
    return function.unchecked(function.groups(values, u, t=t))


class Stated:
    """`functions` has those that are given, by label; `filled` has the defaults too."""

    def __init__(self, problem: CostStatement, is_final: bool) -> None:
        self.problem, self._regimes = problem, discrete_axes(problem.states)
        self.controls = solver_controls(problem.controls)
        has_one_d = problem.disturbances is not None and not problem.is_game
        changes = problem.maximize, self._regimes, has_one_d, self.controls is not problem.controls
        self.retracts = not is_final and is_retracted(problem)
        self._nested = {} if is_final else nested_functions(problem)
        self.is_as_solved = is_final or not (any(changes) or self._nested or self.retracts)
        sample = None if self.is_as_solved else general_points(self.as_solved, CHECKS)
        states = sample and (np.array(self.values(sample[0])), sample[1])
        self.bounds = {
            label: UserFunction(bound, label, problem, None, states)
            for label, bound in varying_bounds(problem.controls).items()
        }
        self.functions: dict[str, UserFunction] = dict(self.bounds)
        # The constraint may be needed to tell the controls at which the others are tried.
        for labels in (EXCUSING, STATED[len(EXCUSING) :]):
            self.sample = sample and states and (states[0], self.point(*sample)[1])
            for label in (label for label in labels if callable(getattr(problem, label))):
                self.functions[label] = self._function(getattr(problem, label), label)
        for label, given in self._nested.items():
            self.functions[label] = self._nested_function(given, label)
        if "discount" in self._nested:
            usual: Any = {"discount": self._usual_discount(self.functions["discount"])}
            self.as_solved = self.as_solved.with_functions(usual)
        if (constraint := self.functions.get("constraint")) and constraint.returns_booleans:
            raise ProblemError(
                "constraint returns True or False, which does not tell how near its boundary is. "
                "Return numbers that must be at most 0: for a <= b, write a - b."
            )
        if self.sample is not None:
            self._check_regimes(self.sample)

    def _function(self, given: Callable[..., Any], label: str) -> UserFunction:
        is_excused = label in (*MOTION, "constraint") or label.endswith("cost")
        excused = self.functions.get("obstacle") if is_excused else None
        constraint = self.functions.get("constraint") if label in MOTION else None
        return UserFunction(given, label, self.problem, excused, self.sample, None, constraint)

    def _nested_function(self, given: Callable[..., Any], label: str) -> UserFunction:
        assert self.sample is not None
        problem, (x, u) = seen_by(self.problem, label), self.sample
        u = u if problem is self.problem else general_points(problem, CHECKS)[1]
        chain = problem.states.get(label.removeprefix(RATES_OF)) if RATES_OF in label else None
        size = len(chain.values) ** 2 if chain else None
        return UserFunction(given, label, problem, self.functions.get("obstacle"), (x, u), size)

    def _usual_discount(self, discount: UserFunction) -> float:
        x, u, (t,) = sample_points(self.as_solved, "t", _PROBES)
        point = self.point(x, u, t=t)
        rates = np.broadcast_to(discount.given(*point, t=t)[0], _PROBES)
        if self.problem.horizon is not None:
            return float(rates.min())
        if rates.min() < 0 or not rates.any():
            at = [np.array(part)[:, rates.argmin()] for part in point]
            raise negative_discount(rates.min(), discount.where(at))
        return float(max(rates.min(), _LEAST_USUAL * rates.mean()))

    @functools.cached_property
    def filled(self) -> dict[str, UserFunction]:
        problem = self.problem
        least_time = problem.target is not None and problem.stopping_cost is None
        numbers = {"cost": least_time, "terminal_cost": 0, "noise": problem.noise}
        given = {k: f for k, f in self.functions.items() if k != "constraint" or not self.retracts}
        return given | {
            label: self._function(constant(label, np.asarray(each, float), problem), label)
            for label, each in numbers.items()
            if label not in self.functions and each is not None
        }

    @functools.cached_property
    def as_solved(self) -> CostStatement:
        """A problem's plain data, in the solver's terms."""
        if self.is_as_solved:
            return self.problem
        changed: Any = {"controls": self.controls, "maximize": False}
        changed |= without_nested(self.problem) | ({"constraint": None} if self.retracts else {})
        return self.problem.with_functions(changed)

    def _check_regimes(self, sample: tuple[Array, Array]) -> None:
        for label in ("dynamics", "noise"):
            if (function := self.filled.get(label)) is None or not self._regimes:
                continue
            found = function.unchecked(
                function.groups(*sample, t=(self.problem.horizon or 0.0) / 3)
            )
            for i, k in ((i, function.columns) for i in self._regimes):
                if any(np.nan_to_num(part).any() for part in found[k * i : k * i + k]):
                    raise ProblemError(
                        f"{function.states[i]!r} is a {self._regimes[i].kind} state, and moves "
                        f"only by jumps. Make its entry in {label} 0."
                    )

    def check_landing(self, x: Array, u: Array, t: Any, w: Any) -> None:
        """Refuse a transition that gives a `Discrete` state another value, at these columns."""
        function, (x, u) = self.functions["transition"], self.point(x, u, t=t)
        found = function.unchecked(groups := function.groups(x, u, t=t, w=w))
        for i, axis in self._regimes.items():
            wrong = np.isnan(axis.index_or_nan(found[i])) & (not isinstance(axis, Markov))
            if (wrong := np.broadcast_to(wrong, len(x[0]))).any():
                k = int(wrong.argmax())
                point = [[np.broadcast_to(a, len(wrong))[k] for a in group] for group in groups]
                raise ProblemError(
                    f"transition sends the Discrete state {function.states[i]!r} to "
                    f"{np.broadcast_to(found[i], len(wrong))[k]:.10g}, at {function.where(point)}. "
                    f"Make it {axis.in_words}, or forbid that control with a constraint."
                )

    def values(self, x: Any) -> list[Any]:
        return [
            self._regimes[i].value_at(part) if i in self._regimes else part
            for i, part in enumerate(x)
        ]

    def _ends(self, call: Call, values: Any, t: Any) -> dict[int, list[Any]]:
        """The lower and the upper end of each control that has a bound which varies."""
        ends = dict[int, list[Any]]()
        for box, rows in self.problem.controls.boxes:
            for j, side in box.varying:
                (end,) = call(self.bounds[box.bound_label(j, side)], values, (), (), t)
                ends.setdefault(rows.start + j, [box.lower[j], box.upper[j]])[side] = end
        return ends

    @property
    def limits(self) -> list[UserFunction]:
        """The functions that tell the user's controls from the solver's."""
        constraint = self.functions.get("constraint") if self.retracts else None
        return [*self.bounds.values(), *filter(None, [constraint])]

    def _within_bounds(self, call: Call, values: Any, shares: Any, t: Any) -> list[Any]:
        found = list(shares[: len(self.problem.controls)])
        for j, (lo, hi) in self._ends(call, values, t).items() if found else ():
            found[j] = lo + np.maximum(hi - lo, 0.0) * found[j]
        return found

    def _level(self, call: Call, values: Any, t: Any) -> Level:
        def level(shares: Sequence[Any]) -> Any:
            u = self._within_bounds(call, values, shares, t)
            return greatest(call(self.functions["constraint"], values, u, (), t))

        return level

    def _allowed(self, call: Call, values: Any, shares: Any, t: Any) -> Any:
        if not (self.retracts and len(shares) and "constraint" in self.functions):
            return shares
        return retracted(self.controls, self._level(call, values, t), shares, self._shrinks)

    @functools.cached_property
    def _shrinks(self) -> bool:
        x, u, (t,) = sample_points(self.as_solved, "t", _PROBES)
        with np.errstate(all="ignore"):
            return is_star_shaped(self.controls, self._level(_unchecked, self.values(x), t), u)

    def controls_at(self, call: Call, values: Any, shares: Any, t: Any) -> list[Any]:
        return self._within_bounds(call, values, self._allowed(call, values, shares, t), t)

    def point(self, x: Any, u: Any = (), *rest: Any, t: Any = None) -> Sequence[Any]:
        """The same point in the user's terms, for a message or a check."""
        values = self.values(np.asarray(x, float))
        time = (self.problem.horizon or 0.0) / 3 if t is None else t
        with np.errstate(all="ignore"):
            found = self.controls_at(_unchecked, values, np.asarray(u, float), time)
        return [values, np.array(np.broadcast_arrays(values[0], *found))[1:], *rest]

    def _composed(
        self, label: str, parts: list[UserFunction], body: Any, boolean: bool = False
    ) -> Callable[..., Any]:
        wanted = {name for each in parts for name in each.extras} - {
            *usual_arguments(label),
            *"d" * (not self.problem.is_game),
        }
        extras = tuple(name for name in EXTRAS if name in wanted)
        return composed(self.as_solved, label, parts, body, extras, None, boolean)

    def for_the_solver(self, label: str) -> Callable[..., Any]:
        function = self.filled[label]
        flips = self.problem.maximize and label.endswith("cost")

        def body(call: Call, x: Any, u: Any, d: Any, t: Any) -> list[Any]:
            values = self.values(x)
            found = call(function, values, self.controls_at(call, values, u, t), d, t)
            for i, axis in self._regimes.items() if label == "transition" else ():
                found[i] = x[i] if isinstance(axis, Markov) else axis.index_or_nan(found[i])
            for i in self._regimes if label in ("dynamics", "noise") else ():
                found[function.columns * i : function.columns * (i + 1)] = [0.0] * function.columns
            return [-found[0]] if flips else found

        parts = [function, *self.limits] if function.takes_controls else [function]
        return self._composed(label, parts, body, function.returns_booleans and not flips)

    def shares_of(self, x: Array, u: Array, t: float) -> Array:
        """The solver's controls from the user's, for columns."""
        values, found = self.values(x), np.array(np.broadcast_arrays(*u, x[0])[:-1], float)
        for j, (lo, hi) in self._ends(_unchecked, values, t).items():
            found[j] = np.divide(found[j] - lo, hi - lo, out=0 * found[j], where=hi > lo)
        if not (self.retracts and self._shrinks):
            return found
        with np.errstate(all="ignore"):
            level = self._level(_unchecked, values, t)
            return np.array(expanded(self.controls, level, self.controls.project(found)))

    def user_controls(self) -> Callable[..., Any]:
        """The user's controls from the solver's. A bound is met exactly, and so is 0."""

        def body(call: Call, x: Any, u: Any, d: Any, t: Any) -> list[Any]:
            u = self._allowed(call, self.values(x), u, t)
            found = list(u)
            for j, (lo, hi) in self._ends(call, self.values(x), t).items():
                between = np.minimum(
                    (1 - u[j]) * lo + u[j] * np.maximum(hi, lo), np.maximum(hi, lo)
                )
                is_zero = abs(between) < ROUNDING * np.minimum(-lo, hi)
                found[j] = np.where(is_zero, 0.0, np.maximum(between, lo))
            return found

        return self._composed("controls", self.limits, body)

    def room(self) -> Callable[..., Any]:
        """<= 0 where some control's interval is empty, or no control is found that is allowed."""

        def body(call: Call, x: Any, u: Any, d: Any, t: Any) -> list[Any]:
            ends = self._ends(call, self.values(x), t).values()
            widths = [hi - lo + ROUNDING * (abs(hi) + abs(lo)) + 1e-300 for lo, hi in ends]
            if self.retracts:
                level = anchor_of(self.controls, self._level(call, self.values(x), t))[1]
                widths.append(ROUNDING - level)
            return [functools.reduce(np.minimum, widths)]

        return self._composed("the room between the bounds", self.limits, body)

    def portable(self) -> dict[str, Any]:
        found: dict[str, Any] = {label: each.portable for label, each in self.functions.items()}
        bounds = {label: found.pop(label) for label in self.bounds}
        if nested := {label: found.pop(label) for label in self._nested}:
            found |= with_nested(self.problem, nested)
        return found | ({"controls": self.problem.controls.with_bounds(bounds)} if bounds else {})
