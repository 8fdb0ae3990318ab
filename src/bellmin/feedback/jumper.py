"""Jumps from any states, which are columns: where each lands, and which is best."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bellmin.feedback.data import SolutionData
from bellmin.grid.cells import bracket
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.model.functions import Functions
from bellmin.model.jumps import CHOSEN, FORCED
from bellmin.terms.jumps.choosing import SLACK, Chooser, table_of

NONE = -1


class Jumped(NamedTuple):
    number: Array  # of each state's jump, or `NONE`
    ends: Array
    cost: Array

    @classmethod
    def none(cls, x: Array) -> "Jumped":
        return cls(np.full(x.shape[1], NONE), x.copy(), np.zeros(x.shape[1]))

    def put(self, which: Array, other: "Jumped") -> None:
        """`other` has a column for each of those."""
        for own, new in zip(self, other, strict=True):
            own[..., which] = new

    def among(self, which: Array) -> "Jumped":
        return Jumped(*(each[..., which] for each in self))


class Jumper:
    def __init__(self, data: SolutionData, functions: Functions) -> None:
        self._data, self._functions, self._grid = data, functions, data.grid
        self._chooser = functools.cache(lambda k: Chooser(functions.jumps[k], data.grid))
        self._table = functools.lru_cache(2)(lambda k: table_of(data.grid, data.values[k], Team()))

    def choice(self, k: int, x: Array, t: float) -> Array:
        """That of the k-th jump, by the nearest slice of time. It may have no rows."""
        if self._functions.jumps[k].choices is None:
            return x[:0]
        row, share = bracket(self._data.times, t)
        return self._chooser(k)(x, t, self._table(row + (share > 0.5)), Team())

    def taken(self, k: int, x: Array, t: Array | float, which: Array | None = None) -> Jumped:
        """The k-th jump, from all of the states or from some."""
        found, which = Jumped.none(x), np.ones(x.shape[1], bool) if which is None else which
        if which.any():
            y, times = x[:, which], np.broadcast_to(t, len(which))[which]
            landing = self._functions.jumps[k].landing(y, self.choice(k, y, times.max()), times)
            found.put(which, Jumped(np.full(len(times), k), *landing))
        return found

    def forced(self, x: Array, t: Array | float, is_asked: Array) -> Jumped:
        """The first one whose surface holds each state."""
        found = Jumped.none(x)
        for k, jump in enumerate(self._functions.jumps):
            if jump.kind == FORCED:
                which = is_asked & (found.number == NONE) & (jump.level(x, t) <= 0)
                found.put(which, self.taken(k, x, t, which).among(which))
        return found

    def stays(self, x: Array, found: Jumped, cells: float = SLACK) -> Array:
        """Whether each jump leaves its state within so many cells of where it was."""
        crossed = np.abs(self._grid.offset(found.ends, x)) / self._grid.widths(x)
        return crossed.max(axis=0) <= cells

    def best(self, x: Array, t: float, value: Callable[[Array], Array]) -> tuple[Jumped, Array]:
        """Of those that can be chosen, and its worth; inf if there is none."""
        best, least = Jumped.none(x), np.full(x.shape[1], np.inf)
        for k, jump in enumerate(self._functions.jumps):
            if jump.kind == CHOSEN:
                found = self.taken(k, x, t)
                worth = found.cost + value(found.ends)  # It is NaN outside the grid.
                is_better = (worth < least) & ~(self.stays(x, found) & (found.cost == 0))
                best.put(is_better, found.among(is_better))
                least[is_better] = worth[is_better]
        return best, least

    def gains(self, x: Array, t: float) -> list[Array]:
        """What a unit of each of the `controlled_rates` adds to the Hamiltonian."""

        def value(y: Array) -> Array:
            on_grid = self._grid.nearest_inside(y).T
            return self._data.values_at(np.ascontiguousarray(on_grid), t)

        here, discount = value(x), self._functions.discount
        jumps = enumerate(self._functions.jumps)
        found = [self.taken(k, x, t) for k, jump in jumps if jump.rate and jump.rate.takes_controls]
        with np.errstate(invalid="ignore"):
            gains = [each.cost + value(each.ends) - here for each in found]
        return gains + [-here] * bool(discount and discount.takes_controls)
