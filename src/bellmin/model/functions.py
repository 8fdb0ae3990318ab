"""A problem's functions, traced where they can be, and checked wherever they are evaluated.

A call on one point defines what a function means, so a tape counts only if it agrees with such
calls. A function that has none is called on arrays, or point by point (see `calling`).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.calling import ArrayCalls, Groups, entries
from bellmin.model.errors import ProblemError
from bellmin.model.sequences import low_discrepancy
from bellmin.model.signatures import SHAPES, extras_of, on_groups
from bellmin.model.tapes.recorder import Recorder, Untraceable
from bellmin.model.tapes.symbols import step_of, symbols
from bellmin.model.tapes.tape import Tape, TapedFunction
from bellmin.model.tapes.tracing import trace

if TYPE_CHECKING:
    from bellmin.model.problem import Problem
    from bellmin.model.statement import Statement

Components = Sequence[Any] | Array
_CHECKS = 16  # points at which a tape is compared with its function
_MISFIT, _NOISE = 1e-10, 1e-13  # of a value, and of the largest: the rounding of another order


def named_point(names: Sequence[str], point: Any) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, point, strict=True))


def general_points(problem: "Statement", count: int) -> tuple[Array, Array]:
    """States and admissible controls in general position, as columns."""
    lower, upper = np.array([tuple(axis) for axis in problem.states.values()]).T
    unit = low_discrepancy(len(lower) + len(problem.controls), count)
    x = (lower + (upper - lower) * unit[: len(lower)].T).T
    return x, problem.controls.from_cube(unit[len(lower) :])


def extra_points(problem: "Statement", extras: Sequence[str], unit: Array) -> list[Array]:
    """A disturbance and a time for each column of numbers from 0 to 1, if they are wanted."""
    opposed = problem.disturbances
    found = [opposed.from_cube(unit[:-1])] if opposed is not None and "d" in extras else []
    return found + [unit[-1:] * (problem.horizon or 0.0)] * ("t" in extras)


def extra_count(problem: "Statement") -> int:
    """How many rows `extra_points` takes."""
    return 1 + len(problem.disturbances or ())


class UserFunction:
    """One function of (x) or (x, u), and then of its `extras`, each a list of components.

    `excused`: inside it the function may be undefined. A call may leave the extras out: they are
    then the disturbance nearest to 0, and the time that `when` has set.
    """

    time: Any = 0.0

    def __init__(
        self,
        function: Callable[..., Any],
        label: str,
        problem: "Statement",
        excused: "UserFunction | None" = None,
    ) -> None:
        arguments, self.listed = SHAPES[label]
        self.function, self.label = function, label
        self.size = len(problem.states) if self.listed else 1
        self.takes_controls = "u" in arguments
        self.states, self._controls = tuple(problem.states), problem.controls
        self.extras = extras_of(function, label)
        moves_away = excused is not None and excused.is_timed and not self.is_timed
        self.excused, self._opposed = None if moves_away else excused, problem.disturbances
        opposed = problem.disturbances.names if problem.disturbances else ()
        kinds = {"d": ("disturbance", opposed), "t": ("time", ("t",))}
        self._kinds = [("state", self.states), ("control", self._controls.names)]
        self._kinds[1 + self.takes_controls :] = map(kinds.__getitem__, self.extras)
        self.returns_booleans = False
        self.tape: Tape | None = None
        self.why_untraced = ""
        try:
            self.tape = self._checked_tape(problem)
            self.returns_booleans = self.tape.boolean
        except Untraceable as reason:
            self.why_untraced = str(reason)

    def _checked_tape(self, problem: "Statement") -> Tape:
        sizes = [len(names) for _, names in self._kinds]
        if isinstance(self.function, TapedFunction) and self.function.fits(sizes, self.size):
            return self.function.tape
        points = [*general_points(problem, _CHECKS)[: 1 + self.takes_controls]]
        if self.extras:
            unit = low_discrepancy(extra_count(problem), _CHECKS)[:, ::-1]
            points += extra_points(problem, self.extras, unit)
        with np.errstate(all="ignore"):
            alone = np.array(list(map(self.at, *(part.T for part in points)))).T
            tape = trace(self.function, sizes, self.size, lambda each: on_groups(each, self.label))
            found = np.empty_like(alone)
            for k, part in enumerate(tape.evaluate(np.vstack(points))):
                found[k] = part
            size = np.where(np.isfinite(alone), np.abs(alone), 0.0)
            close = np.abs(found - alone) <= _MISFIT * size + _NOISE * size.max(1, keepdims=True)
        close |= (found == alone) | (np.isnan(found) & np.isnan(alone))
        if not close.all() or tape.boolean != self.returns_booleans:
            raise Untraceable("its tape and its calls on single points disagree")
        return tape

    @property
    def is_timed(self) -> bool:
        return "t" in self.extras

    def when(self, t: Any) -> "UserFunction":
        if not self.is_timed:
            return self
        found = object.__new__(UserFunction)
        vars(found).update(vars(self), time=t, **({} if self.tape else {"_calls": self._calls}))
        return found

    @property
    def portable(self) -> Callable[..., Any]:
        """The function as data, if it has a tape."""
        if self.tape is None:
            return self.function
        return TapedFunction(self.tape, len(self.states), self.listed, self.extras)

    def __getstate__(self) -> dict[str, Any]:
        kept = {k: v for k, v in vars(self).items() if k not in ("_calls", "_on_groups")}
        return kept | {"function": self.portable}

    @functools.cached_property
    def _on_groups(self) -> Callable[..., Any]:
        return on_groups(self.function, self.label)

    @functools.cached_property
    def _calls(self) -> ArrayCalls:
        return ArrayCalls(self._on_groups, self.at, self.size)

    @property
    def is_looped(self) -> bool:
        return self.tape is None and self._calls.is_looped

    def at(self, *point: Components) -> Array:
        """The components at one point, from the function itself."""
        try:
            returned = self._on_groups(*[np.array(part, dtype=float) for part in point])
        except (ValueError, ArithmeticError):  # how `math` says that it is undefined
            if self.label == "cost" and self._controls.on_boundary(point[1]):
                return np.full(1, np.inf)
            raise
        try:
            result = np.asarray(returned)
        except ValueError:  # numbers mixed with arrays of one entry
            result = np.concatenate([np.ravel(part) for part in returned])
        if result.dtype.kind not in "fiub":
            raise ProblemError(
                f"{self.label} returned {returned!r} at {self._where(point)}; "
                "make it return real numbers."
            )
        if result.size != self.size:
            wanted = f"{self.size}, one for each of {', '.join(self.states)}"
            raise ProblemError(
                f"{self.label} returned {result.size} component(s); "
                f"make it return {wanted if self.listed else 'one number'}."
            )
        self.returns_booleans |= result.dtype.kind == "b"
        return result.ravel().astype(float, copy=False)

    def __call__(self, *arguments: Components) -> list[Array]:
        """The components on many points. Each keeps the smallest shape that broadcasts.

        They are finite, but for a cost at a bound of the control set, which may be inf.
        """
        if len(arguments) < len(self._kinds):
            return self.given(*arguments, t=self.time)
        groups = [[np.asarray(part, dtype=float) for part in group] for group in arguments]
        flat = [part for group in groups for part in group]
        if self.tape is not None:
            return self.checked(self.tape.evaluate(flat), groups)
        with np.errstate(all="ignore"):
            shape = np.broadcast_shapes(*(part.shape for part in flat))
            return self.checked(self._calls(groups, shape), groups)

    def arguments(self, x: Components, *inputs: Components, t: Any) -> list[Any]:
        """Those that it takes, out of the state, each player's input and the time."""
        used = [x, *inputs[: self.takes_controls + ("d" in self.extras)]]
        if self._opposed is not None and "d" in self.extras and len(inputs) < 2:
            used.append(self._opposed.idle)
        return used + [[t]] * self.is_timed

    def groups(self, x: Components, *inputs: Components, t: Any) -> Groups:
        used = self.arguments(x, *inputs, t=t)
        return [[np.asarray(part, dtype=float) for part in group] for group in used]

    def given(self, x: Components, *inputs: Components, t: Any) -> list[Array]:
        return self(*self.groups(x, *inputs, t=t))

    def checked(self, parts: Sequence[Array], groups: Groups) -> list[Array]:
        """Values that stand for this function at these points, with as many axes as they have."""
        axes = max(part.ndim for group in groups for part in group)
        parts = [part.reshape((1,) * (axes - part.ndim) + part.shape) for part in parts]
        return [part if _all_finite(part) else self._mended(part, groups) for part in parts]

    def _mended(self, part: Array, groups: Groups) -> Array:
        shape = np.broadcast_shapes(*(each.shape for group in groups for each in group))
        wrong = np.broadcast_to(~np.isfinite(part), shape)
        mended = np.where(np.isfinite(part), part, 0.0)
        if self.excused is not None:
            wrong = wrong & ~inside(self.excused, groups[0], groups[-1][0])
        if self.label == "cost":
            barred = wrong & (part != -np.inf) & self._controls.on_boundary(groups[1])
            wrong, mended = (
                wrong & ~barred,
                np.where(barred, np.inf, mended) if barred.any() else mended,
            )
        if wrong.any():
            index = np.array([np.unravel_index(wrong.argmax(), shape)], dtype=int)
            raise self.not_finite(entries([part], index), [entries(g, index)[0] for g in groups])
        return mended

    def not_finite(self, result: Array, point: Sequence[Array]) -> ProblemError:
        controls = "inside the control set" if self.label == "cost" else "the control set"
        return ProblemError(
            f"{self.label} is {'NaN' if np.isnan(result).any() else 'infinite'} at "
            f"{self._where(point)}. It must be finite over the states' ranges and {controls}: "
            "narrow those, or guard the formula."
        )

    def _where(self, point: Sequence[Components]) -> str:
        parts = zip(self._kinds, point, strict=False)
        return " and ".join(f"{kind} ({named_point(names, at)})" for (kind, names), at in parts)


