"""The closed loop: RK4 with the control held over each step, and Euler-Maruyama for noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.feedback.law import Law, needs_functions
from bellmin.grid.grid import WALLS, WINDOW
from bellmin.model.arrays import Array, finite_array, positive_number
from bellmin.model.errors import ProblemError, warn
from bellmin.model.functions import Functions, level_at, named_point
from bellmin.scheme.point_targets import BLUNT_RADIUS

_CELLS_PER_STEP, _CELLS_PER_GUARDED_STEP = 0.5, 0.1
_FEWEST_STEPS, _MOST_STEPS = 400, 20_000
_PATIENCE = 100_000  # steps, for a run with a target and no duration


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


class _Plant:
    """The user's system, and the ways in which a run of it ends."""

    def __init__(self, law: Law) -> None:
        if law.problem is None:
            raise needs_functions("A simulation")
        self.problem, self.functions = law.problem, Functions(law.problem)
        self.grid, self.points = law.grid, law.data.points[:, :-1]
        self.walls, self.windows = self.grid.edges == WALLS, self.grid.edges == WINDOW
        self.lowest = np.where(self.grid.periodic, -np.inf, self.grid.lower)
        self.highest = np.where(self.grid.periodic, np.inf, self.grid.upper)
        self.conical = law.data.conical

    def inside(self, x: Array) -> Array:
        """The functions need only be defined on the grid."""
        return np.minimum(np.maximum(self.grid.wrap(x), self.lowest), self.highest)

    def advance(self, x: Array, u: Array, t: float, dt: float) -> tuple[Array, float]:
        """The state after dt, not wrapped, and the cost of the step."""
        flow, moved, cost = np.zeros_like(x), np.zeros_like(x), 0.0
        for lead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
            stage = self.inside(x + lead * dt * flow)
            flow = self.functions.dynamics.finite_at(stage, u)
            fading = math.exp(-self.problem.discount * (t + lead * dt))
            moved += weight * flow
            cost += weight * fading * self.functions.cost.finite_at(stage, u)[0]
        return x + dt * moved, dt * cost

    def _entry(self, region: Any, x: Array, moved: Array) -> float:
        """The share of a step at which it enters a region, or inf."""

        def at(share: float) -> float:
            return level_at(region, self.inside(x + share * moved))

        if region is None:
            return math.inf
        before, after, short, long = at(0.0), at(1.0), 0.0, 1.0
        if after > 0:
            # A thin region can lie between the two ends, if they are near it.
            if (middle := at(0.5)) > 2 * max(abs(before - middle), abs(after - middle)):
                return math.inf
            lo, hi = 0.0, 1.0
            for _ in range(50):
                left, right = lo + 0.382 * (hi - lo), lo + 0.618 * (hi - lo)
                lo, hi = (lo, right) if at(left) <= at(right) else (left, hi)
            long = (lo + hi) / 2
            return long if at(long) <= 1e-8 * max(before, after) else math.inf
        for _ in range(40):
            share = (short + long) / 2
            short, long = (short, share) if at(share) <= 0 else (share, long)
        return long

    def _passing(self, x: Array, moved: Array) -> float:
        """The share of a step at which it comes closest to a point target nearby, or inf."""
        if not len(self.points):
            return math.inf
        offsets, step = (
            self.grid.offset(x, self.points.T).T / self.grid.spacing,
            moved / self.grid.spacing,
        )
        away = offsets[(offsets**2).sum(axis=1).argmin()]
        if not self.conical and self.grid.dimension > 1:  # the solver widened the point to a ball
            return 1.0 if np.linalg.norm(away + step) <= BLUNT_RADIUS else math.inf
        share = max(-(away @ step) / max(step @ step, 1e-300), 0.0)
        missed = np.linalg.norm(away + share * step)
        return float(share) if missed <= (1 if share > 0 else 0.25) else math.inf

    def ending(self, x: Array, moved: Array) -> tuple[float, str]:
        """The share of a step at which the run ends, and how; or inf."""
        ends = [
            (self._entry(self.functions.target, x, moved), "reached"),
            (self._passing(x, moved), "reached"),
            (self._entry(self.functions.obstacle, x, moved), "blocked"),
        ]
        after = x + moved
        beyond = np.maximum(after - self.highest, self.lowest - after)
        for axis in np.flatnonzero(beyond > 1e-6 * self.grid.spacing):
            share = max(0.0, 1 - beyond[axis] / abs(moved[axis]))
            ends.append((share, "blocked" if self.walls[axis] else "left"))
        return min(ends, key=lambda end: end[0])

    def reflected(self, x: Array) -> Array:
        return np.where(self.walls, 2 * np.clip(x, self.lowest, self.highest) - x, x)


