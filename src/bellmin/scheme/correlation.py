"""Correlated noise, as independent noises along directions of the lattice.

In units of cells, Selling's algorithm writes a covariance of two or three states as

    A = sum over k of rho_k e_k e_k',    with whole-numbered e_k and every rho_k >= 0,

so tr(A V'') / 2 = sum of rho_k (V[+e_k] - 2 V + V[-e_k]) / 2, which is monotone and of order 2
(Bonnans and Zidani; Fehrenbach and Mirebeau). The stronger the correlation, or the more uneven the
cells, the longer the e_k. They are stopped at a `reach`; the sum is then still A, but a weight is
negative (see `links`). Order 1 drops it, and scales the others to keep the trace. Four or more
correlated states are taken in pairs, which share the diagonal.

On a stretched axis the two ends of a direction do not cancel. A flow takes out what is left.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bellmin._jit import helper, kernel, loop
from bellmin.grid.grid import COUNT, EDGE, STRIDE, WALLS, WRAPS, index_along
from bellmin.model.arrays import Array
from bellmin.model.tolerances import ROUNDING
from bellmin.scheme.tables import Tables

_SIZE, _IS_PAIRED = 3, 4  # columns of a block; the first three are its axes
# Each of Selling's steps lengthens a direction, so the reach ends them long before.
_MOST_STEPS = 1000


@dataclass(frozen=True)
class Covariance:
    """How to decompose noise that is correlated, or that depends on the control."""

    entries: Array  # rows (i, j), with i <= j
    tables: Tables | None  # one for each entry; None if the minimiser finds them
    slots: Array  # (d, d): which entry; -1 for one that is always 0
    blocks: Array  # the states that are decomposed together
    reach: Array  # in cells, along each axis
    is_monotone: bool = False
    is_free_at_edges: bool = False  # see `curvatures`
    usual: Tables | None = None  # the entries of one that the control may choose; see `match`

    @classmethod
    def of(
        cls, entries: Sequence[tuple[int, int]], tables: Tables | None, reach: Array
    ) -> "Covariance":
        slots = np.full((len(reach),) * 2, -1)
        for k, (i, j) in enumerate(entries):
            slots[i, j] = slots[j, i] = k
        joined, blocks = np.linalg.matrix_power(slots >= 0, len(reach)), []
        for axes in sorted({tuple(np.flatnonzero(row)) for row in joined if row.any()}):
            pairs = [each for each in itertools.combinations(axes, 2) if slots[each] >= 0]
            for each in pairs if len(axes) > 3 else [axes]:
                blocks.append([*(*each, 0, 0)[:3], len(each), len(axes) > 3])
        return cls(np.array(entries), tables, slots, np.array(blocks, np.int64), reach)

    @property
    def directions(self) -> int:
        return int((self.blocks[:, _SIZE] * (self.blocks[:, _SIZE] + 1) // 2).sum())

    @property
    def links(self) -> int:
        return 2 * (self.directions - int((self.blocks[:, _SIZE] == 1).sum()))

    def decomposed(self, found: Array, per_length: Array) -> tuple[Array, Array]:
        """rho and e, for columns of the entries and of the cells in a unit of each state."""
        layout = self.slots, self.blocks, self.reach, self.directions
        return _decompose(found, per_length, *layout, self.is_monotone)


class NoiseRows(NamedTuple):
    """A batch's noise, as `write_noise` leaves it."""

    sigma: Array  # from the directions along an axis
    bias: Array  # the links' mean move, in the narrowest cells
    marginal: Array  # the rate to each side that would spread the chain as the links do
    steps: Array  # of the links, which take the other directions
    rates: Array


@helper
def _direction(base: Array, size: int, i: int, j: int, axis: int) -> int:
    """A component of the vector at right angles to the superbase's others."""
    first = 0
    while first in (i, j):
        first += 1
    if size == 2:
        return base[first, 1 - axis] * (1 - 2 * axis)
    second, a, b = 6 - i - j - first, (axis + 1) % 3, (axis + 2) % 3
    return base[first, a] * base[second, b] - base[first, b] * base[second, a]


@helper
def _product(matrix: Array, base: Array, size: int, i: int, j: int) -> float:
    found = 0.0
    for a in range(size):
        for b in range(size):
            found += base[i, a] * matrix[a, b] * base[j, b]
    return found


@helper
def _flip(base: Array, size: int, i: int, j: int) -> None:
    """Selling's step, which undoes itself."""
    for a in range(size):
        for k in range(size + 1):
            base[k, a] += 0 if k in (i, j) else (4 - size) * base[i, a]
        base[i, a] = -base[i, a]


