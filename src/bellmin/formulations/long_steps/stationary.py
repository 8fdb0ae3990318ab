"""A problem with no horizon, by long steps: discounted or not, with a target or a rest."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.formulations.long_steps.giving_up import DEARER, stranded, without_giving_up
from bellmin.formulations.long_steps.posing import (
    Posed,
    controls_of,
    parts_of_outcome,
    posed_on,
    true_values,
    tuning_of,
)
from bellmin.formulations.long_steps.resting import Rests, rests_on
from bellmin.formulations.long_steps.stage import Stage, state_of, taken_up
from bellmin.formulations.task import Finding, GridTooCoarse, LongSteps, Outcome, Task
from bellmin.formulations.undiscounted import infinite_value
from bellmin.grid.grid import WINDOW, Grid
from bellmin.grid.interpolation import resample
from bellmin.methods.records import LongStepState, Monitor, Record
from bellmin.methods.semi_lagrangian.doomed import lasting_margin
from bellmin.methods.semi_lagrangian.iteration import (
    FORESEEN,
    MOST_ROUNDS,
    SWEEPS,
    Progress,
    has_front,
    one_round,
    only_refines,
    summed,
)
from bellmin.methods.semi_lagrangian.lookahead import Lookahead
from bellmin.methods.semi_lagrangian.policy import Policy, Sweeps, first_policy
from bellmin.methods.semi_lagrangian.rests import Rest
from bellmin.methods.semi_lagrangian.scheme import SOLVING, STEERING, UNCHANGED, Scheme, Tuning
from bellmin.methods.semi_lagrangian.tuning import rates_of, step_for, usual_share
from bellmin.model.arrays import Array
from bellmin.model.controls import Finite
from bellmin.model.errors import ProblemError

# The mean move that may be left is this share of the values, times the square of a step's share of
# the grid. That is a small part of what holding the control costs.
_TOLERANCE = 0.02
_PILOTS, _PILOT_ROUNDS = 3, 4  # The first grid is tried so often, to see how fast its law moves.
_STAYS = 0.25  # The law stays at a rest if its step from there is within so many cells.
# With no discount, the law is taken to move at this share of its top speed or more.
_SLOWEST = 0.01
_FREE = 1e-2  # A rest is free if it costs less than this share of the cost's change across a cell.
_SLOWED = 2.0  # Obstacles are taken to slow the law by up to this factor.
# The chance of meeting an edge is found to within this, in the mean. With a period a small chance
# may count for much (see `diagnostics.long_steps`), and is found to within the square.
_EDGE_TOLERANCE = 0.005
_SAMPLES = 10_000


def _bounds(task: Task, posed: Posed, final: bool) -> tuple[float, float, Rests]:
    """No path costs less than the least running cost for ever, or the least price of ending it."""
    discount, least, paid = task.problem.discount, posed.least_cost, posed.paid
    rests = rests_on(task, posed.scheme.grid, posed.costs, posed.scheme.given["per_obstacle"])
    rate = rests.least_cost if rests.sure else least.value
    if discount:
        ceiling = max(posed.dearest / discount, paid[1])
        return *task.bounds(min(rate / discount, paid[0]), ceiling), rests
    is_free = abs(rate) <= _FREE * least.difference + 1e-12 * task.scales.cost_rate
    if task.problem.target is None and not task.has_escape and rate > 0 and not is_free:
        raise infinite_value(task, rate, final)
    floor = paid[0] if task.problem.target is not None else min(paid[0], 0.0)
    price = max(paid[1], 0.0) + DEARER * task.scales.value
    return task.bounds(floor if rate > 0 or is_free else -math.inf, price)[0], price, rests


def _first_values(task: Task, sweeps: Sweeps, coarser: Outcome | None) -> Array:
    """The coarser grid's; or else from above if a run must arrive, and from below if not."""
    scheme, given = sweeps.scheme, sweeps.scheme.given
    must_arrive = task.problem.target is not None and not task.problem.discount
    found = np.full(scheme.grid.size, given["ceiling"] if must_arrive else max(given["floor"], 0.0))
    known = (
        (coarser.grid, coarser.values[0]) if coarser else task.earlier and task.earlier.levels[-1]
    )
    if known and known[0].ranks.size == 1:
        for cubic in (False, True):  # The cubic is infinite for further round an infinite value.
            read = resample(known[1], known[0], scheme.grid, task.team, cubic) - given["base"]
            found = np.where(read < np.inf, read.clip(given["floor"], given["ceiling"]), found)
    return np.where(sweeps.free, scheme.moved(found), np.inf)


