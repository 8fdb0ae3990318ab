"""The closed-loop check: the discrepancy G = J - V between what runs pay and what the value says.

J uses none of the grid's tables, so it does not share the scheme's blind spots. To run every state
to its end would take far longer than the solve. So from each node of a coarse lattice only one
segment of the path is run, to y in the time T, and the rest is interpolated on the lattice:

    G(x) = cost of the segment + exp(-discount T) V(y) - V(x) + exp(-discount T) G(y).

That adds a cell's numerical diffusion to G once a segment, whereas the scheme adds it to V once a
cell. Whether a path meets an edge is carried along the segments in the same way. They are as long
as the solve's own work allows. With a horizon they run from one moment to the next.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from bellmin._jit import loop
from bellmin.feedback.law import Law
from bellmin.feedback.plant import BLOCKED, REACHED, Plant
from bellmin.feedback.segments import (
    PYTHON,
    Pace,
    Segments,
    Watch,
    run_segments,
    steps_per_time,
)
from bellmin.formulations.task import Outcome, Task
from bellmin.grid import cells
from bellmin.grid.grid import Grid
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array, read_only

_MOST_NODES = 40_000  # The lattice has no more, since every rank holds it whole.
_TOGETHER = 2048  # So many runs are stepped at once, and their registers fit the cache.
# The check may take so many steps of runs for each unit of the solve's work, which costs about a
# fifth of a step. On a small grid, where Python's overhead counts, a unit costs about a whole step,
# so more are allowed, up to `_OVERHEAD` more in all. With a horizon fewer are, since two slices are
# read in each step, and its grids are seldom misled.
_STEPS_PER_WORK, _WHEN_SMALL, _OVERHEAD, _WITH_A_HORIZON = 0.1, 0.4, 150_000, 0.07
# The steps of a segment. With fewer, a coarser lattice with longer segments diffuses less.
_FEWEST_STEPS, _ENOUGH_STEPS = 20, 200
_FAST = 0.9  # With a horizon, the common step is short enough for this share of the runs.
_LONGEST_PATH = 40  # A run is lost after so many times the steps that cross the grid.
_JUMP = 30  # The value jumps where a lattice's first difference is so many times the median one.
# Where the value is smooth, the difference between grids changes by at most this factor over a
# cell.
_ALIKE = 1.5
_ANY_CORNER = 1e-3  # A corner of a cell counts if it has at least this weight.
_SETTLED = 1e-3  # The sum over the segments ends when a sweep changes G by this share.
# The chance of meeting an edge fades by this power of the discount factor. It is then compared with
# 0.3, to allow for the lattice's diffusion. So a path that surely meets an edge counts as clear
# once the discount factor there is below 0.02.
_PATIENCE = 0.3


@dataclass(frozen=True)
class LoopCheck:
    """What the closed-loop check has found, at the nodes of a lattice."""

    lattice: Grid
    discrepancy: Array  # inf where the value is
    edge_chance: Array  # faded by `_PATIENCE`, that the path comes to a node that is not clear


def _watch(law: Law, ending: Array, blocked: Array, clear: Array) -> Watch:
    """A run ends at the nearest node; but a target's boundary may lie anywhere in a cell."""
    reach = _ANY_CORNER if law.data.level.size or len(law.data.stand_in) else 0.5
    data, marks = law.data, np.array([(ending & ~blocked) * 1.0 - blocked, ~clear], np.float32)

    def read(rows: Array) -> Array:
        return cells.multilinear(rows, data.grid.geometry, data.frame, read_only(marks))

    def watch(x: Array) -> tuple[Array, Array]:
        mark, near_edge = data.across_ranks(read, x.T.copy())
        mark = np.fmax(mark, -1)  # It is NaN outside the grid.
        return REACHED * (mark > reach) + BLOCKED * (mark < -0.5), near_edge == 0

    return watch


def _flow(law: Law, x: Array, t: float) -> Array:
    motion = law.data.across_ranks(lambda mine: law.controller.motion(mine, t), x.T.copy())
    return motion[-len(x) :]


