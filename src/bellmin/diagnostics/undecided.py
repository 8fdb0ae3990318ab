"""`inf` is a claim too. These are the nodes at which a finer grid might decide otherwise.

They lie on the border between finite and infinite values, or where numerical diffusion leaves the
chance of failure that placed it in doubt, or where the coarser grid disagrees. A node in an
obstacle is certain, and so is a finite value beside one, for a system that can always keep clear of
it.
"""

import numpy as np

from bellmin.formulations.task import Outcome
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.model.weights import IN_DOUBT, UNLIKELY

_MAY_HIDE_A_WAY = {
    "narrow-gap",
    "thin-wall",
    "thin-target",
    "thin-terminal-set",
    "feasible-set-unsettled",
}


def with_undecided(
    error: Array, outcome: Outcome, coarser: Outcome | None, k: int, team: Team
) -> None:
    """Make the error infinite at the nodes that are in doubt at the time slice k."""
    if not outcome.risks.size:
        return
    grid, infinite = outcome.grid, np.isinf(outcome.values[k])
    risk = outcome.risks[min(k, len(outcome.risks) - 1)]
    maybe_finite = grid.grown(~infinite) | (risk < 1 - UNLIKELY)
    maybe_infinite = risk > IN_DOUBT
    if grid.count((risk > 0) & (risk < 1)):
        maybe_infinite |= grid.grown(infinite)
    if coarser is not None:
        lost = np.isinf(coarser.values_at(outcome.times[k])) * 1.0
        lost = resample(lost, coarser.grid, grid, team, cubic=False)
        maybe_finite |= lost < 1
        maybe_infinite |= ~grid.grown(lost < 1)
    if any(finding.code in _MAY_HIDE_A_WAY for finding in outcome.findings):
        maybe_finite[:] = True
    ends, obstacle = outcome.regions_at(k)
    found = np.where(infinite, maybe_finite & ~obstacle, maybe_infinite)
    error[found & ~(ends & ~infinite)] = np.inf