@helper
def _obtuse(matrix: Array, block: Array, reach: Array, most: int, base: Array) -> None:
    """Find vectors that sum to 0, of which no two have a positive product."""
    size, trace = block[_SIZE], 0.0
    for a in range(size):
        trace += matrix[a, a]
        for k in range(size + 1):
            base[k, a] = -1 if k == size else k == a
    for _ in range(most):
        worst, first, second = ROUNDING * trace, -1, -1
        for i in range(size):
            for j in range(i + 1, size + 1):
                product = _product(matrix, base, size, i, j)
                if product > worst:
                    worst, first, second = product, i, j
        if first < 0:
            return
        _flip(base, size, first, second)
        for i in range(size):
            for j in range(i + 1, size + 1):
                for a in range(size):
                    if abs(_direction(base, size, i, j, a)) > reach[block[a]]:
                        _flip(base, size, first, second)
                        return


@helper
def _share(found: Array, slots: Array, i: int, j: int, n: int) -> float:
    """The share of state i's variance for its pair with j, in proportion to their correlation."""
    own = total = 0.0
    for k in range(len(slots)):
        if k != i and slots[i, k] >= 0:
            size = abs(found[slots[i, k], n]) / np.sqrt(found[slots[k, k], n] + 1e-300) + 1e-300
            own, total = size if k == j else own, total + size
    return own / total


@helper
def _without_negatives(weights: Array, offsets: Array) -> None:
    trace = kept = 0.0
    for k in range(len(weights)):
        for cells in offsets[k]:
            trace, kept = trace + weights[k] * cells**2, kept + max(weights[k], 0.0) * cells**2
    for k in range(len(weights)):
        weights[k] = weights[k] * trace / kept if weights[k] > 0 else 0.0


@kernel
def _decompose(
    found: Array,
    per_length: Array,
    slots: Array,
    blocks: Array,
    reach: Array,
    directions: int,
    is_monotone: bool,
) -> tuple[Array, Array]:
    d, count = per_length.shape
    weights, offsets = np.empty((count, directions)), np.zeros((count, directions, d), np.int16)
    matrix, base = np.empty((3, 3)), np.empty((4, 3), np.int64)
    for n in range(count):
        k = 0
        for block in blocks:
            size = block[_SIZE]
            for a in range(size):
                for b in range(size):
                    i, j = block[a], block[b]
                    entry = found[slots[i, j], n] if slots[i, j] >= 0 else 0.0
                    if block[_IS_PAIRED] and a == b:
                        entry *= _share(found, slots, i, block[1 - a], n)
                    matrix[a, b] = entry * per_length[i, n] * per_length[j, n]
            if size == 1:
                weights[n, k], offsets[n, k, block[0]], k = matrix[0, 0], 1, k + 1
                continue
            hopeless = block[_IS_PAIRED] and matrix[0, 0] * matrix[1, 1] < matrix[0, 1] ** 2
            _obtuse(matrix, block, reach, 1 if hopeless else _MOST_STEPS, base)
            for i in range(size):
                for j in range(i + 1, size + 1):
                    weights[n, k] = -_product(matrix, base, size, i, j)
                    for a in range(size):
                        offsets[n, k, block[a]] = _direction(base, size, i, j, a)
                    k += 1
            first = k - size * (size + 1) // 2
            if is_monotone:
                _without_negatives(weights[n, first:k], offsets[n, first:k])
    return weights, offsets


@helper
def _end(geometry: Array, node: int, offset: Array, sign: int) -> tuple[int, bool]:
    """The change in the node's number, and whether that is on the grid. A wall is a mirror."""
    step, within = 0, True
    for axis in range(len(offset)):
        if offset[axis]:
            count, index = geometry[COUNT, axis], index_along(geometry, axis, node)
            reached = index + sign * offset[axis]
            if geometry[WRAPS, axis]:
                reached %= count
            elif geometry[EDGE, axis] == WALLS:
                reached = count - 1 - abs(count - 1 - abs(reached))
            within &= 0 <= reached < count
            step += (reached - index) * geometry[STRIDE, axis]
    return step, within


@helper
def _excess(closeness: Array, geometry: Array, axis: int, node: int, cells: int) -> float:
    """How much further so many cells reach ahead than behind, in the narrowest cells."""
    index, count, found = index_along(geometry, axis, node), geometry[COUNT, axis], 0.0
    for k in range(cells if geometry[WRAPS, axis] or cells <= index < count - cells else 0):
        found += 1 / closeness[2 * axis, (index + k) % count]
        found -= 1 / closeness[2 * axis + 1, (index - k) % count]
    return found


