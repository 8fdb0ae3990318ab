"""A chain's matrix as an operator: rounds of sweeps, and defects, spread over threads.

The planes are cut into blocks with one plane between each two. Those planes are swept first and
the blocks after them, each set in parallel, so no thread reads what another writes. The cuts
depend on the grid and the machine, never on `threads`, so the answer does not either.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from bellmin.grid.grid import COUNT, STRIDE, WRAPS
from bellmin.grid.threads import Team, spans
from bellmin.linear.sweeps import System, defect, find_runs, pull_links, sweep
from bellmin.model.arrays import Array
from bellmin.scheme.chain import Chain

_NODES_PER_BLOCK = 24_000  # With fewer, waking a thread costs more than it saves.
# Blocks are kept few, since a change crosses only one in a round.
_PLANES_PER_BLOCK, _MOST_BLOCKS = 4, 8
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
        self.share = share or (lambda x: None)
        self.geometry, self.planes, self.chain = geometry, planes, chain
        self._length, plane = int(geometry[COUNT, -1]), int(geometry[STRIDE, 0])
        size, count = len(chain.inverse), planes.stop - planes.start
        most = count * plane // _NODES_PER_BLOCK, count // _PLANES_PER_BLOCK, _CORES // ranks_here
        most = most if geometry.shape[1] > 1 else (1, 1, 1)  # a single line is solved at once
        blocks = spans(planes.start, planes.stop, -(-count // max(1, min(*most, _MOST_BLOCKS))))
        self.team = team if len(blocks) > 1 else Team()
        self.parts = [slice(block.start * plane, block.stop * plane) for block in blocks]
        parted = [
            k > 0 or share is not None or (geometry[WRAPS, 0] and len(blocks) > 1)
            for k in range(len(blocks))
        ]
        between = [(b.start, b.start + 1) for b, cut in zip(blocks, parted, strict=True) if cut]
        rest = [(b.start + int(cut), b.stop) for b, cut in zip(blocks, parted, strict=True)]
        self._phases = [between, rest] if between else [rest]
        self._pulled = np.zeros(size if len(chain.link_rates) else 0)
        self._runs = np.empty(size, dtype=np.uint32)
        self._patterns = np.empty(size // self._length, dtype=np.uint32)
        self._scratch = [  # a cache line apart
            (np.zeros(32, np.int64), np.empty((2, self._length + 16)))
            for _ in range(self.team.size)
        ]

    def _lines(self, part: slice) -> tuple[int, int]:
        return part.start // self._length, -(-part.stop // self._length)

    def refresh(self) -> None:
        """Follow a change of the chain's flow."""

        def work(part: slice, thread: int) -> None:
            find_runs(
                self.chain.heading, self._length, *self._lines(part), self._runs, self._patterns
            )

        self.team.map(work, self.parts)

    def _linked(self, right: Array, scale: float, x: Array) -> tuple[Array, float]:
        """The sweeps know no links, and take those as given."""
        if not len(self._pulled):
            return right, scale
        known = self.chain.link_steps, self.chain.link_rates, self.chain.inverse, right, scale, x
        self.team.map(
            lambda part, _: pull_links(*known, part.start, part.stop, self._pulled), self.parts
        )
        return self._pulled, 1.0

    def round(self, right: Array, scale: float, x: Array) -> tuple[float, float]:
        """Improve x in place, for `scale` times `right`. Returns the largest |change| and |x|."""
        chain, (right, scale) = self.chain, self._linked(right, scale, x)
        system = System(chain.drift, chain.inverse, right, scale, x)
        arrays: Any = (
            self._runs,
            self._patterns,
            system,
            chain.diffusion if len(chain.diffusion) else None,
        )

        def work(planes: tuple[int, int], thread: int) -> tuple[float, float]:
            return sweep(self.geometry, *planes, *self._scratch[thread], *arrays)

        found = []
        for phase in self._phases:
            found += self.team.map(work, phase)
            self.share(x)
        return found[0] if len(found) == 1 else tuple(np.max(found, axis=0))

    def defect(self, right: Array, scale: float, x: Array, out: Array) -> None:
        chain, (right, scale) = self.chain, self._linked(right, scale, x)
        arrays: Any = System(chain.drift, chain.inverse, right, scale, x), chain.diffusion, out

        def work(part: slice, thread: int) -> None:
            defect(self.geometry, *self._lines(part), *arrays)

        self.team.map(work, self.parts)
