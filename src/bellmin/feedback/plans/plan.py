"""The optimal trajectory from a state: the law's own run, or its polished form if that is better.

A run that has no end is polished well past the time at which it comes to rest. The last part is
then dropped, since there the optimiser cares too little for what follows, and the law takes over
again.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from bellmin.feedback.as_stated import indexed, stated_run
from bellmin.feedback.brief import fading_along, rests, still_to_pay
from bellmin.feedback.choices import Choices
from bellmin.feedback.jumper import NONE
from bellmin.feedback.law import Law, needs_functions
from bellmin.feedback.plans.polishing import Polisher
from bellmin.feedback.plans.symbolic import casadi_for, cornered_controls
from bellmin.feedback.plant import Plant
from bellmin.feedback.plant_stepper import Stepper
from bellmin.feedback.simulation import Rollout, simulate
from bellmin.feedback.timing import E_FOLDS, timing, whole_periods
from bellmin.model.arrays import Array, finite_array, positive_number
from bellmin.model.errors import ProblemError, warn
from bellmin.model.tolerances import ROUNDING
from bellmin.model.user_function import named_point

_FIRST_STEPS = 256  # Runs are followed for so many steps, and thrice as many until they rest.
_STILL = 0.01  # A run rests if it has stayed within so many cells for its last quarter.
_LEFT = 1e-4  # It has settled once this share of its cost is left, beside what its rest costs.
_KEPT = 2 / 3  # This share of a polished run with no end is kept.
_ENDED = ("finished", "reached", "stopped")
_MOST_PERIODS = 2000  # A plan is lengthened to no more than so many.


class Plan(NamedTuple):
    run: Rollout
    is_polished: bool  # or else the optimiser failed


def lack(law: Law) -> str:
    """In words, what a plan needs and this solution lacks; empty if it lacks nothing."""
    if law.functions is None:
        raise needs_functions("A plan")
    if law.outline.is_of_sets or law.outline.is_of_chances:
        return "a Problem with a cost, not a Reachability"
    if law.functions.is_random or law.outline.disturbances is not None:
        return "a problem with no noise, shocks, Markov state, random jump or opponent"
    if untraced := law.functions.untraced():
        return f"functions that can be traced, and {untraced[0].label} cannot"
    return ""


def _runs(
    law: Law, x: Array, start: float, duration: float | None = None, confined: bool = False
) -> list[Rollout]:
    return cast(list[Rollout], simulate(law, x, (start, duration, None), Choices(), 0, confined))


def _until_rest(law: Law, x: Array, confined: bool = False) -> list[Rollout]:
    longest, dt = timing(law, Plant(law))
    found, going, duration = dict[int, Rollout](), list(range(x.shape[1])), _FIRST_STEPS * dt
    while going:
        found |= zip(
            going,
            _runs(
                law,
                x[:, going],
                0.0,
                whole_periods(law.outline.period, min(duration, longest)),
                confined,
            ),
            strict=True,
        )
        is_open = [
            found[k].status == "finished" and not rests(law, found[k], _STILL) for k in going
        ]
        going = [k for k, each in zip(going, is_open, strict=True) if each and duration < longest]
        duration *= 3
    return [found[k] for k in range(x.shape[1])]


def _completed(law: Law, run: Rollout) -> Rollout:
    """With what it would go on to pay in its last cost."""
    if run.status != "finished":
        return run
    rest = still_to_pay(law, run, rests(law, run, _STILL))
    return replace(run, cost=np.append(run.cost[:-1], run.cost[-1] + rest))


def _until(run: Rollout, time: float, period: float | None = None) -> Rollout:
    """Its part up to the first step, or the first period, that ends at that time or later."""
    time = whole_periods(period, time) * (1 - ROUNDING) if period else time
    part = slice(max(int(run.time.searchsorted(time)), 1) + 1)
    if part.stop >= len(run.time):
        return run
    arrays: Any = {
        key: getattr(run, key)[..., part]
        for key in ("time", "states", "controls", "cost", "disturbances")
    }
    return replace(run, **arrays, jumps=np.append(run.jumps[part][:-1], NONE), status="finished")


def _settling_time(law: Law, run: Rollout) -> float:
    fading = fading_along(law, run)[:-1] * np.diff(run.time)
    paid, last = np.diff(run.cost), slice(len(fading) * 3 // 4, None)
    beyond = np.abs(np.cumsum((paid - fading * paid[last].sum() / fading[last].sum())[::-1])[::-1])
    return float(run.time[1 + np.flatnonzero(beyond >= _LEFT * beyond.max())[-1]])


def _long_enough(law: Law, plant: Plant, run: Rollout) -> Rollout:
    """The part to polish.

    An absolute cost lets a run rest anywhere in a region, so the grid's price of its end must fade.
    So it must with a period, where no regulator holds the law at its rest.
    """
    time, functions = _settling_time(law, run) / _KEPT, plant.functions
    is_cornered = cornered_controls(functions.cost, len(run.states), len(run.controls))
    if plant.discount and (is_cornered or plant.period):
        time = max(time, min(E_FOLDS / plant.discount, _MOST_PERIODS * (plant.period or math.inf)))
        run = _cut_at(law, run, whole_periods(plant.period, time))
    return _until(run, time, plant.period)


def _joined(law: Law, head: Rollout, tail: Rollout) -> Rollout:
    paid = head.cost[-1] + fading_along(law, head)[-1] * tail.cost
    parts = {"time": head.time[-1] + tail.time, "cost": paid, "states": tail.states}
    parts |= {"controls": tail.controls, "disturbances": tail.disturbances, "jumps": tail.jumps}
    arrays: Any = {k: np.concatenate([getattr(head, k)[..., :-1], a], -1) for k, a in parts.items()}
    return replace(tail, **arrays)


def total(run: Rollout) -> float:
    return float(run.cost[-1]) if run.status in _ENDED else math.inf


def plans_from(law: Law, x: Array, start: float) -> list[Plan]:
    """From columns of states. In the solver's terms."""
    casadi_for("plan")
    plant, polisher = Plant(law), Polisher(law, start)
    is_endless = plant.horizon is None and not (plant.has_target and not plant.discount)

    def runs_from(x: Array, confined: bool) -> list[Rollout]:
        return _until_rest(law, x, confined) if is_endless else _runs(law, x, start, None, confined)

    runs = runs_from(x, False)
    has_a_choice = (
        law.outline.control_names or law.may_stop or law.outline.may_jump or not plant.has_jumps
    )
    better: dict[int, Rollout] = {}
    for k, run in enumerate(runs):
        if run.status == "left":  # One that the edge holds in will do as a first guess.
            (run,) = runs_from(x[:, [k]], True)
        size = float(np.ptp(run.cost))
        is_over = np.count_nonzero(np.diff(run.time)) < 2 - plant.is_staged
        if is_over or not size or not has_a_choice:
            better[k] = runs[k]
            continue
        is_cut = is_endless and run.status == "finished"
        guess = _long_enough(law, plant, run) if is_cut else run
        if _has_its_end(plant, run) and (found := polisher.polished(guess, size)):
            better[k] = _until(found, _KEPT * found.time[-1], plant.period) if is_cut else found
    if is_endless and (cut := [k for k, run in better.items() if run.status == "finished"]):
        tails = _until_rest(law, np.array([better[k].states[:, -1] for k in cut]).T)
        for k, tail in zip(cut, tails, strict=True):
            better[k] = _joined(law, better[k], _completed(law, tail))
    runs = [_completed(law, run) for run in runs] if is_endless else runs
    # A run that ends near a point target is spared the rest of its way, and a plan is not.
    spared = np.zeros(len(runs))
    if plant.has_target and plant.functions.target is None:
        spared += np.inf if len(plant.stand_in) else law.error(x, start)
    return [
        Plan(
            better[k] if k in better and total(better[k]) <= total(run) + spared[k] else run,
            k in better,
        )
        for k, run in enumerate(runs)
    ]