def _all_finite(part: Array) -> bool:
    return math.isfinite(part.item()) if part.size == 1 else bool(np.isfinite(part).all())


def level(region: UserFunction, x: Components, t: Any = None) -> Array:
    """A target's or obstacle's function, <= 0 inside. True counts as inside."""
    found = (region(x, [t]) if region.extras and t is not None else region(x))[0]
    return 1 - 2 * found if region.returns_booleans else found


def inside(region: UserFunction, x: Components, t: Any = None) -> Array:
    return level(region, x, t) <= 0


def _without_choice(function: UserFunction) -> Callable[..., Any]:
    """The same function with no `d`, where that has only one value."""
    if function.tape is None:

        def called(x: Any, u: Any, t: Any = 0.0) -> Any:
            found = function.given(x, u, t=t)
            return found if function.listed else found[0]

        return (lambda x, u, t: called(x, u, t)) if function.is_timed else called
    d, sizes = len(function.states), function.tape.inputs - len(function.arguments((), (), t=0)[2])
    recorder, timed = Recorder(sizes), function.is_timed
    inputs = symbols(recorder, range(sizes))
    groups = function.arguments(inputs[:d], inputs[d : sizes - timed], t=inputs[-1])
    steps = [step_of(recorder, part) for group in groups for part in group]
    tape = recorder.tape(recorder.replay(function.tape, steps))
    return TapedFunction(tape, d, function.listed, ("t",) * timed)


