"""What may end a run, or move its state, and where in a step. States are columns."""

import math
from typing import NamedTuple

import numpy as np

from bellmin.feedback.law import Law
from bellmin.feedback.plant import (
    BLOCKED,
    FINISHED,
    FORBIDDEN,
    LEFT,
    OVERSHOOT,
    REACHED,
    STOPPED,
    Plant,
    Region,
    may_enter,
)
from bellmin.model.arrays import Array
from bellmin.model.user_function import UserFunction, inside, level
from bellmin.terms.term import RunStep, Term

# A step is cut into pieces, and the one that enters a region again and again, down to 1e-10 of it.
_PIECES, _ROUNDS = 32, 8
_LATER = 1e-9  # A run meets an edge this share of a step late, so a target on it is met first.
_WIDER = 0.5826  # This is -zeta(1/2) / sqrt(2 pi).
_AT_A_POINT = 1e-9  # A run that starts within so many cells of a point target is there.


class Move(NamedTuple):
    """One step of some runs."""

    runs: Array
    x: Array  # at its start
    moved: Array  # before any wrapping or clipping
    after: Array  # on the grid
    t: Array  # at its start
    dt: Array
    warnings: Array  # see `UNDEFINED`


class Event:
    """Each method gives the runs' statuses, with FINISHED for those that go on; or None for all."""

    price: UserFunction | None = None  # paid by a run that it ends

    def at_start(self, x: Array, t: float) -> Array | None:
        return None

    def during(self, move: Move) -> tuple[Array, Array | int] | None:
        """The share of each step at which it ends the run, or inf; and the status then."""
        return None

    def after(self, x: Array, t: float, dt: float, draws: Array | None) -> Array | None:
        """Act at the end of a step. This may move the states, in place."""
        return None

    def at_horizon(self, x: Array) -> Array | None:
        """Here every run ends, and pays the price."""
        return None


class Entering(Event):
    def __init__(self, plant: Plant, region: Region) -> None:
        self._plant, self._region, self.price = plant, region, region.price

    def at_start(self, x: Array, t: float) -> Array:
        return (
            np.broadcast_to(inside(self._region.function, x, t), x.shape[1]) * self._region.status
        )

    def during(self, move: Move) -> tuple[Array, int]:
        def along(shares: Array, which: Array | slice) -> Array:
            points = move.x[:, None, which] + shares * move.moved[:, None, which]
            on_grid = self._plant.inside(list(points))
            found = level(self._region.function, on_grid, move.t[which] + shares * move.dt[which])
            return np.broadcast_to(found, points.shape[1:])

        before, middle, after = along(np.array([[0.0], [0.5], [1.0]]), slice(None))
        found = np.full(len(before), np.inf)
        which = np.flatnonzero(may_enter(before, middle, after))
        lo, hi = np.zeros(len(which)), np.ones(len(which))
        touch = np.maximum(self._region.touching * np.maximum(before, after), 0)
        for _ in range(_ROUNDS):
            if not len(which):
                break
            shares, each = np.linspace(lo, hi, _PIECES + 1), np.arange(len(which))
            levels = along(shares, which)
            enters = levels.min(axis=0) <= 0
            k = np.where(enters, (levels <= 0).argmax(axis=0), levels.argmin(axis=0))
            lo = shares[np.maximum(k - 1, 0), each]
            hi, least = shares[np.minimum(k + ~enters, _PIECES), each], levels[k, each]
            found[which] = np.where(least <= touch[which], shares[k, each], np.inf)
            hopeful = least <= np.abs(np.diff(levels, axis=0)).max(axis=0)
            which, lo, hi = which[hopeful], lo[hopeful], hi[hopeful]
        return found, self._region.status


class Surface(Entering):
    """That of a forced jump. A run that starts within it jumps at once (see `jumping`)."""

    at_start = Event.at_start  # type: ignore[assignment]


class Landing(Event):
    """In a region, at the end of a period. What a transition leaps over does not count."""

    def __init__(self, plant: Plant, region: Region) -> None:
        self._entering, self.price = Entering(plant, region), region.price

    def at_start(self, x: Array, t: float) -> Array:
        return self._entering.at_start(x, t)

    def after(self, x: Array, t: float, dt: float, draws: Array | None) -> Array:
        return self.at_start(x, t)


