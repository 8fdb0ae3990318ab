"""A `Problem`'s functions as the user wrote them, and how they become the solver's.

The solver always minimises, has at least one control, keeps the controls in a fixed set, and knows
a Markov state by its index. So rewards change their sign; a problem with no control gets one that
does nothing; and a control whose bounds vary becomes the share of the way from the lower to the
upper.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.axes import markov_axes
from bellmin.model.composition import Call, composed
from bellmin.model.controls import Box, ControlSet, varying_bounds
from bellmin.model.errors import ProblemError
from bellmin.model.signatures import usual_arguments
from bellmin.model.statement import STATED, CostStatement
from bellmin.model.tapes.tape import Tape, TapedFunction
from bellmin.model.tolerances import ROUNDING
from bellmin.model.user_function import CHECKS, UserFunction, general_points


def solver_controls(controls: ControlSet) -> ControlSet:
    if len(controls) and not varying_bounds(controls):
        return controls
    pairs = zip(controls.names, controls.lower, controls.upper, strict=True)
    bounds = {name: (lo, hi) if lo <= hi else (0, 1) for name, lo, hi in pairs}
    return Box(bounds or {"no control": (0, 0)})


def constant(label: str, numbers: Array, problem: CostStatement) -> TapedFunction:
    d, steps = len(problem.states), tuple(("constant", float(each)) for each in numbers.ravel())
    tape = Tape(d + len(problem.controls) * (label == "cost"), steps, tuple(range(len(steps))))
    return TapedFunction(
        tape, d, label == "noise", (), numbers.size // d if label == "noise" else 1
    )


class Stated:
    """`functions` has those that are given, by label; `filled` has the defaults too."""

    def __init__(self, problem: CostStatement, is_final: bool) -> None:
        self.problem, self._regimes = problem, markov_axes(problem.states)
        self.controls = solver_controls(problem.controls)
        has_one_d = problem.disturbances is not None and not problem.is_game
        changes = problem.maximize, self._regimes, has_one_d, self.controls is not problem.controls
        self.is_as_solved = is_final or not any(changes)
        sample = None if self.is_as_solved else general_points(self.as_solved, CHECKS)
        states = sample and (np.array(self._values(sample[0])), sample[1])
        self.bounds = {
            label: UserFunction(bound, label, problem, None, states)
            for label, bound in varying_bounds(problem.controls).items()
        }
        self.sample = sample and states and (states[0], self.point(*sample)[1])
        self.functions: dict[str, UserFunction] = dict(self.bounds)
        for label in (label for label in STATED if callable(getattr(problem, label))):
            self.functions[label] = self._function(getattr(problem, label), label)
        if self.sample is not None:
            self._check_regimes(self.sample)

    def _function(self, given: Callable[..., Any], label: str) -> UserFunction:
        excused = (
            self.functions.get("obstacle")
            if label == "dynamics" or label.endswith("cost")
            else None
        )
        return UserFunction(given, label, self.problem, excused, self.sample)

    @functools.cached_property
    def filled(self) -> dict[str, UserFunction]:
        problem = self.problem
        least_time = problem.target is not None and problem.stopping_cost is None
        numbers = {"cost": least_time, "terminal_cost": 0, "noise": problem.noise}
        return self.functions | {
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
                        f"{function.states[i]!r} is a Markov state, and moves only by its jumps. "
                        f"Make its entry in {label} 0."
                    )

    def _values(self, x: Any) -> list[Any]:
        return [
            self._regimes[i].value_at(part) if i in self._regimes else part
            for i, part in enumerate(x)
        ]

    def _ends(self, call: Call, values: Any, t: Any) -> dict[int, list[Any]]:
        """The lower and the upper end of each control that has a bound which varies."""
        box, ends = self.problem.controls, dict[int, list[Any]]()
        for j, side in box.varying if isinstance(box, Box) else ():
            assert isinstance(box, Box)
            ends.setdefault(j, [box.lower[j], box.upper[j]])[side] = call(
                self.bounds[box.bound_label(j, side)], values, (), (), t
            )[0]
        return ends

    def _controls(self, call: Call, values: Any, shares: Any, t: Any) -> list[Any]:
        found = list(shares[: len(self.problem.controls)])
        for j, (lo, hi) in self._ends(call, values, t).items() if found else ():
            found[j] = lo + np.maximum(hi - lo, 0.0) * found[j]
        return found

    def point(self, x: Any, u: Any = (), *rest: Any) -> Sequence[Any]:
        """The same point in the user's terms, for a message or a check."""

        def call(function: UserFunction, values: Any, u: Any, d: Any, t: Any) -> list[Any]:
            return function.unchecked(function.groups(values, t=t))

        values = self._values(np.asarray(x, float))
        found = self._controls(
            call, values, np.asarray(u, float), (self.problem.horizon or 0.0) / 3
        )
        return [values, np.array(np.broadcast_arrays(values[0], *found))[1:], *rest]

    def _composed(
        self, label: str, parts: list[UserFunction], body: Any, boolean: bool = False
    ) -> Callable[..., Any]:
        wanted = {name for each in parts for name in each.extras} - {
            *usual_arguments(label),
            *"d" * (not self.problem.is_game),
        }
        extras = tuple(name for name in "udt" if name in wanted)
        return composed(self.as_solved, label, parts, body, extras, None, boolean)

    def for_the_solver(self, label: str) -> Callable[..., Any]:
        function = self.filled[label]
        flips = self.problem.maximize and label.endswith("cost")

        def body(call: Call, x: Any, u: Any, d: Any, t: Any) -> list[Any]:
            values = self._values(x)
            found = call(function, values, self._controls(call, values, u, t), d, t)
            for i in self._regimes if function.listed else ():
                found[function.columns * i : function.columns * (i + 1)] = [0.0] * function.columns
            return [-found[0]] if flips else found

        parts = [function, *self.bounds.values()] if function.takes_controls else [function]
        return self._composed(label, parts, body, function.returns_booleans and not flips)

    def user_controls(self) -> Callable[..., Any]:
        """The user's controls from the solver's. A bound is met exactly, and so is 0."""

        def body(call: Call, x: Any, u: Any, d: Any, t: Any) -> list[Any]:
            found = list(u)
            for j, (lo, hi) in self._ends(call, self._values(x), t).items():
                between = np.minimum(
                    (1 - u[j]) * lo + u[j] * np.maximum(hi, lo), np.maximum(hi, lo)
                )
                is_zero = abs(between) < ROUNDING * np.minimum(-lo, hi)
                found[j] = np.where(is_zero, 0.0, np.maximum(between, lo))
            return found

        return self._composed("controls", list(self.bounds.values()), body)

    def room(self) -> Callable[..., Any]:
        """<= 0 where some control's interval is empty."""

        def body(call: Call, x: Any, u: Any, d: Any, t: Any) -> list[Any]:
            ends = self._ends(call, self._values(x), t).values()
            widths = (hi - lo + ROUNDING * (abs(hi) + abs(lo)) + 1e-300 for lo, hi in ends)
            return [functools.reduce(np.minimum, widths)]

        return self._composed("the room between the bounds", list(self.bounds.values()), body)

    def portable(self) -> dict[str, Any]:
        found: dict[str, Any] = {label: each.portable for label, each in self.functions.items()}
        box = self.problem.controls
        bounds = {label: found.pop(label) for label in self.bounds}
        return found | (
            {"controls": box.with_bounds(bounds)} if isinstance(box, Box) and bounds else {}
        )