def _likeness(lattice: Grid, values: Array, corners: Array, at_ends: Array) -> Array:
    """A weight for each corner of the cell in which a segment ends.

    It is 1 if the corner's value is like that at the end, and nearly 0 across a jump of the value.
    """
    with np.errstate(invalid="ignore"):
        differences = lattice.variation(values)
        differences = differences[(differences > 0) & (differences < np.inf)]
        jumps = (values[corners] - at_ends[:, None]) / (
            _JUMP * np.median(differences) if len(differences) else 1
        )
    return np.nan_to_num(1 / (1 + jumps.clip(-1e50, 1e50) ** 4))


@dataclass(frozen=True)
class _Equation:
    """At each node that ran, a quantity is its own part plus a weighted sum over `corners`."""

    nodes: Array
    own: Array  # rows of the segment's own discrepancy, and its own chance of an edge
    corners: Array
    weights: Array
    fading: Array


@loop
def _sweep(
    nodes: Array,
    own: Array,
    corners: Array,
    weights: Array,
    fading: Array,
    source: Array,
    out: Array,
) -> None:
    for k in range(len(nodes)):
        discrepancy = chance = 0.0
        for corner in range(corners.shape[1]):
            discrepancy += weights[k, corner] * source[0, corners[k, corner]]
            chance += weights[k, corner] * source[1, corners[k, corner]]
        chance *= max(fading[k], 1e-300) ** (_PATIENCE - 1) if chance else 0.0
        out[0, nodes[k]], out[1, nodes[k]] = own[0, k] + discrepancy, max(own[1, k], chance)


