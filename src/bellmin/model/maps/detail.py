"""How fine a map is: along each axis, the widest spacing at which samples still show all of it.

That is the largest stride 2ᵏ from which straight lines give the other samples back to 1% of the
map's range; or, for a map of patches, half the narrowest patch, if that is more.
"""

from collections.abc import Sequence

import numpy as np

from bellmin.model.arrays import Array

_LOST = 0.01


def narrowest_runs(values: Array) -> Array:
    """Along each axis, the fewest equal samples in a row that have others on both sides."""
    found = []
    for axis, length in enumerate(values.shape):
        lines = np.moveaxis(values, axis, -1)
        changes = lines[..., 1:] != lines[..., :-1]
        if (changes[..., 1:] & changes[..., :-1]).any():
            found.append(1)
            continue
        line, place = np.divmod(np.flatnonzero(changes), length - 1)
        found.append(np.diff(place)[np.diff(line) == 0].min(initial=length))
    return np.array(found)


def _stride(lines: Array, axis: Array, allowed: float) -> int:
    stride = 1
    while len(axis) > 2:
        inner = slice(1, -1, 2)
        share = (axis[inner] - axis[:-2:2]) / (axis[2::2] - axis[:-2:2])
        misfit = lines[2::2] - lines[:-2:2]
        misfit *= share.reshape(-1, *[1] * (lines.ndim - 1))
        misfit += lines[:-2:2]
        misfit -= lines[inner]
        allowed -= max(misfit.max(), -misfit.min())
        if allowed < 0:
            break
        kept = slice(None, None, 2) if len(axis) % 2 else np.r_[0 : len(axis) : 2, -1]
        lines, axis, stride = lines[kept], axis[kept], 2 * stride
    return stride


def details(values: Array, axes: Sequence[Array]) -> list[float]:
    """A length for each axis."""
    numbers = np.asarray(values, float)
    allowed, runs, found = _LOST * np.ptp(numbers), narrowest_runs(values), []
    for k, axis in enumerate(axes):
        stride = max(_stride(np.moveaxis(numbers, k, 0), axis, allowed), runs[k] / 2)
        found.append(float(stride * np.median(np.diff(axis))))
    return found
