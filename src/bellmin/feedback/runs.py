"""Runs of a plant that start together and take the same steps, until each one ends."""

import math
from collections.abc import Callable

import numpy as np

from bellmin._machine import bytes_available
from bellmin.feedback.endings import BLOCKED, FINISHED, REACHED, STOPPED, cells_from_points, endings
from bellmin.feedback.jumping import JUMPS_PER_STEP, landing
from bellmin.feedback.law import Law
from bellmin.feedback.plant import UNDEFINED, Plant, Stepper
from bellmin.methods.fast_marching.medium import LEVEL, METRIC
from bellmin.model.arrays import Array, positive_number
from bellmin.model.axes import markov_axes
from bellmin.model.controls import Finite
from bellmin.model.errors import ProblemError
from bellmin.model.user_function import inside

_CELLS_PER_STEP, _CELLS_PER_GUARDED_STEP = 0.5, 0.1
_NEAR_FOCUS = 4  # cells: about a stand-in's radius
_KICK = 0.01  # of a range
_FEWEST_STEPS, MOST_STEPS = 400, 20_000
PATIENCE = 100_000  # steps, for a run with a target and no duration
STEP_LIMIT = 10_000_000  # of a run that no target ends: ten minutes, and gigabytes if recorded
Steer = Callable[[Array], Array]
_ROUNDING = 1e-6  # of a step's move
_SAMPLED_TIMES = np.array([0, 0.13, 0.31, 0.52, 0.77, 0.97])  # shares of a horizon
_OVERSPENT = 10  # times the value: a run that has paid so much has lost its way
_BYTES_A_RUN = 3000  # Its seeds, and the Python objects of its result.


