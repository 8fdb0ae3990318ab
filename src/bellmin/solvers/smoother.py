"""A chain's matrix as an operator: rounds of sweeps and products, spread over threads.

The planes are cut into blocks with one plane between each two. Those planes are swept first and
the blocks after them, each set in parallel, so no thread reads what another writes. The cuts
depend on the grid and the machine, never on `threads`, so the answer does not either.
"""

import os
from collections.abc import Callable

import numpy as np

from bellmin.model.arrays import Array
from bellmin.scheme.chain import Chain
from bellmin.scheme.grid import COUNT, STRIDE, WRAPS
from bellmin.scheme.threads import Team, spans
from bellmin.solvers.sweeps import find_runs, multiply, sweep

_NODES_PER_BLOCK, _PLANES_PER_BLOCK, _MOST_BLOCKS = 24_000, 4, 8
_CORES = os.cpu_count() or 1


class Smoother:
    def __init__(
        self,
        geometry: Array,
        planes: slice,
        chain: Chain,
        team: Team,
        share: Callable[[Array], None] | None = None,
        ranks_here: int = 1,
    ) -> None:
        """`share` refreshes a slab's halo. A slab's first plane is then one of those between."""
        self._share = share
        if geometry.shape[1] == 1:
            column = np.zeros_like(geometry)
            column[[COUNT, STRIDE]] = 1
            geometry = np.hstack([geometry, column])
        self.geometry, self.planes, self.chain = geometry, planes, chain
        self._length, plane = int(geometry[COUNT, -1]), int(geometry[STRIDE, 0])
        size, count = len(chain.inverse), planes.stop - planes.start
        most = count * plane // _NODES_PER_BLOCK, count // _PLANES_PER_BLOCK, _CORES // ranks_here
        blocks = spans(planes.start, planes.stop, -(-count // max(1, min(*most, _MOST_BLOCKS))))
        self.team = team if len(blocks) > 1 else Team()
        self.parts = [slice(block.start * plane, block.stop * plane) for block in blocks]
        parted = [
            k > 0 or share is not None or (geometry[WRAPS, 0] and len(blocks) > 1)
            for k in range(len(blocks))
        ]
        self._phases = [
            [(b.start, b.start + 1) for b, cut in zip(blocks, parted, strict=True) if cut],
            [(b.start + int(cut), b.stop) for b, cut in zip(blocks, parted, strict=True)],
        ]
        self._runs = np.empty(size, dtype=np.uint32)
        self._patterns = np.empty(size // self._length, dtype=np.uint32)
        self._indices = np.zeros((team.size, 32), dtype=np.int64)  # a cache line apart

    def refresh(self) -> None:
        """Follow a change of the chain's flow."""
        length, outer = self._length, self.geometry.shape[1] - 1

        def work(part: slice, thread: int) -> None:
            lines = part.start // length, part.stop // length
            find_runs(self.chain.heading, length, outer, *lines, self._runs, self._patterns)

        self.team.map(work, self.parts)

    def round(self, right: Array, x: Array) -> tuple[float, float]:
        """Improve x in place. Returns the largest |change| and the largest |x|."""
        arrays = self._runs, self._patterns, self.chain.rates, self.chain.inverse, right, x

        def work(planes: tuple[int, int], thread: int) -> tuple[float, float]:
            return sweep(self.geometry, *planes, self._indices[thread], *arrays)

        found = []
        for phase in self._phases:
            found += self.team.map(work, phase)
            if self._share is not None:
                self._share(x)
        return max(ends[0] for ends in found), max(ends[1] for ends in found)

    def multiply(self, x: Array, out: Array) -> None:
        def work(part: slice, thread: int) -> None:
            lines = part.start // self._length, part.stop // self._length
            multiply(self.geometry, *lines, self.chain.rates, self.chain.inverse, x, out)

        self.team.map(work, self.parts)