class FunctionSet:
    """All of a problem's functions as they are now."""

    LABELS: tuple[str, ...]
    problem: "Statement"

    def given(self) -> dict[str, UserFunction]:
        """Those that the problem states as functions."""
        return {
            key: getattr(self, key) for key in self.LABELS if callable(getattr(self.problem, key))
        }

    def untraced(self) -> list[UserFunction]:
        return [function for function in self.given().values() if function.tape is None]

    def portable(self) -> dict[str, Callable[..., Any]]:
        return {key: function.portable for key, function in self.given().items()}

    def __reduce__(self) -> Any:
        return type(self), (self.problem.with_functions(self.portable()),)


class Functions(FunctionSet):
    """A `Problem`'s, with the defaults filled in."""

    LABELS = ("dynamics", "cost", "terminal_cost", "target", "obstacle", "noise", "terminal_set")

    def __init__(self, problem: "Problem") -> None:
        d, m = len(problem.states), len(problem.controls)

        def given(label: str, excused: UserFunction | None = None) -> UserFunction | None:
            function = getattr(problem, label)
            found = UserFunction(function, label, problem, excused) if callable(function) else None
            if found is not None and "d" in found.extras and not problem.is_game:
                return UserFunction(_without_choice(found), label, problem, excused)
            return found

        def constant(label: str, numbers: Sequence[float]) -> UserFunction:
            steps = tuple(("constant", float(number)) for number in numbers)
            tape = Tape(d + m * (label == "cost"), steps, tuple(range(len(steps))))
            return UserFunction(TapedFunction(tape, d, SHAPES[label][1]), label, problem)

        self.problem: Problem = problem
        self.obstacle, self.target = given("obstacle"), given("target")
        self.terminal_set, dynamics = given("terminal_set"), given("dynamics", self.obstacle)
        assert dynamics is not None
        self.dynamics = dynamics
        self.cost = given("cost", self.obstacle) or constant("cost", [problem.target is not None])
        self.terminal_cost = given("terminal_cost", self.obstacle) or constant("terminal_cost", [0])
        sigma = problem.noise
        self.noise = (
            constant("noise", sigma.tolist()) if isinstance(sigma, np.ndarray) else given("noise")
        )

    @property
    def has_timed_motion(self) -> bool:
        return self.dynamics.is_timed or self.cost.is_timed

    @property
    def has_moving_regions(self) -> bool:
        """A target counts as moving if what is paid there changes."""
        paid = [self.terminal_cost] * (self.problem.target is not None)
        return any(each.is_timed for each in (self.target, self.obstacle, *paid) if each)

    @property
    def is_timed(self) -> bool:
        noise = self.noise is not None and self.noise.is_timed
        return self.has_timed_motion or self.has_moving_regions or noise

    def when(self, t: Any) -> Self:
        """The same functions, for calls that leave out the time."""
        found = object.__new__(type(self))
        for key, each in vars(self).items():
            vars(found)[key] = each.when(t) if isinstance(each, UserFunction) else each
        return found
