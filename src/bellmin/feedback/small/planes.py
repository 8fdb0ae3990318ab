"""Fit a plane to each leaf's controls, knowing that its height is then made admissible.

Where the control is at a bound, any height beyond that bound is right. So the squared distance to
the set of right heights is minimised. It is convex, and each step of the accelerated projected
method is the plain least-squares fit to the nearest right heights.
"""

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet, Finite
from bellmin.model.tolerances import NEGLIGIBLE

_STEPS = 25  # So many make a switch ten times steeper than the plain fit does.
# This share of the total weight keeps the fit regular in a leaf whose points hardly count.
_RIDGE = 1e-6


def _outward(controls: ControlSet, u: Array) -> Array:
    """For rows of controls: each one's direction out of a ball, or its signs out of a box."""
    if isinstance(controls, Ball):
        on_sphere = np.linalg.norm(u, axis=-1, keepdims=True) > (1 - NEGLIGIBLE) * controls.radius
        return u * on_sphere / controls.radius
    near = NEGLIGIBLE * (controls.upper - controls.lower)
    if isinstance(controls, Finite) and len(controls) > 1:
        return np.zeros_like(u)
    return 1.0 * (u >= controls.upper - near) - (u <= controls.lower + near)


def fit_planes(controls: ControlSet, features: Array, u: Array, weights: Array) -> Array:
    """Leaves lie along the first axis, and their points along the second.

    Returns (leaves, features, controls).
    """
    weighted = (features * (weights / weights.sum(axis=1, keepdims=True))[..., None]).swapaxes(1, 2)
    ridge = _RIDGE * np.diag(np.arange(features.shape[-1]) > 0)
    fitting = np.linalg.solve(weighted @ features + ridge, weighted)
    outward, planes = _outward(controls, u), fitting @ u
    lead = planes
    for step in range(_STEPS if outward.any() else 0):
        beyond = (features @ lead - u) * outward
        beyond = beyond.sum(axis=-1, keepdims=True) if isinstance(controls, Ball) else beyond
        before, planes = planes, fitting @ (u + np.maximum(beyond, 0) * outward)
        lead = planes + step / (step + 3) * (planes - before)
    return planes
