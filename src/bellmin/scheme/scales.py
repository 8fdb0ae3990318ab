"""A problem's own units of speed, time and cost, in which every other constant is stated.

They are taken on a lattice of states and controls that a mirror or a new order of the axes leaves
as it is, so that neither changes the answer.
"""

from dataclasses import dataclass

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.axes import markov_axes
from bellmin.model.controls import extreme_controls
from bellmin.model.functions import Functions
from bellmin.model.tolerances import ROUNDING

# For 1 to 6 states, an axis has so many points. That is at most 729 in all.
_POINTS = (16, 8, 6, 4, 3, 3)
# A barrier is so many times the slope at which full speed outweighs the largest cost.
BARRIER = 1e6
# The functions are sampled at these shares of a horizon.
_TIMES = np.sin(np.pi / 2 * (np.arange(9) + 0.5) / 9) ** 2
# A flow below this share of its axis's top speed counts as none. That is ten times what a barrier
# lets through.
STILL = 10 / BARRIER


@dataclass(frozen=True)
class Scales:
    speeds: Array  # the top speed along each axis
    crossing_time: float  # of the grid at top speed, along the slowest axis that moves at all
    cost_rate: float  # how much the cost varies
    value: float  # how much the value might
    running_cost: float  # how much the running cost alone does

    @property
    def barriers(self) -> Array:
        return BARRIER * self.cost_rate / self.speeds


def find_scales(functions: Functions) -> Scales:
    problem = functions.problem
    d = len(problem.states)
    lengths = np.array([axis.hi - axis.lo for axis in problem.states.values()])
    # Chebyshev's points: close to both ends, and at no round number, where functions tend to jump.
    shares = np.sin(np.pi / 2 * (np.arange(_POINTS[d - 1]) + 0.5) / _POINTS[d - 1]) ** 2
    x = [
        (axis.lo + length * shares).reshape((-1,) + (1,) * (d - 1 - i))
        for i, (axis, length) in enumerate(zip(problem.states.values(), lengths, strict=True))
    ]
    players = [extreme_controls(each) for each in (problem.controls, problem.disturbances) if each]
    inputs = [each[(..., *[None] * (d + k))] for k, each in enumerate(players)]
    times = (problem.horizon or 0.0) * _TIMES[(..., *[None] * (d + len(players)))]
    functions = functions.when(times)
    flow = functions.dynamics.given(x, *inputs, t=times)
    rates = np.array([np.abs(f).max() for f in flow]) / lengths
    if functions.noise is not None:
        rates += [np.max(sigma * sigma) for sigma in functions.noise(x)] / lengths**2
    for i, axis in markov_axes(problem.states).items():
        rates[i] = min(filter(None, axis.leaving / (problem.period or 1.0)), default=0.0)
    moving = rates > ROUNDING * rates.max()
    crossing_time = 1 / float(rates[moving].min() if moving.any() else abs(problem.discount) or 1.0)
    crossing_time = max(crossing_time, problem.period or 0.0)
    costs = functions.cost.given(x, *inputs, t=times)[0]
    costs = costs / problem.period if functions.transition and problem.period else costs
    # An infinite cost bars a control, and says nothing of the scale.
    costs = costs[costs < np.inf] if costs.min() < np.inf else np.zeros(1)
    paid = functions.terminal_cost(x)[0] if functions.pays_to_end else np.zeros(1)
    for price in functions.prices:
        paid = np.append(paid, price(x)[0])
    for jump in functions.jumps:
        choices = extreme_controls(jump.choices)[(..., *[None] * d)] if jump.choices else ()
        (cost,) = jump.cost.unchecked(jump.cost.groups(x, choices, t=0.0))
        paid = np.append(paid, np.extract(np.isfinite(cost), cost))
    arrived = [problem.discount * paid.mean()] * (problem.target is not None)  # as a running cost
    ends, ending = [costs.min(), costs.max(), *arrived], paid.max() - paid.min()
    cost_rate = float(max(ends) - min(ends) + ending / crossing_time or abs(ends[0]) or 1.0)
    speeds = np.where(moving, rates, 1 / crossing_time) * lengths
    time = crossing_time / max(1.0, problem.discount * crossing_time)
    return Scales(speeds, crossing_time, cost_rate, cost_rate * time, float(np.ptp(costs)))
