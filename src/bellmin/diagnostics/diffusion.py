"""The truncation error of the noise.

A second difference over the spacing k errs by k^2 / 12 times the fourth derivative. Where a run
stops, the curvature jumps, and a fourth difference shows that too, whatever its place in the cell.
"""

import numpy as np

from bellmin.model.arrays import Array
from bellmin.scheme.operator import Operator


def is_measurable(operator: Operator) -> bool:
    """Whether it has noise along the axes alone, which no control changes."""
    return operator.terms.noise is not None and operator.terms.covariance is None


def lost_in_diffusion(operator: Operator, values: Array) -> Array:
    """Its size as a rate at each node. Stencils that meet an edge or a given value are left out."""
    assert operator.terms.noise is not None
    grid, found = operator.grid, np.zeros(operator.grid.shape)
    values = np.where(operator.limits.fixed, np.nan, values).reshape(grid.shape)
    rows = zip(operator.terms.noise.rows(), grid.mesh_widths(), strict=True)
    for axis, (sigma, width) in enumerate(rows):
        if sigma.any():
            ends = [(2, 2) if i == axis else (0, 0) for i in range(grid.dimension)]
            if grid.domain.wraps >> axis & 1:
                line = np.pad(values, ends, "wrap")
            else:
                line = np.pad(values, ends, constant_values=np.nan)
            found += np.nan_to_num(np.abs(np.diff(line, 4, axis))) * (sigma / width) ** 2 / 24
    return found.ravel()