class Touching(Event):
    """Noise may carry a run into a region and out again, within one step.

    To make up for that, the region is taken to be wider at the step's end, by a share of the step's
    standard deviation (Broadie, Glasserman and Kou).
    """

    def __init__(self, plant: Plant, region: Region) -> None:
        self._plant, self._region, self.price = plant, region, region.price

    def after(self, x: Array, t: float, dt: float, draws: Array | None) -> Array | None:
        function, plant = self._region.function, self._plant
        if draws is None or function.returns_booleans:
            return None
        here, kicks = level(function, x, t), math.sqrt(dt) * plant.noise_at(x, t)
        moved = [np.array(plant.inside(list(x + kick))) for kick in kicks]
        variance = sum((level(function, y, t) - here) ** 2 for y in moved)
        return np.broadcast_to(here <= _WIDER * np.sqrt(variance), len(x[0])) * self._region.status


class Breaking(Event):
    """The constraint. The step is then not taken."""

    def during(self, move: Move) -> tuple[Array, int]:
        return np.where(move.warnings == FORBIDDEN, 0.0, np.inf), BLOCKED


class Passing(Event):
    """A run reaches a point target where it comes closest, if that is within a cell."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self.price = plant, plant.terminal_cost

    def _cells_away(self, x: Array) -> tuple[Array, Array]:
        """Each state's offset from the nearest point in cells, and their widths, as rows."""
        plant = self._plant
        pairs = np.broadcast_arrays(x[:, None], plant.points.T[:, :, None])
        offsets = plant.grid.offset(*pairs).T / plant.point_widths
        nearest = (offsets**2).sum(axis=2).argmin(axis=1)
        return offsets[np.arange(len(offsets)), nearest], plant.point_widths[nearest]

    def at_start(self, x: Array, t: float) -> Array:
        return (np.abs(self._cells_away(x)[0]).max(axis=1) < _AT_A_POINT) * REACHED

    def during(self, move: Move) -> tuple[Array, int]:
        (away, widths), radii = self._cells_away(move.x), self._plant.stand_in
        step = move.moved.T / widths
        if len(radii):
            is_within = np.linalg.norm((away + step) / radii, axis=1) <= 1
            return np.where(is_within, 1.0, np.inf), REACHED
        length = np.maximum((step * step).sum(axis=1), np.finfo(float).tiny)
        share = np.maximum(-(away * step).sum(axis=1) / length, 0)
        missed = np.linalg.norm(away + share[:, None] * step, axis=1)
        return np.where(missed <= np.where(share > 0, 1, 0.25), share, np.inf), REACHED


class Leaving(Event):
    """The grid, along one axis."""

    def __init__(self, plant: Plant, axis: int) -> None:
        self._grid, self._axis, self._leaps = plant.grid, axis, plant.is_staged
        self._status = BLOCKED if plant.walls[axis] else LEFT

    def during(self, move: Move) -> tuple[Array, int]:
        grid, i = self._grid, self._axis
        x, moved = move.x[i], move.moved[i]
        beyond = np.maximum(x + moved - grid.upper[i], grid.lower[i] - x - moved)
        share = np.maximum(1 - beyond.clip(0) / np.maximum(np.abs(moved), 1e-200), 0)
        crosses = beyond > OVERSHOOT * grid.spacing[i]
        return np.where(crosses, np.minimum(share + _LATER + self._leaps, 1), np.inf), self._status


class Horizon(Event):
    def __init__(self, plant: Plant) -> None:
        self._plant, self.price = plant, plant.terminal_cost

    def at_horizon(self, x: Array) -> Array:
        if (goal := self._plant.functions.terminal_set) is None:
            return np.full(x.shape[1], FINISHED)
        is_met = np.broadcast_to(inside(goal, x, self._plant.horizon), x.shape[1])
        return np.where(is_met, FINISHED, BLOCKED)


class OfTerm(Event):
    """`rows` are the term's own among a step's draws."""

    def __init__(self, law: Law, term: Term, rows: slice) -> None:
        self._marked, self._term, self._rows, self.price = law.marked, term, rows, term.price

    def at_start(self, x: Array, t: float) -> Array | None:
        return self.after(x, t, 0.0, None)

    def after(self, x: Array, t: float, dt: float, draws: Array | None) -> Array | None:
        own = None if draws is None else draws[self._rows]
        ends = self._term.after(RunStep(x, t, dt, own, self._marked))
        return None if ends is None else ends * STOPPED
