"""A finite horizon: step back from the terminal cost, and keep slices on the way.

With the time s left, no path costs less than the least running cost for that long and then the
least terminal cost; with a target, the run may also end at once. Likewise for the greatest. Those
are the floor and the ceiling at s.

Where a crash can be forced, its risk is stepped back too (`crash_risk`); so is a `terminal_set`.
The dynamics and the costs are taken at each stage's own time, and the rest at its interval's
middle.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bellmin.compiler.devices import not_on_gpu, on_host
from bellmin.formulations.costs import (
    Least,
    cheapest_costs,
    greatest_running_cost,
    least_of,
    least_running_cost,
)
from bellmin.formulations.crash_risk import RiskStepper
from bellmin.formulations.feasible import confine, despite_jumps, feasible_where, outside_of
from bellmin.formulations.snapshots import Snapshots, with_freed_nodes
from bellmin.formulations.task import Finding, JumpsAmongCrashes, Outcome, Task
from bellmin.formulations.terminal_set import TerminalSet
from bellmin.formulations.timetable import with_changes
from bellmin.grid.grid import Grid
from bellmin.methods.records import HorizonState, Monitor, Record
from bellmin.methods.time_stepping.costs import CFL, Bounds, CostStepper, Schedule
from bellmin.methods.time_stepping.step_limit import MOST_STEPS, too_many_steps
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.scheme.border import in_steps
from bellmin.scheme.cost_stage import why_unfused
from bellmin.scheme.operator import Operator
from bellmin.scheme.regions import cell_means, has_step
from bellmin.terms.jumps.timed import TimedJumps

SLICE_BYTES = 2**28  # A process spends no more on stored slices, beyond the first and the last.
# Time is cut into at least so many, or else half as many as an axis has nodes. Reading between them
# is then of order 2.
_FEWEST_INTERVALS = 32
# A slow flow needs fewer steps than that. It still gets so many intervals, and one for so many
# nodes of an axis.
_FEWEST_WHEN_SLOW, _MOST_NODES_AN_INTERVAL = 16, 8
# A terminal cost is steep if it varies by so many times all that the running cost can add.
_STEEP = 8
# The last interval is then halved up to so often. Beyond that, the grid is the limit.
_MOST_HALVINGS = 16
_MORE_WHEN_TIMED = 4  # Functions that take the time have about so many times as many slices.
# Slices that bend by more than this are read wrongly by about 1%. There are then so many times
# more.
_BENT, _DENSER = 0.1, 4
_TRIED, _SAMPLES = 9, 500  # That is judged at so many slices and nodes.
_ROUGH_BELOW = 9  # With fewer slices, reading between them is off by about 1%.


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


def stored_slices(nodes: tuple[int, ...], ranks: int, is_timed: bool = False) -> int:
    """How many there usually are. A problem that changes with time has more moments."""
    wanted = (intervals_for(nodes) + _MOST_HALVINGS + 1) * (_MORE_WHEN_TIMED if is_timed else 1)
    return min(wanted, _room_for_slices(nodes, ranks, is_timed))


def _room_for_slices(nodes: tuple[int, ...], ranks: int, is_timed: bool) -> int:
    """A problem that changes with time has more arrays at each."""
    return max(2, SLICE_BYTES * ranks // (8 * math.prod(nodes) * (1 + is_timed)))


def if_few_slices(count: int) -> list[Finding]:
    return [Finding("few-slices", {"count": count})] * (1 < count < _ROUGH_BELOW)


def intervals_for(nodes: tuple[int, ...], final: bool = True) -> int:
    """A coarser grid must take longer steps, or no comparison would show their error."""
    return max(_FEWEST_INTERVALS if final else 1, max(nodes) // 2)


def even_intervals(task: Task, nodes: tuple[int, ...], final: bool) -> int:
    """No more than the steps that the flow needs, since each takes at least one."""
    lengths = np.array([axis.hi - axis.lo for axis in task.problem.states.values()])
    cells = (task.problem.horizon or 0.0) * (task.scales.speeds * nodes / lengths).sum()
    is_slow = not (task.functions.is_random or task.functions.jumps or task.options.focus)
    fewest = max(math.ceil(max(nodes) / _MOST_NODES_AN_INTERVAL), _FEWEST_WHEN_SLOW * final)
    steps = math.ceil(cells / CFL[2]) if is_slow else math.inf
    return int(min(intervals_for(nodes, final), max(steps, fewest)))


def spaced_moments(intervals: int, horizon: float, crossing_time: float) -> Array:
    """The times left at which intervals end. They crowd near 0, since the rest settles."""
    share, even = np.linspace(0, 1, intervals + 1), min(1, crossing_time / horizon)
    return horizon * share * (even + (1 - even) * share)


def _steep_above(task: Task) -> float:
    """A range of the values that dwarfs the running cost; inf if there is none to dwarf."""
    assert task.problem.horizon is not None
    return _STEEP * task.scales.running_cost * task.problem.horizon or math.inf


def _halvings(task: Task, terminal_range: float) -> int:
    """How often to halve the last interval, in which a steep terminal cost is paid off."""
    excess = terminal_range / _steep_above(task)
    return min(math.ceil(math.log2(_STEEP * excess)), _MOST_HALVINGS) if excess > 1 else 0


def _bend_in_time(grid: Grid, slices: Array) -> float:
    """How far a slice usually lies from between its neighbours, as a share of its own spread.

    A constant does not count, since the law does not see it.
    """
    found = []
    for k in np.linspace(1, len(slices) - 2, _TRIED * (len(slices) > 2)).astype(int):
        before, here, after = (grid.sample(each, _SAMPLES) for each in slices[k - 1 : k + 2])
        if (known := before + here + after < np.inf).any() and (spread := here[known].std()):
            found.append((before[known] - 2 * here[known] + after[known]).std() / spread)
    return float(np.median(found)) if found else 0.0


def solve_grid(
    task: Task, grid: Grid, coarser: Outcome | None, final: bool, monitor: Monitor
) -> Outcome:
    """If the values swing between the slices, as an oscillator's do, it is solved with more."""
    found, denser = _stepped(task, grid, final, monitor, 1), 1
    room = _room_for_slices(grid.nodes, grid.ranks.size, task.functions.is_timed)
    while final and _bend_in_time(grid, found.values) > _BENT:
        if len(found.times) >= room:
            finding = Finding("few-slices", {"count": len(found.times)})
            return replace(found, findings=(*(f for f in found.findings if f != finding), finding))
        if len(found.times) > found.record.iterations / 2:  # The grid is the limit.
            break
        found = _stepped(task, grid, final, monitor.without_memory(), denser := denser * _DENSER)
    return found


