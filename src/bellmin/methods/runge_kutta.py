"""The explicit steps of every march through time: Euler's, and Shu and Osher's of order 3.

Heun's method would take as many stages, since its steps must be shorter; and with slopes of order 5
it lets waves grow over a long time.
"""

import math

# By order. A stage reads at one share of the step and lands at another, and gives the step's first
# values a weight.
STAGES = {1: [(0.0, 1.0, 0.0)], 2: [(0.0, 1.0, 0.0), (1.0, 0.5, 0.75), (0.5, 1.0, 1 / 3)]}

# Of the horizon. Times at a step's ends are taken so far inside it, as a function may jump there.
WITHIN_A_STEP = 1e-11


def even_step(left: float, longest: float) -> float:
    """The longest that goes into the time left a whole number of times."""
    return left / max(math.ceil(left / longest - 1e-9), 1)
