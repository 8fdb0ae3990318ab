"""The closed loop's trajectories, from one start or many."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bellmin.feedback.choices import Choices, at_each, noise_levels, opponent_of
from bellmin.feedback.jumping import Leap, with_leaps
from bellmin.feedback.law import Law
from bellmin.feedback.plant import FINISHED, STATUSES, Plant
from bellmin.feedback.runs import Runs
from bellmin.feedback.timing import budgets, check_length, check_room, timing
from bellmin.model.arrays import Array, finite_array
from bellmin.model.errors import ProblemError, warn
from bellmin.model.tolerances import ROUNDING
from bellmin.model.user_function import inside, named_point

Policy = Callable[[Runs], Array]  # the inputs of the runs that are going
_AT_A_TIME = 256  # Random numbers are drawn, and budgets checked, once in so many steps.
# For a picture, a step may be so many times the usual one and still draw the path.
_MOST_STRETCH = 16


@dataclass(frozen=True)
class Rollout:
    """Time is the last axis. `controls[:, k]` is held from `time[k]` on."""

    time: Array
    states: Array
    controls: Array
    cost: Array  # discounted, as accrued; the last entry includes any terminal cost
    status: str  # "finished", "reached", "left", "blocked" or "stopped"
    state_names: tuple[str, ...]
    control_names: tuple[str, ...]
    periods: tuple[float, ...]  # of each state; inf if it is not periodic
    disturbances: Array = field(default_factory=lambda: np.zeros((0, 0)))
    disturbance_names: tuple[str, ...] = ()
    maximizes: bool = False  # then `cost` is the reward
    jumps: Array = field(default_factory=lambda: np.zeros(0, int))  # see `Trajectory`


class _Draws:
    """Standard normal numbers, a stream for each run, so that none depends on the others."""

    def __init__(self, seeds: Sequence[np.random.SeedSequence], d: int) -> None:
        self._streams = list(map(np.random.default_rng, seeds))
        self._drawn = np.empty((_AT_A_TIME, d, len(seeds)))

    def __call__(self, runs: Runs) -> Array:
        for run in runs.going if runs.steps % _AT_A_TIME == 0 else ():
            self._drawn[..., run] = self._streams[run].standard_normal(self._drawn.shape[:2])
        return self._drawn[runs.steps % _AT_A_TIME][:, runs.going]


def _checked_starts(law: Law, plant: Plant, rows: Array) -> Array:
    x = np.array(plant.inside(list(rows.T)))
    faults = {"is outside the grid; widen the states' ranges": np.isnan(law.value(rows.T))}
    if (obstacle := plant.functions.obstacle) is not None:
        faults["is inside an obstacle; start outside it"] = inside(obstacle, x, plant.start)
    if (room := plant.functions.room) is not None:
        faults["leaves a control no room between its bounds"] = inside(room, x, plant.start)
    for words, wrong in faults.items():
        if wrong.any():
            where = named_point(plant.grid.names, law.outline.stated_state(rows[wrong.argmax()]))
            raise ProblemError(f"The start ({where}) {words}.")
    return x


def _players(law: Law, given: Choices, seeds: Sequence[Any], plan: Rollout | None = None) -> Policy:
    """`seeds` has one for each run's sensor, and a last for the opponent. A `plan` is replayed."""
    count, d, controls = len(seeds) - 1, law.grid.dimension, law.outline.controls
    sensor_noise = (
        noise_levels(given.measurement_noise, "measurement_noise", d) * ~law.grid.discrete
    )
    steer, sensor = law.steering(count), _Draws(seeds[:-1], d) if sensor_noise.any() else None
    opponent = opponent_of(law, given.disturbance, count, seeds[-1])

    def choose(runs: Runs) -> Array:
        seen, t = runs.x + sensor_noise[:, None] * sensor(runs) if sensor else runs.x, runs.now
        if plan is not None:
            k = plan.time.searchsorted(t + ROUNDING * abs(t), "right") - 1
            u = plan.controls[:, k, None]
        elif given.policy is not None:
            wanted = at_each(given.policy, "policy", controls, seen, t)
            u = law.admitted(seen, wanted, t, given.margin, given.rate)
        else:
            u = steer(seen, t)
        return (
            u
            if law.outline.disturbances is None
            else np.vstack([u, opponent(runs.going, runs.x, t, u)])
        )

    return choose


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
    leaps: list[Leap] = []
    grid, runs, d = plant.grid, Runs(law, plant, x, leaps), len(x)
    log, clock = np.empty((_AT_A_TIME, d + plant.inputs + 1, x.shape[1])), [0.0]
    for until in plant.step_ends(*times):
        if not len(going := runs.going):
            break
        if runs.steps == len(log):
            check_room(law, x.shape[1], len(log))
            log = np.pad(log, [(0, len(log)), (0, 0), (0, 0)], "empty")
        entry, u = log[runs.steps], runs.inputs(policy)
        columns = going if len(going) < x.shape[1] else slice(None)
        entry[:d, columns], entry[-1, columns] = runs.x, runs.paid
        steer = functools.partial(law.control, t=runs.now) if sees_state else None
        runs.advance(u, process(runs) if process else None, until, steer)
        entry[d:-1, columns] = u
        clock.append(until)
        if budget is not None and runs.steps % _AT_A_TIME == 0:
            runs.end(runs.paid > budget[runs.going], FINISHED)
    runs.finish(plant.horizon is not None and runs.now >= plant.horizon * (1 - ROUNDING))
    periods = tuple(np.where(grid.periodic, grid.upper - grid.lower, np.inf).tolist())
    names, moment, rollouts = (grid.names, plant.controls.names, periods), np.array(clock), []
    opposed = law.outline.disturbance_names
    own: list[list[tuple[Leap, int]]] = [[] for _ in runs.last_step]
    for leap in leaps:
        for n, run in enumerate(leap.runs.tolist()):
            own[run].append((leap, n))
    for run, steps in enumerate(runs.last_step):
        held = (
            log[steps - 1, d:-1, run] if steps else law.playing(1)(x[:, [run]], plant.start)[:, 0]
        )
        end = np.concatenate([runs.end_state[:, run], held, [runs.total[run]]])
        rows = np.vstack([log[:steps, :, run], end]).T
        time, status = np.append(moment[:steps], runs.end_time[run]), STATUSES[runs.status[run]]
        rows, numbers = with_leaps(np.vstack([time, rows]), own[run], d)
        ends = np.cumsum([1, d, len(plant.controls), len(opposed)])
        (time,), states, u, worst, (cost,) = np.split(rows, ends)
        parts = plant.start + time, states, u, cost, status, *names, worst, opposed
        rollouts.append(Rollout(*parts, jumps=numbers))
    return rollouts