def _stepped(task: Task, grid: Grid, final: bool, monitor: Monitor, denser: int) -> Outcome:
    horizon, snapshots = task.problem.horizon, Snapshots(task, grid)
    assert horizon is not None
    placed, crashed = snapshots.at(horizon), snapshots.crashed(0.0, 0.0)
    feasible = (
        feasible_where(task, grid, crashed * 1.0)
        if snapshots.may_force_crash
        else outside_of(task, grid, crashed)
    )
    operator, risks = confine(placed.operator, feasible)
    if task.functions.jumps and task.functions.terminal_set is not None:
        raise JumpsAmongCrashes()
    goal = None if task.functions.terminal_set is None else TerminalSet(task, snapshots)
    terminal = grid.evaluate(lambda x: task.functions.terminal_cost.when(horizon)(x)[0])
    if task.functions.is_of_chances and task.problem.target is None:
        terminal = cell_means(grid, terminal, task.functions.terminal_cost.when(horizon))
    terminal = placed.imposed(goal.priced(terminal) if goal else terminal, feasible.blocked)
    operator.jump(terminal)
    bounds, timed = (
        bounds_of(task, snapshots, terminal, feasible.blocked),
        TimedJumps.of(task.functions),
    )
    schedule = Schedule(
        horizon, bounds, task.options.step, math.inf if goal else _steep_above(task), bool(goal)
    )
    if task.options.device != "cpu" and (reason := why_unfused(operator)):
        raise not_on_gpu(reason)
    stepper = CostStepper(operator, task.team, schedule, task.options.device)
    step_risk = RiskStepper(task, snapshots)
    brief = CFL[task.options.order] / (task.scales.speeds / grid.spacing).sum()  # a first step
    if smooths_a_step := operator.terms.noise is not None and grid.count(has_step(grid, terminal)):
        # A long implicit step would overshoot there, and to clip that would move the step.
        brief = min(brief, 1 / operator.diffusion_rate())

    def write(state: HorizonState, row: int) -> None:
        state.slices[row] = on_host(state.values)
        if snapshots.may_force_crash:
            state.risks[row] = in_steps(state.risk)
        if goal is not None:
            state.missed[row] = goal.risk(state.level)

    varies, state = snapshots.may_force_crash, monitor.stored(grid)
    count = _room_for_slices(grid.nodes, grid.ranks.size, task.functions.is_timed)
    risks = np.zeros((1, grid.size), np.float32) if varies else risks
    if not isinstance(state, HorizonState) or not _fits(state, count, risks, varies, feasible.risk):
        moments = _moments(task, grid, terminal, final, denser)
        count = max(count, 2 + 2 * len(timed.times)) if timed else count
        count, level = min(count, len(moments)), goal.first_level(crashed) if goal else np.zeros(0)
        nodal = (
            terminal,
            np.zeros((count, grid.size)),
            feasible.risk,
            risks.repeat(count if varies else 1, 0),
        )
        step = min(brief, moments[1])
        missed = np.zeros((count, len(level)), np.float32)
        write(state := HorizonState(moments, *nodal, 0, 0, step, level, missed), -1)
    moments, record = state.moments, Record(state.steps)
    kept = _kept(horizon - moments, len(state.slices), timed)
    rows = {k: row for row, k in enumerate(kept)}
    if snapshots.may_force_crash:
        feasible = feasible_where(task, grid, state.risk)
    for k in range(first := state.intervals + 1, len(moments)):
        begin, end = moments[k - 1 : k + 1].tolist()
        start, before = state.values, (placed, feasible) if k > first else (None, None)
        placed, feasible = (
            snapshots.at(horizon - (begin + end) / 2),
            step_risk(feasible, begin, end),
        )
        despite_jumps(task, feasible, placed.obstacle)
        if placed is not before[0] or feasible is not before[1]:
            operator = confine(placed.operator, feasible)[0]
        # Otherwise the given values are as they were, and all of them can stay on the device.
        if feasible is not before[1] or task.functions.has_moving_regions:
            start = placed.imposed(on_host(start), feasible.blocked)
            if task.functions.is_timed:
                start = with_freed_nodes(grid, start, feasible.blocked)
        if timed and (t := timed.time_within(horizon - end, horizon - begin)) is not None:
            values, step = (
                _before_jumps(task, timed, operator, on_host(start), t),
                min(state.step, brief),
            )
        else:
            values, latest, step = stepper(operator, start, begin, end, state.step)
            record = record.then(latest)
        level = goal(state.level, feasible, begin, end) if goal else state.level
        nodal = values, state.slices, feasible.risk, state.risks
        state = HorizonState(moments, *nodal, k, record.iterations, step, level, state.missed)
        if k in rows:
            write(state, rows[k])
        monitor.progress(grid.label, k / len(moments))
        monitor.offer(grid, state)
    monitor.offer(grid, state, last=True)
    findings = [
        *snapshots.findings(horizon - moments),
        *(goal.findings(state.level) if goal else ()),
    ]
    findings += if_few_slices(len(kept)) * final
    placed = snapshots.at(0.0)
    placed.imposed(state.slices[0], np.isinf(state.slices[0]))
    is_steep = np.ptp(grid.finite_range(terminal)) > schedule.steep_above
    outcome = Outcome(
        scheme=placed.operator,
        times=np.append(0.0, horizon - moments[kept[1:]]),
        values=state.slices,
        bounds=np.array([bounds(left) for left in moments[kept]]),
        feasible=feasible,
        risks=state.risks,
        points=placed.points[: 0 if snapshots.target_moves else None],
        conical=placed.pins.conical,
        stand_in=() if snapshots.target_moves else placed.pins.stand_in,
        obstacle=placed.within_obstacle,
        record=replace(record, settled=all(map(math.isfinite, grid.finite_range(state.values)))),
        findings=tuple(findings),
        known_error=_missed_at_the_end(task, grid, terminal) if final and goal is None else 0.0,
        has_thin_layer=bool(goal or is_steep or smooths_a_step),
        snapshots=snapshots.operator_and_obstacle if task.functions.is_timed else None,
    )
    return goal.within_reach(outcome, state.missed) if goal else outcome


