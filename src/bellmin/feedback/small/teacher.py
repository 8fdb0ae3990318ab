"""The full law as a source of examples, and the price of departing from it.

To use u in place of the best control costs, per unit of time, the *regret* H(x, u) - min H(x, .),
where H is the local problem that the controller minimises. Over a run, regrets add up to its excess
cost.
"""

from dataclasses import dataclass

import numpy as np

from bellmin.feedback.law import Law, needs_functions
from bellmin.feedback.small.loss import Policy, in_play
from bellmin.feedback.small.tree import MOST_HALVINGS
from bellmin.model.arrays import Array

_MOMENTS = 128  # A horizon's law is asked at so many times, each in one call.


@dataclass(frozen=True)
class Lesson:
    """What the full law does at some points. Each array has a column for each point."""

    unit: Array  # where each point was really taken
    x: Array
    u: Array
    disturbances: Array  # the worst against u
    slopes: Array
    in_play: Array


def finest_halvings(law: Law) -> Array:
    """How often each axis of the unit cube may be halved. A leaf spans several moments."""
    in_time = [_MOMENTS.bit_length() - 3] * bool(law.outline.horizon)
    return np.array([MOST_HALVINGS] * law.grid.dimension + in_time)


def lesson(law: Law, policy: Policy, unit: Array) -> Lesson:
    grid, d, horizon = law.grid, law.grid.dimension, law.outline.horizon
    x = (grid.lower + (grid.upper - grid.lower) * unit[:d].T).T
    count, unit = x.shape[1], unit.copy()
    functions = law.functions
    entries = np.array(functions.entries if functions and functions.is_controlled else [])
    u = np.empty((len(law.outline.controls), count))
    rates = functions.controlled_rates if functions else []
    slopes = np.empty((2 * (d + len(entries) + len(rates)), count))
    playing, moments = np.empty(count, bool), np.zeros(count)
    worst = np.empty((len(law.outline.disturbance_names), count))
    if horizon:
        moments = unit[d] = (np.floor(unit[d] * _MOMENTS).clip(0, _MOMENTS - 1) + 0.5) / _MOMENTS
    for moment in np.unique(moments).tolist():
        now, t = np.flatnonzero(moments == moment), moment * (horizon or 0.0)
        found, rows = np.empty((len(slopes), len(now))), x[:, now].T.copy()
        law.data.slopes_at(rows, t, found[: 2 * d])
        if len(entries):
            law.data.curvatures_at(rows, t, entries, found[2 * d :])
        if rates:
            gains = np.nan_to_num(law.jumper.gains(x[:, now], t), posinf=0.0, neginf=0.0)
            found[-2 * len(rates) :: 2], found[1 - 2 * len(rates) :: 2] = gains, -gains
        u[:, now], slopes[:, now] = policy(x[:, now], t), found
        worst[:, now] = law.opposing(len(now))(x[:, now], t, u[:, now])
        playing[now] = in_play(law, x[:, now], t)
    return Lesson(unit, x, u, worst, slopes, playing)


def hamiltonian(law: Law, taught: Lesson, u: Array) -> tuple[Array, Array]:
    """The local problem's objective at the lesson's states, and the size of its terms."""
    if law.functions is None:
        raise needs_functions("A smaller law")
    t, inputs = taught.unit[-1] * (law.outline.horizon or 0.0), (u, taught.disturbances)
    terms = [law.functions.cost.given(taught.x, *inputs, t=t)[0]]
    moving = [
        law.functions.dynamics,
        *([law.functions.covariance] if law.functions.is_controlled else []),
        *law.functions.controlled_rates,
    ]
    for i, flow in enumerate(f for each in moving for f in each.given(taught.x, *inputs, t=t)):
        terms.append(
            np.where(flow > 0, flow * taught.slopes[2 * i], -flow * taught.slopes[2 * i + 1])
        )
    stacked = np.array(np.broadcast_arrays(*terms))
    return stacked.sum(axis=0), np.abs(stacked).sum(axis=0)
