"""The Hamilton-Jacobi-Isaacs equation of a set, on one grid.

With s the time that has elapsed in the stepping, and W the value times its sign,

    dW/ds = min over u of max over d of f.grad W - discount W,    -avoid <= W <= reach.

A forward set follows -f from `start`, and both players lower W.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.compiler.coefficients import TIME, Coefficients, Hoisted
from bellmin.compiler.devices import library_of
from bellmin.compiler.kernel import Domain, Given, Kernel
from bellmin.grid.grid import WINDOW, Grid
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.set_functions import SetFunctions
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import symbols
from bellmin.model.user_function import UserFunction, level
from bellmin.scheme.game_rates import Flows, Isaacs, change_kernel, speed_kernel
from bellmin.scheme.players import Players
from bellmin.scheme.stencil import Boundary, ghost_table

# Boundary conditions at a window's edge. Beyond it W goes on straight, stays level, or rises by the
# sets' largest difference at each ghost node.
STRAIGHT, LEVEL, UPHILL = Boundary(True), Boundary(False), Boundary(False, 1.0)
# What goes on straight may grow without bound. W is held within so many cells' differences of its
# first values, or WENO's weights would overflow in single precision.
FARTHEST = 1e4


@dataclass(frozen=True)
class Game:
    """The equation on one grid. Its arrays are in single precision, and hold W over `scale`."""

    functions: SetFunctions
    players: Players
    grid: Grid
    samples: list[Array]
    order: int
    planned: tuple[int, ...]  # the nodes of the solve's finest grid
    device: str = "cpu"
    edge: Boundary = STRAIGHT
    farthest: float = FARTHEST

    def time(self, elapsed: float) -> float:
        horizon = self.functions.problem.horizon
        return elapsed if self.players.is_forward or not horizon else max(horizon - elapsed, 0.0)

    def level(self, region: UserFunction, elapsed: float) -> Array:
        return level(region, self.grid.mesh(), self.time(elapsed))

    @functools.cached_property
    def scale(self) -> float:
        """The largest change of a region's function from a node to the next."""
        ends = {0.0, self.functions.problem.horizon or 0.0}
        levels = [self.level(region, s) for region in self.functions.regions for s in ends]
        differences = [
            np.abs(np.diff(a, axis=i)).max(initial=0)
            for a in levels
            for i in range(a.ndim)
            if not self.grid.discrete[i]
        ]
        return float(self.grid.ranks.max(max(differences, default=0.0))) or 1.0

    @property
    def _limits(self) -> list[tuple[UserFunction, float]]:
        """The floor and the ceiling, if it has them. Each is a region's function over a number."""
        below, above = self.functions.avoid, self.functions.reach or self.functions.start
        return [(each, sign * self.scale) for each, sign in ((below, -1), (above, 1)) if each]

    def _first_table(self) -> Array:
        levels = (self.level(region, 0.0) / unit for region, unit in self._limits)
        found = functools.reduce(np.maximum, levels)
        if (last := self.functions.terminal_value) is not None:
            own = last.given(self.grid.mesh(), t=self.time(0.0))[0] * self.functions.sign
            found = self._within_sets(np.broadcast_to(own / self.scale, self.grid.shape), 0.0)
        return found.astype(np.float32)

    def _within_sets(self, values: Array, elapsed: float) -> Array:
        """The ceiling comes first, so that `avoid` has the last word."""
        for region, unit in reversed(self._limits):
            values = (np.minimum if unit > 0 else np.maximum)(
                values, self.level(region, elapsed) / unit
            )
        return values

    def within_limits(self, values: Array, elapsed: float) -> Array:
        """A flat array on the host."""
        shaped = values.reshape(self.grid.shape)
        return self._within_sets(shaped, elapsed).ravel() if self._has_limits else values

    def first_values(self) -> Array:
        library = library_of(self.device)
        found = library.empty(self.grid.shape, np.float32)
        found[...] = library.asarray(self._first_table())
        return found.ravel()

    @functools.cached_property
    def _first_range(self) -> tuple[float, float]:
        """Far wider on a side where the extreme lies on an edge, and may go on beyond it."""
        grid, first = self.grid, self._first_table()
        faces = [first[face] for _, _, face in grid.faces(WINDOW)]
        deepest, highest = grid.ranks.max(
            [max((sign * face).max() for face in faces) if faces else -np.inf for sign in (-1, 1)]
        )
        ends = grid.ranks.max([-float(first.min()), float(first.max())]) * np.array([-1, 1])
        between = grid.dimension**0.5 / 2  # half a cell's diagonal
        return (
            ends[0] - (between if ends[0] < -deepest else self.farthest),
            ends[1] + (between if ends[1] > highest else self.farthest),
        )

    def range_kept(self, values: Array) -> tuple[float, float]:
        """The flow makes no new extreme, though a moving limit or a discount may."""
        ends, problem = self._first_range, self.functions.problem
        if problem.discount:
            growth = math.exp(max(-problem.discount, 0.0) * (problem.horizon or 0.0))
            ends = growth * min(ends[0], 0.0), growth * max(ends[1], 0.0)
        lowest, highest = self.grid.finite_range(values) if self.has_moving_limits else ends
        if problem.discount < 0 and self.has_moving_limits:  # They grow within a step too.
            lowest, highest = 2 * min(lowest, 0.0), 2 * max(highest, 0.0)
        return min(lowest, ends[0]), max(highest, ends[1])

    @property
    def has_moving_flows(self) -> bool:
        return self.functions.dynamics.is_timed

    @property
    def keeps_least(self) -> bool:
        """A forward tube whose flow changes is the least of its sets. A ceiling would let paths set
        out later than time 0."""
        return (
            self.players.is_forward and self.has_moving_flows and not self.functions.problem.at_end
        )

    @functools.cached_property
    def has_moving_limits(self) -> bool:
        counts = not (self.players.is_forward or self.functions.problem.at_end)
        return counts and any(region.extras for region in self.functions.regions)

    @property
    def _has_limits(self) -> bool:
        return not (self.functions.problem.at_end or self.keeps_least)

    @functools.cached_property
    def sample_counts(self) -> tuple[int, ...]:
        return tuple(each.shape[1] for each in self.samples if self.players.affine is None)

    @functools.cached_property
    def hoisted_limits(self) -> Hoisted | None:
        """None if a region has no tape."""
        limits, d = self._limits[: 2 * self._has_limits], self.grid.dimension
        if any(region.tape is None for region, _ in limits):
            return None
        recorder = Recorder(d + 1 + len(limits))
        inputs, steps = symbols(recorder, range(recorder.inputs)), []
        for (region, _), unit in zip(limits, inputs[d + 1 :], strict=True):
            t = inputs[d] if self.has_moving_limits else self.time(0.0)
            (found,) = region.recorded(recorder, inputs[:d], t=t)
            steps.append(((1 - 2 * found if region.returns_booleans else found) / unit).step)
        arrays = [*self.grid.mesh(), TIME, *(np.array(unit) for _, unit in limits)]
        return Hoisted(recorder.tape(steps), arrays, self.planned, np.float32)

    def limits(self, elapsed: float) -> Coefficients:
        if self.hoisted_limits is not None:
            return self.hoisted_limits.at(self.time(elapsed))
        rows = [self.level(region, elapsed) / unit for region, unit in self._limits]
        return Coefficients.of_arrays(rows, self.grid.dimension, np.float32)

    @functools.cached_property
    def _inputs(self) -> list[list[Array]]:
        """The state, the cells in a unit of each axis, and each listed player's samples."""
        count, axes = len(self.sample_counts), len(self.sample_counts) + self.grid.dimension
        sign = -1 if self.players.is_forward else 1
        found = [self.grid.mesh(), [sign / width for width in self.grid.mesh_widths()]]
        found = [[a.reshape((1,) * (axes - a.ndim) + a.shape) for a in each] for each in found]
        for k, samples in enumerate(self.samples[:count]):
            found.append([row.reshape((1,) * k + (-1,) + (1,) * (axes - k - 1)) for row in samples])
        return found

    @functools.cached_property
    def hoisted_flows(self) -> Hoisted | None:
        (x, cells, *inputs), tape = self._inputs, self.players.in_cells
        arrays = [*x, *cells, TIME, *(row for each in inputs for row in each)]
        return None if tape is None else Hoisted(tape, arrays, self.planned, np.float32)

    def flows(self, elapsed: float) -> Coefficients:
        """In cells a unit of time."""
        if self.hoisted_flows is not None:
            return self.hoisted_flows.at(self.time(elapsed))
        x, cells, *inputs = self._inputs
        parts = self.players.flow(x, self.time(elapsed), *inputs)
        rows = [part * factor for part, factor in zip(parts, cells, strict=True)]
        return Coefficients.of_arrays(rows, self.grid.dimension, np.float32)

    def _described(self, flows: Coefficients) -> Flows:
        return Flows(flows.layout, self.players.groups, tuple(p.sign for p in self.players.both))

    def equation(self, flows: Coefficients, limits: Coefficients) -> tuple[Isaacs, Given]:
        """The equation with these coefficients, and its arguments."""
        functions, periodic = self.functions, tuple(self.grid.periodic.tolist())
        regions = functions.avoid, functions.reach or functions.start
        below, above = (self._has_limits and region is not None for region in regions)
        lifts, described = functions.reach is not None, self._described(flows)
        discount = functions.problem.discount
        form = self.order, periodic, lifts, described, limits.layout, (below, above), bool(discount)
        given: dict[Any, Any] = {"ghosts": self._ghosts, "discount": discount}
        return Isaacs(*form), {**given, **flows.given("flows"), **limits.given("limits")}

    @functools.cached_property
    def _ghosts(self) -> Array:
        return ghost_table(self.grid, self.edge)

    def top_speed(self, flows: Coefficients, elapsed: float) -> float:
        """In cells a unit of time, summed over the axes."""
        kernel = speed_kernel(self.grid.dimension, self._described(flows))
        return self._greatest(
            kernel,
            flows.given("flows"),
            flows.layout.axes,
            lambda: self.players.rows(self.grid.mesh(), self.time(elapsed), self.samples),
        )

    def greatest_change(
        self, before: Coefficients, after: Coefficients, times: Sequence[float]
    ) -> float:
        """Of the limits between two times."""
        return self._greatest(
            change_kernel(self.grid.dimension, before.layout, after.layout),
            before.given("before") | after.given("after"),
            before.layout.axes | after.layout.axes,
            lambda: [self.level(region, s) for region in self.functions.regions for s in times],
        )

    def _greatest(
        self, kernel: Kernel, given: Given, axes: set[int], call_functions: Callable[[], Any]
    ) -> float:
        """What a kernel reports that varies along these axes. If that is inf, say why."""
        shape = tuple(count if i in axes else 1 for i, count in enumerate(self.grid.shape))
        run = kernel if self.device == "cpu" else kernel.launch
        found = run(Domain(shape, 0, self.sample_counts), given, slice(0, math.prod(shape)))
        if (found := float(self.grid.ranks.max(found))) < math.inf:
            return found
        call_functions()
        raise ProblemError(
            "The dynamics or a moving set change by over 1e38 cells in a unit of time, which is "
            "out of range for single precision. State the problem in other units."
        )
