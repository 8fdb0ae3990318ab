"""The cost J that the closed loop really pays, with the user's own functions and no tables.

A run with no end is watched over ever longer stretches of time. Once it rests, it pays that
stretch's rate for ever. Only a run that is still under way at the last is priced by the value.

With a random term, J is a mean over the same few paths for every state, less each term's control
variate. For sets, J is the score to the end of the run, or to a window's edge.
"""

import contextlib
import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from bellmin.feedback.law import Law
from bellmin.feedback.plant import FINISHED, REACHED, STOPPED, Plant
from bellmin.feedback.runs import Runs
from bellmin.feedback.sets.winning import Winning
from bellmin.feedback.timing import MOST_STEPS, PATIENCE, budgets, check_length, timing
from bellmin.grid.threads import Team, cores, spans
from bellmin.model.arrays import Array
from bellmin.model.user_function import inside
from bellmin.terms.term import RunStep

PATHS = 32
_TOGETHER = 2048  # Up to so many runs are stepped at once.
_THREADED_FROM = 400  # With fewer runs, most of a step is spent in Python, and threads do not help.
# A stretch has so many steps, or else this share of those so far.
_FIRST_STRETCH, _STRETCH = 128, 0.25
_SETTLED = 1e-5  # A run rests once J changes by less than this share from one stretch to the next.
# Below these discount factors, what is still to be paid hardly counts.
_FADED, _FADED_IN_NOISE = 1e-6, 1e-3
# With no discount, a run that pays this share of J in its last stretch pays for ever.
_STILL_PAYING = 0.01


class _Loop:
    """A batch of runs under the law, against the worst disturbance."""

    def __init__(self, law: Law, plant: Plant, x: Array) -> None:
        self.runs, self._law, self._plant = Runs(law, plant, x), law, plant
        self._steer, self._random = law.playing(x.shape[1]), np.random.default_rng(0)
        self.luck = np.zeros(x.shape[1])

    def follow(self, times: Iterable[float]) -> None:
        runs, plant = self.runs, self._plant
        for until in times:
            if not len(going := runs.going):
                break
            x, now, fading, length = runs.x, runs.now, runs.fading, until - float(runs.t)
            draws = None
            if plant.is_random:
                draws = self._random.standard_normal((plant.draws, PATHS))[:, going % PATHS]
            steer = functools.partial(self._law.control, t=now)
            is_drawn, u = runs.is_deciding, runs.inputs(lambda runs: self._steer(runs.x, runs.now))
            kicks = runs.advance(u, draws, until, steer)
            for term, rows in plant.terms if draws is not None and is_drawn else ():
                assert draws is not None
                step = RunStep(x, now, length, draws[rows], self._law.marked, u)
                value = functools.partial(self._value_ahead, t=now)
                self.luck[going] += fading * term.luck(value, step, kicks)

    def _value_ahead(self, x: Array, t: float) -> Array:
        """What chance acts on. With a period, plain interpolation is near enough, and quicker."""
        if (period := self._plant.period) is None:
            return self._law.value(x, t)
        later = min(t + period, self._plant.horizon or 0.0)
        return math.exp(-self._plant.discount * period) * Law.value(self._law, x, later)


