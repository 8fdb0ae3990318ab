"""The law as a table of controls at the nodes, for where its minimiser cannot be used."""

import numpy as np

from bellmin.feedback.law import Law
from bellmin.feedback.small.loss import Policy
from bellmin.grid.cells import bracket, corners
from bellmin.model.arrays import Array
from bellmin.model.controls import Finite


def nodal_controls(law: Law) -> Array:
    """(slices of time, controls, nodes)."""
    x = law.grid.positions(np.arange(law.grid.total))
    return np.array([law.nodal_controls, *(law.control(x, t) for t in law.data.times[1:])])


def nodal_policy(law: Law, table: Array) -> Policy:
    """Multilinear in the states and in time; for a finite set, the nearest entry."""
    data, controls = law.data, law.outline.controls

    def policy(x: Array, t: float) -> Array:
        nodes, weights = corners(x.T.copy(), law.grid.geometry, data.frame)
        k, share = bracket(data.times, t)
        if isinstance(controls, Finite):
            return table[k + (share > 0.5)][:, nodes[np.arange(len(nodes)), weights.argmax(axis=1)]]
        now, later = ((table[j][:, nodes] * weights).sum(axis=2) for j in (k, k + bool(share)))
        return controls.project(now + share * (later - now))

    return policy
