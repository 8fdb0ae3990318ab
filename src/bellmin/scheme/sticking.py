"""Surfaces on which the state can stick, such as v = 0 under dry friction.

There one state's own flow jumps, and points at the surface from both sides. The chain then hops
between the nodes on both sides, and while it does it moves along the other axes at those nodes'
speeds, not at the surface's. So it creeps where the system stands still, ever more slowly on finer
grids, and reaches what the system cannot. The nodes next to such a surface therefore take the
functions' limits on it. A path that crosses it feels that for one cell, which is an error of second
order.
"""

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.axes import discrete_axes
from bellmin.model.controls import Finite, extreme_controls
from bellmin.model.functions import Functions
from bellmin.model.tolerances import SUDDEN

_JUMPING = {"sign", "less", "less_equal", "equal", "where", "floor", "rint", "remainder"}
_AS_A_SIGN = {"divide", "absolute"}  # Together these may jump too, as in v / abs(v).
_SAMPLES = 256  # An axis is scanned for jumps at so many points.
# A jump's step is cut into so many parts so many times, to 6e-14 of the range.
_ZOOM, _ZOOMS = 64, 6
_ON_THE_SURFACE = 7  # The flow is checked at so many points along each other axis.
# A limit is taken this share of the range from the surface, well beyond the scan's error.
_BESIDE = 1e-10
# The scan is repeated at these shares of the other ranges, and two must agree.
_OTHERS = np.array([0.29, 0.5, 0.77])


def _falls(functions: Functions, axis: int, share: float) -> list[float]:
    """Where an axis's own flow jumps down, along one line."""
    problem = functions.problem
    ranges, controls = list(problem.states.values()), problem.controls
    u = (
        controls.points[0]
        if isinstance(controls, Finite)
        else controls.project((controls.lower + controls.upper) / 2)
    )

    def drops(line: Array) -> Array:
        x = [
            line if i == axis else np.full((), a.lo + share * (a.hi - a.lo))
            for i, a in enumerate(ranges)
        ]
        return -np.diff(np.broadcast_to(functions.dynamics(x, u)[axis], line.shape))

    line, found = np.linspace(ranges[axis].lo, ranges[axis].hi, _SAMPLES), []
    drop = drops(line)
    around = np.abs(np.append(drop[2:], [0, 0])) + np.abs(np.append([0, 0], drop[:-2]))
    for k in np.flatnonzero(drop > SUDDEN * around):
        part = line[k : k + 2]
        for _ in range(_ZOOMS):
            part = np.linspace(part[0], part[1], _ZOOM + 1)
            left = drops(part)
            part = part[left.argmax() :][:2]
        if left.max() > drop[k] / SUDDEN:  # a steep slope is spread out by now
            found.append(float(part[0]))
    return found


def _holds(functions: Functions, axis: int, point: float) -> bool:
    """Whether, for some control and somewhere on the surface, both sides flow towards it."""
    ranges = list(functions.problem.states.values())
    shares = (np.arange(_ON_THE_SURFACE) + 0.5) / _ON_THE_SURFACE
    x = [a.lo + (a.hi - a.lo) * shares for a in ranges]
    x[axis] = point + _BESIDE * (ranges[axis].hi - ranges[axis].lo) * np.array([-1, 1])
    u = extreme_controls(functions.problem.controls)[(..., *[None] * len(x))]
    flow = functions.dynamics(list(np.ix_(*x)), u)[axis]
    below, above = np.moveaxis(np.broadcast_to(flow, (u.shape[1], *map(len, x))), axis + 1, 0)
    return bool(((below > 0) & (above < 0)).any())


def sticking_points(functions: Functions) -> list[list[float]]:
    """For each axis, the coordinates of such surfaces across it."""
    ranges, tape = functions.problem.states.values(), functions.dynamics.tape
    used = {step[0] for step in tape.steps} if tape else _JUMPING
    if len(ranges) - len(discrete_axes(functions.problem.states)) == 1 or not (
        used & _JUMPING or used >= _AS_A_SIGN
    ):
        return [[] for _ in ranges]
    found = []
    for axis, (lo, hi) in enumerate(ranges):
        lines = [np.array(_falls(functions, axis, share)) for share in _OTHERS]
        near, everywhere = _BESIDE * (hi - lo) / 2, np.concatenate(lines)
        agreed = [
            x for x in everywhere if sum((np.abs(line - x) < near).any() for line in lines) > 1
        ]
        found.append([float(x) for x in agreed if _holds(functions, axis, x)])
    return found


def mesh_beside(grid: Grid, points: list[list[float]]) -> list[Array]:
    """The slab's mesh, with the nearest node on each side of each point moved up to it."""
    mesh = grid.mesh()
    for i, along in enumerate(points):
        x, hair = grid.axes[i].copy(), _BESIDE * (grid.upper[i] - grid.lower[i])
        for point in along:
            for side in (-1, 1):
                distance = np.where(
                    side * (grid.axes[i] - point) > hair, np.abs(grid.axes[i] - point), np.inf
                )
                if distance.min() < np.inf:
                    x[distance.argmin()] = point + side * hair
        mesh[i] = (x[grid.planes] if i == 0 else x).reshape(mesh[i].shape) if along else mesh[i]
    return mesh
