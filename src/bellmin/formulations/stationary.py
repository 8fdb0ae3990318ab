"""What the problems with no horizon share: a start, and the methods that go on from it.

Order 1 is one monotone solve. Order 2 is a few passes, from the coarser grid's answer, or where
there is none from order 1's. The paper's iteration starts from 0 on every grid.
"""

from dataclasses import dataclass, replace

import numpy as np

from bellmin.formulations.earlier import Start
from bellmin.formulations.motion import step_bound
from bellmin.formulations.placing import Placed
from bellmin.formulations.regulator import Regulator
from bellmin.formulations.task import Feasible, Outcome, Task
from bellmin.grid.interpolation import resample
from bellmin.methods.deferred_correction import (
    DeferredCorrection,
    Method,
    solve_in_passes,
    solve_monotone,
)
from bellmin.methods.policy_iteration import PolicyIteration, usual_limit
from bellmin.methods.records import IterationState, Monitor, Record
from bellmin.methods.routes import filled, shortened
from bellmin.methods.termination import Sizes, Termination, shrunk, sizes_of, usual_tolerance
from bellmin.methods.value_iteration import ValueIteration
from bellmin.model.arrays import Array
from bellmin.scheme.correction import Budget
from bellmin.scheme.evaluation import Workspace, linearize, new_chain
from bellmin.scheme.operator import Operator

_VALUE_ITERATIONS = 1_000_000  # So many take a few minutes on a small grid.
# The most passes, and the share that may be left. The first pass moves the values by about the
# coarser grid's error, which is up to 8 times this grid's. So 1/32 of it is at most a quarter of
# this grid's error. At a kink they never settle; on the pendulum, a finer grid gains more after 20.
# A coarser grid need only be good enough that the error estimate sees its grid and not its passes.
_AS_THE_ANSWER, _AS_A_START = (20, 1 / 32), (8, 1 / 20)
_FEWEST = 3  # The first pass's move is the coarser grid's error, so only the next two show a rate.
# Where the values are smooth each pass halves what is left, so this many leave 1e-10.
_THOROUGH = 32
# Passes that cost next to nothing are made anyway, up to so many nodes times passes. That takes as
# long as to set up a solve. Python's part of a pass counts as so many nodes.
_SPARE_WORK, _PYTHON = 15_000, 900
# A warm start's tolerance is this share of the first move that a cold one would make.
_WHEN_WARM = 1 / 16
_SAMPLES = 10_000  # So many nodes give a median.
_ASTRAY = 1e6  # A stored value that is so many spans from the usual start is no help.


@dataclass(frozen=True)
class Stationary:
    """A problem with no horizon, on one grid and ready to solve."""

    placed: Placed
    feasible: Feasible
    operator: Operator  # on the feasible states, with its floor and ceiling
    risks: Array  # as in `Outcome`
    budget: Budget
    step_costs: Array | None  # see `motion.step_costs`
    excess: float = 0.0  # the constant that order 1 is known to add
    regulator: Regulator | None = None


def solve_stationary(
    task: Task,
    posed: Stationary,
    work: Workspace,
    coarser: Outcome | None,
    final: bool,
    monitor: Monitor,
) -> Outcome:
    operator, options, grid = posed.operator, task.options, posed.operator.grid
    bounds = operator.limits.floor, operator.limits.ceiling
    sizes = sizes_of(task.scales.value, (coarser.grid, coarser.values[0]) if coarser else None)
    plan = _by_value if options.method == "value" else _by_policy
    method, termination, state = plan(task, posed, work, coarser, sizes, final)
    if final and options.max_iterations:
        termination = replace(termination, most_iterations=options.max_iterations)
    if isinstance(stored := monitor.stored(grid), IterationState):
        state = _taken_up(stored, state.values, operator.limits.fixed, sizes.span)

    def watch(now: IterationState, share: float) -> None:
        monitor.progress(grid.label, share)
        monitor.offer(grid, now)

    record, is_warm = Record(state.iterations), bool(state.first_move and not state.passes)
    if state.reference is None:
        first = operator.at_order(1)
        state, record = solve_monotone(first, state, record, method, termination, watch)
        guessed = coarser is None and options.method != "value"
        if guessed and record.settled and (found := shrunk(sizes, grid, state.values)):
            sizes, termination = found, termination.scaled(sizes, found)
            state, record = solve_monotone(first, state, record, method, termination, watch)
        if options.order == 2 and record.settled:
            excess = min(posed.excess, grid.finite_range(state.values)[0] - bounds[0])
            state = _at_reference(state, operator, max(excess, 0.0))
    if state.reference is not None:
        passes = DeferredCorrection(
            method,
            termination,
            posed.budget,
            sizes.typical,
            *_extent_of_passes(task, posed, final, is_warm),
        )
        state, record = solve_in_passes(operator, state, record, passes, work, watch)
    monitor.offer(
        grid, replace(state, last_change=record.change if record.settled else None), last=True
    )
    if options.method == "value":  # stopped early, it may still be on its way from 0
        bounds = min(bounds[0], 0.0), max(bounds[1], 0.0)
    np.clip(state.values, *bounds, out=state.values, where=~operator.limits.fixed)
    _below_upper(state.values, operator)
    return Outcome(
        scheme=posed.placed.operator,
        times=np.zeros(1),
        values=state.values[None],
        bounds=np.array([bounds]),
        feasible=posed.feasible,
        risks=posed.risks,
        points=posed.placed.points,
        conical=posed.placed.pins.conical,
        stand_in=posed.placed.pins.stand_in,
        obstacle=posed.placed.within_obstacle,
        record=record,
        findings=posed.placed.findings + posed.feasible.findings,
        known_error=posed.placed.pins.error,
    )


