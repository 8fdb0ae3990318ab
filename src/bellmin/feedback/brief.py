"""What the closed loop pays, roughly and soon, for a solve's own checks."""

from typing import Any

import numpy as np

from bellmin.feedback.choices import Choices
from bellmin.feedback.law import Law
from bellmin.feedback.plant import Plant
from bellmin.feedback.simulation import simulate
from bellmin.feedback.timing import timing
from bellmin.model.arrays import Array

# One that has not yet arrived is under way if its cost and its value add up to no more than so many
# times its first value.
_UNDER_WAY = 1.2
_STEPS_A_NODE = 30  # A run takes up to so many steps for each node along an axis.


def soon_paid(law: Law, x: Array) -> Array:
    """As `achieved`, but a run that stalls is soon given up. Its last rate is paid for ever."""
    plant = Plant(law)
    (longest, dt), rate = timing(law, plant), plant.discount
    duration = min(longest, _STEPS_A_NODE * max(law.grid.nodes) * dt)
    runs: Any = simulate(law, x, (0.0, duration, dt), Choices(), 0)
    found = np.full(len(runs), np.inf)
    for k, run in enumerate(runs):
        if run.status in ("reached", "stopped"):
            found[k] = run.cost[-1]
        elif run.status == "finished" and (rate or not plant.has_target):
            last = len(run.time) * 3 // 4
            later = 1 / np.expm1(rate * (run.time[-1] - run.time[last])) if rate else 0.0
            found[k] = run.cost[-1] + later * (run.cost[-1] - run.cost[last])
        elif run.status == "finished":
            whole = run.cost[-1] + law.value(run.states[:, -1])
            found[k] = whole if whole <= _UNDER_WAY * law.value(x[:, k]) else np.inf
    return found
