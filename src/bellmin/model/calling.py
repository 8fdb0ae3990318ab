"""Calling a function that has no tape on many points.

A call on one point defines what a function means. Two faster forms are tried first, and each of
their results is compared with single points:

open    x[i] keeps its own shape, so broadcasting does little full-size work, and the shape of the
        result shows where it varies. x is an object array, so `x @ Q @ x` and `A @ x` work too.
dense   x is one (d, n) array.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bellmin.model.arrays import Array, read_only

Groups = list[list[Array]]  # the components of x, and then those of u if it is an argument
_FIRST_CHECKS, _LATER_CHECKS = 16, 2
_FEW_POINTS = 4


def entries(parts: Sequence[Array], indices: Array) -> Array:
    """The entries that broadcasting would give the parts: one row for each row of `indices`."""
    found, columns = np.empty((len(indices), len(parts))), list(indices.T)
    for k, part in enumerate(parts):
        own = zip(columns[len(columns) - part.ndim :], part.shape, strict=True)
        found[:, k] = part[tuple([column if n > 1 else 0 for column, n in own])]
    return found


def flattened(returned: Any) -> list[Any]:
    """The entries of nested lists."""
    if not (isinstance(returned, list | tuple) or getattr(returned, "dtype", None) == "O"):
        return [returned]
    return [part for each in returned for part in flattened(each)]


class ArrayCalls:
    """`at` gives the function's `size` components at one point, checked."""

    def __init__(self, function: Callable[..., Any], at: Callable[..., Array], size: int) -> None:
        self._function, self._at, self._size = function, at, size
        self._forms = [self._open, self._dense]
        self._checks, self._random = _FIRST_CHECKS, np.random.default_rng(0)

    @property
    def is_looped(self) -> bool:
        return not self._forms

    def __call__(self, groups: Groups, shape: tuple[int, ...]) -> list[Array]:
        result = self._on_arrays(groups, shape) if math.prod(shape) > _FEW_POINTS else None
        return self._looped(groups, shape) if result is None else result

    def _on_arrays(self, groups: Groups, shape: tuple[int, ...]) -> list[Array] | None:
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

    def _open(self, groups: Groups, shape: tuple[int, ...]) -> list[Array] | None:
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

    def _dense(self, groups: Groups, shape: tuple[int, ...]) -> list[Array] | None:
        result = self._components([_stacked(group, shape) for group in groups])
        return [part.reshape(shape) if part.ndim else part for part in result]

    def _components(self, arguments: list[Array]) -> list[Array]:
        returned = self._function(*arguments)
        listed = isinstance(returned, list | tuple) or getattr(returned, "dtype", None) == "O"
        single = self._size == 1 and not listed
        if not single and len(returned) < self._size:  # a matrix
            returned = [part for row in returned for part in row]
        parts = [np.asarray(part) for part in ([returned] if single else returned)]
        if len(parts) != self._size:
            raise ValueError("wrong number of components")
        return [part.astype(float, casting="same_kind", copy=False) for part in parts]

    def _agrees(self, result: list[Array], groups: Groups, shape: Any) -> bool:
        indices = (self._random.random((self._checks, len(shape))) * shape).astype(int)
        if self._checks == _FIRST_CHECKS:
            indices[0], indices[1] = 0, np.subtract(shape, 1)
        alone = np.array(list(map(self._at, *(entries(group, indices) for group in groups))))
        found = entries(result, indices)
        if (np.abs(found - alone) <= 1e-12 * np.abs(alone)).all() and np.isfinite(alone).all():
            return True
        sizes = [np.abs(part[np.isfinite(part)]).max(initial=0) for part in result]
        # Sums in another order differ by rounding, at the size of their largest terms.
        return bool(np.isclose(found, alone, 1e-12, 1e-13 * np.array(sizes), equal_nan=True).all())

    def _looped(self, groups: Groups, shape: tuple[int, ...]) -> list[Array]:
        points, result = [np.ascontiguousarray(_stacked(g, shape).T) for g in groups], None
        if len(points[0]) > _FEW_POINTS:
            with contextlib.suppress(TypeError, ValueError, ArithmeticError):  # `at` says why
                returned = list(map(self._function, *(rows.copy() for rows in points)))
                found = np.array(returned).astype(float, casting="same_kind")
                result = found.reshape(len(returned), self._size)
        if result is None:
            result = np.array(list(map(self._at, *points))).reshape(-1, self._size)
        return [column.reshape(shape) for column in np.ascontiguousarray(result.T)]


def _stacked(group: list[Array], shape: tuple[int, ...]) -> Array:
    stacked = np.empty((len(group), *shape))
    for i, part in enumerate(group):
        stacked[i] = part
    return stacked.reshape(len(group), math.prod(shape))
