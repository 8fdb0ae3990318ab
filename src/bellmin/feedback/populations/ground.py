"""The nodes at which a run can stay, at one time, and what becomes of a run that comes elsewhere.

A run ends in the target and where the law stops, and moves on where it jumps at once. The border
of those places is found between the nodes. That of a target or a surface is where its function is
0. That of a choice under noise is where the value leaves the choice's price. It does so smoothly,
so the border lies at the vertex of a parabola through what going on saves at three nodes.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bellmin.feedback.jumper import NONE, Jumped
from bellmin.feedback.law import Law, needs_functions
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.jumps import FORCED
from bellmin.model.user_function import level
from bellmin.terms.jumps.instant import IN_A_ROW
from bellmin.terms.jumps.landings import corners_of

ENDS = -2  # In the place of a jump's number, this says that the run ends.
# A border is placed at least so many cells from a node, in one state and in more. The second keeps
# explicit steps from being short.
_NEAREST = 1e-4, 0.1
_VERTEX = 0.3, 1.7  # A vertex that is not within so many cells shows that the value has a kink.


class Lattice:
    """The whole grid, which every rank gets, and its nodes' neighbours."""

    def __init__(self, own: Grid) -> None:
        focus: Any = dict(zip(own.names, own.stretches, strict=True))
        self.grid = grid = Grid(own.states, own.nodes, focus=focus)
        self.nodes, self.ranged = np.arange(grid.size), np.flatnonzero(~grid.discrete).tolist()
        self.x, self.indices = grid.positions(self.nodes), np.unravel_index(self.nodes, grid.nodes)
        self.step, self.per_length = functools.cache(self._step), functools.cache(self._per_length)

    def _step(self, axis: int, by: int) -> tuple[Array, Array]:
        """Each node's neighbour so many cells along an axis, and whether there is one."""
        grid, index = self.grid, self.indices[axis] + by
        exists = grid.periodic[axis] | ((index >= 0) & (index < grid.nodes[axis]))
        return grid.shifted(self.nodes, axis, by), exists

    def _per_length(self, order: int, axis: int, by: int) -> Array:
        closeness = self.grid.closeness[order - 1, 2 * axis + (by < 0)]
        return closeness[self.indices[axis]] / self.grid.spacing[axis]