def _kept(times: Array, count: int, timed: TimedJumps | None) -> list[int]:
    """The moments that get a slice, the last first. Both sides of a timed jump are among them."""
    if timed is None:
        return np.rint(np.linspace(len(times) - 1, 0, count)).astype(int).tolist()
    pairs = enumerate(itertools.pairwise(times.tolist()))
    jumps = (k for k, (late, early) in pairs if timed.time_within(early, late) is not None)
    needed = {0, len(times) - 1, *(j for k in jumps for j in (k, k + 1))}
    others = np.setdiff1d(range(len(times)), [*needed])
    spread = np.linspace(0, len(others) - 1, count - len(needed)).round().astype(int)
    return sorted([*needed, *others[spread].tolist()], reverse=True)


def _before_jumps(
    task: Task, timed: TimedJumps, operator: Operator, after: Array, t: float
) -> Array:
    """One may still stop, or choose another jump, just before."""
    values, limits = timed.passed(operator, after, t, task.team)[-1].values, operator.limits
    if (price := limits.upper_at(t) if limits.upper_at else limits.upper) is not None:
        np.minimum(values, price, out=values, where=~limits.fixed)
    operator.jump(values)
    return values


def _least_at_the_end(task: Task, grid: Grid, terminal: Array) -> Least:
    paid = task.functions.terminal_cost.when(task.problem.horizon)
    return least_of(grid, terminal, lambda x: paid(x)[0])