def _levels(given: Any, what: str, d: int) -> Array:
    sigma = finite_array(given, what)
    if sigma.shape not in ((), (d,)) or (sigma < 0).any():
        raise ProblemError(f"{what} must be one number >= 0, or one for each of the {d} states.")
    return np.broadcast_to(sigma, d)


def _checked_start(law: Law, plant: _Plant, x0: Any) -> Array:
    rows, shape = law.rows(finite_array(x0, "The start"))
    if shape:
        raise ProblemError("simulate takes one start; call it once for each.")
    where, obstacle = named_point(plant.grid.names, rows[0]), plant.functions.obstacle
    if math.isnan(law.value(rows[0])):
        raise ProblemError(f"The start ({where}) is outside the grid; widen the states' ranges.")
    if obstacle is not None and level_at(obstacle, plant.inside(rows[0])) <= 0:
        raise ProblemError(f"The start ({where}) is inside an obstacle; start outside it.")
    return plant.inside(rows[0])


def _timing(law: Law, plant: _Plant, duration: Any, dt: Any) -> tuple[float, float]:
    """The duration and the step. By default the closed loop crosses part of a cell in a step."""
    problem, grid = plant.problem, plant.grid
    spread = np.random.default_rng(0).random((grid.dimension, 64))
    x = (grid.lower + (grid.upper - grid.lower) * spread.T).T
    flow = np.array(np.broadcast_arrays(*plant.functions.dynamics(x, law.control(x)), x[0]))
    rate = np.abs(flow[:-1].T / grid.spacing).max() or problem.discount or 1.0
    guarded = problem.obstacle is not None or plant.walls.any() or problem.target is not None
    step = (_CELLS_PER_GUARDED_STEP if guarded else _CELLS_PER_STEP) / rate
    if duration is not None:
        duration = positive_number(duration, "The duration")
        if problem.horizon is not None and duration > problem.horizon * (1 + 1e-12):
            raise ProblemError(
                f"The duration is past the horizon; give at most {problem.horizon:g}."
            )
    elif problem.horizon is not None or problem.target is None:
        settling = 7 / problem.discount if problem.discount else math.inf
        duration = problem.horizon or min(settling, _MOST_STEPS * step)
    if dt is not None:
        step = positive_number(dt, "The step dt")
    elif duration is not None:
        step = min(step, duration / _FEWEST_STEPS)
    return duration or _PATIENCE * step, step


