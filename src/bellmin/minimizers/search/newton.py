"""The quick way to refine starts: minimise the objective's model exactly, and repeat.

A result counts only if the steps have died down and it is no worse than its start. The other starts
are left as they were, for `ellipsoid`.
"""

import numpy as np

from bellmin._jit import inline, subkernel
from bellmin.minimizers.coupled import minimize_coupled
from bellmin.minimizers.search.stages import Stages, run_at
from bellmin.model.arrays import Array
from bellmin.model.tolerances import ROUNDING

_MOST_STEPS = 16  # So many steps can follow a valley across the usual lattice.
# The steps end when one is below this share of the distance to 0 or to a bound, where a function
# may be singular. The next step would be its square.
_SETTLED = 1e-7
# For a minimum that lies at 0 or a bound, this share of the range ends them too.
_RESOLUTION = 1e-14
# With one control and away from any kink, a looser share will do, since an error there costs only
# its square.
_SETTLED_SMOOTHLY = 3e-5
_NEAR = 2.5  # A start beside a dip is dropped once it has moved so many times its reach.
_ARRIVED, _STAYED, _FAILED = range(3)


@inline
def _step(bounds: Array, tolerance: float, proposal: Array, n: int, trial: Array, c: int) -> bool:
    """Move trial c towards proposal n, within its reach. Returns whether it has settled."""
    m, share, settled = len(proposal), 1.0, True
    for j in range(m):
        u, lo, hi = trial[j, c], bounds[0, j], bounds[1, j]
        length = abs(proposal[j, n] - u)
        settled &= length <= tolerance * min(abs(u), min(u - lo, hi - u)) + _RESOLUTION * (hi - lo)
        share = min(share, trial[m + j, c] / length) if length > trial[m + j, c] else share
    for j in range(m):
        trial[j, c] = proposal[j, n] + (1 - share) * (trial[j, c] - proposal[j, n])
    return settled


@inline
def _strays(starts: Array, start: int, trial: Array, c: int) -> bool:
    """Whether a start beside a dip is on its way to another, which has its own start."""
    m, strays = len(trial) // 2, False
    for j in range(m if starts[2 * m, start] == np.inf else 0):
        strays |= abs(trial[j, c] - starts[j, start]) > _NEAR * starts[m + j, start]
    return strays


@subkernel
def refine_by_newton(
    stages: Stages,
    bounds: Array,
    radius: float | None,
    state: Array,
    owners: Array,
    starts: Array,
    which: Array,
    models: Array,
    measures: Array,
) -> Array:
    """Improve these columns of `starts`, and return those that could not be.

    `radius` is None for one control, which then needs no active sets compiled.
    """
    m, count, outputs = bounds.shape[1], len(which), stages.model.program.outputs
    sides = 2 if radius is None else 2 * (len(stages.slots) - m - 1)
    trial = np.empty((2 * m, count))
    slopes = np.empty((sides, count))
    proposal = np.empty((m, count))
    lists = np.empty((3, count), np.int64)
    going, fates, own = lists[0], lists[1], lists[2]
    for c in range(count):
        going[c], fates[c], own[c] = c, _FAILED, owners[which[c]]
        for j in range(2 * m):
            trial[j, c] = starts[j, which[c]]
    left = count
    for attempt in range(_MOST_STEPS):
        run_at(stages.model, state, own, trial, going[:left], models)
        for side in range(sides):
            out, source = slopes[side], models[outputs[side]]
            for n in range(left):
                out[n] = source[n]
        if radius is None:
            proposal = slopes[:1]
        else:
            minimize_coupled(stages.slots, bounds, radius, slopes, models, left, proposal)
        still, total = 0, models[outputs[sides]]
        for n in range(left):
            c = going[n]
            smooth = m == 1 and not slopes[1, n]
            tolerance = _SETTLED_SMOOTHLY if smooth else _SETTLED
            if abs(total[n]) < np.inf:
                if _step(bounds, tolerance, proposal, n, trial, c) or _strays(
                    starts, which[c], trial, c
                ):
                    fates[c] = _ARRIVED if attempt else _STAYED
                else:
                    going[still], still = c, still + 1
        left = still
        if left == 0:
            break
    for c in range(count):
        going[c] = c
    run_at(stages.value, state, own, trial, going, measures)
    values = measures[stages.value.program.outputs[0]]
    sizes = measures[stages.value.program.outputs[1]]
    failures = 0
    for c in range(count):
        start = which[c]
        if (
            fates[c] != _FAILED
            and -np.inf < values[c] - ROUNDING * sizes[c] <= starts[2 * m, start]
        ):
            starts[2 * m, start] = values[c]
            for j in range(m):
                starts[j, start] = trial[j, c]
        elif fates[c] != _STAYED:
            going[failures], failures = start, failures + 1
    return going[:failures]
