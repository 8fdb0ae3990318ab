"""The law as a table of controls at the nodes, for where its minimiser cannot be used."""

import numpy as np

from bellmin.feedback.law import Law
from bellmin.feedback.small.loss import Policy
from bellmin.model.arrays import Array
from bellmin.model.controls import Finite


def nodal_controls(law: Law) -> Array:
    """(slices of time, controls, nodes)."""
    x = law.grid.positions(np.arange(law.grid.total))
    return np.array([law.nodal_controls, *(law.control(x, t) for t in law.data.times[1:])])


def nodal_policy(law: Law, table: Array) -> Policy:
    """Multilinear in the states and in time; for a finite set, the nearest entry."""
    grid, controls, times = law.grid, law.outline.controls, law.data.times
    counts, wraps = (
        np.array([len(times), *grid.nodes])[:, None],
        np.r_[False, grid.periodic][:, None],
    )

    def policy(x: Array, t: float) -> Array:
        moment = np.full(x.shape[1], np.interp(t, times, np.arange(len(times))))
        position = np.vstack([moment, grid.cells(x)])
        position = np.where(wraps, position, position.clip(0, counts - 1))
        position = np.rint(position) if isinstance(controls, Finite) else position
        cell, found = np.floor(position).astype(int), np.zeros((x.shape[1], len(controls)))
        for corner in np.ndindex(*np.minimum(counts[:, 0], 2)):
            far = np.array(corner)[:, None]
            k, *index = (cell + far) % counts
            weight = np.where(far, position - cell, 1 - position + cell).prod(axis=0)
            found += weight[:, None] * table[k, :, np.ravel_multi_index(index, grid.nodes)]
        return controls.project(found.T)

    return policy
