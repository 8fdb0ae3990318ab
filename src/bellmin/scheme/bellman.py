"""The right side of the discrete equation, at every node:

    discount V = min over u of { beta sum_i (a_i f_i^+ + b_i f_i^-) + l }
                 + sum_i sigma_i^2 V_ii / 2.

This is the paper's semi-Lagrangian scheme with linear interpolation on the simplices around a
node, where beta = 1 - discount h. A pass takes the nodes in batches that fit the cache: slopes,
coefficients, the minimiser, and then whatever the caller wants of the result.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array
from bellmin.scheme.chain import Chain, add_noise, assemble
from bellmin.scheme.grid import Grid
from bellmin.scheme.local_model import LocalModel
from bellmin.scheme.rim import guard, mark_rim
from bellmin.scheme.slopes import fill_slopes, mend_near_target
from bellmin.scheme.tables import Tables
from bellmin.scheme.threads import Team, spans

Result = TypeVar("Result")
NOTHING = np.zeros(0)
NO_NODES = np.zeros(0, dtype=np.int64)
NO_RISK = np.zeros(0, dtype=np.float32)
_THREADED_FROM = 24_000  # nodes; below this, waking a thread costs more than it saves


@dataclass
class Boundary:
    """A target's boundary between nodes: its function, and the cost paid there."""

    level: Array
    terminal: Array
    pairs: Array  # d * node + axis, for each stencil that meets the target


NO_BOUNDARY = Boundary(NOTHING, NOTHING, NO_NODES)


