"""The global minimum for traced dynamics and costs of any form, in one compiled call.

At every state all samples are compared (`starts`). Each that could lead to the minimum is refined,
from the last control if that lies in its dip: by `newton`, or where that fails by `ellipsoid`.
A dip that is narrower than the samples' spacing and has no landmark can be missed (`features`).
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from bellmin._jit import for_types_of, helper, kernel
from bellmin.compiler.program import FIRST_INPUT, new_registers, run
from bellmin.minimizers.local import Batch, Minimizer
from bellmin.minimizers.points import spread_points
from bellmin.minimizers.search.ellipsoid import refine_by_ellipsoids
from bellmin.minimizers.search.features import samples_for
from bellmin.minimizers.search.newton import refine_by_newton
from bellmin.minimizers.search.objective import Objective
from bellmin.minimizers.search.samples import Samples, listed
from bellmin.minimizers.search.stages import Stages, run_at, stages_of
from bellmin.minimizers.search.starts import (
    Sampled,
    add_starts,
    bar_undefined,
    find_dips,
    most_starts,
    sample_values,
)
from bellmin.minimizers.single import bounds_of
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball
from bellmin.model.functions import Functions
from bellmin.model.tapes.tape import Tape

NAME = "search (samples, then local refinement)"
_STATES, _POINTS = 128, 144  # So many at a time keep the registers in the first-level cache.
_FEWEST_POINTS = 8


class CompiledSearch(Minimizer):
    warm_starts = reads_states = is_search = True
    counts_iterations = False

    def __init__(self, functions: Functions, with_cost: bool, points: int | None) -> None:
        """With `points`, only compare that many controls."""
        super().__init__(np.zeros((0, 0), dtype=np.int64))
        controls = functions.problem.controls
        assert functions.dynamics.tape is not None
        objective = Objective(
            functions.dynamics.tape, functions.cost.tape if with_cost else None, controls
        )
        radius = controls.radius if isinstance(controls, Ball) else math.inf
        if refines := points is None:
            fixed, moving = objective.marks()
            samples = samples_for(functions, fixed)
        else:
            samples, moving = listed(controls, spread_points(controls, points)), []
        stages = stages_of(objective, samples, moving)
        self._objective = objective
        self._marks = moving
        self.name, self.samples, self.refines = NAME if refines else "comparison", samples, refines
        self.batch_size = max(16, 2**18 // samples.points.shape[1])
        self._functions, self._recipe = functions, (functions, with_cost, points)
        coupling = radius if len(controls) > 1 else None
        self._fixed = stages, samples, bounds_of(controls), radius, coupling, refines
        self._kernel = for_types_of(_search, *self._fixed, *_arguments(Batch(1, 1, 0, 1)))

    def __reduce__(self) -> Any:
        return CompiledSearch, self._recipe

    @functools.cached_property
    def tapes(self) -> dict[str, Tape]:
        return self._objective.tapes(self._marks)

    def minimize(self, batch: Batch) -> None:
        if self._kernel(*self._fixed, *_arguments(batch)):
            self._object(batch)

    __call__ = minimize

    def _object(self, batch: Batch) -> None:
        """Raise the functions' own error for what was undefined, unless an obstacle excuses it."""
        faults = batch.iterations[: batch.count]
        states = np.flatnonzero(faults >= 0)
        for u in (self.samples.points[:, faults[states]], batch.control[:, states]):
            self._functions.dynamics(batch.states[:, states], u)
            self._functions.cost(batch.states[:, states], u)
        for part in (batch.flow, batch.cost):
            part[..., states] = np.nan_to_num(part[..., states], posinf=0.0, neginf=0.0)


class _Results(NamedTuple):
    control: Array  # It also holds the last choice, to start from.
    flow: Array
    cost: Array
    faults: Array  # a sample at which a state's functions are undefined, or -1


def _arguments(batch: Batch) -> tuple[Any, ...]:
    found = _Results(batch.control, batch.flow, batch.cost, batch.iterations)
    return (np.ascontiguousarray(batch.states), batch.slopes, batch.count), found


@helper
def _copy_rows(source: Array, start: int, count: int, first: int, registers: Array) -> None:
    for k in range(len(source)):
        row, out = source[k][start:], registers[first + k]
        for n in range(count):
            out[n] = row[n]


