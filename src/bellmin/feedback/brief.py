"""What the closed loop pays, roughly and soon, for a solve's own checks."""

from typing import Any

import numpy as np

from bellmin.feedback.choices import Choices
from bellmin.feedback.law import Law
from bellmin.feedback.plant import Plant
from bellmin.feedback.simulation import Rollout, simulate
from bellmin.feedback.timing import timing
from bellmin.model.arrays import Array

# A run that has not yet arrived is under way if its cost and its value add up to no more than so
# many times its first value.
_UNDER_WAY = 1.2
_STEPS_A_NODE = 30  # A run takes up to so many steps for each node along an axis.


def _whole_cost(law: Law, run: Rollout, must_arrive: bool) -> float:
    if run.status != "finished":
        return float(run.cost[-1]) if run.status in ("reached", "stopped") else np.inf
    rate, last, end = law.outline.discount, len(run.time) * 3 // 4, run.states[:, -1]
    by_value = run.cost[-1] + np.exp(-rate * run.time[-1]) * law.value(end)
    if must_arrive:
        return by_value if by_value <= _UNDER_WAY * law.value(run.states[:, 0]) else np.inf
    if np.abs(law.grid.offset(run.states[:, last:], end).T / law.grid.widths(end)).max() > 1:
        return by_value
    later = 1 / np.expm1(rate * (run.time[-1] - run.time[last])) if rate else 0.0
    return run.cost[-1] + later * (run.cost[-1] - run.cost[last])


def soon_paid(law: Law, x: Array) -> Array:
    """As `achieved`, from short runs.

    One that rests pays its last rate for ever, and the value prices one that is still under way.
    """
    plant = Plant(law)
    longest, dt = timing(law, plant)
    duration = min(longest, _STEPS_A_NODE * max(law.grid.nodes) * dt)
    runs: Any = simulate(law, x, (0.0, duration, dt), Choices(), 0)
    return np.array(
        [_whole_cost(law, run, plant.has_target and not plant.discount) for run in runs]
    )
