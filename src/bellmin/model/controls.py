"""The kinds of control set: a box, a ball, a list of points, and a product of those."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.model.arrays import (
    Array,
    finite_array,
    finite_number,
    positive_number,
    read_only,
    read_only_arrays,
)
from bellmin.model.axes import checked_bounds
from bellmin.model.errors import ProblemError

# A box of controls with more corners is sampled at the middle of each face instead.
_MOST_CORNERS = 64
_MOST_COMBINED = 100_000
_ENDS = "lower", "upper"


def checked_names(names: Any, kind: str) -> tuple[str, ...]:
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, Iterable):
        raise ProblemError(f"Give the {kind} names as a list of strings, not {names!r}.")
    names = tuple(names)
    if not names:
        raise ProblemError(f"There is no {kind}; name at least one.")
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise ProblemError(f"A {kind} name must be a non-empty string, not {name!r}.")
        if names.count(name) > 1:
            raise ProblemError(f"The name {name!r} is a duplicate; give each {kind} its own.")
    return names


@dataclass(frozen=True, init=False, eq=False, repr=False)
class ControlSet:
    """Named controls, and the smallest box that holds them."""

    names: tuple[str, ...]
    lower: Array
    upper: Array

    def _set(self, names: tuple[str, ...], lower: Any, upper: Any, **more: Any) -> None:
        lower, upper = (read_only(np.array(end, dtype=float)) for end in (lower, upper))
        vars(self).update(names=names, lower=lower, upper=upper, **more)

    @property
    def factors(self) -> list[tuple["ControlSet", slice]]:
        """The sets of which it is the product, each with its own rows of a control."""
        return [(self, slice(0, len(self)))]

    @property
    def boxes(self) -> list[tuple["Box", slice]]:
        return [(part, rows) for part, rows in self.factors if isinstance(part, Box)]

    def with_bounds(self, functions: Mapping[str, Callable[..., Any]]) -> "ControlSet":
        """The same set, with the bounds that vary taken from functions by their labels."""
        return self

    def __len__(self) -> int:
        return len(self.names)

    def project(self, u: Array) -> Array:
        """The nearest admissible controls to the columns of `u`."""
        raise NotImplementedError

    @functools.cached_property
    def idle(self) -> Array:
        """The admissible one that is nearest to 0."""
        return self.project(np.zeros((len(self), 1)))[:, 0]

    def from_cube(self, unit: Array) -> Array:
        """An admissible control for each column of numbers from 0 to 1."""
        return (self.lower + (self.upper - self.lower) * unit.T).T

    def on_boundary(self, u: Any) -> Any:
        """Whether controls lie on the boundary. One that has only one value does not count."""
        found: Any = False
        for part, lo, hi in zip(u, self.lower, self.upper, strict=True):
            found = found | (((part <= lo) | (part >= hi)) & (lo < hi))
        return found

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(read_only_arrays(state))

    def describe(self) -> dict[str, Any]:
        """Plain data from which `control_set` builds this set again."""
        raise NotImplementedError


Sets = ControlSet | Sequence[ControlSet]  # as a user may give them


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Box(ControlSet):
    """Each control between its own bounds: `Box({"u": (lo, hi), ...})`.

    A bound of a problem's controls may be a function of x. Its entry in `lower` or `upper` is NaN.
    """

    varying: dict[tuple[int, int], Callable[..., Any]]  # by control, and 0 or 1 for the side

    def __init__(self, bounds: Mapping[str, Any]) -> None:
        if not isinstance(bounds, Mapping):
            raise ProblemError('Box takes names and bounds, as in Box({"u": (-1, 1)}).')
        names, pairs = checked_names(bounds, "control"), []
        varying: dict[tuple[int, int], Callable[..., Any]] = {}
        for j, name in enumerate(names):
            given, what = bounds[name], f"control {name!r}"
            if isinstance(given, list | tuple) and len(given) == 2 and any(map(callable, given)):
                varying |= {(j, side): end for side, end in enumerate(given) if callable(end)}
                ends = (
                    np.nan if callable(end) else finite_number(end, f"A bound of {what}")
                    for end in given
                )
                pairs.append(tuple(ends))
            else:
                pairs.append(checked_bounds(given, what, may_coincide=True))
        self._set(names, *zip(*pairs, strict=True), varying=varying)

    def bound_label(self, j: int, side: int) -> str:
        return f"the {('lower', 'upper')[side]} bound of {self.names[j]}"

    def with_bounds(self, functions: Mapping[str, Callable[..., Any]]) -> "Box":
        found = copy.copy(self)
        vars(found)["varying"] = {key: functions[self.bound_label(*key)] for key in self.varying}
        return found

    def on_boundary(self, u: Any) -> Any:
        return True if self.varying else super().on_boundary(u)

    def project(self, u: Array) -> Array:
        return np.clip(u.T, self.lower, self.upper).T

    def describe(self) -> dict[str, Any]:
        lower, upper = (
            [None if x != x else x for x in end.tolist()] for end in (self.lower, self.upper)
        )
        pairs = zip(lower, upper, strict=True)
        return {"kind": "box", "bounds": dict(zip(self.names, pairs, strict=True))}

    @property
    def bounds(self) -> dict[str, tuple[Any, ...]]:
        """As they were given."""
        ends = {name: list(pair) for name, pair in self.describe()["bounds"].items()}
        for (j, side), function in self.varying.items():
            ends[self.names[j]][side] = function
        return {name: tuple(pair) for name, pair in ends.items()}

    def __repr__(self) -> str:
        return f"Box({self.bounds})"


NO_CONTROLS = object.__new__(Box)
NO_CONTROLS._set((), (), (), varying={})


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Ball(ControlSet):
    """Controls whose Euclidean norm is at most `radius`: `Ball(["u", "v"], radius=1)`."""

    radius: float

    def __init__(self, names: Iterable[str], radius: float = 1.0) -> None:
        names = checked_names(names, "control")
        radius = positive_number(radius, "The radius of the control ball")
        self._set(names, [-radius] * len(names), [radius] * len(names), radius=radius)

    def project(self, u: Array) -> Array:
        return u * (self.radius / np.maximum(np.sqrt((u * u).sum(axis=0)), self.radius))

    def from_cube(self, unit: Array) -> Array:
        """Each ray of the cube is shortened to the ball's, so that neighbours stay neighbours."""
        u = 2 * unit - 1
        length = np.maximum(np.sqrt((u * u).sum(axis=0)), 1e-300)
        return self.project(u * (self.radius * np.abs(u).max(axis=0) / length))

    def on_boundary(self, u: Any) -> Any:
        return sum(part * part for part in u) >= self.radius**2 * (1 - 1e-12)

    def describe(self) -> dict[str, Any]:
        return {"kind": "ball", "names": list(self.names), "radius": self.radius}

    def __repr__(self) -> str:
        return f"Ball({list(self.names)}, radius={self.radius:g})"


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Finite(ControlSet):
    """A list of controls, one row of `points` each: `Finite(["u", "v"], [[0, 0], [1, 0]])`."""

    points: Array

    def __init__(self, names: Iterable[str], points: Any) -> None:
        names = checked_names(names, "control")
        rows = finite_array(points, "The points of a Finite control set")
        if rows.ndim == 1 and len(names) == 1:
            rows = rows[:, None]
        if rows.ndim != 2 or rows.shape[1] != len(names) or not len(rows):
            raise ProblemError(
                f"Finite needs at least one point, with one row a point and {len(names)} "
                f"column(s) for {', '.join(names)}; the points have shape {rows.shape}."
            )
        rows = read_only(np.ascontiguousarray(rows))
        self._set(names, rows.min(axis=0), rows.max(axis=0), points=rows)

    def project(self, u: Array) -> Array:
        distances = ((u.T[..., None, :] - self.points) ** 2).sum(axis=-1)
        return self.points[distances.argmin(axis=-1)].T

    def from_cube(self, unit: Array) -> Array:
        return self.points[(unit[0] * len(self.points)).astype(int) % len(self.points)].T

    def describe(self) -> dict[str, Any]:
        return {"kind": "finite", "names": list(self.names), "points": self.points.tolist()}

    def __repr__(self) -> str:
        shown = self.points.tolist() if len(self.points) <= 12 else f"<{len(self.points)} points>"
        return f"Finite({list(self.names)}, {shown})"


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Product(ControlSet):
    """What a list of sets stands for, unless they make one box or one list of points."""

    parts: tuple[ControlSet, ...]

    def __init__(self, parts: Iterable[ControlSet]) -> None:
        parts = tuple(parts)
        names = checked_names([name for part in parts for name in part.names], "control")
        ends = (np.concatenate([getattr(part, end) for part in parts]) for end in _ENDS)
        self._set(names, *ends, parts=parts)

    @property
    def factors(self) -> list[tuple[ControlSet, slice]]:
        ends = itertools.pairwise(itertools.accumulate(map(len, self.parts), initial=0))
        return [(part, slice(*pair)) for part, pair in zip(self.parts, ends, strict=True)]

    @property
    def listed_points(self) -> Array:
        """Each combination of its `Finite` parts, as a column."""
        return combinations(part.points.T for part in self.parts if isinstance(part, Finite))

    @property
    def continuous(self) -> ControlSet:
        """Its other parts together."""
        return _product(part for part in self.parts if not isinstance(part, Finite))

    def with_bounds(self, functions: Mapping[str, Callable[..., Any]]) -> "Product":
        return Product(part.with_bounds(functions) for part in self.parts)

    def project(self, u: Array) -> Array:
        return np.concatenate([part.project(u[rows]) for part, rows in self.factors])

    def from_cube(self, unit: Array) -> Array:
        return np.concatenate([part.from_cube(unit[rows]) for part, rows in self.factors])

    def on_boundary(self, u: Any) -> Any:
        return functools.reduce(np.logical_or, (p.on_boundary(u[rows]) for p, rows in self.factors))

    def describe(self) -> dict[str, Any]:
        return {"kind": "product", "parts": [part.describe() for part in self.parts]}

    def __repr__(self) -> str:
        return repr(list(self.parts))


