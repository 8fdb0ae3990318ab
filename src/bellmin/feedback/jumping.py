"""Which jumps come next in runs of the closed loop, and how those enter their record."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bellmin.feedback.jumper import NONE, Jumped
from bellmin.feedback.law import Law
from bellmin.feedback.plant import Plant
from bellmin.model.arrays import Array
from bellmin.model.jumps import JUST_AFTER, RANDOM
from bellmin.terms.jumps.random import RandomJumps
from bellmin.terms.term import RunStep

_IN_A_ROW = 256  # So many jumps may follow one another at one time.


class Going(NamedTuple):
    """The runs that have not ended."""

    runs: Array
    x: Array
    moves: Array  # whether each has not come to rest


class Jumping:
    """For runs that start together. It remembers which set times they have passed."""

    def __init__(self, law: Law, plant: Plant) -> None:
        self._law, self._jumps = law, plant.functions.jumps
        self._brief = JUST_AFTER * (plant.horizon or 0.0)
        self._horizon = plant.horizon or 0.0
        self._times = [t for t in plant.set_times if t > plant.start - self._brief / 2]
        self._random = [each for each in plant.terms if isinstance(each[0], RandomJumps)]
        self._is_forced = bool(plant.surfaces)

    def after_step(
        self, going: Callable[[], Going], t: float, stepped: tuple[Array, RunStep] | None
    ) -> Iterator[tuple[Jumped, float]]:
        """Each round of jumps, and the time at which to look at their landings.

        The caller takes one before it asks for the next. `stepped` has the runs that began the last
        step, and that step from its start, with all of its draws.
        """
        jumper, numbers = self._law.jumper, range(len(self._jumps))
        for term, rows in self._random if stepped else ():
            assert stepped and stepped[1].draws is not None and isinstance(term, RandomJumps)
            happens = term.happening(stepped[1]._replace(draws=stepped[1].draws[rows]))[1]
            own = (k for k in numbers if self._jumps[k].kind == RANDOM)
            for k, row in zip(own, happens, strict=True):
                if row.any():
                    runs, x, moves = going()
                    yield jumper.taken(k, x, t, row[stepped[0].searchsorted(runs)] & moves), t
        if self._times and t > self._times[0] - self._brief / 2:
            yield from self._at_once(going, min(t, self._horizon - self._brief))
            when, t = self._times.pop(0), min(t + self._brief, self._horizon)
            for k in (k for k in numbers if when in self._jumps[k].at):
                yield jumper.taken(k, going().x, t), t
        yield from self._at_once(going, t)

    def _at_once(self, going: Callable[[], Going], t: float) -> Iterator[tuple[Jumped, float]]:
        for _ in range(_IN_A_ROW if self._is_forced or self._law.outline.may_jump else 0):
            _, x, moves = going()
            found = self._law.jumper.forced(x, t, moves)
            if self._law.outline.may_jump and (is_free := moves & (found.number == NONE)).any():
                found.put(is_free, self._law.chosen_jumps(x[:, is_free], t))
            if (found.number == NONE).all():
                return
            yield found, t


class Leap(NamedTuple):
    """Jumps that some runs have taken. The last three have an entry for before, and for after."""

    runs: Array
    step: int  # how many had begun
    numbers: Array
    times: Array
    states: Array
    paid: Array


def with_leaps(rows: Array, leaps: Sequence[tuple[Leap, int]], d: int) -> tuple[Array, Array]:
    """One run's record with two columns for each jump; and the jump that leaves each column.

    `rows` has the time, the d states, the inputs and the cost. Each leap comes with the run's
    place among its runs.
    """
    numbers = np.full(rows.shape[1], NONE)
    if not leaps:
        return rows, numbers
    places = np.repeat([leap.step for leap, _ in leaps], 2)
    added = rows[:, np.maximum(places - 1, 0)]
    for k, (leap, n) in enumerate(leaps):
        own = added[:, 2 * k : 2 * k + 2]
        own[0], own[1 : 1 + d], own[-1] = leap.times[n], leap.states[..., n].T, leap.paid[:, n]
    rows = np.insert(rows, places, added, axis=1)
    numbers = np.insert(
        numbers, places, [each for leap, n in leaps for each in (leap.numbers[n], NONE)]
    )
    is_new = np.append(np.diff(rows[: 1 + d]).any(axis=0), True) | (numbers != NONE)
    return rows[:, is_new], numbers[is_new]