class Runs:
    """`going` lists the runs that have not ended; `x` and `paid` are theirs.

    The arrays over all runs say how each ended. Times and discounts count from the start.
    """

    def __init__(self, plant: Plant, x: Array) -> None:
        count, self._plant, self._stepper = x.shape[1], plant, Stepper(plant, x.shape[1])
        self.going, self.x, self.paid = np.arange(count), x, np.zeros(count)
        self.t, self.steps = 0.0, 0
        self._blends = not plant.is_noisy and not isinstance(plant.problem.controls, Finite)
        self.status, self.last_step = np.zeros((2, count), int)
        self.end_time, self.total, self.end_state = np.zeros(count), np.zeros(count), x.copy()
        arrived = np.zeros(count, bool)
        if len(plant.points):
            arrived |= np.abs(cells_from_points(plant, x)[0]).max(axis=1) < 1e-9
        if plant.functions.target is not None:
            arrived |= inside(plant.functions.target, x, plant.start)
        self.end(arrived, REACHED)
        self._stop()

    def _stop(self) -> None:
        """At the horizon, the terminal cost has that choice in it."""
        plant, now = self._plant, self._plant.start + self.t
        if (
            plant.stops
            and len(self.going)
            and now < (plant.problem.horizon or math.inf) * (1 - 1e-12)
        ):
            self.end(plant.stops(self.x, now), STOPPED)

    def _held_inside(self, u: Array, found: Array, length: float, steer: Steer) -> Array:
        """Step again, where holding the control has carried the state over an edge.

        The law would have turned at the edge. So `u` is blended with the law's control there, by
        as much as ends the step on the edge, if any blend does.
        """
        d, before = len(self.x), u.copy()
        after = found[d + 2 : 2 * d + 2]
        beyond = (after - found[:d]) * self._plant.ends_at_edge[:, None]
        if not beyond.any():
            return found
        there = np.vstack([steer(found[:d]), u[len(self._plant.problem.controls) :]])
        other = self._stepper(self.x, there, None, self.t, length)[d + 2 : 2 * d + 2]
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = np.where(beyond != 0, beyond / (after - other), 0.0)
        helps = ((shares >= 0) & (shares <= 1 + _ROUNDING)).all(axis=0)
        share = np.where(helps, shares.max(axis=0).clip(0, 1), 0.0)
        u[:] = before + share * (there - before)
        return self._stepper(self.x, u, None, self.t, length)

    def advance(self, u: Array, draws: Array | None, until: float, steer: Steer | None) -> Array:
        """Take one step. Returns what the noise added to each state that took it.

        Given the law as `steer`, `u` may be changed, to the control that was held.
        """
        plant, length, going = self._plant, until - self.t, self.going
        kicks = self._move(u, draws, until, steer)
        for k, (i, axis) in enumerate(plant.markov.items(), plant.sources):
            assert draws is not None
            self.x[i] = landing(axis, self.x[i], draws[k, going.searchsorted(self.going)], length)
        self._stop()
        return kicks

    def _move(self, u: Array, draws: Array | None, until: float, steer: Steer | None) -> Array:
        d, before, length = len(self.x), self.x, until - self.t
        found = self._stepper(before, u, draws, self.t, length)
        warned = np.count_nonzero(found[d + 1])
        if warned and steer is not None and self._blends:
            found = self._held_inside(u, found, length, steer)
        self.x, cost, warnings = found[:d], found[d], found[d + 1]
        self.t, self.steps = until, self.steps + 1
        if not warned:
            self.paid += cost
            return found[-d:]
        if len(undefined := np.flatnonzero(warnings == UNDEFINED)):
            found[:, undefined] = self._stepper.checked(undefined)
        near, status, early = (
            np.flatnonzero(warnings),
            np.zeros(len(cost), int),
            np.zeros(len(cost)),
        )
        moved = found[d + 2 : 2 * d + 2, near] - before[:, near]
        began = self._plant.start + until - length
        share, status[near] = endings(self._plant, before[:, near], moved, began, length)
        self.x[:, near] = self._plant.inside(list(before[:, near] + share * moved))
        cost[near], early[near] = cost[near] * share, (1 - share) * length
        self.paid += cost
        self.end(status != FINISHED, status, early)
        return found[-d:]

    def end(
        self, which: Array, status: Array | int, early: Array | float = 0.0, pays: bool = False
    ) -> None:
        """End some of the going runs, `early` before now.

        `pays`: they are at the horizon. On a target they always pay to end.
        """
        if not which.any():
            return
        runs, plant = self.going[which], self._plant
        self.status[runs] = np.broadcast_to(status, len(which))[which]
        self.end_time[runs] = self.t - np.broadcast_to(early, len(which))[which]
        self.end_state[:, runs], self.total[runs] = self.x[:, which], self.paid[which]
        self.last_step[runs] = self.steps
        prices = [(plant.functions.stopping_cost, self.status[runs] == STOPPED)]
        if plant.functions.pays_to_end:
            prices.append((plant.functions.terminal_cost, (self.status[runs] == REACHED) | pays))
        for function, paying in ((each, runs[chosen]) for each, chosen in prices):
            if function is not None and len(paying):
                price = function.given(
                    self.end_state[:, paying], t=plant.start + self.end_time[paying]
                )
                self.total[paying] += (
                    np.exp(-plant.problem.discount * self.end_time[paying]) * price[0]
                )
        if pays and (goal := plant.functions.terminal_set) is not None:
            met = inside(goal, self.end_state[:, runs], plant.problem.horizon)
            self.status[runs] = np.where(met, FINISHED, BLOCKED)
        self.going, self.x, self.paid = self.going[~which], self.x[:, ~which], self.paid[~which]


def check_length(plant: Plant, duration: float, dt: float, remedy: str) -> None:
    if duration / dt > (STEP_LIMIT if plant.problem.target is None else 2**53):
        raise ProblemError(
            f"A run of {duration:g} takes {duration / dt:.0e} steps of {dt:.2g}, past the limit "
            f"of {STEP_LIMIT:,}. {remedy}"
        )


def check_room(law: Law, count: int, steps: float) -> None:
    """For so many runs to be recorded over so many more steps, and then copied into results."""
    outline = law.outline
    numbers = len(outline.states) + len(outline.controls) + len(outline.disturbance_names) + 2
    needed = count * (_BYTES_A_RUN + 2 * 8 * numbers * steps)
    if needed > 2**25 and needed > (available := min(law.grid.ranks.gather(bytes_available()))):
        raise ProblemError(
            f"To record {count:,} run(s) over {steps:,.0f} more steps needs about "
            f"{needed / 1e9:,.2f} GB of memory, and {available / 1e9:,.2f} GB is available. "
            "Simulate from fewer states at a time, or give a shorter duration or a longer dt; "
            "`achieved` gives the costs alone."
        )


