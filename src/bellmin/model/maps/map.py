"""`Map`: samples on a grid, read between them.

Along an axis, x is the position p among the samples, limited to the first and the last. With
i = floor(p) and s = p − i, the value is v[i] + s·(v[i+1] − v[i]), axis after axis; or v[round(p)].
Only a tape's operations are used, so the same lines serve numbers, arrays and tracing.
"""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bellmin.model.arrays import Array, read_only
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.files import PathLike
from bellmin.model.maps.detail import details, narrowest_runs
from bellmin.model.maps.distance import signed_distance
from bellmin.model.maps.files import read_samples
from bellmin.model.maps.missing import checked_fill, filled
from bellmin.model.maps.samples import Request, axes_entries, checked_axes, checked_values, is_even
from bellmin.model.tapes.symbols import Symbol, apply, entrywise, holds_symbols, select
from bellmin.model.tapes.table import Table

INTERPOLATIONS = ("linear", "nearest")


class Map:
    """Data as a function, for use inside any function of a problem: `speed(x[0], x[1])`.

    `values` is an array of numbers or of booleans, and `values[i, j]` lies at the i-th first
    coordinate and the j-th second one. `axes` has an entry for each dimension: the samples'
    coordinates, or `(first, last)` of evenly spaced ones. Beyond its ends a map keeps the nearest
    value. `interpolation` is "linear", or "nearest" to make each value fill its cell, as booleans
    always do.

    A map is saved with a solution. `Map.read` takes one from a file, and `distance` turns booleans
    into an obstacle or a target. The attributes `values` and `axes` are read-only and ascending.
    """

    def __init__(self, values: Any, axes: Any, interpolation: str = "linear") -> None:
        if interpolation not in INTERPOLATIONS:
            raise unknown("interpolation", interpolation, INTERPOLATIONS)
        found = checked_values(values)
        coordinates = checked_axes(axes, found.shape)
        falling = [i for i, axis in enumerate(coordinates) if axis[0] > axis[-1]]
        self._values = read_only(np.ascontiguousarray(np.flip(found, tuple(falling))))
        self._axes = tuple(read_only(np.sort(axis)) for axis in coordinates)
        self._is_even = tuple(map(is_even, self._axes))
        self._interpolation = "nearest" if found.dtype == bool else interpolation

    @property
    def values(self) -> Array:
        """The samples, as floats or booleans."""
        return self._values

    @property
    def axes(self) -> tuple[Array, ...]:
        """The samples' coordinates along each dimension, rising."""
        return self._axes

    @property
    def interpolation(self) -> str:
        """Either "linear" or "nearest"."""
        return self._interpolation

    @classmethod
    def read(
        cls,
        path: PathLike,
        axes: Any = None,
        interpolation: str = "linear",
        variable: str | None = None,
        missing: float | str | None = None,
    ) -> "Map":
        """Read `.npy`, NetCDF, a table (`.csv`), a PNG or PGM picture, or a ROS map's YAML.

        Arrays are taken as they are. A table's or a picture's columns run along the first
        coordinate, and its top row is the greatest second coordinate. A picture gives its grey
        levels, with black at 0; a ROS map gives True where it is occupied or unknown.

        Without `axes`, NetCDF and ROS maps have their own coordinates, and other samples lie at
        0, 1, 2, ... `variable` picks one out of several in a NetCDF file, as "group/name" if it is
        in a group; for a ROS map, "occupancy" gives the percentages.

        A missing sample is an error, unless `missing` is the number to put there, or "nearest" for
        the nearest other sample. The attribute `missing` then marks them.
        """
        return cls._read(path, axes, interpolation, variable, missing, folder=None)

    @classmethod
    def _read(
        cls,
        path: PathLike,
        axes: Any,
        interpolation: str,
        variable: str | None,
        missing: Any,
        folder: Path | None,
    ) -> "Map":
        fill, axes = checked_fill(missing), None if axes is None else axes_entries(axes)
        request = Request(variable, None if axes is None else len(axes), fill is not None, folder)
        values, own_axes = read_samples(path, request)
        axes = own_axes if axes is None else axes
        try:
            if fill is None:
                return cls(values, axes, interpolation)
            values, is_missing = filled(values, axes, fill)
            found = cls(values, axes, interpolation)
            found._missing = Map(is_missing, axes)
            return found
        except ProblemError as error:
            raise ProblemError(f"{path!s:.300}: {error}") from None

    @property
    def missing(self) -> "Map":
        """The map of booleans that is True where `Map.read` filled a sample in."""
        return self._missing

    @functools.cached_property
    def _missing(self) -> "Map":
        return Map(np.zeros(self._values.shape, bool), self._axes)

    def distance(self) -> "Map":
        """The map of signed distance to the True cells, negative inside: an obstacle or a target.

        Each value fills its cell, so the boundary lies half way between a True and a False sample.
        """
        return self._distance

    @functools.cached_property
    def _distance(self) -> "Map":
        cells = self._values != 0
        if not (cells == self._values).all():
            raise ProblemError(
                "distance() needs a map of booleans, or of 0 and 1. Say which cells are meant, "
                "as in bm.Map(m.values < 128, m.axes).distance()."
            )
        if not all(self._is_even):
            raise ProblemError("distance() needs evenly spaced axes; resample the map.")
        spacing = np.array([(axis[-1] - axis[0]) / (len(axis) - 1) for axis in self._axes])
        ends = [(a[0] - h / 2, a[-1] + h / 2) for a, h in zip(self._axes, spacing, strict=True)]
        found = Map(signed_distance(cells, spacing), ends)
        if "_missing" in vars(self):
            found._missing = self._missing
        found._details = (spacing * np.maximum(narrowest_runs(cells) / 2, 1)).tolist()
        return found

    def __call__(self, *coordinates: Any) -> Any:
        """The value at a point, or at arrays of points; one argument for each dimension."""
        d = len(self._axes)
        if len(coordinates) == 1 < d and np.shape(coordinates[0])[:1] == (d,):
            coordinates = tuple(coordinates[0])
        if len(coordinates) != d:
            raise ProblemError(
                f"This map has {d} dimension(s) and was called with {len(coordinates)} "
                "argument(s); give one coordinate for each."
            )
        if holds_symbols(coordinates):
            return entrywise(self._recorded, *coordinates)
        return self._computed(*coordinates)

    def __repr__(self) -> str:
        ranges = " × ".join(f"[{axis[0]:g}, {axis[-1]:g}]" for axis in self._axes)
        return f"<Map of {'×'.join(map(str, self._values.shape))} samples on {ranges}>"

    @functools.cached_property
    def _table(self) -> Table:
        return Table(self._values)

    @functools.cached_property
    def _details(self) -> Sequence[float]:
        return details(self._values, self._axes)

    def _computed(self, *coordinates: Any) -> Any:
        x = [np.asarray(part, float) for part in coordinates]
        with np.errstate(invalid="ignore"):
            found = self._between(x, lambda at: self._values.take(at.astype(np.intp), mode="clip"))
        return np.asarray(found)[()]

    def _recorded(self, *coordinates: Any) -> Any:
        recorders = [part.recorder for part in coordinates if isinstance(part, Symbol)]
        if not recorders:
            return self._computed(*coordinates)
        table = Symbol(recorders[0], recorders[0].record(("table", self._table)))
        x = [apply("map_axis", *pair) for pair in zip(coordinates, self._details, strict=True)]
        found = self._between(x, lambda at: apply("take", at, table))
        return apply("map_value", found, boolean=self._values.dtype == bool)

    def _position(self, axis: int, x: Any) -> Any:
        samples = self._axes[axis]
        last = len(samples) - 1.0
        if not self._is_even[axis]:
            return np.interp(x, samples, np.arange(last + 1))
        scale = last / (samples[-1] - samples[0])
        return np.minimum(np.maximum((x - samples[0]) * scale, 0.0), last)

    def _between(self, x: Sequence[Any], take: Any) -> Any:
        shape = self._values.shape
        positions = [self._position(axis, part) for axis, part in enumerate(x)]
        strides = [float(math.prod(shape[axis + 1 :])) for axis in range(len(shape))]
        if self._interpolation == "nearest":
            at = sum(np.floor(p + 0.5) * k for p, k in zip(positions, strides, strict=True))
            if self._values.dtype == bool:
                return take(at)
            return (select if isinstance(at, Symbol) else np.where)(at == at, take(at), at)
        below = [np.minimum(np.floor(p), n - 2.0) for p, n in zip(positions, shape, strict=True)]

        def blended(axis: int, at: Any) -> Any:
            if axis == len(shape):
                return take(at)
            low, high = blended(axis + 1, at), blended(axis + 1, at + strides[axis])
            return low + (positions[axis] - below[axis]) * (high - low)

        return blended(0, sum(i * k for i, k in zip(below, strides, strict=True)))
