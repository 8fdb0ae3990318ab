"""A multigrid cycle for chains in which noise dominates, where sweeps alone need O(n^2) rounds.

Pairs of nodes along each noisy axis are merged, and their rows added. That gives a chain again.
Adding rows doubles the diffusion that a coarser grid would have, so the symmetric part of the
merged rates is halved. A small or one-dimensional chain is factorised instead.
Correlated noise counts as the independent noise that spreads as fast, and a Markov jump as an end.
A slab is coarsened by itself; the Krylov method joins the slabs.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bellmin.grid.grid import COUNT, STRIDE, WRAPS
from bellmin.linear.smoother import Smoother
from bellmin.model.arrays import Array
from bellmin.model.tolerances import SINGULAR
from bellmin.scheme.chain import DOWN, Chain

_FACTORISED = 400  # Up to so many nodes, SuperLU is quicker than more levels in Python.


def _neighbours(shape: tuple[int, ...], wraps: Array) -> tuple[Array, Array, Array]:
    """Rows and columns of the rates, side by side and then the diagonal; and which ones exist."""
    nodes = np.arange(np.prod(shape)).reshape(shape)
    columns = [np.roll(nodes, side % 2 * 2 - 1, side // 2) for side in range(2 * len(shape))]
    for side, column in enumerate(columns):
        if not wraps[side // 2]:
            np.moveaxis(column, side // 2, 0)[side % 2 - 1] = -1
    flat = np.ravel([*columns, nodes])
    return np.tile(nodes.ravel(), len(columns) + 1)[flat >= 0], flat[flat >= 0], flat >= 0


class Multigrid:
    """One level: its smoother, and the next coarser level if any noisy axis is left."""

    def __init__(self, smoother: Smoother, noisy: Array) -> None:
        self.smoother, self._coarser = smoother, None
        self._full = tuple(smoother.geometry[COUNT])
        self._shape = (smoother.planes.stop - smoother.planes.start, *self._full[1:])
        self._merged = [int(i) for i in np.flatnonzero(noisy) if self._shape[i] > 1]
        self._factors: Any = None
        self._pattern: Any = None
        if np.prod(self._shape) <= _FACTORISED or np.prod(self._shape) == max(self._shape):
            self._merged = []
            self._pattern = _neighbours(self._shape, smoother.geometry[WRAPS])
        if self._merged:
            shape = [(n + 1) // 2 if i in self._merged else n for i, n in enumerate(self._shape)]
            geometry = smoother.geometry.copy()
            geometry[COUNT], geometry[STRIDE] = shape, np.prod(shape) // np.cumprod(shape)
            chain = Chain(len(shape), int(np.prod(shape)), noisy=True)
            coarse = Smoother(geometry, slice(0, shape[0]), chain, smoother.team)
            self._coarser = Multigrid(coarse, noisy)
        self._defect = np.zeros(len(smoother.chain.inverse))

    def _own(self, nodal: Array) -> Array:
        return nodal.reshape(self._full)[self.smoother.planes]

    def _chances(self) -> Iterator[Array]:
        """The chance that a node's next jump is to each side."""
        chain = self.smoother.chain
        both = chain.diffusion + chain.marginal if len(chain.marginal) else chain.diffusion
        for drift, diffusion in zip(chain.drift, both, strict=True):
            for sign in (1, -1):
                rate = np.maximum(sign * self._own(drift), 0, dtype=float) + self._own(diffusion)
                yield rate * self._own(chain.inverse)

    def _whole(self) -> Array | float:
        """What those chances and that of an end add up to."""
        chain = self.smoother.chain
        if not len(chain.marginal):
            return 1.0
        linked = chain.link_rates[chain.jumps :].sum(axis=0, dtype=float)
        return self._own(1 + (2 * chain.marginal.sum(axis=0, dtype=float) - linked) * chain.inverse)

    def _summed(self, array: Array) -> Array:
        for axis in self._merged:
            before = (slice(None),) * axis
            even = array[(*before, slice(0, None, 2))].copy()
            odd = array[(*before, slice(1, None, 2))]
            even[(*before, slice(odd.shape[axis]))] += odd
            array = even
        return array

    def _factorise(self) -> None:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        rows, columns, exists = self._pattern
        entries = [
            *(-chance for chance in self._chances()),
            np.full(self._shape, SINGULAR) + self._whole(),
        ]
        places = rows.astype(np.intc), columns.astype(np.intc)  # SciPy 1.11 takes no others
        self._factors = splu(csc_array((np.ravel(entries)[exists], places)))

    def refresh(self) -> None:
        """Build the coarser chains from this one."""
        if self._coarser is None:
            return self._factorise() if self._pattern else None
        chain, coarse = self.smoother.chain, self._coarser.smoother.chain
        inverse = self._own(chain.inverse)
        sink = (inverse > 0) * self._whole()
        coarse.heading[:] = 0
        rates = []
        for side, chance in enumerate(self._chances()):
            axis = side // 2
            along, count = np.moveaxis(chance, axis, 0), self._shape[axis]
            if not self.smoother.geometry[WRAPS, axis]:  # into the halo, which is held at 0
                along[0 if side % 2 else -1] = 0
            chance *= np.roll(inverse, 1 if side % 2 else -1, axis) > 0
            sink -= chance
            if axis in self._merged:  # jumps within a pair cancel
                along[side % 2 : count - count % 2 : 2] = 0
                along *= count > 2
            rates.append(self._summed(chance).ravel())
        for axis in range(len(self._shape)):
            ahead, behind = rates[2 * axis], rates[2 * axis + 1]
            coarse.drift[axis] = ahead - behind
            coarse.diffusion[axis] = np.minimum(ahead, behind) / (1 + (axis in self._merged))
            bits = np.where(ahead > behind, 1 << axis, 1 << DOWN + axis)
            coarse.heading |= bits.astype(np.uint16) * (axis < len(self._shape) - 1)
        diagonal = np.maximum(self._summed(sink).ravel(), 0)
        diagonal += np.abs(coarse.drift).sum(axis=0, dtype=float)
        diagonal += 2 * coarse.diffusion.sum(axis=0, dtype=float)
        coarse.inverse[:] = (diagonal > SINGULAR) / np.maximum(diagonal, SINGULAR)
        self._coarser.smoother.refresh()
        self._coarser.refresh()

    def _correction(self, defect: Array) -> Array:
        if self._coarser is None:
            return self._factors.solve(defect.ravel()).reshape(self._shape)
        merged = self._summed(defect)
        correction = np.zeros(merged.shape)
        right = merged.ravel() * self._coarser.smoother.chain.inverse
        self._coarser.cycle(right, 1.0, correction.ravel())
        for axis in self._merged:
            correction = correction.take(np.arange(self._shape[axis]) // 2, axis)
        return correction * (self._own(self.smoother.chain.inverse) > 0)

    def cycle(self, right: Array, scale: float, x: Array) -> None:
        """Improve x in place, by a V-cycle. Every rank shares its halo equally often."""
        self.smoother.round(right, scale, x)
        if self._coarser is not None or self._factors is not None:
            self.smoother.defect(right, scale, x, self._defect)
            self._own(x)[...] += self._correction(self._own(self._defect))
        self.smoother.share(x)
        self.smoother.round(right, scale, x)
