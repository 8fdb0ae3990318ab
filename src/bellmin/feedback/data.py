"""A solution as frozen nodal arrays, with what it takes to read them between nodes."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from bellmin.feedback.by_waypoints import Sights, read_waypoints, routes_of
from bellmin.feedback.descent import read_descent
from bellmin.feedback.reading import Slice, read_tables, read_values
from bellmin.feedback.steering import read_nodes, read_slopes, tabulate_slopes
from bellmin.grid.cells import bracket, first_plane, frame_of, multilinear
from bellmin.grid.grid import Grid
from bellmin.methods.fast_marching.discounting import faded, fading_at
from bellmin.methods.fast_marching.sight import region_of
from bellmin.methods.fast_marching.waypoints import VALUE, Waypoints
from bellmin.methods.semi_lagrangian.scheme import Tuning
from bellmin.model.arrays import Array, empty, read_only
from bellmin.scheme.curvature import Axes, fill_curvatures
from bellmin.scheme.tables import Tables


@dataclass(frozen=True)
class SolutionData:
    """Nodal arrays are flat, over the slab. One that a problem does not need is empty."""

    grid: Grid
    order: int
    barriers: Array
    edge_slopes: Array
    points: Array  # a row for each target smaller than a cell: where, then its terminal cost
    times: Array  # of the stored slices, rising from 0
    bounds: Array  # (slices, 2): the floor and the ceiling
    values: Array  # (slices, nodes); a set's may be in single precision
    kinds: Array  # see `waypoints.FIRST_ORDER`
    beta: float = 1.0
    caution: float = 1.0
    conical: bool = False  # whether the value is a cone at the `points`
    stand_in: Array = empty(0)  # the radii in cells of a ball that stands in for each of them
    risk: Array = empty((1, 0), np.float32)  # (1 or slices, nodes)
    level: Array = empty((1, 0))  # the target's function; shaped like `risk`, as is the next
    terminal: Array = empty((1, 0))
    controls: Array = empty((0, 0))  # (m, nodes), at time 0; if empty, see `Law.nodal_controls`
    # These rise from 0. A row of the next two holds from the time before to its own.
    error_times: Array = field(default_factory=lambda: np.zeros(1))
    error: Array = empty((1, 0), np.float32)
    trusted: Array = empty((1, 0), np.uint8)
    # Each slice's risk of missing a terminal set. Above 1/2 the value is infinite, whatever
    # `values`.
    missed: Array = empty((1, 0), np.float32)
    marks: Mapping[str, Array] = field(default_factory=dict)  # see `Term.marks`
    stated_controls: Array = empty((0, 0))  # if they are others
    slope_table: Array = empty((0, 0), np.float32)
    waypoints: Waypoints | None = None
    tuning: Tuning | None = None  # after long steps, as is the next
    margins: Array = empty((1, 0), np.float32)

    def __post_init__(self) -> None:
        # Read-only in memory as in a mapped file, so that one compiled kernel serves both.
        for name in (entry.name for entry in fields(self)):
            if isinstance(array := getattr(self, name), np.ndarray):
                vars(self)[name] = read_only(np.asarray(array))

    def __reduce__(self) -> Any:
        return SolutionData, tuple(getattr(self, entry.name) for entry in fields(self))

    @functools.cached_property
    def frame(self) -> Array:
        return np.vstack([frame_of(self.grid), self.barriers, self.edge_slopes])

    @functools.cached_property
    def tips(self) -> Array:
        """Each point where the value is a cone: its position, its cost, and its cell widths."""
        tips = self.points[: len(self.points) if self.conical else 0].T
        return np.vstack(
            [self.grid.cells(tips[:-1]), tips[-1], self.grid.widths(tips[:-1])]
        ).T.copy()

    @functools.cached_property
    def _slices(self) -> list[Any]:
        """Each slice's arguments to the kernels. None leaves that part's code uncompiled."""
        found, geometry = [], self.grid.geometry
        for k, (values, bounds) in enumerate(zip(self.values, self.bounds, strict=True)):
            numbers = np.array([(self.order - 1) / 2, self.beta, *bounds, self.caution])
            level, terminal, risk = (_row(a, k) for a in (self.level, self.terminal, self.risk))
            nodal = Slice(geometry, self.frame, numbers, values, self.kinds, terminal)
            found.append((nodal, _or_none(level), _or_none(self.tips), _or_none(risk)))
        return found

    def level_at(self, t: float) -> Array:
        """The target's function at the nodes, at the nearest slice."""
        k, share = bracket(self.times, t)
        return _row(self.level, k + (share > 0.5))

    def of_slices(self, kept: Array) -> "SolutionData":
        names = "times", "values", "bounds", "risk", "level", "terminal", "missed", "margins"
        rows: Any = {name: getattr(self, name) for name in names}
        marks = {name: each[kept] if len(each) > 1 else each for name, each in self.marks.items()}
        return replace(self, marks=marks, **{k: a[kept] for k, a in rows.items() if len(a) > 1})

    @functools.cached_property
    def sights(self) -> Sights:
        assert self.waypoints is not None
        region = region_of(self.waypoints.obstacle, self.grid, self.waypoints.size)
        table, floor = read_only(self.waypoints.table), float(self.bounds[0, 0])
        order = table[:, VALUE].argsort(kind="stable")
        return Sights(region, table, *routes_of(region, table, order, floor))

    def by_waypoints(self, x: Array) -> tuple[Array, Array, Array]:
        """The rows of x that they rule; and for those the value, and the gradient as columns."""
        grid, nodal = self.grid, (self.kinds, self.level[0], float(self.bounds[0, 0]))
        arguments = x, grid.geometry, self.frame, *nodal, self.sights
        ruled, found = read_waypoints(*arguments)
        values = faded(found[:, 0], *self.bounds[0])
        gradient = (found[:, 1 : 1 + grid.dimension] / grid.spacing).T
        return ruled, values, gradient * fading_at(values, *self.bounds[0])

    def values_at(self, x: Array, t: float) -> Array:
        """x has one row a state, here and below."""
        k, share = bracket(self.times, t)
        found = read_values(x, *self._slices[k][:-1])
        if share:
            found = (1 - share) * found + share * read_values(x, *self._slices[k + 1][:-1])
        if self.missed.size:
            found[self.holds_at(x, t, self.missed)] = np.inf
        if self.waypoints is not None:
            ruled, values, _ = self.by_waypoints(x)
            found[ruled] = values
        return found

    def holds_at(self, x: Array, t: float, shares: Array) -> Array:
        """Where `missed` or one of the `marks` is above 1/2."""
        k, share = bracket(self.times, t)
        now, later = (self.multilinear(x, _row(shares, j)) for j in (k, k + 1))
        return now + share * (later - now) > 0.5

    @functools.cached_property
    def _curvatures(self) -> dict[int, Tables]:
        return {}

    def curvatures_at(self, x: Array, t: float, entries: Array, out: Array) -> None:
        """Multilinear between those of the nodes (see `scheme.curvature`)."""
        (k, share), grid, later = bracket(self.times, t), self.grid, np.zeros_like(out)
        for j, into in [(k, out), (k + 1, later)][: 1 + bool(share)]:
            if (tables := self._curvatures.get(j)) is None:
                nodal, values = np.empty((len(out), grid.size)), self.values[j]
                cuts = _or_none(_row(self.level, j)), _row(self.terminal, j)
                where = (
                    Axes(grid.geometry, self.beta / grid.spacing, np.zeros(0)),
                    grid.closeness[0],
                )
                fill_curvatures(values, *cuts, *where, entries, 0, grid.size, nodal)
                for old in list(self._curvatures)[:-1]:
                    self._curvatures.pop(old, None)
                tables = self._curvatures[j] = Tables.pack(
                    [*nodal.reshape(-1, *grid.shape)], grid.shape
                )
            read_tables(x, grid.geometry, self.frame, read_only(tables.flat), tables.layout, into)
        out += share * (later - out)

    def multilinear(self, x: Array, nodal: Array) -> Array:
        """Interpolate any array over this grid. The result is NaN outside it."""
        return multilinear(x, self.grid.geometry, self.frame, read_only(nodal[None]))[0]

    @functools.cached_property
    def first_values(self) -> Array:
        """The values at the nodes, at time 0."""
        first = read_only(self.values[0].astype(float, copy=False))
        return np.where(self.missed[0] > 0.5, np.inf, first) if self.missed.size else first

    def slopes_at(self, x: Array, t: float, slopes: Array) -> None:
        k, share = bracket(self.times, t)
        read_slopes(x, slopes, self.slope_table, *self._slices[k])
        if share:
            later = np.zeros_like(slopes)
            read_slopes(x, later, self.slope_table, *self._slices[k + 1])
            slopes += share * (later - slopes)
        if self.waypoints is not None:
            ruled, _, gradient = self.by_waypoints(x)
            slopes[0::2, ruled], slopes[1::2, ruled] = gradient, -gradient

    def descent_at(self, x: Array, t: float, sign: float, with_rate: bool = True) -> Array:
        """See `read_descent`; its last row gets the value's rate of change with time."""
        k = min(bracket(self.times, t)[0], max(len(self.times) - 2, 0))
        found = read_descent(x, sign, *self._slices[k][:-2])
        if len(self.times) > 1 and (t or with_rate):
            change = read_descent(x, sign, *self._slices[k + 1][:-2]) - found
            length = self.times[k + 1] - self.times[k]
            found += (t - self.times[k]) / length * change
            found[-1] = change[-2] / length
        if self.waypoints is not None:
            ruled, _, gradient = self.by_waypoints(x)
            found[len(gradient) : 2 * len(gradient), ruled] = sign * gradient
        return found

    def tabulated(self) -> "SolutionData":
        """The same, with slopes that are quicker to read at many states, if time plays no part."""
        if len(self.times) > 1:
            return self
        return replace(self, slope_table=tabulate_slopes(*self._slices[0][:-2]))

    def nodal_slopes(self, k: int) -> tuple[Array, Array, Array]:
        arguments = self._slices[k][:-2] + self._slices[k][-1:]  # no tips
        return read_nodes(*arguments)

    def error_at(self, x: Array, t: float) -> Array:
        """A file that has the error at time 0 alone claims nothing at a later time."""
        k = int(np.searchsorted(self.error_times, t)) if t else 0
        found = self.multilinear(x, _row(self.error, k))
        if self.waypoints is not None:
            self._error_near_obstacles(x, found)
        return found if k < len(self.error) else found + np.inf

    def trusted_at(self, x: Array, t: float) -> Array:
        """Whether all the nodes that a state is read from are trusted."""
        k = int(np.searchsorted(self.error_times, t)) if t else 0
        return self.multilinear(x, _row(self._untrusted, k)) == 0

    @functools.cached_property
    def _untrusted(self) -> Array:
        return (self.trusted == 0).view(np.uint8)

    def _error_near_obstacles(self, x: Array, errors: Array) -> None:
        """The mean over the nodes with finite values; in a gap that has none, the greatest."""
        ruled, values, _ = self.by_waypoints(x)
        share = self.multilinear(x[ruled], self._finite[0])
        with np.errstate(all="ignore"):
            mean = np.where(share > 0, errors[ruled] / share, self._finite[1])
        errors[ruled] = np.where(
            values < np.inf, mean, np.where(errors[ruled] < np.inf, 0, errors[ruled])
        )

    @functools.cached_property
    def _finite(self) -> tuple[Array, float]:
        """Which nodes have finite values, and the greatest error among them."""
        finite = self.values[0] < np.inf
        return read_only(finite.view(np.uint8)), float(self.error[0].max(where=finite, initial=0))

    def across_ranks(self, read: Callable[[Array], Array], x: Array) -> Array:
        """`read(x)`, each state on the rank that holds it. The result's last axis counts states.

        A row of x may go on with other numbers.
        """
        grid, ranks = self.grid, self.grid.ranks
        if ranks.size == 1:
            return read(x)
        with ranks.together():
            planes = first_plane(x[:, : grid.dimension].copy(), grid.geometry, self.frame)
            mine = (planes >= grid.cuts[ranks.rank]) & (planes < grid.cuts[ranks.rank + 1])
            parts: list[Any] = ranks.gather((mine, read(x[mine])))
        result = np.empty((*parts[0][1].shape[:-1], len(x)), dtype=parts[0][1].dtype)
        for held, found in parts:
            result[..., held] = found
        return result


def _row(rows: Array, k: int) -> Array:
    return rows[min(k, len(rows) - 1)]


def _or_none(array: Array) -> Array | None:
    return array if len(array) else None
