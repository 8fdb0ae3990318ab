"""The closed loop's trajectories, from one start or many."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bellmin.feedback.endings import FINISHED, STATUSES
from bellmin.feedback.law import Law
from bellmin.feedback.plant import Plant
from bellmin.feedback.runs import Runs, budgets, check_length, moments, timing
from bellmin.model.arrays import Array, finite_array
from bellmin.model.errors import ProblemError, warn
from bellmin.model.functions import inside, named_point

Policy = Callable[[Runs], Array]  # the controls of the runs that are going
_AT_A_TIME = 256  # steps whose random numbers are drawn together, or whose budgets are checked
_MOST_STRETCH = 16  # times the usual step, for a picture: a longer one would misdraw the path


@dataclass(frozen=True)
class Rollout:
    """Time is the last axis. `controls[:, k]` is held from `time[k]` on."""

    time: Array
    states: Array
    controls: Array
    cost: Array  # discounted, as accrued; the last entry includes any terminal cost
    status: str  # "finished", "reached", "left" or "blocked"
    state_names: tuple[str, ...]
    control_names: tuple[str, ...]
    periods: tuple[float, ...]  # of each state; inf if it is not periodic
    disturbances: Array = field(default_factory=lambda: np.zeros((0, 0)))
    disturbance_names: tuple[str, ...] = ()


class _Draws:
    """Standard normal numbers, a stream for each run, so that none depends on the others."""

    def __init__(self, seeds: Sequence[np.random.SeedSequence], d: int) -> None:
        self._streams = list(map(np.random.default_rng, seeds))
        self._drawn = np.empty((_AT_A_TIME, d, len(seeds)))

    def __call__(self, runs: Runs) -> Array:
        for run in runs.going if runs.steps % _AT_A_TIME == 0 else ():
            self._drawn[..., run] = self._streams[run].standard_normal(self._drawn.shape[:2])
        return self._drawn[runs.steps % _AT_A_TIME][:, runs.going]


def noise_levels(given: Any, what: str, d: int) -> Array:
    sigma = finite_array(given, what)
    if sigma.shape not in ((), (d,)) or (sigma < 0).any():
        raise ProblemError(f"{what} must be one number >= 0, or one for each of the {d} states.")
    return np.broadcast_to(sigma, d)


def _checked_starts(law: Law, plant: Plant, rows: Array) -> Array:
    x, obstacle = np.array(plant.inside(list(rows.T))), plant.functions.obstacle
    faults = {"is outside the grid; widen the states' ranges": np.isnan(law.value(rows.T))}
    if obstacle is not None:
        faults["is inside an obstacle; start outside it"] = inside(obstacle, x)
    for words, wrong in faults.items():
        if wrong.any():
            where = named_point(plant.grid.names, rows[wrong.argmax()])
            raise ProblemError(f"The start ({where}) {words}.")
    return x


def _feedback(law: Law, count: int, blur: Array | None = None, sensor: Any = None) -> Policy:
    steer = law.steering(count)
    if blur is None or not blur.any():
        return lambda runs: steer(runs.x, runs.t)
    return lambda runs: steer(runs.x + blur[:, None] * sensor(runs), runs.t)


def _roll_out(
    law: Law,
    plant: Plant,
    x: Array,
    times: tuple[float, float],
    policy: Policy,
    process: _Draws | None = None,
    budget: Array | None = None,
    sees_state: bool = True,
) -> list[Rollout]:
    """`times` is the duration and the step. `budget` is the cost at which to give up.

    `sees_state`: the policy is the law's, at the true state.
    """
    problem, grid, runs, d = plant.problem, plant.grid, Runs(plant, x), len(x)
    log, clock = np.empty((_AT_A_TIME, d + len(problem.controls) + 1, x.shape[1])), [0.0]
    for until in moments(*times):
        if not len(going := runs.going):
            break
        if runs.steps == len(log):
            log = np.concatenate([log, np.empty_like(log)])
        entry, u = log[runs.steps], policy(runs)
        columns = going if len(going) < x.shape[1] else slice(None)
        entry[:d, columns], entry[-1, columns] = runs.x, runs.paid
        steer = functools.partial(law.control, t=runs.t) if sees_state else None
        runs.advance(u, process(runs) if process else None, until, steer)
        entry[d:-1, columns] = u
        clock.append(until)
        if budget is not None and runs.steps % _AT_A_TIME == 0:
            runs.end(runs.paid > budget[runs.going], FINISHED)
    at_horizon = problem.horizon is not None and runs.t >= problem.horizon * (1 - 1e-12)
    runs.end(np.ones(len(runs.going), bool), FINISHED, pays=at_horizon)
    periods = tuple(np.where(grid.periodic, grid.upper - grid.lower, np.inf).tolist())
    names, moment, rollouts = (grid.names, problem.controls.names, periods), np.array(clock), []
    for run, steps in enumerate(runs.last_step):
        held = log[steps - 1, d:-1, run] if steps else law.control(x[:, run])
        end = np.concatenate([runs.end_state[:, run], held, [runs.total[run]]])
        rows = np.vstack([log[:steps, :, run], end]).T
        time, status = np.append(moment[:steps], runs.end_time[run]), STATUSES[runs.status[run]]
        rollouts.append(Rollout(time, rows[:d], rows[d:-1], rows[-1], status, *names))
    return rollouts


def _replayed(
    law: Law, plant: Plant, plan: Rollout, times: tuple[float, float], seed: Any
) -> Rollout:
    def policy(runs: Runs) -> Array:
        return plan.controls[:, runs.steps, None]

    process = _Draws([seed], len(plan.states)) if plant.is_noisy else None
    times = float(plan.time[-1]) or times[0], times[1]
    return _roll_out(law, plant, plan.states[:, :1], times, policy, process, sees_state=False)[0]


def simulate(
    law: Law,
    x0: Any,
    duration: float | None,
    dt: float | None,
    process_noise: Any,
    measurement_noise: Any,
    open_loop: bool,
    seed: int | None,
) -> Rollout | list[Rollout]:
    """A list for a batch of starts."""
    d = law.grid.dimension
    plant = Plant(
        law, None if process_noise is None else noise_levels(process_noise, "process_noise", d)
    )
    blur = noise_levels(
        0 if measurement_noise is None else measurement_noise, "measurement_noise", d
    )
    rows, shape = law.rows(finite_array(x0, "The start"))
    if len(shape) > 1:
        raise ProblemError(f"The starts have shape {(d, *shape)}; reshape them to ({d}, n).")
    if not len(rows):
        return []
    x, count, times = _checked_starts(law, plant, rows), len(rows), timing(law, plant, duration, dt)
    check_length(plant, *times, "Give a shorter duration, or a longer dt.")
    # Two streams a run, so that open and closed loop meet the same disturbance.
    seeds = law.grid.ranks.of_first(np.random.SeedSequence(seed)).spawn(2 * count)
    until_arrival = duration is None and plant.problem.horizon is None
    until_arrival &= plant.problem.target is not None and not open_loop
    if open_loop:
        plans = _roll_out(law, Plant(law, np.zeros(d)), x, times, _feedback(law, count))
        rollouts = [
            _replayed(law, plant, plan, times, seeds[2 * k]) for k, plan in enumerate(plans)
        ]
    else:
        policy = _feedback(law, count, blur, _Draws(seeds[1::2], d) if blur.any() else None)
        process = _Draws(seeds[::2], d) if plant.is_noisy else None
        budget = budgets(law, x) if until_arrival and not plant.is_noisy else None
        rollouts = _roll_out(law, plant, x, times, policy, process, budget, not blur.any())
    if until_arrival and (lost := [run for run in rollouts if run.status == "finished"]):
        which = f"{len(lost)} of the runs" if shape else "The run"
        warn(
            f"{which} had not reached the target by t = {lost[0].time[-1]:g}. If the value here "
            "is finite, the grid may be too coarse for this state: use more nodes."
        )
    return rollouts if shape else rollouts[0]


def brief_runs(law: Law, x: Array) -> list[Rollout]:
    """The default runs, with longer steps or cut short where they would take long. For pictures."""
    plant = Plant(law)
    duration, dt = timing(law, plant)
    steps = 600 if law.controller.model.minimizer.calls_functions else 4000
    if plant.problem.horizon is not None:
        dt = min(max(dt, duration / steps), _MOST_STRETCH * dt)
    found = simulate(law, x, min(duration, steps * dt), dt, None, None, False, 0)
    assert isinstance(found, list)
    return found