def _extent_of_passes(
    task: Task, posed: Stationary, final: bool, is_warm: bool
) -> tuple[int, int, float]:
    """The fewest, the most, and the share of the first one's move that may be left."""
    if not final:
        return 0, *_AS_A_START
    if task.options.method == "value" or task.options.tol:
        return _THOROUGH, _THOROUGH, 0.0
    if posed.regulator is not None:  # the first move is mostly the edges', and no yardstick
        return _AS_THE_ANSWER[0], *_AS_THE_ANSWER
    if is_warm:
        return 0, *_AS_THE_ANSWER
    operator = posed.operator
    free = _SPARE_WORK // (operator.grid.total + _PYTHON) * operator.hamiltonian.minimizer.is_quick
    return max(free, _FEWEST), *_AS_THE_ANSWER


def _by_policy(
    task: Task,
    posed: Stationary,
    work: Workspace,
    coarser: Outcome | None,
    sizes: Sizes,
    final: bool,
) -> tuple[Method, Termination, IterationState]:
    operator, options = posed.operator, task.options
    searched = operator.hamiltonian.minimizer.is_search
    tolerance = usual_tolerance(final and options.order == 1, searched) * sizes.typical
    given = options.tol if final else None
    termination = Termination(
        given or tolerance, usual_limit(operator.grid), sizes.span, bool(given)
    )
    level = (coarser.grid, coarser.values[0]) if coarser else None
    warm = task.earlier.start(operator.grid, level, task.team) if task.earlier else None
    state = IterationState(_first_guess(task, posed, coarser, sizes.span, warm), 0)
    if options.order == 2 and warm and warm.gain:
        state = replace(_at_reference(state, operator, 0.0), first_move=warm.gain)
        termination = replace(
            termination, tolerance=given or max(tolerance, _WHEN_WARM * warm.gain)
        )
    elif options.order == 2 and coarser is not None:
        state = _at_reference(
            replace(state, values=_nearer(posed, work, state.values)), operator, 0.0
        )
    return PolicyIteration(operator, work), termination, state


def _by_value(
    task: Task,
    posed: Stationary,
    work: Workspace,
    coarser: Outcome | None,
    sizes: Sizes,
    final: bool,
) -> tuple[Method, Termination, IterationState]:
    operator, options = posed.operator, task.options
    h = options.step or 1 / (options.order / step_bound(task, operator) + operator.terms.discount)
    fading = h * (task.problem.discount or 1 / task.scales.crossing_time)  # of the error, a step
    tolerance = usual_tolerance(final and options.order == 1, False) * fading * sizes.span
    termination = Termination(
        options.tol or tolerance, _VALUE_ITERATIONS, sizes.span, bool(options.tol)
    )
    start = posed.placed.imposed(np.zeros(operator.grid.size), posed.feasible.blocked)
    return ValueIteration(operator, work, h), termination, IterationState(start, 0)


def _first_guess(
    task: Task, posed: Stationary, coarser: Outcome | None, span: float, warm: Start | None
) -> Array:
    """The coarser grid's values, or the best route along the grid's edges where that is lower."""
    grid, limits, blocked = posed.operator.grid, posed.operator.limits, posed.feasible.blocked
    if warm is not None:
        values = warm.values
    elif coarser is not None:
        values = resample(coarser.values[0], coarser.grid, grid, task.team)
    elif limits.upper is not None:
        values = limits.upper.copy()
    elif grid.count(limits.fixed & ~blocked):
        values = np.full(grid.size, np.inf)  # to be filled outward from where the run ends
    else:
        values = np.full(grid.size, max(limits.floor, -task.scales.value))
    values = posed.placed.imposed(values, blocked)
    if posed.step_costs is not None and (coarser is None or posed.risks.size):
        values = shortened(grid, values, posed.step_costs, ~limits.fixed)
    if (warm or coarser is None or coarser.risks.size) and grid.count(
        holes := np.isinf(values) & ~blocked
    ):
        values = filled(grid, values, holes, span)
    _below_upper(values, posed.operator)
    return np.clip(values, limits.floor, limits.ceiling, out=values, where=~limits.fixed)


def _below_upper(values: Array, operator: Operator) -> None:
    if (price := operator.limits.upper) is not None:
        np.minimum(values, price, out=values, where=~operator.limits.fixed)


def _nearer(posed: Stationary, work: Workspace, start: Array) -> Array:
    """`start` or the regulator's values, whichever has the smaller residual at most nodes."""
    if posed.regulator is None:
        return start
    operator, grid, regulator = posed.operator, posed.operator.grid, posed.regulator
    quadratic = grid.evaluate(lambda x: regulator.values(grid, np.array(np.broadcast_arrays(*x))))
    chain = new_chain(operator)

    def residual(values: Array) -> float:
        linearize(operator, values, work, chain)
        return float(np.median(np.abs(grid.sample(chain.step, _SAMPLES))))

    return min(start, posed.placed.imposed(quadratic, posed.feasible.blocked), key=residual)


def _at_reference(state: IterationState, operator: Operator, lowered_by: float) -> IterationState:
    """The state from which the first pass starts."""
    values, limits = state.values, operator.limits
    np.clip(values - lowered_by, limits.floor, limits.ceiling, out=values, where=~limits.fixed)
    return replace(state, reference=values)


def _taken_up(stored: IterationState, start: Array, fixed: Array, span: float) -> IterationState:
    """An earlier release may have stored other states as infinite, or values that had run off."""

    def mended(values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.where(~fixed & (np.abs(values - start) < _ASTRAY * span), values, start)

    reference = None if stored.reference is None else mended(stored.reference)
    return replace(stored, values=mended(stored.values), reference=reference)