class Workspace:
    """One thread's scratch arrays."""

    def __init__(self, model: LocalModel, noise: Tables | None, capacity: int) -> None:
        self.batch: Batch = model.batch(capacity)
        self.gaps = np.empty_like(self.batch.slopes)
        self.spare = np.empty_like(self.gaps)
        self.spread = np.empty((0 if noise is None else len(self.gaps), capacity))
        self.sigma = np.empty((len(self.spread) // 2, capacity))
        if noise is not None:
            noise.fill_constants(self.sigma)


class Bellman:
    def __init__(
        self,
        grid: Grid,
        model: LocalModel,
        team: Team,
        kinds: Array,
        barriers: Array,
        *,
        order: int = 1,
        discount: float = 0.0,
        beta: float = 1.0,
        boundary: Boundary = NO_BOUNDARY,
        noise: Tables | None = None,
    ) -> None:
        self.grid, self.model, self.kinds, self.barriers = grid, model, kinds, barriers
        self.order, self.discount, self.boundary, self.noise = order, discount, boundary, noise
        self.inverses = beta / grid.spacing
        self.edge_slopes = barriers  # the slope of a closed side
        self.floor, self.source = -np.inf, 0.0
        self.frozen, self.has_frozen = np.zeros(grid.size, np.float32), False  # added to the cost
        self.risk, self.rim = NO_RISK, NO_NODES
        minimizer, nodes = model.minimizer, grid.own.stop - grid.own.start
        quick = minimizer.batch_size > 4096 and nodes < _THREADED_FROM
        self.team = Team() if minimizer.calls_functions or quick else team
        self._spans = spans(grid.own.start, grid.own.stop, minimizer.batch_size)
        self._capacity = (min(nodes, minimizer.batch_size) + 7) // 16 * 16 + 8  # odd in cache lines
        self._workspaces: dict[int, Workspace] = {}
        self.warm = np.zeros((len(model.controls), grid.size if minimizer.warm_starts else 0))
        self.inner_iterations, self.unsettled = 0.0, 0
        self.tracks_speed, self.fastest = False, 0.0  # in cells per unit time, at the last pass

    def keep_to(self, values: Array, risk: Array, caution: float) -> None:
        """Apply the rim's rule around the infinite values."""
        marks = np.empty(self.grid.size, dtype=bool)
        mark_rim(values, risk, self.grid.geometry, caution, marks)
        self.risk, self.rim = risk, self.grid.own_nodes(marks)

    def each(self, work: Callable[[Workspace, slice], Result]) -> list[Result]:
        """Call `work` on every batch of own nodes, with the coefficients filled in."""

        def run(span: slice, thread: int) -> Result:
            if thread not in self._workspaces:
                self._workspaces[thread] = Workspace(self.model, self.noise, self._capacity)
            space = self._workspaces[thread]
            space.batch.count = span.stop - span.start
            self.model.tables.fill(span.start, space.batch.count, space.batch.coefficients)
            return work(space, span)

        return self.team.map(run, self._spans)

    def slopes(self, values: Array, space: Workspace, span: slice, order: int, into: Array) -> None:
        scales = self.grid.geometry, self.inverses, self.edge_slopes, order
        out = span.start, space.batch.count, into, space.gaps
        fill_slopes(values, self.kinds, *scales, *out)
        if len(self.boundary.pairs):
            level, terminal, pairs = (
                self.boundary.level,
                self.boundary.terminal,
                self.boundary.pairs,
            )
            mend_near_target(values, self.kinds, level, terminal, *scales, pairs, *out)

    def minimize(self, space: Workspace, span: slice, remember: bool = True) -> None:
        """Minimise at the batch's slopes, under the rim's rule."""
        batch, n = space.batch, space.batch.count
        if self.warm.size:
            batch.control[:, :n] = self.warm[:, span]
        if len(self.rim):
            space.spare[:, :n] = batch.slopes[:, :n]
            where = self.grid.geometry, self.barriers, self.rim, span.start, n
            guard(self.risk, *where, space.gaps, batch.slopes)
        self.model.minimizer(batch)
        if len(self.rim):
            batch.slopes, space.spare = space.spare, batch.slopes
        if self.warm.size and remember:
            self.warm[:, span] = batch.control[:, :n]

    def diffuse(self, values: Array, space: Workspace, span: slice) -> None:
        """Add the noise's term to the batch's cost."""
        if self.noise is not None:
            batch = space.batch
            self.noise.fill(span.start, batch.count, space.sigma)
            self.slopes(values, space, span, 1, space.spare)
            terms = space.sigma, space.spare, space.gaps, batch.count, batch.cost, space.spread
            add_noise(self.grid.geometry, *terms)

    def linearize(
        self,
        values: Array,
        chain: Chain,
        cap: float = np.inf,
        shift: float = 0.0,
        controls: Array | None = None,
    ) -> None:
        """Improve the policy at `values`, and write its chain; and its controls, if asked."""
        numbers = np.array([self.discount, shift, cap, self.floor, self.source])
        counted = self.model.minimizer.warm_starts or self.model.minimizer.name == "comparison"
        speeds: list[float] = []

        def work(space: Workspace, span: slice) -> tuple[int, int]:
            batch, n = space.batch, space.batch.count
            self.slopes(values, space, span, self.order, batch.slopes)
            self.minimize(space, span)
            self.diffuse(values, space, span)
            if self.has_frozen:
                batch.cost[:n] += self.frozen[span]
            found = batch.slopes, space.gaps, batch.flow, batch.cost, space.spread
            rows = chain.rates, chain.heading, chain.inverse, chain.step
            assemble(values, self.kinds, *found, numbers, span.start, n, *rows)
            if self.tracks_speed:
                speeds.append((self.inverses @ np.abs(batch.flow[:, :n])).max())
            if controls is not None:
                controls[:, span] = batch.control[:, :n]
            if not counted:
                return 0, 0
            return int(np.abs(batch.iterations[:n]).sum()), int((batch.iterations[:n] < 0).sum())

        self.grid.exchange(values)
        counts = self.each(work)
        if self.tracks_speed:
            self.fastest = float(self.grid.ranks.max(max(speeds)))
        if counted:
            iterations, self.unsettled = self.grid.ranks.sum(np.sum(counts, axis=0))
            self.inner_iterations = float(iterations / self.grid.total)

    def at_slopes(self, slopes: Array, read: Callable[[Batch, slice], Result]) -> list[Result]:
        """Minimise with the same 2d slopes at every node, and `read` each batch's result."""

        def work(space: Workspace, span: slice) -> Result:
            space.batch.slopes[:] = slopes[:, None]
            self.model.minimizer(space.batch)
            return read(space.batch, span)

        return self.each(work)
