"""Where in a step a run ends, and how. States and their moves are columns."""

import numpy as np

from bellmin.feedback.plant import OVERSHOOT, Plant, may_enter
from bellmin.model.arrays import Array
from bellmin.model.user_function import UserFunction, level

STATUSES = ("finished", "reached", "blocked", "left", "stopped")
FINISHED, REACHED, BLOCKED, LEFT, STOPPED = range(5)
_PIECES, _ROUNDS = 32, 8  # a step is cut into pieces, and one or two of them again: to 1e-10
_LATER = 1e-9  # of a step: a target that lies on an edge is met first
_TOUCHING = 1e-8  # of the function at the step's ends: a wall of no thickness only touches 0


def _entry(
    plant: Plant,
    region: UserFunction,
    x: Array,
    moved: Array,
    t: float,
    dt: float,
    touching: float = _TOUCHING,
) -> Array:
    """The share of each step at which it enters a region, or inf."""

    def along(shares: Array, which: Array | slice) -> Array:
        points = x[:, None, which] + shares * moved[:, None, which]
        found = level(region, plant.inside(list(points)), t + shares * dt)
        return np.broadcast_to(found, points.shape[1:])

    before, middle, after = along(np.array([[0.0], [0.5], [1.0]]), slice(None))
    found, which = np.full(x.shape[1], np.inf), np.flatnonzero(may_enter(before, middle, after))
    lo, hi, touch = np.zeros(len(which)), np.ones(len(which)), touching * np.maximum(before, after)
    for _ in range(_ROUNDS):
        if not len(which):
            break
        shares, each = np.linspace(lo, hi, _PIECES + 1), np.arange(len(which))
        levels = along(shares, which)
        enters = levels.min(axis=0) <= 0
        k = np.where(enters, (levels <= 0).argmax(axis=0), levels.argmin(axis=0))
        lo, hi = shares[np.maximum(k - 1, 0), each], shares[np.minimum(k + ~enters, _PIECES), each]
        least = levels[k, each]
        found[which] = np.where(least <= np.maximum(touch[which], 0), shares[k, each], np.inf)
        hopeful = least <= np.abs(np.diff(levels, axis=0)).max(axis=0)
        which, lo, hi = which[hopeful], lo[hopeful], hi[hopeful]
    return found


def cells_from_points(plant: Plant, x: Array) -> tuple[Array, Array]:
    """Each state's offset from the nearest point target in cells, and their widths, as rows."""
    pairs = np.broadcast_arrays(x[:, None], plant.points.T[:, :, None])
    offsets = plant.grid.offset(*pairs).T / plant.point_widths
    nearest = (offsets**2).sum(axis=2).argmin(axis=1)
    return offsets[np.arange(len(offsets)), nearest], plant.point_widths[nearest]


def _passing(plant: Plant, x: Array, moved: Array) -> Array:
    """The share of each step at which it comes closest to a point target nearby, or inf."""
    away, widths = cells_from_points(plant, x)
    step = moved.T / widths
    if len(plant.stand_in):
        return np.where(np.linalg.norm((away + step) / plant.stand_in, axis=1) <= 1, 1.0, np.inf)
    share = np.maximum(
        -(away * step).sum(axis=1) / np.maximum((step * step).sum(axis=1), 1e-300), 0
    )
    missed = np.linalg.norm(away + share[:, None] * step, axis=1)
    return np.where(missed <= np.where(share > 0, 1, 0.25), share, np.inf)


def endings(plant: Plant, x: Array, moved: Array, t: float, dt: float) -> tuple[Array, Array]:
    """The share of each step that is taken, and the run's status after it."""
    grid, functions, ends = plant.grid, plant.functions, []
    if functions.target is not None:
        ends.append((_entry(plant, functions.target, x, moved, t, dt), REACHED))
    if len(plant.points):
        ends.append((_passing(plant, x, moved), REACHED))
    if functions.obstacle is not None:
        ends.append((_entry(plant, functions.obstacle, x, moved, t, dt), BLOCKED))
    if functions.room is not None:  # bounds that merely meet are no wall
        ends.append((_entry(plant, functions.room, x, moved, t, dt, 0.0), BLOCKED))
    for i in np.flatnonzero(plant.ends_at_edge):
        beyond = np.maximum(x[i] + moved[i] - grid.upper[i], grid.lower[i] - x[i] - moved[i])
        share = np.maximum(1 - beyond.clip(0) / np.maximum(np.abs(moved[i]), 1e-200), 0)
        share = np.minimum(share + _LATER, 1)
        crosses = beyond > OVERSHOOT * grid.spacing[i]
        ends.append((np.where(crosses, share, np.inf), BLOCKED if plant.walls[i] else LEFT))
    shares, statuses = zip(*ends, (np.ones(x.shape[1]), FINISHED), strict=True)
    return np.min(shares, axis=0), np.array(statuses)[np.argmin(shares, axis=0)]
