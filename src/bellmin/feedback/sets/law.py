"""The level-set function of a `Reachability`, and what both players do, at a user's states."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bellmin.feedback.jumper import NONE, Jumped, Jumper
from bellmin.feedback.law import needs_functions
from bellmin.feedback.sets.winning import CONFIDENCE, Posed, Winning
from bellmin.formulations.settling import crossing_time
from bellmin.grid.grid import BLOCK
from bellmin.grid.threads import spans
from bellmin.model.arrays import Array, read_only
from bellmin.model.errors import ProblemError

_AHEAD = 0.5  # A jump is judged by where the state is after it could have crossed so many cells.
_GAIN = 1e-2  # It must gain this share of what W changes by over that way.


@dataclass(frozen=True)
class SetLaw(Winning):
    """The data's time is the user's; but for a forward set, it counts back from the horizon."""

    @functools.cached_property
    def sign(self) -> float:
        return 1.0 if {"reach", "start"} & set(self.outline.features) else -1.0

    @functools.cached_property
    def crossing_time(self) -> float:
        return crossing_time(self.players, self.grid)

    @property
    def steers(self) -> bool:
        return self.functions is not None

    @property
    def is_slow(self) -> bool:
        return self.steers and self.players.affine is None

    def time(self, t: Any) -> float:
        if t is None:
            return 0.0
        found = super().time(t)
        return (self.outline.horizon or 0.0) - found if self.is_forward else found

    def users_time(self, time: float) -> float:
        return (self.outline.horizon or 0.0) - time if self.is_forward else time

    def wins(self, x: Any, t: Any, confidence: float = CONFIDENCE) -> Any:
        value = self.value(x, t)
        return value <= 0 if self.sign > 0 else value > 0

    @property
    def is_level(self) -> bool:
        """Whether all states that reach the set have one value, as with no horizon."""
        return self.outline.horizon is None and len(self.data.times) > 1

    def _read(self, rows: Array, time: float, to_steer: bool, with_rate: bool = True) -> Array:
        """`descent_at`; to steer on a level value, at the shortest horizon that clearly wins."""
        data, sign = self.data, self.sign
        found = data.descent_at(rows, time, sign, with_rate and not self.is_level)
        waiting = np.flatnonzero(found[-2] < 0) if to_steer and self.is_level else np.zeros(0, int)
        enough = found[-2] / 2
        for later in data.times[:0:-1].tolist():
            if not len(waiting):
                break
            there = data.descent_at(rows[waiting], later, sign, False)
            wins = there[-2] <= enough[waiting]
            found[:, waiting[wins]], waiting = there[:, wins], waiting[~wins]
        return found

    def _posed(
        self, rows: Array, time: float, to_steer: bool = True
    ) -> tuple[Array, float, Array, Array]:
        """The nearest states on the grid, the user's time, W's gradient, and W with its rate."""
        if not math.isfinite(rows.sum()):
            raise ProblemError("The state holds NaN or infinity, so it has no control.")
        found = self.data.across_ranks(lambda mine: self._read(mine, time, to_steer), rows)
        d = self.grid.dimension
        return found[:d], self.users_time(time), found[d : 2 * d], found[2 * d :]

    def gradient(self, x: Any, t: Any) -> Array:
        rows, shape = self.rows(x)
        found = self.sign * self._posed(rows, self.time(t), False)[2]
        return np.where(np.isnan(self.value(rows.T, t)), np.nan, found).reshape(-1, *shape)

    def control(self, x: Any, t: Any = None) -> Array:
        rows, shape = self.rows(x)
        found = self.play.control(*self._posed(rows, self.time(t))[:3])
        return found.reshape(len(found), *shape)

    @functools.cached_property
    def nodal_controls(self) -> Array:
        """Unless they are stored, they are found when first asked for."""
        stored = self.data.controls
        return stored if len(stored) else read_only(self.controls_at_nodes())

    def controls_at_nodes(self) -> Array:
        """The controls at the data's time 0, on this rank's slab alone."""
        grid, d, t = self.grid, self.grid.dimension, self.users_time(0.0)
        found = np.zeros((len(self.outline.controls), grid.size))
        for part in spans(grid.own.start, grid.own.stop, BLOCK // 16):
            rows = grid.positions(np.arange(part.start, part.stop)).T.copy()
            read = self._read(rows, 0.0, True, False)
            found[:, part] = self.play.control(read[:d], t, read[d : 2 * d])
        return found

    def _worst(self, rows: Array, time: float, u: Array) -> Array:
        return self.play.disturbance(*self._posed(rows, time)[:3], u)

    def _room(self, rows: Array, time: float, margin: float, rate: float) -> tuple[Posed, Array]:
        x, t, slopes, (value, change) = self._posed(rows, time, False)
        return (x, t, slopes), -rate * (value + margin) - change

    @functools.cached_property
    def jumper(self) -> Jumper:
        if self.functions is None:
            raise needs_functions("A jump")
        values = self.sign * self.data.values.astype(float)
        return Jumper(replace(self.data, values=values), self.functions)

    def _after_a_moment(self, x: Array, t: float) -> tuple[Array, Array]:
        """W once the best play has gone on briefly, and about how much that could change it."""
        grid, y = self.grid, self.grid.nearest_inside(x)
        moment = _AHEAD * self.crossing_time / grid.fineness
        flow = self.motion(np.ascontiguousarray(y.T), t)[-grid.dimension :]
        _, _, slopes, (value, change) = self._posed(np.ascontiguousarray(y.T), t)
        found = value + moment * ((slopes * flow).sum(axis=0) + change)
        size = _AHEAD * np.abs(slopes * grid.widths(y)).sum(axis=0)
        return np.where(np.isnan(self.value(x, t)), np.nan, found), size

    def chosen_jumps(self, x: Array, t: float) -> Jumped:
        """Where a jump is best, it is as good as W itself. It is going on that loses there.

        Both are measured by the same function, so no circle of jumps can pass the test.
        """
        best, worth = self.jumper.best(x, t, lambda y: self._after_a_moment(y, t)[0])
        (going_on, size), found = self._after_a_moment(x, t), Jumped.none(x)
        found.put(is_better := worth < going_on - _GAIN * size, best.among(is_better))
        return found

    def marked(self, name: str, x: Any, t: Any = 0.0) -> Any:
        """It has no marks, since its jumps are judged where they are asked for."""
        rows, shape = self.rows(x)
        return (self.chosen_jumps(rows.T.copy(), self.time(t)).number != NONE).reshape(shape)

    def check_backward(self, what: str) -> None:
        if self.is_forward:
            raise ProblemError(
                f"A forward set tells where the state can get to, and has no law to {what}. "
                "To steer somewhere, solve for reach=."
            )

    def steering(self, capacity: int) -> Callable[[Array, float], Array]:
        return self.control

    def playing(self, capacity: int) -> Callable[[Array, float], Array]:
        return lambda x, t: np.vstack(self._inputs(x, t))

    @property
    def times_of_change(self) -> Array:
        return np.zeros(0)

    def _inputs(self, x: Array, t: float) -> list[Array]:
        """Each player's best input, at columns of states."""
        posed = self._posed(np.ascontiguousarray(x.T), self.time(t))[:3]
        u = self.play.control(*posed)
        return [u] if self.outline.disturbances is None else [u, self.play.disturbance(*posed, u)]

    def motion(self, rows: Array, time: float) -> Array:
        x, t = rows.T, self.users_time(time)
        inputs = self._inputs(x, t)
        return np.vstack(
            [inputs[0], np.broadcast_arrays(*self.players.flow(x, t, *inputs), x[0])[:-1]]
        )