def _replayed(
    law: Law,
    plant: Plant,
    plan: Rollout,
    times: tuple[float, float],
    given: Choices,
    seeds: Sequence[Any],
) -> Rollout:
    """`seeds` are the process's, the sensor's and the opponent's."""
    process = _Draws(seeds[:1], plant.draws) if plant.is_random else None
    times = float(plan.time[-1] - plan.time[0]) or times[0], times[1]
    policy = _players(law, given, seeds[1:], plan)
    return _roll_out(law, plant, plan.states[:, :1], times, policy, process, sees_state=False)[0]


def simulate(
    law: Law,
    x0: Any,
    timed: tuple[Any, Any, Any],
    given: Choices,
    seed: int | None,
    confined: bool = False,
) -> Rollout | list[Rollout]:
    """A list for a batch of starts. `timed` is the time of the start, the duration and the step.

    confined: as for a `Plant`.
    """
    law.check_backward("simulate")
    d, start, (duration, dt) = law.grid.dimension, law.time(timed[0]), timed[1:]
    sigma = (
        None
        if given.process_noise is None
        else noise_levels(given.process_noise, "process_noise", d) * ~law.grid.discrete
    )
    plant = Plant(law, sigma, start=start, confined=confined, even_steps=dt is not None)
    is_measured = noise_levels(given.measurement_noise, "measurement_noise", d).any()
    rows, shape = law.rows(finite_array(x0, "The start"))
    if len(shape) > 1:
        raise ProblemError(f"The starts have shape {(d, *shape)}; reshape them to ({d}, n).")
    if not len(rows):
        return []
    x, count, times = _checked_starts(law, plant, rows), len(rows), timing(law, plant, duration, dt)
    check_length(plant, *times, "Give a shorter duration, or a longer dt.")
    may_end_early = plant.has_target or plant.may_stop
    check_room(law, count, max(_AT_A_TIME, 0 if may_end_early else times[0] / times[1]))
    # Two streams a run, so that open and closed loop meet the same disturbance.
    *seeds, last = law.grid.ranks.of_first(np.random.SeedSequence(seed)).spawn(2 * count + 1)
    until_arrival = duration is None and plant.horizon is None
    until_arrival &= plant.has_target and not given.open_loop
    if given.open_loop and law.outline.may_jump:
        raise ProblemError(
            "open_loop replays the controls alone, and this law also chooses jumps, for which it "
            "must see the state. Leave open_loop out."
        )
    if given.open_loop:
        planned_for = given.disturbance if law.outline.is_of_sets else "worst"
        quiet = _players(
            law,
            replace(given, measurement_noise=None, disturbance=planned_for),
            [*seeds[1::2], last],
        )
        plans = _roll_out(
            law,
            Plant(law, start=start, even_steps=dt is not None, by_chance=False),
            x,
            times,
            quiet,
            sees_state=not given.policy,
        )
        rollouts = [
            _replayed(law, plant, plan, times, given, [*seeds[2 * k : 2 * k + 2], last])
            for k, plan in enumerate(plans)
        ]
    else:
        policy = _players(law, given, [*seeds[1::2], last])
        process = _Draws(seeds[::2], plant.draws) if plant.is_random else None
        budget = (
            budgets(law, x)
            if until_arrival and not (plant.is_random or plant.may_stop or given.policy)
            else None
        )
        rollouts = _roll_out(
            law, plant, x, times, policy, process, budget, not (is_measured or given.policy)
        )
        until_arrival &= given.policy is None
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
    steps = 600 if law.is_slow or law.outline.is_of_sets else 4000
    if law.data.waypoints is not None:  # a path on a map is long, and its steps cannot be
        steps = max(steps, 20 * max(law.grid.nodes))
    if (plant.horizon is not None or law.outline.is_of_sets) and not plant.period:
        dt = min(max(dt, duration / steps), _MOST_STRETCH * dt)
    found = simulate(law, x, (0.0, min(duration, steps * dt), dt), Choices(), 0)
    assert isinstance(found, list)
    return found