@loop
def write_noise(
    weights: Array,
    offsets: Array,
    per_length: Array,
    geometry: Array,
    closeness: Array,
    start: int,
    out: NoiseRows,
) -> None:
    """A link that would pass a window's edge loses its correlation."""
    sigma, bias, marginal, steps, rates = out
    d = len(sigma)
    for n in range(len(weights)):
        node, row = start + n, 0
        for axis in range(d):
            sigma[axis, n] = bias[axis, n] = marginal[axis, n] = 0.0
        for k in range(weights.shape[1]):
            weight, offset, length, along = weights[n, k], offsets[n, k], 0, 0
            for axis in range(d):
                length, along = length + abs(offset[axis]), axis if offset[axis] else along
            if length == 1 and weight >= 0:
                sigma[along, n] += weight
                continue
            ahead, within = _end(geometry, node, offset, 1)
            behind, also = _end(geometry, node, offset, -1)
            if not (within and also and weight and row < len(rates)):
                for axis in range(d):
                    sigma[axis, n] += weight * offset[axis] * offset[axis]
                continue
            steps[row, n], steps[row + 1, n] = ahead, behind
            rates[row, n], rates[row + 1, n], row = weight / 2, weight / 2, row + 2
            for axis in range(d):
                cells = abs(offset[axis])
                bias[axis, n] += weight / 2 * _excess(closeness, geometry, axis, node, cells)
                marginal[axis, n] += max(weight, 0.0) / 2 * cells * cells
        for unused in range(row, len(rates)):
            steps[unused, n], rates[unused, n] = 0, 0.0
        for axis in range(d):
            sigma[axis, n] = np.sqrt(max(sigma[axis, n], 0.0)) / per_length[axis, n]


@helper
def _second_difference(values: Array, geometry: Array, node: int, offset: Array) -> float:
    """NaN if an end is off the grid."""
    ahead, within = _end(geometry, node, offset, 1)
    behind, also = _end(geometry, node, offset, -1)
    return (
        values[node + ahead] - 2 * values[node] + values[node + behind]
        if within and also
        else np.nan
    )


@kernel
def match(
    values: Array,
    reference: Array,
    geometry: Array,
    start: int,
    entries: Array,
    usual: tuple[Array, Array, Array, Array],
    curvatures: Array,
) -> None:
    """Change the minimiser's mixed curvatures, so that they price one covariance as the chain does.

    Policy iteration may go round in circles unless it minimises the chain's own Hamiltonian. With
    this it does, wherever the control scales the noise and does not turn it. `usual` has that
    covariance's entries, the cells in a unit of each state, and its weights and directions. At
    order 1 the `reference` is empty.
    """
    found, per_length, weights, offsets = usual
    unit, own = np.eye(len(per_length), dtype=np.int16), np.empty(len(per_length))
    for n in range(len(weights)):
        node, excess, square = start + n, 0.0, 0.0
        for axis in range(len(unit)):
            own[axis] = _second_difference(values, geometry, node, unit[axis])
            own[axis] = own[axis] if abs(own[axis]) < np.inf else 0.0
        for k in range(weights.shape[1]):
            weight, offset = weights[n, k], offsets[n, k]
            if weight > 0 or len(reference):
                along = _second_difference(
                    values if weight > 0 else reference, geometry, node, offset
                )
                if not abs(along) < np.inf:  # It has lost its correlation.
                    along = 0.0
                    for axis in range(len(unit)):
                        along += offset[axis] ** 2 * own[axis]
                excess += weight / 2 * along
        for k in range(len(entries)):
            i, j = entries[k]
            if i == j:
                excess -= found[k, n] * per_length[i, n] ** 2 * own[i] / 2
            else:
                excess = excess - found[k, n] * curvatures[2 * k, n]
                square = square + found[k, n] ** 2
        for k in range(len(entries) if square > 0 else 0):
            if entries[k, 0] != entries[k, 1]:
                curvatures[2 * k, n] += excess * found[k, n] / square
                curvatures[2 * k + 1, n] = -curvatures[2 * k, n]


@loop
def add_bias(
    slopes: Array,
    unit_rates: Array,
    bias: Array,
    spacing: Array,
    count: int,
    cost: Array,
    spread: Array,
) -> None:
    """Add the flow that cancels it to `cost`, and its rates to `spread`."""
    for axis in range(len(bias)):
        for n in range(count):
            side, speed = 2 * axis + (bias[axis, n] > 0), abs(bias[axis, n]) * spacing[axis]
            cost[n] += speed * slopes[side, n] if unit_rates[side, n] > 0 else 0.0
            spread[side, n] += speed * unit_rates[side, n]


def misfit(covariance: Covariance, found: Array, per_length: Array) -> float:
    """How far what order 1 takes is from the covariance, as a share of it."""
    splits = (
        replace(covariance, is_monotone=k).decomposed(found, per_length) for k in (False, True)
    )
    true, taken = (np.einsum("nk,nki,nkj->nij", weights, e, e) for weights, e in splits)
    return float(np.linalg.norm(taken - true) / (np.linalg.norm(true) or 1.0))