def budgets(law: Law, x: Array) -> Array:
    """The cost at which to give up on each run to a target."""
    expected = law.value(x) + law.error(x)
    return np.where(expected > 0, _OVERSPENT * expected, np.inf)


def _fastest(law: Law, plant: Plant, x: Array, widths: Array) -> float:
    """In cells a unit of time."""
    horizon, dynamics, fastest = plant.problem.horizon or 0.0, plant.functions.dynamics, 0.0
    varies = plant.functions.is_timed or plant.functions.terminal_set is not None
    for t in (horizon * _SAMPLED_TIMES[: None if varies else 1]).tolist():
        inputs = np.split(law.playing(x.shape[1])(x, t), [len(plant.problem.controls)])
        flow = np.array(np.broadcast_arrays(*dynamics.given(x, *inputs, t=t), x[0]))
        fastest = max(fastest, float(np.abs(flow[:-1].T / widths).max()))
    return fastest or plant.problem.discount or 1.0


def _fastest_by_obstacles(law: Law, plant: Plant) -> float:
    """A step must not overshoot the quickest waypoint. Their metrics are in cost, not in time."""
    if law.data.waypoints is None or not len(table := law.data.waypoints.table):
        return 0.0
    grid, metrics = plant.grid, table[:, METRIC:LEVEL]
    x, idle = grid.states_at(table[:, : grid.dimension].T), plant.problem.controls.idle
    cost = plant.functions.cost(x, idle)[0] - plant.problem.discount * law.data.bounds[0, 0]
    speeds = cost * (1 + np.hypot(*metrics[:, 3:].T)) / metrics[:, : grid.dimension].min(axis=1)
    return float(speeds.max())


def _longest_at_random(plant: Plant, x: Array) -> float:
    """The step that jumps allow; and the noise, where it alone may decide when to stop."""
    rates = [
        max(map(sum, axis.rates)) / JUMPS_PER_STEP
        for axis in markov_axes(plant.grid.states).values()
    ]
    if plant.stops and (noise := plant.functions.noise) is not None:
        lengths = _KICK * (plant.grid.upper - plant.grid.lower)
        rates += [
            np.mean(np.abs(sigma) / length) ** 2
            for sigma, length in zip(noise(x), lengths, strict=True)
        ]
    return 1 / max(rates) if any(rates) else math.inf


def timing(
    law: Law, plant: Plant, duration: object = None, dt: object = None
) -> tuple[float, float]:
    """The duration and the step. By default the closed loop crosses part of a cell in a step."""
    problem, grid = plant.problem, plant.grid
    spread = np.random.default_rng(0).random((grid.dimension, 64))
    x = (grid.lower + (grid.upper - grid.lower) * spread.T).T
    rate = _fastest(
        law, plant, x, (grid.upper - grid.lower) / (np.array(grid.nodes) - ~grid.periodic)
    )
    rate = max(rate, _fastest_by_obstacles(law, plant))
    ends = problem.obstacle, problem.target, problem.terminal_set, problem.stopping_cost
    guarded = plant.walls.any() or any(each is not None for each in ends)
    step, length = (_CELLS_PER_GUARDED_STEP if guarded else _CELLS_PER_STEP) / rate, None
    if not grid.is_even:  # elsewhere the narrow cells are crossed where the value is smooth
        centre = [s.index if s else n / 2 for s, n in zip(grid.stretches, grid.nodes, strict=True)]
        near = grid.states_at((centre + _NEAR_FOCUS * (2 * spread.T - 1)).T)
        step = min(
            step,
            _CELLS_PER_STEP
            / _fastest(law, plant, np.array(plant.inside(list(near))), grid.spacing),
        )
    step = min(step, _longest_at_random(plant, x))
    left = None if problem.horizon is None else problem.horizon - plant.start
    if duration is not None:
        length = positive_number(duration, "The duration")
        if left is not None and length > left + 1e-12 * (left + plant.start):
            raise ProblemError(f"The duration is past the horizon; give at most {left:g}.")
    elif left is not None:
        length = left
    elif problem.target is None:
        length = min(7 / problem.discount if problem.discount else math.inf, MOST_STEPS * step)
    if dt is not None:
        step = positive_number(dt, "The step dt")
    elif length:
        step = min(step, length / _FEWEST_STEPS)
    return float(PATIENCE * step if length is None else length), float(step)