def _typical(sweeps: Sweeps, values: Array) -> float:
    """The median height of the values, apart from those that give up."""
    sample = on_host(values[:: len(values) // _SAMPLES * 2 + 1])
    sample = sample[sample < sweeps.scheme.given["ceiling"]]
    return float(np.median(np.abs(sample))) if len(sample) else 0.0


def _tuning(task: Task, posed: Posed, rates: Array) -> Tuning:
    """A law that hardly moves, with no discount, would otherwise get an endless step.

    Among obstacles a long step must be taken slowly to fit, and would then seem to need
    lengthening.
    """
    if task.functions.obstacle is not None:
        rates = np.clip(rates_of(posed.scheme), rates, _SLOWED * rates)
    slowest = 0.0 if task.problem.discount else _SLOWEST / task.scales.crossing_time
    step = step_for(posed.scheme, np.hypot(rates, slowest))
    return tuning_of(task, posed, step)


def _piloted(task: Task, posed: Posed, stage: Stage) -> Stage:
    """With a step for the closed loop's own speed, from a few rounds with ever better ones."""
    for _ in range(_PILOTS):
        sweeps, step = stage.sweeps(posed), stage.untried.step
        progress = Progress(_first_values(task, sweeps, None), sweeps.scheme.new())
        policy = first_policy(sweeps.scheme, task.keeps_steps)
        for _ in range(_PILOT_ROUNDS):
            progress, policy = one_round(sweeps, progress, policy)
        rates = rates_of(sweeps.scheme, policy, sweeps.goes_on(progress.values))
        stage = replace(stage, untried=_tuning(task, posed, rates))
        if abs(math.log(stage.untried.step / step)) < 0.5:
            break
    return stage


def _first_stage(task: Task, posed: Posed, coarser: Outcome | None, final: bool) -> Stage:
    floor, ceiling, rests = _bounds(task, posed, final)
    if coarser is None or coarser.long_steps is None:
        stage = Stage(_tuning(task, posed, rates_of(posed.scheme)), rests, floor, ceiling)
        return stage if task.problem.period else _piloted(task, posed, stage)
    if not task.problem.discount:
        lowest, highest = coarser.grid.finite_range(coarser.values[0])
        ceiling = max(ceiling, lowest + DEARER * (highest - lowest))
    return Stage(_tuning(task, posed, coarser.long_steps.rates), rests, floor, ceiling)


def _stays_at(task: Task, sweeps: Sweeps, values: Array, rest: Rest) -> bool:
    scheme = sweeps.scheme
    u = Lookahead.over(scheme, sweeps.border, values)(rest.point[:, None], None, {})[
        : len(rest.control), 0
    ]
    flow = np.ravel(task.functions.dynamics(rest.point, u))
    return bool(
        (np.abs(flow) * scheme.given["step"] < _STAYS * scheme.grid.widths(rest.point)).all()
    )


def _next_stage(
    task: Task, stage: Stage, sweeps: Sweeps, values: Array, policy: Policy
) -> tuple[Stage, Array] | None:
    """Once the rounds have settled: what must change before they go on, and from which values."""
    if not task.problem.discount:
        return None if task.has_escape else without_giving_up(stage, sweeps, values, policy)
    possible = () if stage.confirmed else stage.rests.possible
    bits = sum(_stays_at(task, sweeps, values, rest) << k for k, rest in enumerate(possible))
    return (replace(stage, confirmed=bits), values) if bits else None


class _Iterated(NamedTuple):
    stage: Stage
    sweeps: Sweeps
    progress: Progress
    policy: Policy
    is_settled: bool = False


def _start(
    task: Task, posed: Posed, coarser: Outcome | None, final: bool, monitor: Monitor
) -> _Iterated:
    stage = _first_stage(task, posed, coarser, final)
    policy = first_policy(posed.scheme, task.keeps_steps)
    if isinstance(stored := monitor.stored(posed.scheme.grid), LongStepState):
        stage, progress, policy = taken_up(stored, stage, posed.scheme, policy)
        sweeps = stage.sweeps(posed)
        is_done = stored.numbers["is_done"] and progress.is_settled(
            _tolerance(task, sweeps, progress, final)
        )
        policy = sweeps.improved(progress.values, policy, effort=UNCHANGED)[1]
        return _Iterated(stage, sweeps, progress, policy, bool(is_done))
    if stage.untried.may_be_doomed:
        scheme = posed.scheme.tuned(stage.untried, -math.inf, math.inf)
        margin, is_settled = lasting_margin(scheme, posed.regions, task.scales.crossing_time)
        if scheme.system.is_strict and margin.max() <= 0:  # The law may then go right up to a wall.
            margin = margin[:0]
        stage = replace(stage, margin=margin, has_settled_margin=is_settled)
    sweeps = stage.sweeps(posed)
    return _Iterated(
        stage, sweeps, Progress(_first_values(task, sweeps, coarser), sweeps.scheme.new()), policy
    )


def _tolerance(task: Task, sweeps: Sweeps, progress: Progress, final: bool) -> float:
    if final and task.options.tol:
        return task.options.tol
    share = _TOLERANCE * usual_share(sweeps.scheme.grid) ** 2 / _slowness(task, sweeps.scheme)
    return share * _typical(sweeps, progress.values)


def _slowness(task: Task, scheme: Scheme) -> float:
    """Where paths never end: by how much the discount outlasts the sweeps that can be foreseen."""
    rate = task.problem.discount * scheme.given["step"]
    never_ends = task.problem.target is None and not scheme.given["rest_count"]
    return max(1.0, 1 / (rate * FORESEEN)) if rate and never_ends else 1.0


def _iterated(
    task: Task, posed: Posed, start: _Iterated, final: bool, monitor: Monitor
) -> _Iterated:
    (stage, sweeps, progress, policy, is_settled), grid = start, posed.scheme.grid
    spreads = False
    while not is_settled and progress.rounds < (
        (final and task.options.max_iterations) or MOST_ROUNDS
    ):
        before, (progress, policy) = progress, one_round(sweeps, progress, policy)
        is_settled = progress.is_settled(tolerance := _tolerance(task, sweeps, progress, final))
        # A front between two ways moves only in a round that searches. The others say nothing.
        if only_refines(before.rounds):
            is_settled = is_settled and not spreads
        else:
            spreads = has_front(before, progress, tolerance)
        if is_settled and (later := _next_stage(task, stage, sweeps, progress.values, policy)):
            stage, sweeps, is_settled = later[0], later[0].sweeps(posed), False
            progress = Progress(later[1], 0 * progress.move, progress.rounds)
        monitor.offer(grid, state_of(stage, progress, policy, is_settled), final and is_settled)
        monitor.progress(grid.label, min(tolerance / max(progress.left, 1e-300), 1.0) ** 0.2)
    return _Iterated(stage, sweeps, progress, policy, is_settled)


def _checks(task: Task, found: _Iterated) -> dict[str, Any]:
    """What the error estimate needs of the finest grid's steps."""
    sweeps, values, policy = found.sweeps, found.progress.values, found.policy
    goes_on = sweeps.goes_on(values)
    tolerance = 10 * _tolerance(task, sweeps, found.progress, False)
    # With a period the law searches harder than the solver did, and so shows what that has missed.
    best = sweeps.residuals(values, policy, goes_on, STEERING if task.problem.period else SOLVING)
    checks = {"discrepancy": summed(sweeps, values, policy, best, (-math.inf, math.inf), tolerance)}
    if task.problem.period is None:
        # A control that is held past a switch may miss the target, and lose far more than a step's
        # cost. That says nothing of what the step before it has lost.
        most = found.stage.tuning.step * task.scales.cost_rate
        lost = np.minimum(
            np.maximum(best - sweeps.residuals(values, policy, goes_on, UNCHANGED), 0), most
        )
        checks["holding"] = summed(sweeps, values, policy, lost, (0.0, math.inf), tolerance)
    if WINDOW in sweeps.scheme.grid.edges:
        own, counts = sweeps.edges_met(values, policy, goes_on, found.stage.tuning.rests)
        in_doubt, more = stranded(sweeps.scheme.grid, found.stage)
        if more.any():
            own, counts = np.maximum(own, sweeps.scheme.moved(in_doubt)), counts + more
        if counts.any():
            within = _EDGE_TOLERANCE if task.problem.period is None else _EDGE_TOLERANCE**2
            chances = summed(sweeps, values, policy, own, (0.0, 1.0), within)
            chances[in_doubt] = 1.0
            checks |= {"edge_chances": chances[None], "edge_counts": counts}
    return checks


def _has_drifted(stage: Stage, values: Array) -> bool:
    """With no end and no discount, whether the values have all risen together.

    If no cost is negative, then the least value is 0, and lies where the cost dies away.
    """
    finite = values[values < np.inf]
    if stage.exclusions and not (finite < stage.ceiling / 2).any():
        return True
    return stage.floor == 0 and len(finite) > 0 and bool(finite.min() > np.ptp(finite))


def _never_rests(task: Task, final: bool) -> ProblemError:
    error = infinite_value(task, math.inf, final)
    if not isinstance(task.problem.controls, Finite):
        return error
    return type(error)(f'{error} If it can rest only by chattering, give method="policy".')


def solve_grid(
    task: Task, grid: Grid, coarser: Outcome | None, final: bool, monitor: Monitor
) -> Outcome:
    posed, discount = posed_on(task, grid), task.problem.discount
    found = _iterated(task, posed, _start(task, posed, coarser, final, monitor), final, monitor)
    stage, sweeps, progress, policy, is_settled = found
    values = true_values(sweeps.scheme, posed.regions, progress.values)
    goes_on = sweeps.goes_on(progress.values)
    if not discount and not task.has_escape:
        if task.problem.target is None and _has_drifted(stage, values):
            raise _never_rests(task, final)
        values[on_host(sweeps.free & ~goes_on)] = np.inf
    if not (values < np.inf).any():
        raise (ProblemError if final else GridTooCoarse)(
            "No state is feasible: from every node, all paths crash. Check the walls and the "
            "obstacle, or use more nodes."
        )
    margins, change = stage.margin[None].astype(np.float32), float(abs(progress.move).max())
    own = (
        stage.tuning,
        margins,
        rates_of(sweeps.scheme, policy, goes_on),
        controls_of(sweeps.scheme, policy),
        posed.regions_at,
    )
    counts = (progress.rounds, progress.rounds * SWEEPS)
    remaining = on_host(progress.remaining) * _slowness(task, sweeps.scheme)
    unsettled = (Finding("feasible-set-unsettled"),) * (not stage.has_settled_margin)
    return Outcome(
        **parts_of_outcome(posed, values[None], margins),
        times=np.zeros(1),
        bounds=np.array([[stage.floor, stage.ceiling if discount else math.inf]]),
        record=Record(*counts, change, is_settled, remaining=remaining),
        findings=posed.findings + unsettled,
        long_steps=LongSteps(*own, **(_checks(task, found) if final else {})),
    )
