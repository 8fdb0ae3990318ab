"""From a run of the law to the optimal path near it, checked with the plant's own steps."""

import functools
import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bellmin.feedback.jumper import NONE
from bellmin.feedback.law import Law
from bellmin.feedback.plans.transcription import Data, Ending, Path, Programme
from bellmin.feedback.plant import FORBIDDEN, Plant
from bellmin.feedback.plant_stepper import Stepper
from bellmin.feedback.simulation import Rollout
from bellmin.model.arrays import Array
from bellmin.model.controls import listed_inputs
from bellmin.model.periods import periods_in
from bellmin.model.user_function import UserFunction, level

_INTERVALS = 240
_CELLS_EACH = 2.0  # A path that is so many cells longer than that gets more intervals.
_MOST_INTERVALS = 8 * _INTERVALS
# A held control can touch a constraint at one end only, which costs as much as an interval is long.
_CONSTRAINED = 4 * _INTERVALS
_SUBSTEPS = (1, 2, 4, 8, 16)
_FINER = 4  # The result is integrated, checked and given with so many times as many steps.
_DEFECT = 1e-6  # An interval may then miss the next one's start by this share of a state's range.
_LEAST_MARGIN = 1e-6  # It keeps this share of a region's function's range from its boundary.
_TRIES = 5
_LEAST_A_PHASE = 8  # The way from one jump to the next has at least so many intervals.


class Traced(NamedTuple):
    """A path at the finer steps."""

    path: Path
    cost: Array
    defect: float
    is_allowed: bool  # whether its controls meet the constraint
    weight: float  # the factor at its end for the excess of a discount that varies


def _unwrapped(law: Law, states: Array) -> Array:
    moves = law.grid.offset(states[:, 1:], states[:, :-1])
    return states[:, :1] + np.pad(np.cumsum(moves, axis=1), [(0, 0), (1, 0)])


def _in_periods(law: Law, run: Rollout, period: float) -> Path:
    """An interval is a period."""
    time = run.time - run.time[0]
    starts = [periods_in(t, period) is not None for t in time[:-1].tolist()]
    kept = np.flatnonzero([*starts, True])
    states = _unwrapped(law, run.states)[:, kept]
    return _with_choices(
        law, run, time[kept], states, run.controls[:, kept[:-1]], run.jumps[kept[:-1]]
    )


def _with_choices(
    law: Law, run: Rollout, times: Array, states: Array, u: Array, jumps: Array
) -> Path:
    most = max((len(jump.choices or ()) for jump in law.outline.jumps), default=0)
    choices = np.zeros((most, len(jumps)))
    for k in np.flatnonzero(jumps != NONE):
        found = law.jumper.choice(jumps[k], law.grid.wrap(states[:, [k]]), run.time[0] + times[k])
        choices[: len(found), [k]] = found
    return Path(times, states, u, jumps, choices)