def _has_its_end(plant: Plant, run: Rollout) -> bool:
    """Whether it ends as the optimal path must, so that it can be its first guess."""
    if plant.horizon is None and plant.has_target and not plant.discount:
        return run.status in ("reached", "stopped")
    return run.status in _ENDED or math.isclose(run.time[-1], plant.horizon or math.inf)


def _cut_at(law: Law, run: Rollout, time: float) -> Rollout:
    """Exactly; and if it rests before then, it is followed on."""
    period = law.outline.period
    if law.outline.horizon is None and run.status == "finished":
        # Its last entry may hold all that is still to pay, so it goes on from the decision before.
        last = run.time[-1] - period if period else run.time[-2]
        if time > last * (1 + ROUNDING) and last > 0:
            head = _until(run, last, period)
            tail = _runs(law, head.states[:, -1:], 0.0, time - head.time[-1])[0]
            return _joined(law, head, tail)
    if "transition" in law.outline.features:
        return _until(run, time * (1 - ROUNDING))
    if time >= run.time[-1] * (1 - 1e-12):
        return run
    run, plant = _until(run, time), Plant(law, start=float(run.time[0]))
    last = (
        run.states[:, -2:-1],
        run.controls[:, -2:-1],
        None,
        run.time[-2] - plant.start,
        time - run.time[-2],
    )
    *state, paid = Stepper(plant, 1)(*last)[: len(run.states) + 1, 0]
    weight = fading_along(law, run)[-2] * math.exp(plant.discount * run.time[-2])
    return replace(
        run,
        time=np.append(run.time[:-1], time),
        states=np.column_stack([run.states[:, :-1], state]),
        cost=np.append(run.cost[:-1], run.cost[-2] + weight * paid),
        status="finished",
    )


def stated_plans(law: Law, x0: Any, t: Any, duration: Any) -> Rollout | list[Rollout]:
    if missing := lack(law):
        raise ProblemError(f"plan needs {missing}. Use simulate, which runs the law.")
    (rows, shape), start = law.rows(finite_array(indexed(law, x0), "The start")), law.time(t)
    if len(shape) > 1:
        raise ProblemError(f"The starts have shape {np.shape(x0)}; give them as columns.")
    end = None
    if duration is not None:
        duration = positive_number(duration, "The duration")
        end = start + timing(law, Plant(law, start=start), duration)[0]
    for row in rows[np.isinf(law.value(rows.T, start))]:
        place = named_point(law.grid.names, law.outline.stated_state(row))
        raise ProblemError(
            f"No admissible path is known from ({place}): the value is infinite there. Start "
            "elsewhere, or use more nodes."
        )
    plans = plans_from(law, rows.T, start) if len(rows) else []
    if failed := sum(not plan.is_polished for plan in plans):
        warn(
            f"The law's run could not be polished{f' from {failed} of the starts' * bool(shape)}, "
            "so it is given as it is, and may not be optimal. The optimiser needs smooth functions "
            "and a run that succeeds; try more nodes."
        )
    runs = [stated_run(law, _cut_at(law, run, end) if end else run) for run, _ in plans]
    return runs if shape else runs[0]