@dataclass(frozen=True)
class _Check:
    """What all the segments of one check share."""

    law: Law
    outcome: Outcome
    lattice: Grid
    plant: Plant
    team: Team
    difference: Array | None  # from the last grid, at time 0

    def _outside_fronts(self, states: Array, corners: Array, ends: Array) -> Array | float:
        """A weight for each corner, so that a front's error does not reach paths that avoid it.

        The grids differ widely where numerical diffusion has spread out a steep front. A corner
        that lies there gets a weight of nearly 0, unless the segment ends there too.
        """
        if self.difference is None:
            return 1.0
        data = self.law.data
        read = functools.partial(data.multilinear, nodal=self.difference)
        at_nodes, at_ends = (data.across_ranks(read, x.T.copy()) for x in (states, ends))
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.nan_to_num(np.fmin(_ALIKE * at_ends[:, None] / at_nodes[corners], 1) ** 4)

    def _equation(self, k: int, later: int, clear: Array, steps: float) -> _Equation:
        """Run segments from the time slice k to a later one. With no horizon, both are 0."""
        law, lattice, outcome = self.law, self.lattice, self.outcome
        start, end = outcome.times[[k, later]].tolist()
        states = lattice.positions(np.arange(lattice.size))
        values = law.value(states, start)
        nodes = np.flatnonzero(np.isfinite(values))
        x, flow = states[:, nodes], _flow(law, states[:, nodes], start)
        rates = np.append(steps_per_time(law.grid, x, flow), 0.0)
        if later == k:
            slowest = max(np.median(rates), rates.mean() / 2, outcome.operator.terms.discount)
            pace = Pace(int(steps), slowest or 1.0)
        else:
            count = math.ceil(min(np.quantile(rates, _FAST) * (end - start), steps)) + 1
            pace = Pace(count, count / (end - start), is_fixed=True)
        blocked = np.isinf(outcome.values[later])
        watch = _watch(law, outcome.operator.limits.fixed, blocked, clear)
        segments = self._run(self.plant.starting(start), x, flow, pace, watch)
        fading = np.exp(-self.plant.discount * segments.times)
        onward = law.value(segments.ends, end)
        if later != k:  # a run that ended early is priced between the two moments
            share = segments.times / (end - start)
            with np.errstate(invalid="ignore"):
                onward = share * onward + (1 - share) * law.value(segments.ends, start)
        discrepancy = np.nan_to_num(
            segments.costs + fading * onward - values[nodes], posinf=0.0, neginf=0.0
        )
        corners, weights = cells.corners(
            segments.ends.T.copy(), lattice.geometry, cells.frame_of(lattice)
        )
        weights *= _likeness(
            lattice, values if later == k else law.value(states, end), corners, onward
        )
        weights *= self._outside_fronts(states, corners, segments.ends)
        weights *= (fading * ~segments.arrived / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
        return _Equation(nodes, np.array([discrepancy, ~segments.clear]), corners, weights, fading)

    def _run(self, plant: Plant, x: Array, flow: Array, pace: Pace, watch: Watch) -> Segments:
        alone = self.law.grid.ranks.size == 1
        threaded = (
            alone
            and self.plant.is_compiled
            and not self.law.controller.model.minimizer.calls_functions
        )
        count = max(-(-x.shape[1] // _TOGETHER), 1)  # each part is a fair sample, on any ranks
        parts = (self.team if threaded else Team()).map(
            lambda k, _: run_segments(
                self.law, plant, x[:, k::count], flow[:, k::count], pace, watch
            ),
            range(count),
        )
        order = np.argsort(np.argsort(np.arange(x.shape[1]) % count, kind="stable"))
        return Segments(
            *(np.hstack([getattr(p, f.name) for p in parts])[..., order] for f in fields(Segments))
        )

    def _check_at(self, equation: _Equation, found: Array) -> LoopCheck:
        discrepancy = np.full(self.lattice.size, np.inf)
        discrepancy[equation.nodes] = found[0, equation.nodes]
        return LoopCheck(self.lattice, discrepancy, found[1].copy())

    def through_time(
        self, moments: Sequence[int], clear: Sequence[Array], steps: float
    ) -> list[LoopCheck]:
        times, found = self.outcome.times, np.zeros((2, self.lattice.size))
        loop_checks = [LoopCheck(self.lattice, *found)]
        for j in reversed(range(len(moments) - 1)):
            k, later = moments[j], moments[j + 1]
            each = self._equation(k, later, clear[j], steps * (times[later] - times[k]) / times[-1])
            source, found = found, np.zeros_like(found)
            _sweep(each.nodes, each.own, each.corners, each.weights, each.fading, source, found)
            loop_checks.insert(0, self._check_at(each, found))
        return loop_checks

    def for_ever(self, clear: Array, steps: float) -> LoopCheck:
        """Sum the segments. Once a discounted run rests, the sum goes on as a geometric series."""
        equation = self._equation(0, 0, clear, steps)
        found, before = np.zeros((2, 2, self.lattice.size))
        parts = equation.nodes, equation.own, equation.corners, equation.weights, equation.fading
        across = max(self.outcome.grid.nodes) / steps
        for sweep in range(math.ceil(_LONGEST_PATH * max(across, 1))):
            found, before = before, found
            _sweep(*parts, before, found)
            if sweep % 8 == 7 and (np.abs(found - before) <= _SETTLED * np.abs(found)).all():
                break
        if self.law.outline.discount:
            fading = equation.fading.min(initial=1.0)  # a run at rest takes the longest steps
            found[0] += (found[0] - before[0]) * fading / max(1 - fading, 1e-12)
        return self._check_at(equation, found)


def loop_checks(
    task: Task,
    outcome: Outcome,
    law: Law,
    moments: Sequence[int],
    clear: Sequence[Array],
    difference: Array | None,
    shared_with: int,
) -> list[LoopCheck]:
    """Check these time slices. `clear` holds, for each, the nodes that no edge is near.

    The lattice has half as many nodes along each axis, or fewer if the segments would be too short.
    `shared_with` counts the check's further solves, which have Python's cost too.
    """
    grid, work = outcome.grid, outcome.work
    budget = min(_STEPS_PER_WORK * work + _OVERHEAD / (1 + shared_with), _WHEN_SMALL * work)
    budget = _WITH_A_HORIZON * work if moments[1:] else budget
    across = max(grid.nodes)
    needed = across if moments[1:] else min(max(across / 3, _FEWEST_STEPS), _ENOUGH_STEPS)
    share = min(
        0.5, (min(_MOST_NODES, max(budget / needed, PYTHON)) / grid.total) ** (1 / grid.dimension)
    )
    counts = [max(3, math.ceil(share * count)) for count in grid.nodes]
    lattice = Grid(grid.states, counts, focus=task.options.focus)
    law = replace(law, data=law.data.tabulated())
    check = _Check(
        law,
        outcome,
        lattice,
        Plant(law, confined=True),
        task.team,
        None if moments[1:] else difference,
    )
    steps = max(budget / (lattice.size + PYTHON), needed)
    if len(moments) == 1:
        return [check.for_ever(clear[0], steps)]
    return check.through_time(moments, clear, steps)