def _phase(
    law: Law, time: Array, states: Array, u: Array, count: int
) -> tuple[Array, Array, Array]:
    """The times, states and controls of so many intervals, along a way with no jump.

    Half of them are spread evenly in time, and half along the state's way.
    """
    if len(time) == 1:
        return time, states, u[:, :0]
    way, shares = _way(law, states), (time - time[0]) / (time[-1] - time[0])
    times = np.interp(
        np.linspace(0, 2, count + 1), shares + (way / way[-1] if way[-1] else shares), time
    )
    if (is_listed := listed_inputs(law.outline.controls)).any():
        switches = time[1:][np.diff(u[is_listed]).any(axis=0)]
        # Each of its first switches takes the place of one of the other times.
        switches = np.setdiff1d(switches, times)[: count // 2]
        spread = np.linspace(0, count, count + 1 - len(switches)).round().astype(int)
        times = np.union1d(times[spread], switches)
    # Each interval holds the mean of the run's other controls, which may chatter.
    totals = np.pad(np.cumsum(u[:, :-1] * np.diff(time), axis=1), [(0, 0), (1, 0)])
    controls = np.diff([np.interp(times, time, each) for each in totals]) / np.diff(times)
    controls[is_listed] = u[is_listed][:, time.searchsorted(times[:-1], "right") - 1]
    return times, np.array([np.interp(times, time, each) for each in states]), controls


def _way(law: Law, states: Array) -> Array:
    """The cells crossed so far."""
    cells = np.diff(states).T / (law.grid.upper - law.grid.lower) * law.grid.nodes
    return np.append(0, np.cumsum(np.linalg.norm(cells[:, ~law.grid.discrete], axis=1)))


def _guess(law: Law, run: Rollout) -> Path:
    if law.outline.period is not None:
        return _in_periods(law, run, law.outline.period)
    time, states = run.time - run.time[0], _unwrapped(law, run.states)
    more = max(1, int(np.ceil(_way(law, states)[-1] / _CELLS_EACH / _INTERVALS)))
    count = min(_INTERVALS * more, _MOST_INTERVALS)
    if law.functions is not None and law.functions.constraint is not None:
        count = max(count, _CONSTRAINED)
    firsts = [0, *(np.flatnonzero(run.jumps != NONE) + 1), len(time)]
    parts: list[tuple[Any, ...]] = []
    for own in itertools.starmap(slice, itertools.pairwise(firsts)):
        share = max(round(count * np.ptp(time[own]) / time[-1]), _LEAST_A_PHASE)
        times, x, u = _phase(law, time[own], states[:, own], run.controls[:, own], share)
        u, jumps = np.hstack([u, run.controls[:, own][:, -1:]]), [NONE] * (len(times) - 1)
        parts.append((times, x, u, [*jumps, run.jumps[own][-1]]))
    times, x, u, numbers = (np.hstack(each) for each in zip(*parts, strict=True))
    return _with_choices(law, run, times, x, u[:, :-1], numbers[:-1])


def _traced(plant: Plant, path: Path, steps: int) -> Traced:
    """Each interval is integrated from its own start, since an unstable plant would run away."""
    d, n = (len(path.states), len(path.times) - 1)
    grid = plant.grid
    dt = np.diff(path.times) / steps
    stepper, x = Stepper(plant, n), path.states[:, :-1]
    states, costs = np.empty((d, n, steps)), np.empty((n, steps))
    is_allowed, excesses, flows = True, np.zeros((n, steps)), path.jumps == NONE
    for k in range(steps):
        states[..., k], within = x, np.array(plant.inside(list(x)))
        found = stepper(within, path.controls, None, path.times[:-1] + k * dt, dt)
        is_allowed &= not (found[d + 1, flows] == FORBIDDEN).any()
        x, costs[:, k] = x + plant.reached_in(found) - within, found[d]
        excesses[:, k] = plant.excess_in(found) if plant.excess_discount else 0.0
    jumps = np.full((n, steps), NONE)
    for k in np.flatnonzero(~flows).tolist():
        jump, jumps[k, -1] = plant.functions.jumps[path.jumps[k]], path.jumps[k]
        before = np.array(plant.inside(list(path.states[:, [k]])))
        choice = path.choices[: len(jump.choices or ()), [k]]
        after, paid = jump.landing(before, choice, plant.start + path.times[k])
        x[:, k] = path.states[:, k + 1] + grid.offset(after[:, 0], path.states[:, k + 1])
        costs[k, -1] = paid[0] * np.exp(-plant.discount * path.times[k])
    weights = np.exp(-np.append(0, np.cumsum(excesses)))
    defect = np.abs((x - path.states[:, 1:]).T / (grid.upper - grid.lower)).max()
    times = np.append(path.times[:-1, None] + dt[:, None] * np.arange(steps), path.times[-1])
    fine = Path(
        times,
        np.hstack([states.reshape(d, -1), path.states[:, -1:]]),
        path.controls.repeat(steps, 1),
        jumps.ravel(),
        path.choices[:0],
    )
    paid = np.append(0, np.cumsum(weights[:-1] * costs.ravel()))
    return Traced(fine, paid, float(np.nan_to_num(defect, nan=np.inf)), is_allowed, weights[-1])


def _levels(plant: Plant, region: UserFunction | None, path: Path) -> Array:
    """With no such region, all are 1."""
    if region is None:
        return np.ones(len(path.times))
    found = level(region, plant.inside(list(path.states)), plant.start + path.times)
    return np.broadcast_to(found, path.times.shape)


def _keeps_off_surfaces(plant: Plant, path: Path) -> bool:
    """Whether it meets that of a forced jump only where it takes one."""
    leaps = path.times[:-1][path.jumps != NONE]
    for surface in plant.surfaces:
        levels = _levels(plant, surface.function, path)
        if (levels[~np.isin(path.times, leaps)] < -_DEFECT * np.ptp(levels)).any():
            return False
    return True


class Polisher:
    """It keeps its programmes, which take longer to build than to solve."""

    def __init__(self, law: Law, start: float) -> None:
        self._law, self._plant = law, Plant(law, start=start)
        self._programme = functools.cache(
            functools.partial(Programme, self._plant.functions, law.grid)
        )

    def _ending(self, run: Rollout) -> Ending:
        functions, plant = self._plant.functions, self._plant
        if run.status == "stopped":
            return Ending(functions.stopping_cost, is_free=True)
        if run.status == "reached":
            return Ending(functions.terminal_cost, functions.target, True, functions.target is None)
        return (
            Ending(functions.terminal_cost, functions.terminal_set) if plant.horizon else Ending()
        )

    def _price(self, ending: Ending, path: Path) -> float:
        if ending.price is None:
            return 0.0
        end, time = self._plant.inside(list(path.states[:, -1])), path.times[-1]
        (price,) = ending.price.given(end, t=self._plant.start + time)
        return float(np.exp(-self._plant.discount * time) * price)

    def polished(self, run: Rollout, size: float) -> Rollout | None:
        """None if no better path is found that keeps to the rules. `size` is that of its cost.

        A run with no end of its own is priced by the value's slope at its last state.
        """
        law, plant, grid, ending = self._law, self._plant, self._law.grid, self._ending(run)
        guess, excuse = _guess(law, run), plant.functions.excuse
        if ending.at_point:
            guess.states[:, -1] -= grid.offset(guess.states[:, -1], plant.points[0])
        is_open = ending.price is None
        slope = np.nan_to_num(law.gradient(run.states[:, -1], 0.0)) if is_open else 0 * grid.lower
        margins = [
            _LEAST_MARGIN * np.ptp(_levels(plant, f, guess)) for f in (excuse, ending.region)
        ]
        substeps, most = (1, 1) if plant.is_staged else (self._substeps(guess), _SUBSTEPS[-1])
        for _ in range(_TRIES):
            leaps = tuple((k, n) for k, n in enumerate(guess.jumps.tolist()) if n != NONE)
            form = ending, len(guess.times) - 1, substeps, leaps
            data = Data(plant.start, size, slope, (margins[0], margins[1]))
            tries = (self._programme(*form, bold).best_near(guess, data) for bold in (False, True))
            if (found := next(filter(None, tries), None)) is None:
                return None
            steps = 1 if plant.is_staged else _FINER * substeps
            guess, (path, cost, defect, is_allowed, weight) = found, _traced(plant, found, steps)
            clearance = _levels(plant, excuse, path)[1:].min()
            if (defect > _DEFECT or not is_allowed) and substeps < most:
                substeps *= 2
            elif clearance <= 0:
                margins[0] = 1.5 * (margins[0] - clearance)
            else:
                is_sound = defect < 100 * _DEFECT and _levels(plant, ending.region, path)[-1] <= (
                    ending.region is None
                )
                # A path that meets the target before its end would have ended there.
                is_sound &= is_allowed and not (
                    plant.is_staged
                    and (_levels(plant, plant.functions.target, path)[:-1] <= 0).any()
                )
                is_sound &= _keeps_off_surfaces(plant, path)
                cost[-1] += weight * self._price(ending, path)
                return self._as_run(run, path, cost) if is_sound and np.isfinite(cost[-1]) else None
        return None

    def _substeps(self, guess: Path) -> int:
        """As few as integrate the guess's intervals well."""
        for count in _SUBSTEPS[:-2]:
            rough, fine = (
                _traced(self._plant, guess, 2 * n).path.states[:, n :: 2 * n]
                for n in (count, 4 * count)
            )
            if (
                np.abs((rough - fine).T / (self._law.grid.upper - self._law.grid.lower)).max()
                < _DEFECT / 32
            ):
                break
        return count

    def _as_run(self, run: Rollout, path: Path, cost: Array) -> Rollout:
        is_new = np.append(np.diff(path.times) > 1e-9 * path.times[-1], True)
        jumps = np.append(path.jumps, NONE)
        is_new |= jumps != NONE
        is_new[0] |= path.times[1] > 0
        controls = np.hstack([path.controls, path.controls[:, -1:]])[:, is_new]
        return replace(
            run,
            time=self._plant.start + path.times[is_new],
            states=np.array(self._plant.inside(list(path.states[:, is_new]))),
            controls=controls,
            cost=cost[is_new],
            jumps=jumps[is_new],
            disturbances=controls[:0],
            status=run.status if run.status in ("reached", "stopped") else "finished",
        )