def combinations(columns: Iterable[Array]) -> Array:
    """Each way to take one column from each array, with their rows below each other."""
    found = np.zeros((0, 1))
    for each in columns:
        found = np.vstack([found.repeat(each.shape[1], 1), np.tile(each, found.shape[1])])
    return found


def _product(given: Iterable[ControlSet]) -> ControlSet:
    """As the plainest kind of set that it is. A ball of one control is an interval."""
    parts = [
        Box({part.names[0]: (*part.lower, *part.upper)})
        if isinstance(part, Ball) and len(part) == 1
        else part
        for each in given
        for part, _ in each.factors
    ]
    whole = Product(parts)
    points = [part.points.T for part in parts if isinstance(part, Finite)]
    if math.prod(each.shape[1] for each in points) > _MOST_COMBINED:
        raise ProblemError(
            f"The Finite sets have more than {_MOST_COMBINED:,} combinations; use fewer points."
        )
    if len(points) == len(parts):
        return Finite(whole.names, combinations(points).T)
    if len(whole.boxes) == len(parts):
        return Box({name: ends for box, _ in whole.boxes for name, ends in box.bounds.items()})
    return whole if len(parts) > 1 else parts[0]


def control_set(description: Mapping[str, Any]) -> ControlSet:
    """The inverse of `ControlSet.describe`."""
    arguments = dict(description)
    if arguments["kind"] == "box":  # a bound that varies is left to `Box.with_bounds`
        pairs = dict(arguments["bounds"]).items()
        ends = {name: [float if end is None else end for end in pair] for name, pair in pairs}
        return Box(ends) if ends else NO_CONTROLS
    if arguments["kind"] == "product":
        return Product(map(control_set, arguments["parts"]))
    kinds: dict[str, Any] = {"ball": Ball, "finite": Finite}
    return kinds[arguments.pop("kind")](**arguments)


