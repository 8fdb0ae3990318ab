"""When an iteration stops. All of it is fixed before the first step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bellmin._jit import loop
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array

# This share of a typical value lets ranks and threads agree to 1e-6 of the range.
PASS_TOLERANCE = 3e-8
# At order 1, one more of Newton's steps gives this, and the paper's nine digits.
_FINAL_TOLERANCE = 1e-10
_SEARCH_TOLERANCE = 1e-8  # A search finds its controls no more exactly than this.
# A change below this share of a value, 64 units in the last place, is rounding.
_LEAST_CHANGE = 2.0**-46
# A typical height is at least this share of the range, even if most values are least.
_LEAST_TYPICAL = 1e-3
_SAMPLES = 500  # So many nodes give the median height.
# A typical height is at most so many medians, however far a penalty lifts the mean.
_MOST_MEDIANS = 1e3
_LEAST_SPAN = 1e-8  # Values that seem constant are taken to span this share of the problem's scale.

# Called after each iteration with the values, the iterations so far, and the share of the way.
Watcher = Callable[[Array, int, float], None]


@dataclass(frozen=True)
class Termination:
    tolerance: float  # for the largest change of a value
    most_iterations: int
    span: float  # about how far the values lie apart
    given: bool = False  # the user's tolerance: the last change itself must meet it

    def scaled(self, old: "Sizes", new: "Sizes") -> "Termination":
        factor = 1.0 if self.given else new.typical / old.typical
        return replace(self, tolerance=factor * self.tolerance, span=new.span)

    def share_done(self, first: float, change: float) -> float:
        if not first > self.tolerance > 0 or change <= 0:
            return 1.0
        return math.log(first / change) / math.log(first / self.tolerance)


@loop
def add_correction(values: Array, correction: Array) -> tuple[float, float, float]:
    """Returns the largest change, the largest beyond the rounding of its value, and rise."""
    largest = telling = rise = 0.0
    for n in range(len(values)):
        values[n] += correction[n]
        change = abs(correction[n])
        beyond = change - _LEAST_CHANGE * abs(values[n])
        largest = change if change > largest else largest
        telling = beyond if beyond > telling else telling
        rise = correction[n] if correction[n] > rise else rise
    return largest, telling, rise


@dataclass(frozen=True)
class Sizes:
    span: float  # of the values
    typical: float  # their height above the least: a geometric mean, so a penalty counts little


def usual_tolerance(final_order_1: bool, searched: bool) -> float:
    if not final_order_1:
        return PASS_TOLERANCE
    return _SEARCH_TOLERANCE if searched else _FINAL_TOLERANCE


def sizes_of(scale: float, coarser: tuple[Grid, Array] | None) -> Sizes:
    """The values' sizes, from a coarser grid's answer or else from the problem's scale."""
    if coarser is None:
        return Sizes(scale, _LEAST_TYPICAL * scale)
    grid, values = coarser
    lowest, highest = grid.finite_range(values)
    span, own = max(highest - lowest, _LEAST_SPAN * scale), values[grid.own]
    logs = np.log(own[own < np.inf] - lowest + _LEAST_TYPICAL * span)
    total, count = grid.ranks.sum((logs.sum(), len(logs)))
    heights = grid.sample(values, _SAMPLES) - lowest
    heights = heights[(heights > _LEAST_CHANGE * span) & (heights < np.inf)]
    most = max(_MOST_MEDIANS * np.median(heights), _LEAST_SPAN * span) if len(heights) else span
    return Sizes(span, min(math.exp(total / count), scale, float(most)))


def shrunk(guessed: Sizes, grid: Grid, solved: Array) -> Sizes | None:
    """The sizes of a finished answer, if all of it lies within what was guessed to be typical.

    Control bounds far wider than any useful control make the problem's scale that much too large.
    """
    found = sizes_of(guessed.span, (grid, solved))
    return found if found.span < guessed.typical else None
