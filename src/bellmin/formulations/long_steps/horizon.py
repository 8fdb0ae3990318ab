"""A finite horizon, by long steps: each slice of time is one of Bellman's steps from the next.

The last step pays the terminal cost itself, and must end in the terminal set itself, so a steep one
is never interpolated.
"""

import math
from typing import NamedTuple

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.formulations.horizon_bounds import bounds_from
from bellmin.formulations.long_steps.posing import (
    Posed,
    controls_of,
    parts_of_outcome,
    posed_on,
    true_values,
    tuning_of,
)
from bellmin.formulations.slices import if_few_slices, stored_slices
from bellmin.formulations.task import Finding, LongSteps, Outcome, Task
from bellmin.grid.grid import WINDOW, Grid
from bellmin.methods.records import LongStepState, Monitor, Record
from bellmin.methods.semi_lagrangian.border import (
    Regions,
    border_of,
)
from bellmin.methods.semi_lagrangian.distance import as_distance
from bellmin.methods.semi_lagrangian.doomed import earlier_margin, least_margin, own_margin
from bellmin.methods.semi_lagrangian.jumps import JumpPass, saved_margin
from bellmin.methods.semi_lagrangian.policy import Policy, Sweeps, first_policy
from bellmin.methods.semi_lagrangian.scheme import Scheme
from bellmin.methods.semi_lagrangian.tuning import rates_of, step_for
from bellmin.methods.time_stepping.costs import Bounds
from bellmin.methods.time_stepping.step_limit import MOST_STEPS, too_many_steps
from bellmin.model.arrays import Array

_FIRST_STEPS = 200  # The first grid takes no more, since its law's speed is not yet known.


def slices_kept(task: Task, nodes: tuple[int, ...]) -> int:
    """At most. A law with a period needs the values at the start of each."""
    if task.problem.period is None:
        return stored_slices(nodes, 1, task.functions.is_timed)
    return round((task.problem.horizon or 0.0) / task.problem.period) + 1


class _Slice(NamedTuple):
    """What is known at one time. Only the margin is on the host."""

    values: Array
    margin: Array  # empty if no state can be doomed, or if a strict scheme has found none
    chance: Array  # that the path meets a window's edge


class _Kept(NamedTuple):
    """The same on the host, with a row for each time that is kept."""

    slices: Array
    margins: Array
    chances: Array

    def put(self, row: int, scheme: Scheme, regions: Regions, found: _Slice) -> None:
        self.slices[row] = true_values(scheme, regions, found.values)
        self.margins[row] = found.margin if found.margin.size else -scheme.given["cap"]
        self.chances[row] = on_host(found.chance)[: self.chances.shape[1]]


def _if_needed(scheme: Scheme, margin: Array) -> Array:
    """While no state is doomed, a strict scheme's own search tells when one is."""
    return margin[:0] if scheme.system.is_strict and margin.max(initial=0.0) <= 0 else margin


def _at_horizon(scheme: Scheme, regions: Regions) -> _Slice:
    cap = scheme.given["cap"]
    margin = own_margin(scheme, regions) if scheme.given["may_be_doomed"] else np.zeros(0)
    if margin.size and "terminal_set" in regions.levels:
        missed = regions.levels["terminal_set"] * scheme.given["per_terminal_set"]
        margin = np.maximum(margin, missed.clip(-cap, cap))
    margin = _if_needed(scheme, margin)
    is_lost = regions.blocked | regions.reached | (margin > 0 if margin.size else False)
    values = np.where(is_lost, np.inf, regions.levels["terminal_cost"])
    return _Slice(scheme.moved(values), margin.astype(scheme.real), scheme.new())


def _one_step(
    scheme: Scheme, regions: tuple[Regions, Regions], later: _Slice, policy: Policy, checks: bool
) -> tuple[_Slice, Policy, Array]:
    """`regions` are those now and later. The last result counts the steps that meet each edge."""
    now, border, margin = regions[0], border_of(scheme, regions[1], later.margin), later.margin
    free = scheme.moved(~(now.blocked | now.reached), bool)
    must: Array | bool = False
    if margin.size:
        least = scheme.moved(least_margin(scheme, now))
        found, safest = earlier_margin(scheme, scheme.moved(margin), least, free, policy.choices)
        must, found = on_host(found > 0), saved_margin(scheme, found, least, free)
        margin, free = _if_needed(scheme, on_host(found)), free & (found <= 0)
        if margin.size and scheme.system.has_period:
            margin = as_distance(scheme.grid, margin, scheme.given["cap"])
        # Where the safe controls are few, the search starts from one.
        policy = policy._replace(choices=safest) if scheme.system.is_strict else policy
    if "stopping_cost" in now.levels:
        upper = scheme.moved(now.levels["stopping_cost"])
        border = border._replace(given={**border.given, "upper": upper})
    sweeps = Sweeps(scheme, border, JumpPass.of(scheme, now, must))
    values, policy = sweeps.improved(later.values, policy, free)
    if policy.may_fail and scheme.given["may_be_doomed"] and not later.margin.size:
        later = later._replace(margin=own_margin(scheme, regions[1]))
        return _one_step(scheme, regions, later, policy, checks)
    if not (checks and WINDOW in scheme.grid.edges):
        return _Slice(values, margin, later.chance), policy, np.zeros(scheme.grid.dimension)
    goes_on = free & (values < border.given.get("upper", math.inf))
    own, counts = sweeps.edges_met(later.values, policy, goes_on)
    carry = sweeps.carrier(later.values, policy, goes_on, free)
    chance = carry(np.where(sweeps.free, later.chance, np.inf), own, 0.0, 1.0)
    return _Slice(values, margin, np.where(free, chance, 0)), policy, counts