def checked_controls(controls: Any, what: str = "controls", may_vary: bool = False) -> ControlSet:
    is_list = isinstance(controls, list | tuple) and len(controls) > 0
    if is_list and all(isinstance(each, ControlSet) for each in controls):
        controls = _product(controls)
    if not isinstance(controls, ControlSet):
        raise ProblemError(
            f"{what} must be a Box, a Ball or a Finite set, or a list of them, not {controls!r}; "
            'for example bm.Box({"u": (-1, 1)}).'
        )
    if varying_bounds(controls) and not may_vary:
        raise ProblemError(
            f"A bound of these {what} is a function, which only a problem's controls may have. "
            "Give numbers, and scale the input within the dynamics."
        )
    return controls


def listed_inputs(controls: ControlSet) -> Array:
    """For each, whether it is picked from a list."""
    return np.concatenate([[isinstance(part, Finite)] * len(part) for part, _ in controls.factors])


def varying_bounds(controls: ControlSet) -> dict[str, Callable[..., Any]]:
    """The bounds that are functions, by their labels."""
    return {box.bound_label(*key): f for box, _ in controls.boxes for key, f in box.varying.items()}


def extreme_controls(controls: ControlSet) -> Array:
    if isinstance(controls, Finite):
        return controls.points.T
    if isinstance(controls, Product):
        return combinations(map(extreme_controls, controls.parts))
    middle, half = (controls.upper + controls.lower) / 2, (controls.upper - controls.lower) / 2
    signs = [np.zeros((1, len(half))), np.eye(len(half)), -np.eye(len(half))]
    if isinstance(controls, Box) and 1 < len(half) <= np.log2(_MOST_CORNERS):
        signs.append(np.array(list(itertools.product((-1, 1), repeat=len(half)))))
    return np.clip(middle + half * np.vstack(signs), controls.lower, controls.upper).T
