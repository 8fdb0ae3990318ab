"""A finite horizon: step back from the terminal cost, and keep slices on the way.

Where a crash can be forced, its risk is stepped back too (`crash_risk`); so is a `terminal_set`.
The dynamics and the costs are taken at each stage's own time, and the rest at its interval's
middle.
"""

import math
from dataclasses import replace

import numpy as np

from bellmin.compiler.devices import not_on_gpu, on_host
from bellmin.formulations.crash_risk import RiskStepper
from bellmin.formulations.feasible import confine, despite_jumps, feasible_where, outside_of
from bellmin.formulations.horizon_bounds import bounds_of, least_at_the_end
from bellmin.formulations.slices import (
    bend_in_time,
    if_few_slices,
    kept_moments,
    moments_for,
    room_for_slices,
    steep_above,
)
from bellmin.formulations.snapshots import Snapshots, with_freed_nodes
from bellmin.formulations.task import Finding, JumpsAmongCrashes, Outcome, Task
from bellmin.formulations.terminal_set import TerminalSet
from bellmin.grid.grid import Grid
from bellmin.methods.records import HorizonState, Monitor, Record
from bellmin.methods.time_stepping.costs import CFL, CostStepper, Schedule
from bellmin.methods.time_stepping.step_limit import MOST_STEPS, too_many_steps
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.scheme.border import in_steps
from bellmin.scheme.cost_stage import why_unfused
from bellmin.scheme.operator import Operator
from bellmin.scheme.regions import cell_means, has_step
from bellmin.terms.jumps.timed import TimedJumps

# Slices that bend by more than this are read wrongly by about 1%. There are then so many times
# more.
_BENT, _DENSER = 0.1, 4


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


def solve_grid(
    task: Task, grid: Grid, coarser: Outcome | None, final: bool, monitor: Monitor
) -> Outcome:
    """If the values swing between the slices, as an oscillator's do, it is solved with more."""
    found, denser = _stepped(task, grid, final, monitor, 1), 1
    room = room_for_slices(grid.nodes, grid.ranks.size, task.functions.is_timed)
    while final and bend_in_time(grid, found.values) > _BENT:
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
    bounds = bounds_of(task, snapshots, terminal, feasible.blocked)
    timed = TimedJumps.of(task.functions)
    schedule = Schedule(
        horizon, bounds, task.options.step, math.inf if goal else steep_above(task), bool(goal)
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
    count = room_for_slices(grid.nodes, grid.ranks.size, task.functions.is_timed)
    risks = np.zeros((1, grid.size), np.float32) if varies else risks
    if not isinstance(state, HorizonState) or not _fits(state, count, risks, varies, feasible.risk):
        moments = moments_for(task, grid, terminal, final, denser)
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
    kept = kept_moments(horizon - moments, len(state.slices), timed)
    rows = {k: row for row, k in enumerate(kept)}
    if snapshots.may_force_crash:
        feasible = feasible_where(task, grid, state.risk)
    for k in range(first := state.intervals + 1, len(moments)):
        begin, end = moments[k - 1 : k + 1].tolist()
        start, before = state.values, (placed, feasible) if k > first else (None, None)
        placed = snapshots.at(horizon - (begin + end) / 2)
        feasible = step_risk(feasible, begin, end)
        despite_jumps(task, feasible, placed.obstacle)
        if placed is not before[0] or feasible is not before[1]:
            operator = confine(placed.operator, feasible)[0]
        # Otherwise the given values are as they were, and all of them can stay on the device.
        if feasible is not before[1] or task.functions.has_moving_regions:
            start = placed.imposed(on_host(start), feasible.blocked)
            if task.functions.is_timed:
                start = with_freed_nodes(grid, start, feasible.blocked)
        if timed and (t := timed.time_within(horizon - end, horizon - begin)) is not None:
            values = _before_jumps(task, timed, operator, on_host(start), t)
            step = min(state.step, brief)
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


def _before_jumps(
    task: Task, timed: TimedJumps, operator: Operator, after: Array, t: float
) -> Array:
    """One may still stop, or choose another jump, just before."""
    values, limits = timed.passed(operator, after, t, task.team)[-1].values, operator.limits
    if (price := limits.upper_at(t) if limits.upper_at else limits.upper) is not None:
        np.minimum(values, price, out=values, where=~limits.fixed)
    operator.jump(values)
    return values


def _missed_at_the_end(task: Task, grid: Grid, terminal: Array) -> float:
    """What order 1 adds where the terminal cost is least at a corner between the nodes.

    Its runs end on the nearest node, which a coarser grid may have too.
    """
    if task.options.order > 1 or task.functions.is_random:
        return 0.0
    least, horizon = least_at_the_end(task, grid, terminal), task.problem.horizon or 0.0
    missed = (least.at_node - least.value) * (not least.is_smooth)
    return missed * math.exp(-task.problem.discount * horizon)


def _fits(state: HorizonState, count: int, risks: Array, varies: bool, risk: Array) -> bool:
    """More ranks may have kept more slices, and another release may have seen other hazards."""
    shape = len(state.slices) if varies else 1, risks.shape[1]
    alike = state.risks.shape == shape and state.risks.dtype == risks.dtype
    return len(state.slices) <= count and alike and state.risk.shape == risk.shape
