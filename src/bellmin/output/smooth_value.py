"""The value as a cubic B-spline in CasADi, which has two continuous derivatives within the grid."""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from bellmin.feedback.law import Law
from bellmin.feedback.plans.symbolic import casadi_for
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError

_STEEP = 0.9  # Into infeasible states it rises as this quantile of its own changes across a cell.


def _filled(values: Array) -> Array:
    """A jump to some huge number would make the spline ring, far into the feasible states."""
    if (is_finite := values < np.inf).all():
        return values
    cells, nearest = ndimage.distance_transform_edt(~is_finite, return_indices=True)
    with np.errstate(invalid="ignore"):
        changes = np.abs(
            np.concatenate([np.diff(values, axis=i).ravel() for i in range(values.ndim)])
        )
    changes = changes[np.isfinite(changes)]
    return values[tuple(nearest)] + cells * (np.quantile(changes, _STEEP) if len(changes) else 1.0)


def to_casadi(law: Law, t: Any) -> Any:
    ca, grid, outline, time = casadi_for("to_casadi"), law.grid, law.outline, law.time(t)
    if grid.ranks.size > 1:
        raise ProblemError("to_casadi needs the whole grid: save, then load in one process.")
    coefficients = _filled(
        law.value(grid.positions(np.arange(grid.total)), time).reshape(grid.nodes)
    )
    x, knots, degrees, within, beyond = ca.MX.sym("x", grid.dimension), [], [], [], []
    for i, (axis, part) in enumerate(zip(grid.axes, ca.vertsplit(x), strict=True)):
        lo, period = float(axis[0]), float(grid.upper[i] - grid.lower[i])
        if wraps := bool(grid.periodic[i]):
            axis = np.append(axis, lo + period)
            coefficients = coefficients.take(np.arange(len(axis)), i, mode="wrap")
        degrees.append(1 if i in outline.discrete else min(3, len(axis) - 1))
        ends = "periodic" if wraps else None
        spline = make_interp_spline(axis, coefficients, degrees[-1], bc_type=ends, axis=i)
        coefficients = np.moveaxis(spline.c, 0, i)
        knots.append(spline.t.tolist())
        if i in outline.discrete:
            gaps = ca.fabs(part - ca.DM(outline.discrete[i].values))
            within.append(ca.mmax((gaps == ca.mmin(gaps)) * ca.DM(axis)))
        elif wraps:
            within.append(part - period * ca.floor((part - lo) / period))
        else:
            within.append(ca.if_else(part < lo, lo, ca.if_else(part > axis[-1], axis[-1], part)))
        beyond.append(0 if wraps or i in outline.discrete else part - within[-1])
    sign, z = -1.0 if outline.maximizes else 1.0, ca.MX.sym("z", grid.dimension)
    value = ca.Function.bspline(
        "spline", knots, (sign * coefficients).ravel("F").tolist(), degrees, 1
    )(z)
    at_edge, slope = ca.Function("tangent", [z], [value, ca.gradient(value, z)])(
        ca.vertcat(*within)
    )
    return ca.Function(
        "value", [x], [at_edge + ca.dot(slope, ca.vertcat(*beyond))], ["x"], ["value"]
    )
