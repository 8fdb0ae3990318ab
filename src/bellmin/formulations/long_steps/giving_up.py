"""With no discount a run must get somewhere, and from some states it cannot.

Their values would rise for ever. So a run may *give up* for a price, which is raised until it is
far above any value of a run that arrives. The states that then mostly give up are infinite, and the
others are solved again without them. Those that lie against a window's edge might have arrived by
a way beyond it.
"""

from dataclasses import replace

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.formulations.long_steps.stage import Stage
from bellmin.grid.grid import WINDOW, Grid
from bellmin.methods.semi_lagrangian.iteration import summed
from bellmin.methods.semi_lagrangian.policy import Policy, Sweeps
from bellmin.methods.semi_lagrangian.scheme import CAP
from bellmin.model.arrays import Array

# The first price is so many times the scale of the values, and each next one as much more.
DEARER = 4.0
_ARRIVES = 0.02  # A run with less chance of giving up surely arrives.
_EXCLUSIONS = 3  # The states that give up are taken out at most so often.


def without_giving_up(
    stage: Stage, sweeps: Sweeps, values: Array, policy: Policy
) -> tuple[Stage, Array] | None:
    """The next stage, and the values to start it from; None if no run gives up that need not."""
    scheme, price = sweeps.scheme, sweeps.scheme.given["ceiling"]
    if not int(np.count_nonzero(sweeps.free & (values > price / 2))):
        return None
    own, heights = (sweeps.free & (values >= price)).astype(values.dtype), on_host(values)
    chance = summed(sweeps, values, policy, own, (0.0, 1.0), _ARRIVES / 100)
    is_finite = heights < np.inf
    if heights.max(where=(chance < _ARRIVES) & is_finite, initial=0.0) > price / 2:
        rise = (DEARER - 1) * price
        return replace(stage, ceiling=stage.ceiling + rise), values + scheme.moved(chance * rise)
    if stage.exclusions == _EXCLUSIONS or not (chance > 0.5).any():
        return None
    margin = np.where(is_finite, CAP * (2 * chance - 1), -CAP)
    gave_up = np.maximum(margin > 0, stage.gave_up if stage.gave_up.size else 0, dtype=np.float32)
    if (
        known := stage.margin if stage.margin.size else sweeps.border.given.get("margin")
    ) is not None:
        margin = np.maximum(margin, on_host(known))
    # This is what the runs that arrive pay.
    paid = (heights - chance * price) / np.maximum(1 - chance, 0.5)
    paid = np.where(margin > 0, np.inf, np.maximum(paid, scheme.given["floor"]))
    stage = replace(stage, margin=margin.astype(values.dtype), gave_up=gave_up)
    return replace(stage, exclusions=stage.exclusions + 1), scheme.moved(paid)


def stranded(grid: Grid, stage: Stage) -> tuple[Array, Array]:
    """The nodes in or beside a patch of such states that meets a window's edge.

    With them comes, for each axis, how many of the patches' nodes are on its edges.
    """
    from scipy.ndimage import label

    counts, touching = np.zeros(grid.dimension, int), set()
    if not stage.gave_up.size:
        return np.zeros(grid.size, bool), counts
    patches = label(stage.gave_up.reshape(grid.shape))[0]
    for axis, _, face in grid.faces(WINDOW):
        counts[axis] += np.count_nonzero(patches[face])
        touching |= {*np.unique(patches[face]).tolist()}
    return grid.grown(np.isin(patches.ravel(), [*touching - {0}])), counts
