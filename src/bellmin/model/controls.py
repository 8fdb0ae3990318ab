"""The three kinds of control set."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.model.arrays import Array, finite_array, positive_number, read_only, read_only_arrays
from bellmin.model.axes import checked_bounds
from bellmin.model.errors import ProblemError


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
        """For components that broadcast. A control that has only one value does not count."""
        found: Any = False
        for part, lo, hi in zip(u, self.lower, self.upper, strict=True):
            found = found | (((part <= lo) | (part >= hi)) & (lo < hi))
        return found

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(read_only_arrays(state))

    def describe(self) -> dict[str, Any]:
        """Plain data from which `control_set` builds this set again."""
        raise NotImplementedError


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Box(ControlSet):
    """Each control between its own bounds: `Box({"u": (lo, hi), ...})`."""

    def __init__(self, bounds: Mapping[str, Any]) -> None:
        if not isinstance(bounds, Mapping):
            raise ProblemError('Box takes names and bounds, as in Box({"u": (-1, 1)}).')
        names = checked_names(bounds, "control")
        pairs = [checked_bounds(bounds[n], f"control {n!r}", may_coincide=True) for n in names]
        self._set(names, *zip(*pairs, strict=True))

    def project(self, u: Array) -> Array:
        return np.clip(u.T, self.lower, self.upper).T

    def describe(self) -> dict[str, Any]:
        pairs = zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        return {"kind": "box", "bounds": dict(zip(self.names, pairs, strict=True))}

    def __repr__(self) -> str:
        return f"Box({self.describe()['bounds']})"


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Ball(ControlSet):
    """Controls whose Euclidean norm is at most `radius`."""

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
    """A list of controls, one row of `points` each."""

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


def control_set(description: Mapping[str, Any]) -> ControlSet:
    """The inverse of `ControlSet.describe`."""
    arguments = dict(description)
    kinds: dict[str, Any] = {"box": Box, "ball": Ball, "finite": Finite}
    return kinds[arguments.pop("kind")](**arguments)


def checked_controls(controls: Any, what: str = "controls") -> ControlSet:
    if not isinstance(controls, ControlSet):
        raise ProblemError(
            f"{what} must be a Box, a Ball or a Finite set, not {controls!r}; "
            'for example bm.Box({"u": (-1, 1)}).'
        )
    return controls
