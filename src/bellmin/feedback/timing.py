"""How long a run of the closed loop lasts, how long its steps are, and the limits on both."""

import math
from typing import Any

import numpy as np

from bellmin._machine import bytes_available
from bellmin.feedback.law import Law
from bellmin.feedback.plant import Plant
from bellmin.methods.fast_marching.medium import LEVEL, METRIC
from bellmin.model.arrays import Array, positive_number
from bellmin.model.errors import ProblemError
from bellmin.model.periods import periods_in
from bellmin.model.tolerances import NEGLIGIBLE, ROUNDING
from bellmin.terms.every import terms_of

# The cells that a step crosses: in the open, where something may end the run, and for sets.
_CELLS_PER_STEP, _CELLS_PER_GUARDED_STEP, _CELLS_PER_STEP_OF_SETS = 0.5, 0.1, 0.25
# Steps are fitted to the flow within so many cells of a focus, a stand-in's radius.
_NEAR_FOCUS = 4
_FEWEST_STEPS, _FEWEST_STEPS_OF_SETS, MOST_STEPS = 400, 200, 20_000
PATIENCE = 100_000  # A run with a target and no duration gets so many steps.
_CROSSINGS = 10, 50  # With no horizon, a run lasts so many crossing times to avoid, and to reach.
E_FOLDS = 7  # A discounted run lasts until its costs count for a thousandth.
# A run of more steps would take ten minutes, and gigabytes if it is recorded.
_STEP_LIMIT = 10_000_000
# The speed is sampled at these shares of a horizon.
_SAMPLED_TIMES = np.array([0, 0.13, 0.31, 0.52, 0.77, 0.97])
_OVERSPENT = 10  # A run that has paid so many times its value has lost its way.
_BYTES_A_RUN = 3000  # Its seeds and the Python objects of its result take about so many.


def check_length(plant: Plant, duration: float, dt: float, remedy: str) -> None:
    if duration / dt > (2**53 if plant.has_target else _STEP_LIMIT):
        raise ProblemError(
            f"A run of {duration:g} takes {duration / dt:.0e} steps of {dt:.2g}, past the limit "
            f"of {_STEP_LIMIT:,}. {remedy}"
        )


def check_room(law: Law, count: int, steps: float) -> None:
    """Refuse to record so many runs over so many more steps, if they would not fit."""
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
    """The closed loop's top speed among these states, in cells a unit of time."""
    horizon, dynamics, fastest = plant.horizon or 0.0, plant.functions.dynamics, 0.0
    varies = plant.functions.is_timed or plant.functions.terminal_set is not None
    for t in (horizon * _SAMPLED_TIMES[: None if varies else 1]).tolist():
        inputs = np.split(law.playing(x.shape[1])(x, t), [len(plant.controls)])
        flow = np.array(np.broadcast_arrays(*dynamics.given(x, *inputs, t=t), x[0]))
        fastest = max(fastest, float(np.abs(flow[:-1].T / widths).max()))
    return fastest or abs(plant.discount) or 1.0


def _fastest_by_obstacles(law: Law, plant: Plant) -> float:
    """A step must not overshoot the quickest waypoint. Their metrics are in cost, not in time."""
    if law.data.waypoints is None or not len(table := law.data.waypoints.table):
        return 0.0
    grid, metrics = plant.grid, table[:, METRIC:LEVEL]
    x, idle = grid.states_at(table[:, : grid.dimension].T), plant.controls.idle
    cost = plant.functions.cost(x, idle)[0] - plant.discount * law.data.bounds[0, 0]
    speeds = cost * (1 + np.hypot(*metrics[:, 3:].T)) / metrics[:, : grid.dimension].min(axis=1)
    return float(speeds.max())


def _usual_step(law: Law, plant: Plant) -> float:
    """A time in which the closed loop crosses part of a cell."""
    grid, functions = plant.grid, plant.functions
    lengths = grid.upper - grid.lower
    if law.outline.is_of_sets:  # A filter may let the state move at its top speed anywhere.
        return _CELLS_PER_STEP_OF_SETS * law.crossing_time * float((grid.spacing / lengths).min())
    spread = np.random.default_rng(0).random((grid.dimension, 64))
    x = (grid.lower + lengths * spread.T).T
    rate = _fastest(law, plant, x, lengths / (np.array(grid.nodes) - ~grid.periodic))
    rate = max(rate, _fastest_by_obstacles(law, plant))
    may_end = plant.has_target or functions.obstacle or functions.terminal_set or law.may_stop
    step = (_CELLS_PER_GUARDED_STEP if may_end or plant.walls.any() else _CELLS_PER_STEP) / rate
    if not grid.is_even:  # Elsewhere the narrow cells are crossed where the value is smooth.
        centre = [s.index if s else n / 2 for s, n in zip(grid.stretches, grid.nodes, strict=True)]
        near = np.array(
            plant.inside(list(grid.states_at((centre + _NEAR_FOCUS * (2 * spread.T - 1)).T)))
        )
        step = min(step, _CELLS_PER_STEP / _fastest(law, plant, near, grid.spacing))
    has_border = law.may_stop or law.outline.may_jump or bool(plant.surfaces)
    needed = [term.steps_per_time(grid, x, has_border) for term in terms_of(functions)]
    return min(step, 1 / max(needed)) if any(needed) else step


def whole_periods(period: float | None, time: Any) -> Any:
    """The least whole number of periods that lasts so long. With no period, that time itself."""
    return period * max(math.ceil(time / period - NEGLIGIBLE), 1) if period and time else time


def _in_periods(
    plant: Plant, period: float, length: float | None, step: float, is_given: bool
) -> tuple[float | None, float]:
    """A period is a whole number of steps. A transition takes one, and its last is whole too."""
    if periods_in(plant.start, period) is None:
        raise ProblemError(
            f"A run starts with a period, and t = {plant.start:g} lies within one; give a "
            f"multiple of {period:g}."
        )
    if not plant.is_staged:
        return length, period / math.ceil(period / step - NEGLIGIBLE)
    if is_given and periods_in(step, period) != 1:
        raise ProblemError(f"A transition takes steps of its period, {period:g}; leave dt out.")
    return whole_periods(period, length), period


def timing(
    law: Law, plant: Plant, duration: object = None, dt: object = None
) -> tuple[float, float]:
    """The duration and the step, unless they are given."""
    step = plant.period if plant.period and plant.is_staged else _usual_step(law, plant)
    is_of_sets, length = law.outline.is_of_sets, None
    left = None if plant.horizon is None else plant.horizon - plant.start
    if duration is not None:
        length = positive_number(duration, "The duration")
        if left is not None and length > left + ROUNDING * (left + plant.start):
            raise ProblemError(f"The duration is past the horizon; give at most {left:g}.")
    elif left is not None:
        length = left
    elif is_of_sets:
        length = _CROSSINGS["reach" in law.outline.features] * law.crossing_time
    elif not plant.has_target:
        length = min(E_FOLDS / plant.discount if plant.discount else math.inf, MOST_STEPS * step)
    if dt is not None:
        step = positive_number(dt, "The step dt")
    elif length:
        step = min(step, length / (_FEWEST_STEPS_OF_SETS if is_of_sets else _FEWEST_STEPS))
    if plant.period is not None:
        length = length if duration is not None else whole_periods(plant.period, length)
        length, step = _in_periods(plant, plant.period, length, step, dt is not None)
    return float(PATIENCE * step if length is None else length), float(step)
