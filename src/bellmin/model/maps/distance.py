"""Signed distance to a set of cells.

It is sampled at the cells' centres, faces and corners, a lattice of half their size. The point of
the cells' boundary that is nearest to a lattice point is one too, so the samples are exact; and
read between them, the distance is 0 on the boundary and nowhere else.
"""

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.maps.samples import check_room


def _touched(cells: Array) -> Array:
    """For each lattice point, whether a True cell touches it."""
    for axis in range(cells.ndim):
        lines = np.moveaxis(cells, axis, 0)
        finer = np.zeros((2 * len(lines) + 1, *lines.shape[1:]), bool)
        finer[1::2] = finer[2::2] = lines
        finer[:-1:2] |= lines
        cells = np.moveaxis(finer, 0, axis)
    return cells


def signed_distance(cells: Array, spacing: Array) -> Array:
    from scipy.ndimage import distance_transform_edt

    shape = tuple(2 * n + 1 for n in cells.shape)
    check_room("The distance map", shape, 22 + 4 * cells.ndim)
    outside = _touched(~cells)
    off_boundary = ~(outside & _touched(cells))
    if off_boundary.all():
        found = np.full(shape, np.linalg.norm(spacing * cells.shape))
    else:
        nearest = distance_transform_edt(off_boundary, spacing / 2, False, return_indices=True)
        found = np.zeros(shape)
        for axis, own in enumerate(np.indices(shape, np.int32, sparse=True)):
            nearest[axis] -= own
            found += np.square(nearest[axis] * (spacing[axis] / 2))
        del nearest
        np.sqrt(found, out=found)
    return np.negative(found, out=found, where=~outside)
