"""What the closed loop pays, roughly and soon, for a solve's own checks."""

from typing import Any

import numpy as np

from bellmin.feedback.choices import Choices
from bellmin.feedback.law import Law
from bellmin.feedback.plant import Plant
from bellmin.feedback.simulation import Rollout, simulate
from bellmin.feedback.timing import timing
from bellmin.model.arrays import Array
from bellmin.model.jump_functions import columns_of

# A run that has not yet arrived is under way if its cost and its value add up to no more than so
# many times its first value.
_UNDER_WAY = 1.2
_STEPS_A_NODE = 30  # A run takes up to so many steps for each node along an axis.


def _last_quarter(run: Rollout) -> int:
    """The column at which it begins."""
    return len(run.time) * 3 // 4


def rests(law: Law, run: Rollout, cells: float) -> bool:
    """Whether it has stayed within so many cells of its end for its last quarter."""
    last, end = run.states[:, _last_quarter(run) :], run.states[:, -1]
    offsets = np.abs(law.grid.offset(last, end).T)
    return last.shape[1] > 1 and bool((offsets <= cells * law.grid.widths(end)).all())


def fading_along(law: Law, run: Rollout) -> Array:
    """The discount factor at each column, from time 0."""
    exponent, excess = law.outline.discount * run.time, law.functions and law.functions.discount
    if excess:
        early, late = (
            columns_of(excess, run.states[:, part], run.controls[:, :-1], run.time[part])[0]
            for part in (slice(-1), slice(1, None))
        )
        rates = early if "transition" in law.outline.features else (early + late) / 2
        exponent = exponent + np.append(0, np.cumsum(rates * np.diff(run.time)))
    return np.exp(-exponent)


def still_to_pay(law: Law, run: Rollout, is_at_rest: bool) -> float:
    """A run at rest pays its last quarter's rate for ever, and the value prices any other."""
    fading, quarter = fading_along(law, run), _last_quarter(run)
    if not is_at_rest:
        return float(fading[-1] * law.value(run.states[:, -1]))
    faded = fading[quarter] - fading[-1]
    return float((run.cost[-1] - run.cost[quarter]) * fading[-1] / faded) if faded else 0.0


def _whole_cost(law: Law, run: Rollout, must_arrive: bool) -> float:
    if run.status != "finished":
        return float(run.cost[-1]) if run.status in ("reached", "stopped") else np.inf
    found = float(run.cost[-1]) + still_to_pay(law, run, not must_arrive and rests(law, run, 1.0))
    return np.inf if must_arrive and found > _UNDER_WAY * law.value(run.states[:, 0]) else found


def soon_paid(law: Law, x: Array) -> Array:
    """As `achieved`, from short runs."""
    plant = Plant(law)
    longest, dt = timing(law, plant)
    duration = min(longest, _STEPS_A_NODE * max(law.grid.nodes) * dt)
    runs: Any = simulate(law, x, (0.0, duration, dt), Choices(), 0)
    return np.array(
        [_whole_cost(law, run, plant.has_target and not plant.discount) for run in runs]
    )
