"""The local problems of a set of states: their tables, and the minimiser that fits them."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bellmin.grid.grid import BLOCK
from bellmin.grid.ranks import ALONE, Ranks
from bellmin.grid.threads import spans
from bellmin.minimizers.choose import Convexity, structured_minimizer
from bellmin.minimizers.closed import ZERO
from bellmin.minimizers.local import Batch, Minimizer
from bellmin.minimizers.points import spread_points
from bellmin.minimizers.settings import Exact, Settings
from bellmin.model.arrays import Array
from bellmin.model.controls import ControlSet, Finite, Product
from bellmin.model.functions import Functions
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import select, step_of, symbols
from bellmin.scheme.form import CONSTANT, Term
from bellmin.scheme.structure import Structure
from bellmin.scheme.tables import Tables, compact, join, share

_COST_SAMPLES = 64  # The greatest cost is sought among so many controls, which include the corners.
_BARRED = 1e200  # In a table this stands for an infinite cost, so that it can be interpolated.
RowsAt = Callable[[list[Array]], list[Array] | None]


@dataclass(frozen=True)
class LocalModel:
    """If the minimiser reads states, the tables hold those."""

    tables: Tables
    minimizer: Minimizer
    controls: ControlSet
    dimension: int
    convexity: Convexity
    nodes: int = 0  # along the grid's longest axis, by which an opponent may be sampled
    time: float | None = None  # if the dynamics or the cost take it; a batch has it as a last row

    @property
    def is_convex(self) -> bool:
        """Whether the cost and the set of controls are known to be."""
        searched = self.minimizer.reads_states or isinstance(self.controls, Finite)
        return self.convexity.quadratic and self.convexity.l1 and not searched

    def empty_batch(self, capacity: int) -> Batch:
        rows = len(self.tables) + (self.time is not None)
        batch = Batch(self.dimension, len(self.controls), rows, capacity)
        batch.states = batch.coefficients
        return self.minimizer.equip(batch)

    def batch(self, capacity: int) -> Batch:
        batch = self.empty_batch(capacity)
        self.tables.fill_constants(batch.coefficients[: len(self.tables)])
        self.set_time(batch)
        return batch

    def set_time(self, batch: Batch) -> None:
        if self.time is not None:
            batch.states[-1] = self.time

    def solve(self, slopes: Array) -> Batch:
        """Solve all of this model's problems at once, for slopes of shape (2d, states)."""
        batch = self.batch(slopes.shape[1])
        self.tables.fill(0, batch.count, batch.coefficients)
        batch.slopes[:] = slopes
        self.minimizer(batch)
        return batch

    def on_face(self, axis: int, index: int) -> "LocalModel":
        """The same model at one plane of its grid."""
        rows = [row.take([index * (row.shape[axis] > 1)], axis) for row in self.tables.rows()]
        nodes = [1 if i == axis else count for i, count in enumerate(self.tables.nodes)]
        return replace(self, tables=Tables.pack(rows, nodes))

    def at_slopes(self, slopes: Array) -> Iterator[Batch]:
        """Solve its problems in order, all with the same 2d slopes."""
        for span in spans(0, math.prod(self.tables.nodes), self.minimizer.batch_size):
            batch = self.batch(span.stop - span.start)
            self.tables.fill(span.start, batch.count, batch.coefficients)
            batch.slopes[:] = slopes[:, None]
            self.minimizer(batch)
            yield batch

    def greatest_cost(self, functions: Functions) -> float:
        """A bound on the running cost at these states; under a search, the greatest sample."""
        rows, slots, controls = self.tables.rows(), self.minimizer.slots, self.controls
        if self.minimizer.is_game or self.time is not None or isinstance(controls, Product):
            return math.inf
        if self.minimizer.reads_states:
            samples = spread_points(controls, _COST_SAMPLES)[(..., *[None] * self.dimension)]
            groups = spans(0, samples.shape[1], max(1, BLOCK // math.prod(self.tables.nodes)))
            return max(float(functions.cost(rows, samples[:, each])[0].max()) for each in groups)
        if isinstance(controls, Finite):
            return max(float((rows[extra] + rows[first]).max()) for extra, first in slots[:, -2:])
        lowest, highest = self.tables.extremes()
        size, m = np.maximum(-controls.lower, controls.upper), len(controls)
        square, linear, last = slots[-m - 1 : -1, :m], slots[-m - 1 : -1, m], slots[-1]
        bound = size @ np.maximum(-lowest, highest)[square] @ size / 2
        bound += (
            np.maximum(lowest[linear] * controls.lower, highest[linear] * controls.upper)
            .clip(0)
            .sum()
        )
        return float(bound + highest[last[:m]].clip(0) @ size + highest[last[m]])

    def without_cost(self, structure: Structure) -> "LocalModel":
        """The same motion at no cost, for questions of where the state can go."""
        slots, minimizer = self.minimizer.slots.copy(), self.minimizer
        if minimizer.reads_states:
            minimizer = structure.searches.minimizer(Exact(), False, self.nodes)
        else:
            costs = slots.T if isinstance(self.controls, Finite) else slots
            costs[self.dimension :] = ZERO
            minimizer = structured_minimizer(Exact(), slots, self.controls, Convexity())
        return replace(self, minimizer=minimizer, convexity=Convexity())


def tabulate(rows_at: RowsAt, x: Sequence[Array], ranks: Ranks) -> list[Array] | None:
    """Whole rows from a function that gives them for a block of states, or None if it gives up."""
    shape = np.broadcast(*x).shape
    blocks = spans(0, shape[0], max(1, BLOCK // math.prod(shape[1:])))
    pieces = []
    for block in blocks:
        found = rows_at([part[block] if len(part) > 1 else part for part in x])
        if found is None:
            break
        pieces.append(found)
    if not ranks.all(len(pieces) == len(blocks)):
        return None
    lengths = [block.stop - block.start for block in blocks]
    return [join(row, lengths, ranks) for row in zip(*pieces, strict=True)]


def in_slot_order(
    dynamics: Sequence[Mapping[Term, Any]], cost: Mapping[Term, Any], controls: int, zero: Any
) -> list[Any]:
    """The coefficients, row after row of the slot matrix (see `minimizers.local`)."""
    rows, each = [], range(controls)
    for flow in dynamics:
        rows += [*(flow.get(("linear", j, j), zero) for j in each), flow[CONSTANT]]
    for j in each:
        rows += [cost.get(("product", min(j, k), max(j, k)), zero) for k in each]
        rows += [cost.get(("linear", j, j), zero)]
    return [*rows, *(cost.get(("absolute", j, j), zero) for j in each), cost.get(CONSTANT, zero)]


def _fitted_rows(structure: Structure, x: list[Array]) -> list[Array] | None:
    assert structure.fits is not None
    dynamics = structure.fits[0].rows(x)
    costs = structure.fits[1].rows(x) if dynamics else None
    if dynamics is None or costs is None:
        return None
    controls = len(structure.functions.problem.controls)
    return in_slot_order(dynamics, costs[0], controls, np.zeros((1,) * x[0].ndim))


def _point_rows(functions: Functions, points: Array, x: list[Array]) -> list[Array]:
    """The rows of a finite set (see `minimizers.finite`); the first point's cost comes last."""
    rows, first, least = [], functions.cost(x, points[0])[0], np.full((), np.inf)
    first = np.where(first < np.inf, first, 0.0)
    for u in points:
        cost = np.minimum(functions.cost(x, u)[0], _BARRED)
        least = np.minimum(least, cost)
        noise = 4 * np.finfo(float).eps * (np.abs(cost) + np.abs(first))
        rows += [*map(compact, functions.dynamics(x, u)), compact(cost - first, noise)]
    if least.max() == _BARRED:
        index = np.unravel_index(least.argmax(), least.shape)
        state = np.array([part[index] for part in np.broadcast_arrays(*x)])
        raise functions.cost.not_finite(functions.cost.at(state, points[0]), [state, points[0]])
    return [*rows, compact(first)]


def recorded_points(
    recorder: Recorder, functions: Functions, points: Array, states: int, with_cost: bool
) -> list[int]:
    """A finite set's slot matrix on a tape. The last column is 0, or NaN if all are barred."""
    x, rows = symbols(recorder, range(recorder.inputs)), []
    for u in points.tolist():
        (cost,) = functions.cost.recorded(recorder, x, u, t=0.0) if with_cost else (0.0,)
        flow = functions.dynamics.recorded(recorder, x, u, t=0.0)[:states]
        rows.append([*flow, np.minimum(cost, _BARRED)])
    least = functools.reduce(np.minimum, (row[-1] for row in rows))
    last = select(least < _BARRED, 0.0, np.nan) if with_cost else 0.0
    return [step_of(recorder, each) for row in rows for each in (*row, last)]


def rows_of(structure: Structure, x: Sequence[Array], ranks: Ranks) -> list[Array] | None:
    """Every coefficient, before equal ones share a slot. None if the problem must be searched."""
    functions, controls = structure.functions, structure.functions.problem.controls
    if isinstance(controls, Finite) and structure.is_plain:
        return tabulate(lambda block: _point_rows(functions, controls.points, block), x, ranks)
    if structure.fits is None:
        return None
    return tabulate(lambda block: _fitted_rows(structure, block), x, ranks)


def reading_model(
    structure: Structure, x: Sequence[Array], settings: Settings, nodes: int
) -> LocalModel:
    """The model whose minimiser evaluates the functions as it goes."""
    functions, shape = structure.functions, np.broadcast(*x).shape
    minimizer, time = structure.searches.minimizer(settings, True, nodes), structure.time
    parts = Tables.pack(x, shape), minimizer, functions.problem.controls, len(x), Convexity()
    return LocalModel(*parts, nodes, time if functions.has_timed_motion else None)


def local_model(
    structure: Structure,
    x: Sequence[Array],
    settings: Settings,
    ranks: Ranks = ALONE,
    nodes: int = 0,
) -> LocalModel:
    """The model at states whose components broadcast: a grid's mesh, or a list of points."""
    controls, rows = structure.functions.problem.controls, rows_of(structure, x, ranks)
    shape, d = np.broadcast(*x).shape, len(x)
    if rows is None:
        return reading_model(structure, x, settings, nodes)
    slots, rows = share(rows, ranks)
    if isinstance(controls, Finite):
        first = np.full(len(controls.points), slots[-1])
        slots, convexity = np.column_stack([slots[:-1].reshape(-1, d + 1), first]), Convexity()
    else:
        slots = slots.reshape(-1, len(controls) + 1)
        here = Convexity.of(slots, rows)
        convexity = Convexity(ranks.all(here.quadratic), ranks.all(here.l1))
    minimizer = structured_minimizer(settings, slots, controls, convexity)
    return LocalModel(Tables.pack(rows, shape), minimizer, controls, d, convexity)
