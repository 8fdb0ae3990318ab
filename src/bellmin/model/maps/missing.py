"""Filling in the samples that a map lacks, such as a current's on land."""

from typing import Any

import numpy as np

from bellmin.model.arrays import Array, finite_number, float_array
from bellmin.model.errors import ProblemError
from bellmin.model.maps.samples import checked_axes


def checked_fill(given: Any) -> float | str | None:
    if given is None or (isinstance(given, str) and given == "nearest"):
        return given
    if isinstance(given, str):
        raise ProblemError(f'missing is {given!r:.40}; give a number, or "nearest".')
    return float(given) if isinstance(given, bool | np.bool_) else finite_number(given, "missing")


def _nearest(is_missing: Array, axes: list[Array]) -> tuple[Array, ...]:
    """For each missing sample, the index of the nearest other one, by their coordinates."""
    from scipy import ndimage, spatial

    # A step from the nearest sample towards the missing one lands on a missing one.
    shore = np.nonzero(ndimage.binary_dilation(is_missing) & ~is_missing)
    known, wanted = (
        np.column_stack([axis[k] for axis, k in zip(axes, index, strict=True)])
        for index in (shore, np.nonzero(is_missing))
    )
    # Boxes that are not shrunk to their points are far quicker for queries far from all of them.
    tree = spatial.KDTree(known, balanced_tree=False, compact_nodes=False)
    found = tree.query(wanted)[1]
    return tuple(k[found] for k in shore)


def filled(given: Array, axes: Any, fill: float | str) -> tuple[Array, Array]:
    """The values with those that are masked or NaN filled in, and where those were."""
    values = np.array(float_array(np.ma.getdata(given), "A map's values"))
    is_missing = np.isnan(values) | np.ma.getmaskarray(given)
    if is_missing.all():
        raise ProblemError("Every sample is missing. Check the file, and the variable.")
    if fill != "nearest":
        values[is_missing] = fill
    elif is_missing.any():
        values[is_missing] = values[_nearest(is_missing, checked_axes(axes, values.shape))]
    is_boolean = given.dtype == bool and fill in (0, 1, "nearest")
    return values != 0 if is_boolean else values, is_missing
