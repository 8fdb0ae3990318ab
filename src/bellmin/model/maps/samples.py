"""What every reader of maps shares: the request, and checks on values, axes and memory."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bellmin._machine import bytes_available
from bellmin.model.arrays import Array, finite_array, float_array
from bellmin.model.errors import ProblemError, warn

MOST_DIMENSIONS = 7  # These are six states and the time.
# Coordinates are even if they are within this share of a step, as single precision leaves them.
_EVEN = 1e-4
BYTES_A_SAMPLE = 28  # A sample takes so many while it is read, checked and kept.


class Request(NamedTuple):
    """What the user says about a map's file."""

    variable: str | None
    dimension: int | None  # that of the axes, if they are given
    fills: bool  # whether missing samples will be filled in
    folder: Path | None  # if there is one, no file outside it is opened


def remark(path: Path, message: str) -> None:
    """Warn that a file may not have been read as its owner meant."""
    warn(f"{path.name}: {message}", UserWarning)


def checked_values(given: Any) -> Array:
    """A copy, as booleans or as floats."""
    missing = np.ma.getmask(given) if np.ma.isMaskedArray(given) else False
    values = float_array(given, "A map's values")
    if not 0 < values.ndim <= MOST_DIMENSIONS or min(values.shape) < 2:
        raise ProblemError(
            f"A map's values have shape {values.shape}; give 1 to {MOST_DIMENSIONS} dimensions, "
            "with at least two samples along each."
        )
    if (wrong := ~np.isfinite(values) | missing).any():
        first = ", ".join(map(str, np.unravel_index(wrong.argmax(), wrong.shape)))
        raise ProblemError(
            f"The map has {wrong.sum():,} missing or infinite value(s), the first at [{first}]. "
            'Fill them in, as Map.read does with missing= a number or "nearest". A place where no '
            "path may go belongs in the obstacle."
        )
    return values != 0 if np.asarray(given).dtype == bool else values


def axes_entries(given: Any) -> list[Any]:
    """One for each dimension. A map of one dimension may be given its coordinates alone."""
    entries = list(given) if np.iterable(given) else []
    return [entries] if len(entries) > 1 and np.isscalar(entries[0]) else entries


def checked_axes(given: Any, shape: tuple[int, ...]) -> list[Array]:
    """Each axis's coordinates, rising or falling."""
    entries = axes_entries(given)
    if len(entries) != len(shape):
        raise ProblemError(
            f"The map's values have shape {shape}, so axes needs {len(shape)} entries, not "
            f"{len(entries)}: for each dimension the samples' coordinates, or (first, last)."
        )
    return [_checked_axis(entry, k, shape) for k, entry in enumerate(entries)]


def _checked_axis(given: Any, k: int, shape: tuple[int, ...]) -> Array:
    axis = finite_array(given, f"The map's axes[{k}]")
    if axis.shape not in ((2,), (shape[k],)):
        swapped = " Is the array transposed?" if axis.ndim == 1 and len(axis) in shape else ""
        raise ProblemError(
            f"The map's axes[{k}] has shape {axis.shape}; give (first, last), or the coordinates "
            f"of all {shape[k]} samples along it.{swapped}"
        )
    axis = np.linspace(axis[0], axis[1], shape[k]) if len(axis) == 2 else axis
    if not ((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()):
        raise ProblemError(f"The map's axes[{k}] must rise all the way, or fall; sort its samples.")
    return axis


def is_even(axis: Array) -> bool:
    even, step = np.linspace(axis[0], axis[-1], len(axis), retstep=True)
    is_single = (axis.astype(np.float32) == axis).all()
    return bool(np.abs(axis - even).max() <= step * (_EVEN if is_single else 1e-10))


def check_room(what: str, shape: tuple[int, ...], bytes_each: float) -> None:
    needed = np.prod(shape, dtype=float) * bytes_each
    if needed > 2**25 and needed > (available := bytes_available()):
        raise ProblemError(
            f"{what} of {'×'.join(map(str, shape))} is too large for memory: it needs about "
            f"{needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB is available. "
            "Crop it, or scale it down."
        )