def _missed_at_the_end(task: Task, grid: Grid, terminal: Array) -> float:
    """What order 1 adds where the terminal cost is least at a corner between the nodes.

    Its runs end on the nearest node, which a coarser grid may have too.
    """
    if task.options.order > 1 or task.functions.is_random:
        return 0.0
    least, horizon = _least_at_the_end(task, grid, terminal), task.problem.horizon or 0.0
    missed = (least.at_node - least.value) * (not least.is_smooth)
    return missed * math.exp(-task.problem.discount * horizon)


def _fits(state: HorizonState, count: int, risks: Array, varies: bool, risk: Array) -> bool:
    """More ranks may have kept more slices, and another release may have seen other hazards."""
    shape = len(state.slices) if varies else 1, risks.shape[1]
    alike = state.risks.shape == shape and state.risks.dtype == risks.dtype
    return len(state.slices) <= count and alike and state.risk.shape == risk.shape


def _moments(task: Task, grid: Grid, terminal: Array, final: bool, denser: int) -> Array:
    assert task.problem.horizon is not None
    lowest, highest = grid.finite_range(terminal)
    intervals = denser * even_intervals(task, grid.nodes, final)
    moments = spaced_moments(intervals, task.problem.horizon, task.scales.crossing_time)
    halved = moments[1] * 0.5 ** np.arange(_halvings(task, highest - lowest), 0, -1)
    moments = np.insert(moments, 1, halved)
    moments = with_changes(task.functions, grid, moments) if task.functions.is_timed else moments
    return timed.with_intervals(moments) if (timed := TimedJumps.of(task.functions)) else moments


def bounds_of(task: Task, snapshots: Snapshots, terminal: Array, blocked: Array) -> Bounds:
    if task.functions.is_timed:  # no sample of the times could vouch for any
        return lambda left: (-math.inf, math.inf)
    grid, placed = snapshots.grid, snapshots.at(0.0)
    costs = cheapest_costs(placed.operator, snapshots.work, blocked)
    running = (
        least_running_cost(task, grid, costs).value,
        greatest_running_cost(task, placed.operator),
    )
    return bounds_from(task, grid, running, terminal, placed.paid)


def bounds_from(
    task: Task, grid: Grid, running: Sequence[float], terminal: Array, paid: Sequence[float]
) -> Bounds:
    """`running` is the range of the running cost, and `paid` that of ending the run early."""
    discount, (least_paid, most_paid) = task.problem.discount, paid
    ending = _least_at_the_end(task, grid, terminal).value, grid.finite_range(terminal)[1]

    @functools.lru_cache(maxsize=1)
    def bounds(left: float) -> tuple[float, float]:
        fading = math.exp(-discount * left)
        lasting = -math.expm1(-discount * left) / discount if discount else left
        floor, ceiling = (  # a cost that is infinite at a bound leaves no ceiling
            (lasting and rate * lasting) + paid * fading
            for rate, paid in zip(running, ending, strict=True)
        )
        return task.bounds(min(floor, least_paid), max(ceiling, most_paid))

    return bounds