def _without_end(law: Law, plant: Plant, loop: _Loop, x: Array, dt: float) -> None:
    """Follow the runs until each has ended, with what it would go on to pay added to its total."""
    runs, grid, discount = loop.runs, plant.grid, plant.discount
    must_arrive = plant.has_target and not discount
    brief = plant.is_random and not must_arrive
    lasting = -math.log(_FADED_IN_NOISE if brief else _FADED) / discount if discount else math.inf
    last = math.ceil(min(MOST_STEPS if brief else PATIENCE, lasting / dt))
    budget = budgets(law, x) if must_arrive and not plant.is_random else np.full(x.shape[1], np.inf)
    places, (paid, guesses, moves) = x.copy(), np.zeros((3, x.shape[1]))
    fadings = np.ones(x.shape[1])
    while len(runs.going):
        steps = min(max(_FIRST_STRETCH, int(_STRETCH * runs.steps)), last - runs.steps)
        loop.follow(dt * k for k in range(runs.steps + 1, runs.steps + steps + 1))
        going, is_last = runs.going, runs.steps == last
        spent = runs.paid - paid[going]
        faded, fadings[going] = fadings[going] - runs.fading, runs.fading
        tail = spent * runs.fading / np.where(faded > 0, faded, np.inf)
        moved = np.abs(grid.offset(runs.x, places[:, going]) / grid.widths(runs.x)).max(axis=0)
        steady = np.abs(runs.paid + tail - guesses[going]) <= _SETTLED * np.abs(runs.paid + tail)
        rests = steady & (moved <= np.minimum(moves[going], 1)) & (not plant.is_random)
        rests |= (runs.fading < _FADED) & bool(plant.excess_discount)
        places[:, going], paid[going], moves[going] = runs.x, runs.paid, moved
        guesses[going] = runs.paid + tail
        if must_arrive:
            tail, rests = tail + np.inf, (moved == 0) | (runs.paid > budget[going])
        elif is_last and len(going):
            tail = np.where((moved > 1) | plant.is_random, runs.fading * law.value(runs.x), tail)
            tail[(spent > _STILL_PAYING * runs.paid) & (not discount)] = np.inf
        runs.end(rests | is_last, FINISHED)
        runs.total[going[rests | is_last]] += tail[rests | is_last]


def _totals(law: Law, plant: Plant, x: Array, duration: float, dt: float) -> Array:
    """Two rows: the mean, and its standard error."""
    x = x.repeat(PATHS, axis=1) if plant.is_random else x
    loop = _Loop(law, plant, x)
    runs = loop.runs
    if plant.horizon is None and not law.outline.is_of_sets:
        _without_end(law, plant, loop, x, dt)
    else:
        loop.follow(plant.step_ends(duration, dt))
        runs.finish(at_horizon=True)
    counts = isinstance(law, Winning) | np.isin(runs.status, (FINISHED, REACHED, STOPPED))
    paths = PATHS if plant.is_random else 1
    totals = np.where(counts, runs.total - loop.luck, np.inf).reshape(-1, paths)
    spread = np.nan_to_num(totals, posinf=0.0).std(axis=1) / math.sqrt(max(paths - 1, 1))
    return np.array([totals.mean(axis=1), spread])


def achieved(law: Law, x: Any, t: Any) -> Any:
    found = with_standard_error(law, x, t)[0]
    return found if found.ndim else float(found)


def with_standard_error(law: Law, x: Any, t: Any) -> Array:
    """J and its standard error, which is 0 where chance plays no part, along a first axis."""
    law.check_backward("run")
    (rows, shape), start = law.rows(x), law.time(t)
    noisy = law.functions is not None and bool(law.functions.noise or law.outline.shocks)
    plant = Plant(law, start=start, confined=noisy, passes_through=law.outline.is_of_sets)
    found = np.where(np.isnan(law.value(rows.T, start)), np.nan, np.inf)
    usable = np.flatnonzero(found == np.inf)
    x = np.array(plant.inside(list(rows[usable].T)))
    if (obstacle := plant.functions.excuse) is not None and len(usable):
        free = ~np.broadcast_to(inside(obstacle, x, start), len(usable))
        usable, x = usable[free], x[:, free]
    (duration, dt), paths = timing(law, plant), PATHS if plant.is_random else 1
    left = (plant.horizon or 0.0) - start
    check_length(plant, left, dt, "Ask at a time nearer the horizon, or leave the horizon out.")
    threaded = plant.is_compiled and not plant.functions.untraced() and law.grid.ranks.size == 1
    threads = (
        max(1, min(cores(law.grid.ranks), 2 * len(usable) * paths // _THREADED_FROM))
        if threaded
        else 1
    )
    groups = spans(0, len(usable), max(1, min(_TOGETHER // paths, -(-len(usable) // threads))))
    with contextlib.closing(Team(threads)) as team:
        totals = team.map(lambda group, _: _totals(law, plant, x[:, group], duration, dt), groups)
    both = np.array([found, np.zeros_like(found)])
    both[:, usable] = np.hstack([np.zeros((2, 0)), *totals])
    return both.reshape(2, *shape)