@helper
def _keep_best(starts: Array, owners: Array, best: Array) -> None:
    m = len(best) - 1
    for c in range(len(owners)):
        for j in range(m if starts[2 * m, c] < best[m, owners[c]] else 0):
            best[j, owners[c]], best[m, owners[c]] = starts[j, c], starts[2 * m, c]


@helper
def _write(
    best: Array, outcomes: Array, rows: Array, first: int, count: int, results: _Results
) -> bool:
    control, flow, cost, faults = results
    faulty = False
    for n in range(count):
        whole = cost[first + n] = outcomes[rows[-1], n]
        for i in range(len(flow)):
            flow[i, first + n] = outcomes[rows[i], n]
            whole += flow[i, first + n]
        for j in range(len(control)):
            control[j, first + n] = best[j, n]
        if not abs(whole) < np.inf:
            faults[first + n] = max(faults[first + n], 0)
        faulty |= faults[first + n] >= 0
    return faulty


@helper
def _collect(
    stages: Stages,
    samples: Samples,
    at: Sampled,
    size: int,
    refines: bool,
    lists: tuple[Array, Array, Array],
    starts: Array,
    best: Array,
) -> tuple[int, int]:
    """Compare the samples from state `at.n` on, until there are enough starts to refine together.

    Returns the next state, and the count of starts.
    """
    (state, n, sampled, values), (owners, dips, faults) = at, lists
    m, waiting = len(best) - 1, 0
    while n < size and waiting < 2 * best.shape[1]:
        defined = sample_values(stages, state, n, sampled, values)
        faults[n] = -1 if defined else bar_undefined(samples, values)
        found, lowest = find_dips(samples, values, dips)
        for j in range(m):
            best[j, n], best[m, n] = samples.points[j, lowest], np.inf
        if refines:
            at, before = Sampled(state, n, sampled, values), waiting
            waiting = add_starts(stages, samples, at, dips[:found], lowest, before, starts)
            for c in range(before, waiting):
                owners[c] = n
        n += 1
    return n, waiting


@kernel
def _search(
    stages: Stages,
    samples: Samples,
    bounds: Array,
    radius: float,
    coupling: float | None,
    refines: bool,
    batch: tuple[Array, Array, int],
    results: _Results,
) -> bool:
    """Returns whether any state's functions are undefined."""
    (x, slopes, count), control, faults = batch, results.control, results.faults
    (m, total), d = samples.points.shape, len(x)
    points = min(_POINTS, max(2 * count, _FEWEST_POINTS))
    state = new_registers(stages.state, points)
    models = new_registers(stages.model.program, points)
    measures = new_registers(stages.value.program, points)
    outcomes = new_registers(stages.outcome.program, points)
    sampled, values = new_registers(stages.sample.program, total), np.empty(total)
    _copy_rows(stages.sampled, 0, total, FIRST_INPUT, sampled)
    room = 2 * points + most_starts(stages, samples)
    starts, best = np.empty((2 * m + 1, room)), np.empty((m + 1, points))
    lists = np.empty((3, room), np.int64)
    owners, columns, dips, faulty = lists[0], lists[1], lists[2], False
    for c in range(room):
        columns[c] = c
    for first in range(0, count, _STATES):
        size, n = min(_STATES, count - first), 0
        _copy_rows(x, first, size, FIRST_INPUT, state)
        _copy_rows(slopes, first, size, FIRST_INPUT + d, state)
        _copy_rows(control, first, size, FIRST_INPUT + 3 * d, state)
        run(stages.state, state, size)
        while n < size:
            at, found = Sampled(state, n, sampled, values), (owners, dips, faults[first:])
            n, waiting = _collect(stages, samples, at, size, refines, found, starts, best)
            for c in range(0, waiting, points):
                which = columns[c : min(c + points, waiting)]
                failed = refine_by_newton(
                    stages, bounds, coupling, state, owners, starts, which, models, measures
                )
                if len(failed):
                    refine_by_ellipsoids(stages, bounds, radius, state, owners, starts, failed)
            _keep_best(starts, owners[:waiting], best)
        run_at(stages.outcome, state, columns, best, columns[:size], outcomes)
        rows = stages.outcome.program.outputs
        faulty |= _write(best, outcomes, rows, first, size, results)
    return faulty
