"""Calling the user's functions on many points.

A call on one point defines what a function means. Two faster forms are tried first, and each of
their results is compared with single points:

open    x[i] keeps its own shape, so broadcasting does little full-size work, and the shape of the
        result shows where it varies. x is an object array, so `x @ Q @ x` and `A @ x` work too.
dense   x is one (d, n) array.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bellmin.model.arrays import Array, read_only
from bellmin.model.errors import ProblemError
from bellmin.model.problem import Problem

Components = Sequence[Any] | Array
_FIRST_CHECKS, _LATER_CHECKS = 16, 2
_FEW_POINTS = 4


def named_point(names: Sequence[str], point: Any) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, point, strict=True))


def _entries(parts: Sequence[Array], indices: Array) -> Array:
    """The entries that broadcasting would give the parts: one row for each row of `indices`."""
    found, columns = np.empty((len(indices), len(parts))), list(indices.T)
    for k, part in enumerate(parts):
        own = zip(columns[len(columns) - part.ndim :], part.shape, strict=True)
        found[:, k] = part[tuple([column if n > 1 else 0 for column, n in own])]
    return found


class UserFunction:
    """One function of (x) or (x, u), with `size` components, or a plain number if None."""

    def __init__(
        self, function: Callable[..., Any], label: str, size: int | None, problem: Problem
    ) -> None:
        self.function, self.label, self.size = function, label, size
        self._names = (tuple(problem.states), problem.controls.names)
        self._forms = [self._open, self._dense]
        self._checks = _FIRST_CHECKS
        self.returns_booleans = False
        # Where this is <= 0 the function is never used, and so may be undefined.
        self.excused: UserFunction | None = None

    @functools.cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(0)

    @property
    def is_looped(self) -> bool:
        return not self._forms

    def at(self, *point: Array) -> Array:
        """The components at one point."""
        returned = self.function(*[np.array(part, dtype=float) for part in point])
        try:
            result = np.asarray(returned)
        except ValueError:  # numbers mixed with arrays of one entry
            result = np.concatenate([np.ravel(part) for part in returned])
        if result.dtype.kind not in "fiub":
            raise ProblemError(
                f"{self.label} returned {returned!r} at {self._where(point)}; "
                "make it return real numbers."
            )
        if result.size != (self.size or 1):
            wanted = f"{self.size}, one for each of {', '.join(self._names[0])}"
            raise ProblemError(
                f"{self.label} returned {result.size} component(s); "
                f"make it return {wanted if self.size else 'one number'}."
            )
        self.returns_booleans |= result.dtype.kind == "b"
        return result.ravel().astype(float, copy=False)

    def finite_at(self, *point: Array) -> Array:
        result = self.at(*point)
        if not math.isfinite(result.sum()):
            raise self._not_finite(result, point)
        return result

    def __call__(self, *arguments: Components) -> list[Array]:
        """The components on many points. Each keeps the smallest shape that broadcasts."""
        groups = [[np.asarray(part, dtype=float) for part in group] for group in arguments]
        shape = np.broadcast_shapes(*(part.shape for group in groups for part in group))
        with np.errstate(all="ignore"):
            result = self._on_arrays(groups, shape) if math.prod(shape) > _FEW_POINTS else None
            if result is None:
                result = self._looped(groups, shape)
            result = [part.reshape((1,) * (len(shape) - part.ndim) + part.shape) for part in result]
            return [self._checked(part, groups, shape) for part in result]

    def _on_arrays(self, groups: list[list[Array]], shape: tuple[int, ...]) -> list[Array] | None:
        while self._forms:
            try:
                result = self._forms[0](groups, shape)
            except MemoryError:
                raise
            except Exception:  # the loop raises it again if the fault is the function's own
                result = None
            if result is not None and self._agrees(result, groups, shape):
                self._checks = _LATER_CHECKS
                return result
            self._forms.pop(0)
            self._checks = _FIRST_CHECKS
        return None

    def _open(self, groups: list[list[Array]], shape: tuple[int, ...]) -> list[Array] | None:
        arguments = []
        for group in groups:
            if all(part.ndim == 0 for part in group):
                arguments.append(np.array(group))
                continue
            holder = np.empty(len(group), dtype=object)
            for i, part in enumerate(group):
                holder[i] = read_only(part) if part.ndim else part[()]
            arguments.append(holder)
        result = self._components(arguments)
        fits = np.broadcast_shapes(shape, *(part.shape for part in result)) == shape
        return result if fits else None

    def _dense(self, groups: list[list[Array]], shape: tuple[int, ...]) -> list[Array] | None:
        result = self._components([_stacked(group, shape) for group in groups])
        return [part.reshape(shape) if part.ndim else part for part in result]

    def _components(self, arguments: list[Array]) -> list[Array]:
        returned = self.function(*arguments)
        listed = isinstance(returned, list | tuple) or getattr(returned, "dtype", None) == "O"
        single = (self.size or 1) == 1 and not listed
        parts = [np.asarray(part) for part in ([returned] if single else returned)]
        if len(parts) != (self.size or 1):
            raise ValueError("wrong number of components")
        return [part.astype(float, casting="same_kind", copy=False) for part in parts]

    def _agrees(self, result: list[Array], groups: list[list[Array]], shape: Any) -> bool:
        indices = (self._random.random((self._checks, len(shape))) * shape).astype(int)
        if self._checks == _FIRST_CHECKS:
            indices[0], indices[1] = 0, np.subtract(shape, 1)
        alone = np.array(list(map(self.at, *(_entries(group, indices) for group in groups))))
        found = _entries(result, indices)
        if (np.abs(found - alone) <= 1e-12 * np.abs(alone)).all() and np.isfinite(alone).all():
            return True
        sizes = [np.abs(part[np.isfinite(part)]).max(initial=0) for part in result]
        # Sums in another order differ by rounding, at the size of their largest terms.
        return bool(np.isclose(found, alone, 1e-12, 1e-13 * np.array(sizes), equal_nan=True).all())

    def _looped(self, groups: list[list[Array]], shape: tuple[int, ...]) -> list[Array]:
        points = [np.ascontiguousarray(_stacked(group, shape).T) for group in groups]
        self.at(*(rows[0] for rows in points))
        returned = list(map(self.function, *(rows.copy() for rows in points)))
        try:
            result = np.array(returned).astype(float, casting="same_kind")
            result = result.reshape(len(returned), self.size or 1)
        except (TypeError, ValueError):
            result = np.array(list(map(self.at, *points)))
        return [column.reshape(shape) for column in np.ascontiguousarray(result.T)]

    def _checked(self, part: Array, groups: list[list[Array]], shape: tuple[int, ...]) -> Array:
        finite = np.isfinite(part)
        if finite.all():
            return part
        wrong = np.broadcast_to(~finite, shape)
        if self.excused is not None:
            wrong = wrong & ~inside(self.excused, groups[0])
        if wrong.any():
            index = np.array([np.unravel_index(wrong.argmax(), shape)], dtype=int)
            raise self._not_finite(_entries([part], index), [_entries(g, index)[0] for g in groups])
        return np.where(finite, part, 0.0)

    def _not_finite(self, result: Array, point: Sequence[Array]) -> ProblemError:
        return ProblemError(
            f"{self.label} is {'NaN' if np.isnan(result).any() else 'infinite'} at "
            f"{self._where(point)}. It must be finite over the states' ranges and the control "
            "set: narrow those, or guard the formula."
        )

    def _where(self, point: Sequence[Array]) -> str:
        parts = zip(("state", "control"), self._names, point, strict=False)
        return " and ".join(f"{kind} ({named_point(names, at)})" for kind, names, at in parts)


def _stacked(group: list[Array], shape: tuple[int, ...]) -> Array:
    return np.stack([np.broadcast_to(part, shape) for part in group]).reshape(len(group), -1)


def level(region: UserFunction, x: Components) -> Array:
    """A target's or obstacle's function, <= 0 inside. True counts as inside."""
    found = region(x)[0]
    return 1 - 2 * found if region.returns_booleans else found


def level_at(region: UserFunction, x: Array) -> float:
    found = float(region.finite_at(x)[0])
    return 1 - 2 * found if region.returns_booleans else found


def inside(region: UserFunction, x: Components) -> Array:
    return level(region, x) <= 0


class Functions:
    """All of a problem's functions, with the defaults filled in."""

    def __init__(self, problem: Problem) -> None:
        def wrapped(function: Any, label: str, size: int | None = None) -> UserFunction:
            return UserFunction(function, label, size, problem)

        d = len(problem.states)
        unit = 1.0 if problem.target is not None else 0.0
        self.problem = problem
        self.dynamics = wrapped(problem.dynamics, "dynamics", d)
        self.cost = wrapped(problem.cost or (lambda x, u: unit), "cost")
        self.terminal_cost = wrapped(problem.terminal_cost or (lambda x: 0.0), "terminal_cost")
        self.target = wrapped(problem.target, "target") if callable(problem.target) else None
        self.obstacle = wrapped(problem.obstacle, "obstacle") if problem.obstacle else None
        self.noise = None
        if problem.noise is not None:
            sigma = problem.noise
            self.noise = wrapped(sigma if callable(sigma) else lambda x: sigma, "noise", d)
        for function in (self.dynamics, self.cost, self.terminal_cost):
            function.excused = self.obstacle

    def looped(self) -> list[str]:
        """The names of the functions that had to be called point by point."""
        return [f.label for f in vars(self).values() if isinstance(f, UserFunction) and f.is_looped]
