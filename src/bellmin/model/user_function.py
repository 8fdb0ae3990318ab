"""One function of a problem, traced if it can be, and checked wherever it is evaluated.

A call on one point defines what a function means, so a tape counts only if it agrees with such
calls. A function that has none is called on arrays, or point by point (see `calling`).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.calling import ArrayCalls, Groups, entries, flattened
from bellmin.model.errors import ProblemError
from bellmin.model.sequences import low_discrepancy
from bellmin.model.signatures import extras_of, on_groups, role_of, shape_of
from bellmin.model.statement import Statement
from bellmin.model.tapes.recorder import Recorder, Untraceable
from bellmin.model.tapes.symbols import Symbol, step_of, symbols
from bellmin.model.tapes.tape import Tape, TapedFunction
from bellmin.model.tapes.tracing import trace, trace_with_plain_numbers
from bellmin.model.tolerances import CANCELLATION, MISFIT

Components = Sequence[Any] | Array
CHECKS = 16  # A tape is compared with its function at so many points.


def named_point(names: Sequence[str], point: Any) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, point, strict=True))


def general_points(problem: Statement, count: int) -> tuple[Array, Array]:
    """States and admissible controls in general position, as columns."""
    lower, upper = np.array([tuple(axis) for axis in problem.states.values()]).T
    unit = low_discrepancy(len(lower) + len(problem.controls), count)
    x = (lower + (upper - lower) * unit[: len(lower)].T).T
    return x, problem.controls.from_cube(unit[len(lower) :])


def extra_points(problem: Statement, extras: Sequence[str], unit: Array) -> list[Array]:
    """A disturbance, shocks and a time for each column of numbers from 0 to 1, if wanted."""
    opposed, shocks = problem.disturbances, problem.shocks
    found = [opposed.from_cube(unit[:-1])] if opposed is not None and "d" in extras else []
    if shocks is not None and "w" in extras:  # A far digit of the time is as good as a new number.
        found.append(shocks.possible[:, (unit[-1] * 1e9).astype(int) % shocks.possible.shape[1]])
    return found + [unit[-1:] * (problem.horizon or 0.0)] * ("t" in extras)


def extra_count(problem: Statement) -> int:
    """How many rows `extra_points` takes."""
    return 1 + len(problem.disturbances or ())


def sample_points(problem: Statement, extras: Sequence[str], count: int = 256) -> list[Array]:
    """All the arguments of a function of the state and the control, in general position."""
    unit = low_discrepancy(extra_count(problem), count)[:, ::-1]
    return [*general_points(problem, count), *extra_points(problem, extras, unit)]


def agree(found: Array, expected: Array) -> bool:
    """But for rounding. Each row is a component of a function, at many points."""
    size = np.where(np.isfinite(expected), np.abs(expected), 0.0)
    with np.errstate(invalid="ignore"):
        close = np.abs(found - expected) <= MISFIT * size + CANCELLATION * size.max(
            1, keepdims=True
        )
    return bool((close | (found == expected) | (np.isnan(found) & np.isnan(expected))).all())


def wrong_noise(fault: str, states: Sequence[str]) -> ProblemError:
    d = len(states)
    return ProblemError(
        f"The noise {fault}. Give one number for each of the {d} states ({', '.join(states)}); or, "
        f"for correlated noise, a matrix of {d} rows and two or more columns, one for each source."
    )


class UserFunction:
    """One function of (x) or (x, u), and then of its `extras`, each a list of components.

    `excused`: inside it the function may be undefined, as it may where a `constraint` is not met. A
    call may leave the extras out: they are then the disturbance nearest to 0, the usual shocks, and
    the time that `when` has set. `sample` replaces the `general_points` at which it is checked.
    `shown` turns a point into the user's own terms.
    """

    time: Any = 0.0

    def __init__(
        self,
        function: Callable[..., Any],
        label: str,
        problem: Statement,
        excused: "UserFunction | None" = None,
        sample: tuple[Array, Array] | None = None,
        size: int | None = None,
        constraint: "UserFunction | None" = None,
    ) -> None:
        arguments, self.listed = shape_of(label)
        self.function, self.label, self.extras = function, label, extras_of(function, label)
        self.size, self.columns = size or (len(problem.states) if self.listed else 1), 1
        self.takes_controls = "u" in (*arguments, *self.extras)
        self.states, self.controls = tuple(problem.states), problem.controls
        self._barred = -np.inf if vars(problem).get("maximize") else np.inf
        self.shown: Callable[..., Sequence[Components]] | None = None
        moves_away = excused is not None and excused.is_timed and not self.is_timed
        self.excused, self._opposed = None if moves_away else excused, problem.disturbances
        opposed = problem.disturbances.names if problem.disturbances else ()
        self.constraint, self._shocks = constraint, problem.shocks
        shocks = problem.shocks.names if problem.shocks else ()
        kinds = {"d": ("disturbance", opposed), "w": ("shock", shocks), "t": ("time", ("t",))}
        self._kinds = [
            ("state", self.states),
            *[("control", self.controls.names)] * self.takes_controls,
        ]
        self._kinds += [kinds[name] for name in self.extras if name in kinds]
        self.returns_booleans = False
        self.tape: Tape | None = None
        self.why_untraced = ""
        try:
            self.tape = self._checked_tape(problem, sample, size is None)
            self.returns_booleans = self.tape.boolean
        except Untraceable as reason:
            self.why_untraced = str(reason)

    def _count_sources(self, returned: Any) -> None:
        """Noise is one number a state, in any shape; or a matrix with a row a state."""
        d = len(self.states)
        try:
            shape = np.shape(returned)
        except ValueError:  # numbers mixed with arrays of one entry, or rows of several lengths
            lengths = {sum(map(np.size, row)) if np.iterable(row) else 1 for row in returned}
            shape = (len(returned), lengths.pop() if len(lengths) == 1 else -1)
        if math.prod(shape) != d and (len(shape) != 2 or shape[0] != d or shape[1] < 2):
            raise wrong_noise(
                "has rows of several lengths" if -1 in shape else f"has shape {shape}", self.states
            )
        self.size = math.prod(shape)
        self.columns = self.size // d

    def _checked_tape(
        self, problem: Statement, sample: tuple[Array, Array] | None, is_open: bool
    ) -> Tape:
        """`is_open`: its size is not known for sure."""
        sizes = [len(names) for _, names in self._kinds]
        is_open = is_open and self.label in ("noise", "constraint")
        if isinstance(self.function, TapedFunction):
            self.columns = self.function.columns
            self.size = len(self.function.tape.outputs) if is_open else self.size
            if self.function.fits(sizes, self.size):
                return self.function.tape
        points = [*(sample or general_points(problem, CHECKS))[: 1 + self.takes_controls]]
        if self.extras:
            unit = low_discrepancy(extra_count(problem), CHECKS)[:, ::-1]
            points += extra_points(problem, self.extras, unit)
        with np.errstate(all="ignore"):
            if is_open:
                returned = self._on_groups(*(part[:, 0].copy() for part in points))
                if self.label == "noise":
                    self._count_sources(returned)
                else:
                    self.size = max(sum(map(np.size, flattened(returned))), 1)
            alone = np.array(list(map(self.at, *(part.T for part in points)))).T
            # Such a problem has no slower way to be solved, so more is tried.
            needs_tapes = problem.period or vars(problem).get("constraint")
            needs_tapes = needs_tapes or (self.takes_controls and self._is_of_a_jump)
            record = trace_with_plain_numbers if needs_tapes else trace
            tape = record(self.function, sizes, self.size, lambda each: on_groups(each, self.label))
            found = np.empty_like(alone)
            for k, part in enumerate(tape.evaluate(np.vstack(points))):
                found[k] = part
        if not agree(found, alone) or tape.boolean != self.returns_booleans:
            raise Untraceable("its tape and its calls on single points disagree")
        return tape

    @property
    def _is_of_a_jump(self) -> bool:
        """Such a function may be undefined wherever the jump does not happen."""
        return role_of(self.label) in ("jump to", "jump cost")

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
        return TapedFunction(self.tape, len(self.states), self.listed, self.extras, self.columns)

    def __getstate__(self) -> dict[str, Any]:
        kept = {k: v for k, v in vars(self).items() if k not in ("_calls", "_on_groups")}
        return kept | {"function": self.portable, "shown": None}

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
            if self.label == "cost" and self.controls.on_boundary(point[1]):
                return np.full(1, self._barred)
            if self._is_of_a_jump or self._is_forbidden(point).all():
                return np.full(self.size, np.nan)
            raise
        try:
            result = np.asarray(returned)
        except ValueError:  # numbers mixed with arrays of one entry
            result = np.concatenate([np.ravel(part) for part in flattened(returned)])
        if result.dtype.kind not in "fiub":
            raise ProblemError(
                f"{self.label} returned {returned!r} at {self.where(point)}; "
                "make it return real numbers."
            )
        if result.size != self.size:
            wanted = f"{self.size}, one for each of {', '.join(self.states)}"
            if role_of(self.label) == "rates":
                wanted = "a matrix, with a row and a column for each of the state's values"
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
        return self.checked(self.unchecked(groups), groups)

    @property
    def varies(self) -> bool:
        return self.tape is None or any(
            self.tape.steps[k][0] != "constant" for k in self.tape.outputs
        )

    def unchecked(self, groups: Groups) -> list[Array]:
        flat = [part for group in groups for part in group]
        if self.tape is not None:
            return self.tape.evaluate(flat)
        with np.errstate(all="ignore"):
            return self._calls(groups, np.broadcast_shapes(*(part.shape for part in flat)))

    def recorded(
        self, recorder: Recorder, x: Components, *inputs: Components, t: Any, w: Components = ()
    ) -> list[Symbol]:
        """`given`, on symbols."""
        assert self.tape is not None
        groups = self.arguments(x, *inputs, t=t, w=w)
        steps = [step_of(recorder, part) for group in groups for part in group]
        return symbols(recorder, recorder.replay(self.tape, steps))

    def arguments(
        self, x: Components, *inputs: Components, t: Any, w: Components = ()
    ) -> list[Any]:
        """Those that it takes, out of the state, each player's input, the shocks and the time."""
        used = [x, *inputs[: self.takes_controls + ("d" in self.extras)]]
        if self._opposed is not None and "d" in self.extras and len(inputs) < 2:
            used.append(self._opposed.idle)
        if self._shocks is not None and "w" in self.extras:
            used.append(w if len(w) else self._shocks.usual)
        return used + [[t]] * self.is_timed

    def groups(self, x: Components, *inputs: Components, t: Any, w: Components = ()) -> Groups:
        used = self.arguments(x, *inputs, t=t, w=w)
        return [[np.asarray(part, dtype=float) for part in group] for group in used]

    def given(self, x: Components, *inputs: Components, t: Any, w: Components = ()) -> list[Array]:
        return self(*self.groups(x, *inputs, t=t, w=w))

    def _is_forbidden(self, point: Sequence[Components]) -> Array:
        """Where the constraint is not met. One that takes more than this function may be so."""
        if (constraint := self.constraint) is None or not {*constraint.extras} <= {*self.extras}:
            return np.asarray(constraint is not None)
        named = dict(zip(self.extras[::-1], point[::-1], strict=False))
        used = [*point[:2], *(named[name] for name in constraint.extras)]
        levels = constraint.unchecked([[np.asarray(a, float) for a in group] for group in used])
        return ~functools.reduce(np.logical_and, (level < 0 for level in levels))

    def checked(self, parts: Sequence[Array], groups: Groups) -> list[Array]:
        """Values that stand for this function at these points, with as many axes as they have."""
        axes = max(part.ndim for group in groups for part in group)
        parts = [part.reshape((1,) * (axes - part.ndim) + part.shape) for part in parts]
        if self._is_of_a_jump:
            return parts
        return [part if _all_finite(part) else self._mended(part, groups) for part in parts]

    def _mended(self, part: Array, groups: Groups) -> Array:
        shape = np.broadcast_shapes(*(each.shape for group in groups for each in group))
        wrong = np.broadcast_to(~np.isfinite(part), shape)
        mended = np.where(np.isfinite(part), part, 0.0)
        if self.excused is not None:
            wrong = wrong & ~inside(self.excused, groups[0], groups[-1][0])
        barred = wrong & self._is_forbidden(groups)
        if self.label == "cost":
            barred |= wrong & (part != -np.inf) & self.controls.on_boundary(groups[1])
            mended = np.where(barred, np.inf, mended) if barred.any() else mended
        wrong = wrong & ~barred
        if wrong.any():
            index = np.array([np.unravel_index(wrong.argmax(), shape)], dtype=int)
            raise self.not_finite(entries([part], index), [entries(g, index)[0] for g in groups])
        return mended

    def not_finite(self, result: Array, point: Sequence[Array]) -> ProblemError:
        controls = "inside the control set" if self.label == "cost" else "the control set"
        return ProblemError(
            f"{self.label} is {'NaN' if np.isnan(result).any() else 'infinite'} at "
            f"{self.where(point)}. It must be finite over the states' ranges and {controls}: "
            "narrow those, or guard the formula."
        )

    def where(self, point: Sequence[Components]) -> str:
        point = self.shown(*point) if self.shown else point
        parts = [pair for pair in zip(self._kinds, point, strict=False) if len(pair[1])]
        return " and ".join(f"{kind} ({named_point(names, at)})" for (kind, names), at in parts)


def _all_finite(part: Array) -> bool:
    return math.isfinite(part.item()) if part.size == 1 else bool(np.isfinite(part).all())


def level(region: UserFunction, x: Components, t: Any = None) -> Array:
    """A target's or obstacle's function, <= 0 inside. True counts as inside."""
    found = (region(x, [t]) if region.extras and t is not None else region(x))[0]
    return 1 - 2 * found if region.returns_booleans else found


def inside(region: UserFunction, x: Components, t: Any = None) -> Array:
    return level(region, x, t) <= 0
