"""The error of random jumps that land across a break in the value, as at a target's boundary.

Their worth then breaks too. The scheme may misplace that by half a cell where they land, and by as
much where they start. No comparison of grids is sure to see it. Away from a break, the worth's
fourth differences are tiny.
"""

import numpy as np

from bellmin.diagnostics.reading import fourth_differences
from bellmin.model.arrays import Array
from bellmin.scheme.operator import Operator
from bellmin.terms.jumps.random import RandomJumps

_SPREAD = 8  # The fourth differences beside a break add up to so many times its height.


def random_jumps_of(operator: Operator) -> RandomJumps | None:
    return next((part for part in operator.terms.parts if isinstance(part, RandomJumps)), None)


def lost_in_landing(operator: Operator, values: Array) -> Array:
    """Its size as a rate at each node."""
    found = np.zeros(operator.grid.size)
    if (term := random_jumps_of(operator)) is not None:
        for landings, rate in zip(term.held_at(operator, values).held, term.rates, strict=True):
            rough = fourth_differences(operator.grid, landings.worth(values), operator.limits.fixed)
            found += rate.most * rough / _SPREAD
    return found