def _run(
    plant: _Plant,
    x: Array,
    duration: float,
    dt: float,
    control: Callable[[int, Array, float], Array],
    disturbance: Callable[[Array], Array] | None,
    budget: float = math.inf,
) -> Rollout:
    """`budget` is the cost at which to give up."""
    problem, grid, functions = plant.problem, plant.grid, plant.functions
    steps = max(1, math.ceil(duration / dt - 1e-9))
    times, states, controls, costs, status = [0.0], [x], [], [0.0], "finished"
    on_point = np.abs(grid.offset(x, plant.points.T).T / grid.spacing).max(axis=1) < 1e-9
    if on_point.any() or (functions.target is not None and level_at(functions.target, x) <= 0):
        steps, status = 0, "reached"
    for k in range(steps):
        t = times[-1]
        length = duration - t if k == steps - 1 else (k + 1) * dt - t
        controls.append(control(k, x, t))
        after, cost = plant.advance(x, controls[-1], t, length)
        if disturbance is not None:
            after = plant.reflected(after + math.sqrt(length) * disturbance(x))
        share, ending = plant.ending(x, after - x)
        share, status = (share, ending) if share <= 1 else (1.0, status)
        x = plant.inside(x + share * (after - x))
        times.append(t + share * length)
        states.append(x)
        costs.append(costs[-1] + share * cost)
        if status != "finished" or costs[-1] > budget:
            break
    controls.append(controls[-1] if controls else control(0, x, 0.0))
    at_horizon = problem.horizon is not None and times[-1] >= problem.horizon * (1 - 1e-12)
    if status == "reached" or at_horizon:
        costs[-1] += (
            math.exp(-problem.discount * times[-1]) * functions.terminal_cost.finite_at(x)[0]
        )
    periods = tuple(np.where(grid.periodic, grid.upper - grid.lower, np.inf).tolist())
    arrays = np.array(times), np.array(states).T, np.array(controls).T, np.array(costs)
    return Rollout(*arrays, status, grid.names, problem.controls.names, periods)


def simulate(
    law: Law,
    x0: Any,
    duration: float | None,
    dt: float | None,
    process_noise: Any,
    measurement_noise: Any,
    open_loop: bool,
    seed: int | None,
) -> Rollout:
    plant = _Plant(law)
    x, d = _checked_start(law, plant, x0), plant.grid.dimension
    until_arrival = (
        duration is None and plant.problem.horizon is None and plant.problem.target is not None
    )
    duration, dt = _timing(law, plant, duration, dt)
    # Two streams, so that open and closed loop meet the same disturbance.
    entropy = plant.grid.ranks.of_first(np.random.SeedSequence(seed))
    process, sensor = map(np.random.default_rng, entropy.spawn(2))
    blur = _levels(0 if measurement_noise is None else measurement_noise, "measurement_noise", d)
    sigma = None if process_noise is None else _levels(process_noise, "process_noise", d)
    own = plant.functions.noise

    def disturbance(state: Array) -> Array:
        size: Any = own.finite_at(state) if sigma is None and own is not None else sigma
        return size * process.standard_normal(d)

    def feedback(k: int, state: Array, t: float) -> Array:
        return law.control(state + blur * sensor.standard_normal(d) if blur.any() else state, t)

    control = feedback
    if open_loop:
        plan = _run(plant, x, duration, dt, lambda k, state, t: law.control(state, t), None)
        duration, until_arrival = float(plan.time[-1]) or duration, False
        control = lambda k, state, t: plan.controls[:, k]  # noqa: E731
    noisy = own is not None if sigma is None else sigma.any()
    expected = law.value(x) + law.error(x)
    budget = 10 * expected if until_arrival and not noisy and expected > 0 else math.inf
    rollout = _run(plant, x, duration, dt, control, disturbance if noisy else None, budget)
    if until_arrival and rollout.status == "finished":
        warn(
            f"The run had not reached the target by t = {rollout.time[-1]:g}. If the value here "
            "is finite, the grid may be too coarse for this state: use more nodes."
        )
    return rollout


def brief_run(law: Law, x0: Array) -> Rollout:
    """The default run, with longer steps or cut short where it would take long. For pictures."""
    plant = _Plant(law)
    duration, dt = _timing(law, plant, None, None)
    steps = 600 if law.controller.model.minimizer.calls_functions else 4000
    if plant.problem.horizon is not None:
        dt = max(dt, duration / steps)
    return simulate(law, x0, min(duration, steps * dt), dt, None, None, False, 0)
