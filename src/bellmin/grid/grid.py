"""The grid, and the slab of it that one process holds.

A slab is a range of planes across the first axis, with a halo of its neighbours' planes. Nodal
arrays are flat, in C order, and include the halo. To a kernel a slab is just a smaller grid of
which the range `own` is to be updated.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bellmin._jit import inline
from bellmin.compiler.devices import library_for, on_host
from bellmin.compiler.kernel import Domain, Given, Kernel
from bellmin.grid.neighbourhood import Combine, blended, combined_along, largest, variation_kernel
from bellmin.grid.ranks import ALONE, Ranks
from bellmin.grid.stretch import Focus, Stretch
from bellmin.grid.threads import Team, spans
from bellmin.model.arrays import Array
from bellmin.model.axes import Axis
from bellmin.model.user_function import named_point

# A slab holds so many planes of its neighbours: a cell's far corner, and that one's stencil.
HALO = 3
BLOCK = 1 << 18  # The user's functions are given up to so many nodes at once.
# With fewer nodes times steps, waking a thread costs more than it saves.
_THREADED_FROM = 5_000_000
_FINE = 4096  # A grid with no range is exact, and counts as one with so many nodes.
# Rows of `Grid.geometry`. The first three describe the slab, the others the whole grid.
COUNT, STRIDE, WRAPS, NODES, EDGE, ORIGIN = range(6)
WINDOW, PERIODIC, WALLS, DISCRETE = range(4)
_EDGES = {"window": WINDOW, "periodic": PERIODIC, "walls": WALLS, "discrete": DISCRETE}
_EDGES["markov"] = DISCRETE


class Grid:
    """`axes` holds the nodes. On a stretched axis, `spacing` is that of the narrowest cell.

    Along a Markov state's axis the coordinate is the index, and no node has a neighbour.
    """

    def __init__(
        self,
        states: Mapping[str, Axis],
        nodes: Sequence[int],
        ranks: Ranks = ALONE,
        focus: Mapping[str, Focus | Stretch] | None = None,
    ) -> None:
        self.states, self.nodes, self.ranks = dict(states), tuple(nodes), ranks
        self.names, self.dimension = tuple(states), len(nodes)
        self.edges = np.array([_EDGES[axis.edge] for axis in states.values()])
        self.periodic, self.discrete = self.edges == PERIODIC, self.edges == DISCRETE
        self.ranged_nodes = [n for n, jumps in zip(nodes, self.discrete, strict=True) if not jumps]
        # What must err less on a finer grid goes by this count.
        self.fineness = max(self.ranged_nodes, default=_FINE)
        self.lower, self.upper = np.array([tuple(axis) for axis in states.values()]).T.copy()
        self.spacing = (self.upper - self.lower) / (np.array(nodes) - 1 + self.periodic)
        self.stretches = [
            Stretch.of(axis, count, wanted) if isinstance(wanted, Focus) else wanted
            for (name, axis), count in zip(states.items(), nodes, strict=True)
            for wanted in [(focus or {}).get(name)]
        ]
        self.is_even = not any(self.stretches)
        self.axes = list(map(_even_axis, states.values(), nodes))
        for i, stretch in enumerate(self.stretches):
            if stretch is not None:
                ends = slice(0 if self.periodic[i] else 1, nodes[i] - (not self.periodic[i]))
                self.spacing[i] = stretch.cell
                self.axes[i][ends] = self.state_along(i, np.arange(nodes[i]))[ends]
        self.label = "×".join(map(str, nodes)) + " nodes"
        self.cuts = [nodes[0] * rank // ranks.size for rank in range(ranks.size + 1)]
        planes = self._held(ranks.rank)
        self.planes = planes % nodes[0]
        self.shape = (len(planes), *self.nodes[1:])
        self.size, self.total = math.prod(self.shape), math.prod(self.nodes)
        self.plane_size = self.size // len(planes)
        first, last = (int(self.cuts[ranks.rank + k] - planes[0]) for k in (0, 1))
        self.own_planes = slice(first, last)
        self.own = slice(first * self.plane_size, last * self.plane_size)
        self.local_axes = [self.axes[0][self.planes], *self.axes[1:]]
        strides = [math.prod(self.shape[i + 1 :]) for i in range(self.dimension)]
        wraps = [self.periodic[0] and ranks.size == 1, *self.periodic[1:]]
        origin = [planes[0]] + [0] * (self.dimension - 1)
        self.geometry = np.array([self.shape, strides, wraps, nodes, self.edges, origin], np.int64)
        self.domain = Domain(self.shape, sum(1 << i for i, each in enumerate(wraps) if each))

    def _held(self, rank: int, halo: int = HALO) -> Array:
        """The planes that a rank holds, numbered on past the ends of a periodic axis."""
        halo = halo if self.ranks.size > 1 else 0
        planes = np.arange(self.cuts[rank] - halo, self.cuts[rank + 1] + halo)
        return planes if self.periodic[0] else planes[(planes >= 0) & (planes < self.nodes[0])]

    def owned(self, nodal: Array) -> Array:
        """A view of this rank's own nodes, with the grid's shape in place of the last axis."""
        planes = self.own_planes.stop - self.own_planes.start
        return nodal[..., self.own].reshape(*nodal.shape[:-1], planes, *self.nodes[1:])

    def slab_of(self, whole: Array) -> Array:
        """This rank's part of a flat array over the whole grid. An empty one stays so."""
        if self.ranks.size == 1 or not whole.size:
            return whole
        return whole.reshape(self.nodes)[self.planes].ravel()

    def exchange(self, nodal: Array, halo: int = HALO) -> None:
        """Refresh the halo from the ranks that own it."""
        if self.ranks.size == 1:
            return
        wanted = [self._held(rank, halo) for rank in range(self.ranks.size)]
        wanted = [p[(p < self.cuts[r]) | (p >= self.cuts[r + 1])] for r, p in enumerate(wanted)]
        planes = nodal.reshape(self.shape[0], -1)
        into = [planes[p - self.geometry[ORIGIN, 0]] for p in wanted[self.ranks.rank]]
        wanted = [p % self.nodes[0] for p in wanted]
        self.ranks.copy_planes(planes[self.own_planes], self.cuts, wanted, into)

    def mesh(self) -> list[Array]:
        """The slab's coordinates, each shaped along its own axis only."""
        last = self.dimension - 1
        return [
            x.reshape((1,) * i + (-1,) + (1,) * (last - i)) for i, x in enumerate(self.local_axes)
        ]

    def cells_along(self, axis: int, x: Array) -> Array:
        """How many cells from an axis's first node each coordinate lies."""
        if (stretch := self.stretches[axis]) is None:
            return (x - self.lower[axis]) / self.spacing[axis]
        offset, turns = self._from_centre(axis, x)
        return stretch.index + stretch.steps(offset) + turns * self.nodes[axis]

    def state_along(self, axis: int, cells: Array) -> Array:
        """The inverse of `cells_along`."""
        if (stretch := self.stretches[axis]) is None:
            return self.lower[axis] + cells * self.spacing[axis]
        steps, period = cells - stretch.index, self.upper[axis] - self.lower[axis]
        turns = np.rint(steps / self.nodes[axis]) * self.periodic[axis]
        return stretch.centre + stretch.offset(steps - turns * self.nodes[axis]) + turns * period

    def width_along(self, axis: int, x: Array) -> Array:
        """The width of the cells at each coordinate."""
        if (stretch := self.stretches[axis]) is None:
            return np.full(np.shape(x), self.spacing[axis])
        return stretch.width(self._from_centre(axis, x)[0])

    def _from_centre(self, axis: int, x: Array) -> tuple[Array, Array]:
        """The offset from a stretch's centre, the short way round, and the whole turns."""
        stretch, period = self.stretches[axis], self.upper[axis] - self.lower[axis]
        assert stretch is not None
        turns = np.rint((x - stretch.centre) / period) * self.periodic[axis]
        return x - stretch.centre - turns * period, turns

    def cells(self, x: Array) -> Array:
        """`cells_along` each axis, for states of shape (d, ...). Likewise the next two."""
        return np.array([self.cells_along(i, part) for i, part in enumerate(x)])

    def states_at(self, cells: Array) -> Array:
        return np.array([self.state_along(i, part) for i, part in enumerate(cells)])

    def widths(self, x: Array) -> Array:
        return np.array([self.width_along(i, part) for i, part in enumerate(x)])

    @functools.cached_property
    def closeness(self) -> Array:
        """`spacing` over a local length, by (order - 1, side, the slab's index along that axis).

        The length is the distance to the neighbour at order 1, and the width at order 2.
        """
        found = np.ones((2, 2 * self.dimension, max(self.shape)))
        for i, x in enumerate(self.local_axes):
            if self.stretches[i] is not None:
                cells, count = np.rint(self.cells_along(i, x)), len(x)
                for side, by in enumerate((1, -1)):
                    distance = np.abs(self.state_along(i, cells + by) - self.state_along(i, cells))
                    found[0, 2 * i + side, :count] = self.spacing[i] / distance
                found[1, 2 * i : 2 * i + 2, :count] = self.spacing[i] / self.width_along(i, x)
        return found

    @functools.cached_property
    def neighbours(self) -> list[Array]:
        """For each order, a table with four rows an axis and a column for each index along it.

        The rows are the count of nodes ahead and behind, up to `HALO`; and the reciprocal of the
        length to each side, or 0 where there is no node.
        """
        found = np.zeros((2, self.dimension, 4, max(self.shape)))
        for i, count in enumerate(self.shape):
            index = np.arange(count) + HALO * self.geometry[WRAPS, i]
            found[:, i, 0, :count], found[:, i, 1, :count] = index[::-1], index
        found[:, :, :2] = np.minimum(found[:, :, :2], HALO) * ~self.discrete[:, None, None]
        closeness = 1.0 if self.is_even else self.closeness.reshape(found[:, :, :2].shape)
        found[:, :, 2:] = (found[:, :, :2] > 0) * closeness / self.spacing[:, None, None]
        return list(found.reshape(2, 4 * self.dimension, -1))

    def batches(self, most: int) -> list[slice]:
        """The own nodes in ranges of about `most` or fewer, which leave no scrap of a line."""
        first, last, line = self.own.start, self.own.stop, self.shape[-1]
        if self.dimension == 1 or last - first <= most:
            return spans(first, last, most)
        if line > most:
            return [part for at in range(first, last, line) for part in spans(at, at + line, most)]
        lines = spans(first // line, last // line, most // line)
        return [slice(part.start * line, part.stop * line) for part in lines]

    def run(self, kernel: Kernel, given: Given, team: Team) -> float:
        """Run a kernel over the own nodes, and return what it reports of those."""
        is_small = team.size == 1 or kernel.work(self.domain, self.own) < _THREADED_FROM
        if is_small or kernel.is_on_gpu(given):
            return kernel(self.domain, given, self.own)
        parts = self.shares(team.size)
        return max(team.map(lambda part, _: kernel(self.domain, given, part), parts))

    def shares(self, count: int) -> list[slice]:
        """The own nodes in at most so many ranges, of whole lines if there are several axes."""
        line = self.shape[-1] if self.dimension > 1 else 1
        first, last = self.own.start // line, self.own.stop // line
        parts = spans(first, last, -(-(last - first) // count))
        return [slice(part.start * line, part.stop * line) for part in parts]

    def mesh_widths(self) -> list[Array]:
        """The cells' widths, shaped like `mesh`; along an even axis, one number."""
        return [
            self.width_along(i, x if self.stretches[i] else x.ravel()[:1].reshape(()))
            for i, x in enumerate(self.mesh())
        ]

    def evaluate(self, function: Callable[[list[Array]], Array]) -> Array:
        """A function of the state at every node of the slab."""
        result, (first, *others) = np.empty(self.shape), self.mesh()
        for block in spans(0, self.shape[0], max(1, BLOCK // self.plane_size)):
            result[block] = function([first[block], *others])
        return result.ravel()

    def positions(self, nodes: Array) -> Array:
        """The states at flat node numbers, of shape (d, n)."""
        indices = np.unravel_index(nodes, self.shape)
        return np.array([axis[i] for axis, i in zip(self.local_axes, indices, strict=True)])

    def own_nodes(self, mask: Array) -> Array:
        return np.flatnonzero(mask[self.own]) + self.own.start

    def count(self, mask: Array) -> int:
        """How many nodes of the whole grid a mask holds."""
        return int(self.ranks.sum(int(np.count_nonzero(mask[self.own]))))

    def sampled_every(self, most: int) -> int:
        """One node in so many makes a sample of about `most`."""
        every = self.total // most * 2 + 1
        while math.gcd(every, self.total) > 1:  # or it would keep to a few lines of the grid
            every += 2
        return every

    def sample(self, nodal: Array, most: int) -> Array:
        """About `most` of the whole grid's entries, the same on any number of ranks."""
        every = self.sampled_every(most)
        skipped = -self.cuts[self.ranks.rank] * self.plane_size % every
        return np.concatenate(self.ranks.gather(on_host(nodal[self.own][skipped::every])))

    def finite_range(self, nodal: Array) -> tuple[float, float]:
        """The least and the greatest of the whole grid's entries, leaving out +inf."""
        own = nodal[self.own]
        if (highest := float(own.max())) == math.inf:
            highest = float(np.where(own < math.inf, own, -math.inf).max())
        deepest, highest = self.ranks.max([-float(own.min()), highest])
        return -float(deepest), float(highest)

    def faces(self, edge: int) -> list[tuple[int, int, Any]]:
        """(axis, side, index into `shape`) for each such edge of this slab. Side 0 is the upper."""
        return [
            (axis, side, (*[slice(None)] * axis, plane))
            for axis in range(self.dimension)
            for side, (plane, owner) in enumerate([(-1, self.ranks.size - 1), (0, 0)])
            if self.edges[axis] == edge and (axis > 0 or self.ranks.rank == owner)
        ]

    def first_place(self, nodes: Array) -> str:
        """The first of all ranks' nodes, in words; empty if there is none."""
        here = named_point(self.names, self.positions(nodes[:1])[:, 0]) if len(nodes) else ""
        return max(self.ranks.gather(here), key=bool)

    def shifted(self, nodal: Array, axis: int, by: int) -> Array:
        """Each node's neighbour `by` steps along an axis; past an edge, the edge node."""
        mode = "wrap" if self.geometry[WRAPS, axis] else "clip"
        indices = np.arange(self.shape[axis]) + by * (not self.discrete[axis])
        return nodal.reshape(self.shape).take(indices, axis, mode=mode).ravel()  # type: ignore

    def second_differences(self, nodal: Array, axis: int) -> Array:
        """An edge's node takes the next one's. Beside an infinite value they are not finite."""
        with np.errstate(invalid="ignore"):
            found = self.shifted(nodal, axis, 1) - 2 * nodal + self.shifted(nodal, axis, -1)
        if not self.periodic[axis]:
            planes = found.reshape(self.shape).swapaxes(0, axis)
            planes[[0, -1]] = planes[[1, -2]]
        return found

    def grown(self, nodal: Array) -> Array:
        """The largest entry in the 3^d block around each node."""
        return self._combined(largest, nodal)

    def smoothed(self, nodal: Array) -> Array:
        """A weighted mean over the same block."""
        return self._combined(blended, nodal)

    def _combined(self, combine: Combine, nodal: Array) -> Array:
        axes = np.flatnonzero(~self.discrete).tolist()
        for axis in axes:
            nodal = combined_along(combine, self.domain, nodal, axis)
        return nodal if axes else nodal.copy()

    def variation(self, nodal: Array) -> Array:
        """About how much an array changes within one cell of each node."""
        found = library_for(nodal).empty(self.size)
        kernel = variation_kernel(tuple(self.discrete.tolist()), nodal.dtype)
        kernel(self.domain, {"nodal": nodal.ravel(), "out": found})
        return found

    def wrap(self, x: Array) -> Array:
        """States of shape (d, ...) with their periodic components brought into range."""
        if not self.periodic.any():
            return x
        wrapped = self.lower + (x.T - self.lower) % (self.upper - self.lower)
        return np.where(self.periodic, wrapped, x.T).T

    def nearest_inside(self, x: Array) -> Array:
        """The nearest states on the grid, for states of shape (d, ...)."""
        return self.wrap(x).T.clip(self.lower, self.upper).T

    def offset(self, x: Array, origin: Array) -> Array:
        """x - origin, the short way round on periodic axes."""
        period, offset = self.upper - self.lower, x.T - origin.T
        return np.where(self.periodic, offset - period * np.rint(offset / period), offset).T


def _even_axis(ends: Axis, count: int) -> Array:
    lo, hi, periodic = ends.lo, ends.hi, ends.edge == "periodic"
    cells = count if periodic else count - 1
    index = np.arange(count)
    # Weighted from both ends, so that the middle of a symmetric range is exactly 0.
    axis = (lo * (cells - index) + hi * index) / cells
    axis[0] = lo
    if not periodic:
        axis[-1] = hi
    return axis


@inline
def step_along(geometry: Array, axis: int, index: int, by: int) -> int:
    """The change in flat node number for `by` steps along an axis; past an edge, to the edge."""
    count, reached = geometry[COUNT, axis], index + by
    if geometry[EDGE, axis] == DISCRETE:
        return 0
    if geometry[WRAPS, axis]:
        reached += count if reached < 0 else -count if reached >= count else 0
    else:
        reached = min(max(reached, 0), count - 1)
    return (reached - index) * geometry[STRIDE, axis]


@inline
def index_along(geometry: Array, axis: int, node: int) -> int:
    return node // geometry[STRIDE, axis] % geometry[COUNT, axis]


def with_discrete(states: Mapping[str, Axis], nodes: Iterable[int]) -> tuple[int, ...]:
    """The same counts of nodes, except that a Markov state has one for each of its values."""
    pairs = zip(states.values(), nodes, strict=True)
    return tuple(int(count if axis.has_range else axis.hi + 1) for axis, count in pairs)
