"""A margin as the signed distance to its own border, in cells.

Over many periods a margin flattens or steepens, and a thin feasible set leaves a kink beside its
border. Interpolation rounds that kink off in every period, and the border would creep inward. So
the nodes beside the border are divided by their slope, which leaves the border where it is. Every
other node gets the plane through the nearest of those on its own side.
"""

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array


def _slopes(grid: Grid, margin: Array) -> tuple[Array, Array]:
    """Along each axis, across the border if that is next; and the nodes that it is next to."""
    slopes, is_lost, is_beside = [], margin > 0, np.zeros(grid.size, bool)
    for axis in range(grid.dimension):
        ahead, behind = (grid.shifted(margin, axis, by) for by in (1, -1))
        crossings = [(side > 0) != is_lost for side in (ahead, behind)]
        sides = ahead - margin, margin - behind
        # At an edge one side is the node itself. Between two borders, the nearer one counts.
        within = np.where(sides[0] * sides[1] == 0, sum(sides), sum(sides) / 2)
        steeper = np.abs(sides[0] * crossings[0]) >= np.abs(sides[1] * crossings[1])
        crosses = crossings[0] | crossings[1]
        slopes.append(np.where(crosses, np.where(steeper, *sides), within))
        is_beside |= crosses
    return np.array(slopes), is_beside


def _offsets(grid: Grid, sources: Array) -> Array:
    """From the nearest source to each node, in cells. Those along a discrete axis are huge."""
    from scipy.ndimage import distance_transform_edt

    pads = [(n // 2 * wraps,) * 2 for n, wraps in zip(grid.nodes, grid.periodic, strict=True)]
    padded = np.pad(~sources.reshape(grid.shape), pads, "wrap")
    lengths = np.where(grid.discrete, 10.0 * sum(grid.nodes), 1.0)
    nearest = distance_transform_edt(padded, lengths, return_distances=False, return_indices=True)
    own = (slice(pad, pad + n) for (pad, _), n in zip(pads, grid.nodes, strict=True))
    return (np.indices(padded.shape) - nearest)[(slice(None), *own)].reshape(grid.dimension, -1)


def as_distance(grid: Grid, margin: Array, cap: float) -> Array:
    slopes, is_beside = _slopes(grid, margin)
    if not is_beside.any():
        return margin
    norms = np.where(is_beside, np.sqrt((slopes**2).sum(axis=0)), 1.0)
    found, indices = margin.copy(), np.indices(grid.shape).reshape(grid.dimension, -1)
    for sign, side in ((1, margin > 0), (-1, margin <= 0)):
        offsets = _offsets(grid, is_beside & side)
        b = np.ravel_multi_index(tuple(indices - offsets), grid.nodes, "wrap")
        plane = (margin[b] + (slopes[:, b] * offsets).sum(axis=0)) / norms[b]
        # Round a corner a plane may fall short, and must not make a border of its own.
        least = np.sqrt((offsets**2).sum(axis=0)) / grid.dimension
        is_known = side & ~offsets[grid.discrete].any(axis=0)
        found[is_known] = (sign * np.maximum(sign * plane, least).clip(max=cap))[is_known]
    return found
