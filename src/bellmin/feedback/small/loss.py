"""What another controller pays in closed loop, beyond what the law itself does."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from bellmin.feedback.achieved import achieved
from bellmin.feedback.law import Law
from bellmin.model.arrays import Array
from bellmin.model.user_function import inside

Policy = Callable[[Array, float], Array]  # columns of controls, at columns of states and a time
RUNS, _NOISY_RUNS = 400, 64  # Under noise fewer are made, since each is the mean of many paths.
_CANDIDATES, _CANDIDATES_EACH = 20_000, 320  # Starts are drawn from so many, in all and for each.
# A cost counts as at least this share of the mean one, or any rise would look large.
_NEAR_ZERO = 0.01


@dataclass(frozen=True)
class Loss:
    mean_rise: float  # relative, over the runs that both finish
    failures: float  # the share of the law's finished runs that the other does not finish


@dataclass(frozen=True)
class _Steered(Law):
    """It goes in front of any kind of law."""

    policy: Policy = field(kw_only=True)

    def steering(self, capacity: int) -> Policy:
        return self.policy

    playing = Law.playing

    def control(self, x: Any, t: Any = 0.0) -> Array:
        return self.policy(x, t)


def in_play(law: Law, x: Array, t: float) -> Array:
    """Whether a run can be at each state and go on."""
    found = np.isfinite(law.value(x, t))
    if law.functions and not law.outline.is_of_sets and law.functions.target is not None:
        found &= ~inside(law.functions.target, x, t)
    return found


def starts(law: Law, count: int, random: np.random.Generator, trust: Array | None = None) -> Array:
    """Up to so many states, spread evenly over where the answer is finite and trusted.

    A law that has not been assessed yet needs the nodes' `trust`.
    """
    grid, tried = law.grid, min(_CANDIDATES, _CANDIDATES_EACH * count)
    x = random.uniform(grid.lower, grid.upper, (tried, grid.dimension)).T
    x[grid.discrete] = np.rint(x[grid.discrete])
    usable = in_play(law, x, 0.0)
    trusted = usable & (
        law.trusted(x) if trust is None else law.data.multilinear(x.T.copy(), trust) > 0.99
    )
    return x[:, trusted if trusted.sum() >= count else usable][:, :count]


def sizes_of(costs: Array) -> Array:
    """What a rise of each cost is measured against."""
    return np.maximum(np.abs(costs), _NEAR_ZERO * np.abs(costs).mean() or 1.0)


def loss_of(law: Law, policy: Policy) -> Loss:
    noisy = law.functions is not None and law.functions.is_random
    x = starts(law, _NOISY_RUNS if noisy else RUNS, np.random.default_rng(0))
    own = achieved(law, x, 0.0)
    x, own = x[:, np.isfinite(own)], own[np.isfinite(own)]
    if not len(own):
        return Loss(np.nan, 0.0)
    parts = {each.name: getattr(law, each.name) for each in fields(law)}
    steered = type("Steered", (_Steered, type(law)), {})
    rises = (achieved(steered(**parts, policy=policy), x, 0.0) - own) / sizes_of(own)
    finished = np.isfinite(rises)
    return Loss(float(rises[finished].sum() / max(finished.sum(), 1)), float(1 - finished.mean()))
