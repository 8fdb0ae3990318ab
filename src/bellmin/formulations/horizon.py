"""A finite horizon: march back from the terminal cost, and keep slices on the way.

With the time s left, no path costs less than the least running cost for that long and then the
least terminal cost; with a target, the run may also end at once. Likewise for the greatest. Those
are the floor and the ceiling at s.

Where a crash can be forced, its risk marches back too, and the feasible set shrinks with it.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from bellmin.formulations.costs import (
    cheapest_costs,
    greatest_running_cost,
    least_of,
    least_running_cost,
)
from bellmin.formulations.feasible import confine, feasible_where, find_hazards, outside_of
from bellmin.formulations.motion import step_bound, without_cost
from bellmin.formulations.placing import Placed, place
from bellmin.formulations.task import Feasible, Finding, Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.methods.marching import COURANT, Bounds, Marching, Schedule
from bellmin.methods.records import MarchState, Monitor, Record
from bellmin.methods.step_limit import MOST_STEPS, too_many_steps
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.scheme.evaluation import Workspace
from bellmin.scheme.operator import Terms

STARTS_FROM_COARSER = False
SLICE_BYTES = 2**28  # the most that a process spends on stored slices, beyond the first and last
_FEWEST_INTERVALS = 32  # of time; otherwise half the nodes, so that reading between them is order 2
_STEEP, _MOST_HALVINGS = 8, 16  # times the running cost; beyond those, the grid is the limit
_SETTLED = 1e-3  # of a chance, over the whole horizon: far below one of the border's steps
_STEPS_UNWATCHED = 4  # for each node of an axis, between two looks at whether the risk has settled
_ROUGH_BELOW = 9  # slices: reading between them is then off by about 1%


def check(task: Task) -> None:
    options = task.options
    given = {"method": options.method == "value", "tol": options.tol}
    for key, value in (given | {"max_iterations": options.max_iterations}).items():
        if value:
            raise ProblemError(
                f"A problem with a horizon is stepped through time, not iterated, so {key} has "
                "no meaning for it; leave it out."
            )
    horizon = task.problem.horizon or 0.0
    if options.step and horizon / options.step > MOST_STEPS:
        raise too_many_steps(horizon, horizon / options.step, "Give a longer step, or none.")


def stored_slices(nodes: tuple[int, ...], ranks: int) -> int:
    return max(
        2,
        min(
            intervals_for(nodes) + _MOST_HALVINGS + 1, SLICE_BYTES * ranks // (8 * math.prod(nodes))
        ),
    )


def intervals_for(nodes: tuple[int, ...], final: bool = True) -> int:
    """A coarser grid must take longer steps, or no comparison would show their error."""
    return max(_FEWEST_INTERVALS if final else 1, max(nodes) // 2)


def spaced_moments(intervals: int, horizon: float, crossing_time: float) -> Array:
    """Times left, from 0. A long horizon settles down, so they crowd near its end."""
    share, even = np.linspace(0, 1, intervals + 1), min(1, crossing_time / horizon)
    return horizon * share * (even + (1 - even) * share)


def _steep_above(task: Task) -> float:
    """A range of the values that dwarfs the running cost; inf if there is none to dwarf."""
    assert task.problem.horizon is not None
    return _STEEP * task.scales.running_cost * task.problem.horizon or math.inf


def _halvings(task: Task, terminal_range: float) -> int:
    """Of the last interval. A steep terminal cost is paid off in a short share of the time."""
    excess = terminal_range / _steep_above(task)
    return min(math.ceil(math.log2(_STEEP * excess)), _MOST_HALVINGS) if excess > 1 else 0


def solve_grid(
    task: Task, grid: Grid, coarser: Outcome | None, final: bool, monitor: Monitor
) -> Outcome:
    horizon = task.problem.horizon
    assert horizon is not None
    placed = place(task, grid, task.problem.discount, beta=1.0, cones=False)
    work = Workspace(placed.operator, task.team)
    hazards = find_hazards(task, placed, work)
    feasible = outside_of(task, grid, hazards.crashed)
    operator, risks = confine(placed.operator, feasible)
    terminal = placed.imposed(
        grid.evaluate(lambda x: task.functions.terminal_cost(x)[0]), feasible.blocked
    )
    bounds = _bounds(task, placed, work, terminal, feasible.blocked)
    schedule = Schedule(horizon, bounds, task.options.step, _steep_above(task))
    march = Marching(operator, task.team, schedule)
    march_risk = _RiskMarch(task, placed, hazards.crashed) if hazards.dooms else None

    count, state = stored_slices(grid.nodes, grid.ranks.size), monitor.stored(grid)
    if not isinstance(state, MarchState) or not _fits(state, count, risks, hazards.dooms):
        sizes = intervals_for(grid.nodes, final), count
        state = _at_the_horizon(task, grid, terminal, feasible.risk, risks, sizes, hazards.dooms)
    moments, record = state.moments, Record(state.steps)
    kept = np.rint(np.linspace(len(moments) - 1, 0, len(state.slices))).astype(int).tolist()
    if march_risk is not None:
        feasible = feasible_where(task, grid, state.risk)
    for k in range(state.intervals + 1, len(moments)):
        if march_risk is not None:
            feasible = march_risk(feasible, moments[k - 1], moments[k])
            operator, risks = confine(placed.operator, feasible)
        start = placed.imposed(state.values, feasible.blocked)
        values, latest, step = march(operator, start, moments[k - 1], moments[k], state.step)
        record = record.then(latest)
        if k in kept:
            state.slices[kept.index(k)] = values
            state.risks[kept.index(k) if march_risk else 0] = risks[0]
        state = replace(
            state,
            values=values,
            risk=feasible.risk,
            intervals=k,
            steps=record.iterations,
            step=step,
        )
        monitor.progress(grid.label, k / len(moments))
        monitor.offer(grid, state)
    monitor.offer(grid, state, last=True)
    few = [Finding("few-slices", {"count": len(kept)})] * (final and len(kept) < _ROUGH_BELOW)
    return Outcome(
        operator=placed.operator,
        times=np.append(0.0, horizon - moments[kept[1:]]),
        values=state.slices,
        bounds=np.array([bounds(left) for left in moments[kept]]),
        feasible=feasible,
        risks=state.risks,
        points=placed.points,
        conical=placed.pins.conical,
        stand_in=placed.pins.stand_in,
        obstacle=placed.within_obstacle,
        record=replace(record, settled=all(map(math.isfinite, grid.finite_range(state.values)))),
        findings=(*placed.findings, *few),
        has_thin_layer=bool(np.ptp(grid.finite_range(terminal)) > schedule.steep_above),
    )


def _fits(state: MarchState, count: int, risks: Array, dooms: bool) -> bool:
    """More ranks may have kept more slices, and another release may have seen other hazards."""
    shape = len(state.slices) if dooms else 1, risks.shape[1]
    alike = state.risks.shape == shape and state.risks.dtype == risks.dtype
    return len(state.slices) <= count and alike and state.risk.shape == shape[1:]


def _at_the_horizon(
    task: Task,
    grid: Grid,
    terminal: Array,
    risk: Array,
    risks: Array,
    sizes: tuple[int, int],
    dooms: bool,
) -> MarchState:
    """`sizes` counts the intervals, and the slices that are kept, which depend on the ranks."""
    assert task.problem.horizon is not None
    intervals, count = sizes
    moments = spaced_moments(intervals, task.problem.horizon, task.scales.crossing_time)
    lowest, highest = grid.finite_range(terminal)
    moments = np.insert(
        moments, 1, moments[1] * 0.5 ** np.arange(_halvings(task, highest - lowest), 0, -1)
    )
    count = min(count, len(moments))
    slices = np.zeros((count, grid.size))
    slices[-1] = terminal
    step = min(COURANT / (task.scales.speeds / grid.spacing).sum(), moments[1])
    return MarchState(
        moments, terminal, slices, risk, risks.repeat(count if dooms else 1, 0), 0, 0, step
    )


def _bounds(task: Task, placed: Placed, work: Workspace, terminal: Array, blocked: Array) -> Bounds:
    grid, discount = placed.operator.grid, task.problem.discount
    costs = cheapest_costs(placed.operator, work, blocked)
    running = (
        least_running_cost(task, grid, costs).value,
        greatest_running_cost(task, placed.operator),
    )
    lowest = least_of(grid, terminal, lambda x: task.functions.terminal_cost(x)[0]).value
    ending = lowest, grid.finite_range(terminal)[1]

    @functools.lru_cache(maxsize=1)
    def bounds(left: float) -> tuple[float, float]:
        fading = math.exp(-discount * left)
        lasting = -math.expm1(-discount * left) / discount if discount else left
        floor, ceiling = (  # a cost that is infinite at a bound leaves no ceiling
            (lasting and rate * lasting) + paid * fading
            for rate, paid in zip(running, ending, strict=True)
        )
        return min(floor, placed.paid[0]), max(ceiling, placed.paid[1])

    return bounds


class _RiskMarch:
    """The chance of a crash in the time left, by steps that are monotone for every control."""

    def __init__(self, task: Task, placed: Placed, crashed: Array) -> None:
        fixed = placed.operator.limits.fixed | crashed
        self._task, self._chance = task, without_cost(task, placed.operator, fixed, Terms())
        self._horizon, self._settled = task.problem.horizon or 0.0, False
        step = step_bound(task, self._chance)
        schedule = Schedule(self._horizon, lambda s: (0.0, 1.0), step)
        self._march = Marching(self._chance, task.team, schedule)
        self._stretch = _STEPS_UNWATCHED * max(self._chance.grid.nodes) * step

    def __call__(self, feasible: Feasible, begin: float, end: float) -> Feasible:
        """Once the risk has settled it stays so, since the system does not change with time."""
        grid, risk = self._chance.grid, feasible.risk
        while begin < end and not self._settled:
            until = min(begin + self._stretch, end)
            later = self._march(self._chance, risk, begin, until, until - begin)[0]
            rate = grid.finite_range(later - risk)[1] / (until - begin)
            self._settled = rate * self._horizon < _SETTLED
            risk, begin = risk if self._settled else np.maximum(later, risk), until
        return feasible if risk is feasible.risk else feasible_where(self._task, grid, risk)