def _count_of_steps(horizon: float, scheme: Scheme, coarser: Outcome | None, final: bool) -> int:
    known = coarser.long_steps if coarser else None
    steps = math.ceil(horizon / step_for(scheme, known.rates if known else rates_of(scheme)) - 1e-6)
    steps = steps if known or final or scheme.system.has_period else min(steps, _FIRST_STEPS)
    if steps > MOST_STEPS:
        raise too_many_steps(horizon, steps, "Shorten it, or use fewer nodes.")
    return steps


def _bounds(task: Task, posed: Posed, last: Regions) -> Bounds:
    if task.functions.is_timed:  # No sample of the times could vouch for any.
        return lambda left: (-math.inf, math.inf)
    terminal = np.where(last.blocked, np.inf, last.levels["terminal_cost"])
    running = posed.least_cost.value, posed.dearest
    return bounds_from(task, posed.scheme.grid, running, terminal, posed.paid)


def solve_grid(
    task: Task, grid: Grid, coarser: Outcome | None, final: bool, monitor: Monitor
) -> Outcome:
    horizon, posed = task.problem.horizon or 0.0, posed_on(task, grid)
    steps = _count_of_steps(horizon, posed.scheme, coarser, final)
    tuning = tuning_of(task, posed, task.problem.period or horizon / steps)
    scheme = posed.scheme.tuned(tuning, -math.inf, math.inf).using({"time": horizon})
    regions, policy = posed.regions_at(horizon), first_policy(scheme, task.keeps_steps)
    bounds, count = _bounds(task, posed, regions), slices_kept(task, grid.nodes)
    times = np.append(np.arange(steps) * tuning.step, horizon)
    rows = np.rint(np.linspace(0, steps, min(steps + 1, count))).astype(int).tolist()
    row_of = {k: row for row, k in enumerate(rows)}
    now, left, counts = _at_horizon(scheme, regions), steps, np.zeros(grid.dimension)
    sizes = (
        (grid.size, float),
        (grid.size * tuning.may_be_doomed, np.float32),
        (grid.size * final, np.float32),
    )
    kept = _Kept(*(np.zeros((len(rows), size), dtype) for size, dtype in sizes))
    kept.put(-1, scheme, regions, now)
    stored = monitor.stored(grid)
    if isinstance(stored, LongStepState) and stored.numbers["steps"] == steps:
        left, counts = stored.numbers["left"], np.array(stored.numbers["counts"])
        values, margin, chance = (stored.arrays[key] for key in _Slice._fields)
        now = _Slice(scheme.moved(values), margin, scheme.moved(chance))
        kept = _Kept(*(stored.arrays[key].reshape(a.shape) for key, a in kept._asdict().items()))
        policy = policy._replace(choices=scheme.moved(stored.arrays["choices"]))
        regions = posed.regions_at(times[left])
    is_seen = task.problem.target is None or left < steps or bool(regions.reached.any())
    for k in reversed(range(left)):
        (floor, ceiling), (later_floor, _) = (bounds(horizon - t) for t in times[k : k + 2])
        scheme = posed.scheme.tuned(tuning, min(floor, later_floor), ceiling)
        scheme = scheme.using({"time": times[k], "is_last": k == steps - 1})
        later, regions = regions, posed.regions_at(times[k])
        is_seen = is_seen or bool(regions.reached.any())
        now, policy, met = _one_step(scheme, (regions, later), now, policy, final)
        counts += met
        if k in row_of:
            kept.put(row_of[k], scheme, regions, now)
        numbers = {"steps": steps, "left": k, "counts": counts.tolist()}
        arrays = now._asdict() | kept._asdict() | {"choices": policy.choices}
        monitor.offer(grid, LongStepState(numbers, arrays), final and not k)
        monitor.progress(grid.label, 1 - k / steps)
    rates, controls = rates_of(scheme, policy, now.values < np.inf), controls_of(scheme, policy)
    checks = (kept.chances, counts) if counts.any() else ()
    findings = [*posed.findings, *if_few_slices(count) * (final and count <= steps)]
    findings += [Finding("target-unseen")] * (task.functions.has_moving_regions and not is_seen)
    is_unused = scheme.system.is_strict and kept.margins.max(initial=0.0) <= 0
    margins = kept.margins[:, : 0 if is_unused else None]
    return Outcome(
        **parts_of_outcome(posed, kept.slices, margins),
        times=times[rows],
        bounds=np.array([bounds(horizon - t) for t in times[rows]]),
        record=Record(steps, steps),
        findings=tuple(findings),
        long_steps=LongSteps(tuning, margins, rates, controls, posed.regions_at, *checks),
    )
