"""Where the closed loop spends its time: there a smaller law must be good."""

import math

import numpy as np

from bellmin.feedback.law import Law
from bellmin.feedback.plant import Plant
from bellmin.feedback.runs import Runs
from bellmin.feedback.small.loss import Policy, sizes_of, starts
from bellmin.feedback.small.tree import to_unit
from bellmin.feedback.timing import timing
from bellmin.model.arrays import Array

_RUNS, _MOST_STEPS = 2000, 1200
_KEPT = 8  # One state in so many is kept.
_STRIDE = 3  # A step is so many times the usual one, since only the runs' whereabouts matter.


def visits(law: Law, policy: Policy, count: int, random: np.random.Generator) -> Array:
    """Columns of the unit cube, as dense as each run's discounted time over its cost."""
    plant, x = Plant(law, confined=True), starts(law, _RUNS, random)
    if not x.size:
        return to_unit(law, x, 0.0)
    (duration, dt), shares = timing(law, plant), 1 / sizes_of(law.value(x))
    dt = max(_STRIDE * dt, (plant.horizon or 0.0) / _MOST_STEPS)
    runs, oppose, places, weights = Runs(law, plant, x), law.opposing(x.shape[1]), [], []
    for step in range(min(math.ceil(duration / dt), _MOST_STEPS)):
        if not len(going := runs.going):
            break
        kept = (going + step) % _KEPT == 0
        places.append(to_unit(law, runs.x[:, kept], runs.now))
        weights.append(shares[going[kept]] * math.exp(-plant.discount * runs.now))
        draws = random.standard_normal((plant.draws, len(going))) if plant.is_random else None
        inputs = np.vstack([u := policy(runs.x, runs.now), oppose(runs.x, runs.now, u)])
        runs.advance(inputs, draws, min(runs.now + dt, duration), None)
    chances = np.concatenate(weights)
    return np.hstack(places)[:, random.choice(len(chances), count, p=chances / chances.sum())]