@dataclass(frozen=True)
class Ground:
    """States are columns. With `within`, the other nodes are closed to a run."""

    law: Law
    lattice: Lattice
    t: float
    within: Array | bool = True

    @functools.cached_property
    def _functions(self) -> Any:
        outline = self.law.outline
        needs = {"target", "stopping_cost", "noise", "chance"} & {*outline.features}
        has_rates = any(callable(vars(axis).get("rates")) for axis in outline.states.values())
        if self.law.functions is None and (needs or outline.jumps or outline.period or has_rates):
            raise needs_functions("The distribution of this problem")
        return self.law.functions

    def _level(self, x: Array) -> Array:
        """At most 0 in the target, and where a jump is forced."""
        found = np.full(x.shape[1], np.inf)
        for jump in self._functions.jumps_that_are(FORCED) if self._functions else ():
            found = np.minimum(found, jump.level(x, self.t))
        return np.minimum(found, self._target(x))

    def _target(self, x: Array) -> Array:
        grid = self.lattice.grid
        data = self.law.data
        target = self._functions and self._functions.target
        found = np.broadcast_to(level(target, x, self.t) if target else np.inf, x.shape[1])
        for point in data.points[:, :-1]:
            cells = grid.offset(x, point).T / grid.widths(point)
            radii = data.stand_in if len(data.stand_in) else np.sqrt(grid.dimension) / 2
            found = np.minimum(found, np.linalg.norm(cells / radii, axis=1) - 1)
        return found

    def _fates(self, x: Array) -> tuple[Jumped, Array]:
        """What happens at once; and where a forced jump holds the state at rest."""
        law, ends = self.law, self._target(x) <= 0
        ends = ends | law.stops(x, self.t) if law.may_stop else ends
        found, rests = Jumped.none(x), np.zeros(len(ends), bool)
        if law.outline.jumps:
            found = law.jumper.forced(x, self.t, ~ends)
            rests = (found.number != NONE) & law.jumper.stays(x, found)
            if law.outline.may_jump and (is_free := ~ends & (found.number == NONE)).any():
                found.put(is_free, law.chosen_jumps(x[:, is_free], self.t))
        found.number[rests], found.number[ends] = NONE, ENDS
        return found, rests

    @functools.cached_property
    def _nodal(self) -> tuple[Jumped, Array]:
        return self._fates(self.lattice.x)

    @functools.cached_property
    def values(self) -> Array:
        return self.law.value(self.lattice.x, self.t)

    @functools.cached_property
    def stays(self) -> Array:
        return np.isfinite(self.values) & (self._nodal[0].number == NONE) & self.within

    @functools.cached_property
    def passes(self) -> Array:
        """The nodes at which a run ends, or jumps at once."""
        return np.isfinite(self.values) & (self._nodal[0].number != NONE)

    @property
    def moves(self) -> Array:
        return self.stays & ~self._nodal[1]

    def landed(self, x: Array) -> Any:
        """A sparse row of chances for each state. What it lacks of 1 is the chance of ending."""
        grid, is_alive = self.lattice.grid, np.ones(x.shape[1], bool)
        x, waiting = grid.nearest_inside(x), np.arange(x.shape[1])
        for _ in range(IN_A_ROW):
            if not len(waiting):
                break
            found = self._fates(x[:, waiting])[0]
            is_alive[waiting[found.number == ENDS]] = False
            waiting = waiting[jumps := found.number >= 0]
            x[:, waiting] = grid.nearest_inside(found.ends[:, jumps])
        corners, weights = corners_of(grid, grid.cells(x), self.lattice.ranged)
        weights = weights * self.stays[corners] * is_alive
        if (is_lost := is_alive & ~weights.any(axis=0)).any():
            corners[0, is_lost], weights[0, is_lost] = self._nearest(x[:, is_lost]), 1.0
        weights /= np.where(is_alive, weights.sum(axis=0), 1.0)
        places = np.nonzero(weights)[1], corners[weights != 0]
        return sparse.csr_array((weights[weights != 0], places), (x.shape[1], grid.size))

    def _nearest(self, x: Array) -> Array:
        """The nodes that take a run in, where no corner of its cell does."""
        from scipy.spatial import KDTree

        grid, nodes = self.lattice.grid, np.flatnonzero(self.stays)
        if not len(nodes):
            raise ProblemError("No run stays at any node: everywhere it ends, or jumps at once.")
        lengths = np.where(grid.discrete, sum(grid.nodes), 1.0)
        tree = KDTree(grid.cells(self.lattice.x[:, nodes]).T * lengths)
        return nodes[tree.query(grid.cells(x).T * lengths)[1]]

    def across(self, x: Array, beyond: Array) -> Any:
        """`landed`, for states on a border. Each does as its node `beyond` that border does."""
        numbers, ends = self._nodal[0].number[beyond], x.copy()
        for k in np.unique(numbers[numbers >= 0]).tolist():
            own = self.law.jumper.taken(k, x[:, numbers == k], self.t)
            theirs = self._nodal[0].ends[:, beyond[numbers == k]]
            ends[:, numbers == k] = np.where(own.cost < np.inf, own.ends, theirs)
        return sparse.diags(1.0 * (numbers >= 0)) @ self.landed(ends)

    def settled(self, mass: Array) -> Array:
        """The masses once all that happens at once has happened."""
        nodes = np.flatnonzero((mass != 0) & ~self.stays)
        moved = self.landed(self.lattice.x[:, nodes]).T @ mass[nodes] if len(nodes) else 0.0
        return mass * self.stays + moved

    def _saved(self, nodes: Array) -> Array:
        """What going on saves, beside the best of stopping and jumping."""
        law, x = self.law, self.lattice.x[:, nodes]
        prices = [each.given(x, t=self.t)[0] for each in self._functions.prices]
        if law.outline.may_jump:
            prices.append(law.jumper.best(x, self.t, lambda y: law.value(y, self.t))[1])
        return functools.reduce(np.minimum, prices, np.inf) - self.values[nodes]

    def cells_to_border(self, nodes: Array, axis: int, by: int, is_noisy: Array) -> Array:
        """From nodes whose neighbours on this side are ones that a run `passes`."""
        lattice = self.lattice
        beyond, behind = (lattice.step(axis, way)[0][nodes] for way in (by, -by))
        here, there = self._level(lattice.x[:, nodes]), self._level(lattice.x[:, beyond])
        with np.errstate(all="ignore"):
            found = np.where(there <= 0, here / (here - there), np.where(is_noisy, 1.0, 0.5))
            if (is_free := (there > 0) & is_noisy).any():
                near, far = self._saved(nodes), self._saved(behind)
                vertex = far / (2 * (far - 2 * near))
                found = np.where(
                    is_free & (vertex > _VERTEX[0]) & (vertex < _VERTEX[1]), vertex, found
                )
        return np.fmax(found, _NEAREST[len(lattice.ranged) > 1])
