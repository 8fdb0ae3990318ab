"""Play a solved `Reachability`: RK4, with both players' inputs held over each step.

A run's *score* is what the value promises of it: the least `avoid` or `reach` so far, or their mix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.feedback.endings import BLOCKED, FINISHED, LEFT, REACHED, STATUSES
from bellmin.feedback.plant import moments
from bellmin.feedback.runs import STEP_LIMIT, check_room
from bellmin.feedback.sets.law import SetLaw
from bellmin.feedback.simulation import Rollout
from bellmin.model.arrays import Array, positive_number
from bellmin.model.errors import ProblemError
from bellmin.model.user_function import level

Inputs = Callable[
    [Array, Array, float], list[Array]
]  # of the going runs, their states, and the time
_CELLS_PER_STEP, _FEWEST_STEPS = 0.25, 200
_CROSSINGS = 10  # a run with no horizon lasts so many crossing times, or longer to reach its set
_STAGES = ((0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))


@dataclass(frozen=True)
class Plan:
    start: float
    duration: float
    dt: float


def plan_for(law: SetLaw, start: float, duration: Any, dt: Any) -> Plan:
    horizon, grid = law.outline.horizon, law.grid
    patience = _CROSSINGS * law.crossing_time * (5 if "reach" in law.outline.features else 1)
    length = patience if horizon is None else horizon - start
    length = length if duration is None else positive_number(duration, "The duration")
    if horizon and start + length > horizon * (1 + 1e-12):
        raise ProblemError(f"The duration is past the horizon; give at most {horizon - start:g}.")
    usual = _CELLS_PER_STEP * law.crossing_time * (grid.spacing / (grid.upper - grid.lower)).min()
    step = (
        min(usual, length / _FEWEST_STEPS or usual)
        if dt is None
        else positive_number(dt, "The step dt")
    )
    if length / step > STEP_LIMIT:
        raise ProblemError(
            f"A run of {length:g} takes {length / step:.0e} steps, past the limit of "
            f"{STEP_LIMIT:,}. Give a shorter duration, or a longer dt."
        )
    return Plan(start, length, step)


def _on_grid(law: SetLaw, x: Array) -> Array:
    return law.grid.wrap(x).clip(law.grid.lower[:, None], law.grid.upper[:, None])


def _move(law: SetLaw, x: Array, t: float, dt: float, inputs: list[Array]) -> Array:
    def flow(at: Array, time: float) -> Array:
        found = np.empty_like(x)
        for i, part in enumerate(law.players.flow(at, time, *inputs)):
            found[i] = part
        return found

    slope = flow(x, t)
    total = slope / 6
    for lead, weight in _STAGES:
        slope = flow(_on_grid(law, x + lead * dt * slope), t + lead * dt)
        total += weight * slope
    return dt * total


def _levels(law: SetLaw, x: Array, t: float) -> Array:
    """Rows of `avoid` and of `reach`; a set that is not given is far away."""
    found = np.full((2, x.shape[1]), np.inf)
    for k, region in enumerate((law.functions.avoid, law.functions.reach)):
        found[k] = found[k] if region is None else level(region, x, t)
    return found


class _Scores:
    def __init__(self, law: SetLaw, count: int) -> None:
        self._closest, self._best = np.full((2, count), np.inf)
        self._avoids_only, self._at_end = law.sign < 0, "at_end" in law.outline.features

    def after(self, runs: Array, levels: Array) -> Array:
        """The runs' scores, once they have come to states with these levels."""
        if self._at_end:
            self._closest[runs] = self._best[runs] = np.inf
        self._closest[runs] = closest = np.minimum(self._closest[runs], levels[0])
        self._best[runs] = np.minimum(self._best[runs], np.maximum(levels[1], -closest))
        return closest if self._avoids_only else self._best[runs]


def _leaving(law: SetLaw, x: Array, move: Array) -> Array:
    """The share of each move at which it crosses a window's edge, or inf."""
    grid = law.grid
    gaps = np.where(move.T > 0, grid.upper - x.T, grid.lower - x.T)
    beyond = (np.abs(move.T) > np.abs(gaps) + 1e-9 * grid.spacing) & ~grid.periodic
    return np.divide(gaps, move.T, out=np.full(gaps.shape, np.inf), where=beyond).min(axis=1)


def _status(levels: Array) -> Array:
    return np.where(levels[0] <= 0, BLOCKED, np.where(levels[1] <= 0, REACHED, FINISHED))


def play(
    law: SetLaw,
    x: Array,
    plan: Plan,
    choose: Inputs,
    stops: bool,
    kick: Callable[[Array, float], Array] | None = None,
) -> list[Rollout]:
    """`stops`: a run ends on entering a set, and is recorded. Otherwise only its end is kept."""
    count, at_end, t = x.shape[1], "at_end" in law.outline.features, plan.start
    going, scores, x = np.arange(count), _Scores(law, count), _on_grid(law, x)
    levels, inputs = _levels(law, x, t), choose(going, x, t)
    score, status = scores.after(going, levels), np.zeros(count, int)
    log = [(going, np.vstack([np.full(count, t), x, *inputs, score]))]
    ended = _status(levels) * (stops and not at_end)
    for step, until in enumerate(moments(plan.duration, plan.dt) if plan.duration else ()):
        status[going], keep = ended, ended == FINISHED
        if not keep.any():
            break
        if stops and step.bit_count() <= 1:  # Runs end as they go, so look as the record doubles.
            check_room(law, int(keep.sum()), 2 * max(step, min(plan.duration / plan.dt, 64)))
        going, x, before = going[keep], x[:, keep], levels[:, keep]
        inputs = choose(going, x, t) if step else [each[:, keep] for each in inputs]
        log[-1][1][1 + len(x) : -1, keep] = np.vstack(inputs)
        dt = plan.start + until - t
        move = _move(law, x, t, dt, inputs) + (kick(going, dt) if kick else 0.0)
        share = _leaving(law, x, move)
        ended, share = np.where(share < 1, LEFT, FINISHED), np.minimum(share, 1)
        levels = _levels(law, _on_grid(law, x + share * move), t + dt)
        if stops and not at_end and (entered := levels <= 0).any():
            with np.errstate(invalid="ignore"):
                parts = np.where(entered, before / (before - levels), 1.0)
                part = parts.min(axis=0)
                levels = np.where(np.isinf(levels), levels, before + part * (levels - before))
            levels[entered & (parts == part)] = 0.0
            ended, share = np.where(entered.any(axis=0), _status(levels), ended), share * part
        x = _on_grid(law, x + share * move)
        entry = np.vstack([t + share * dt, x, *inputs, scores.after(going, levels)])
        if not stops:  # each run's latest entry is all that is needed
            log[-1] = (log[-1][0][~keep], log[-1][1][:, ~keep])
        log.append((going, entry))
        t += dt
    else:
        over = at_end and t >= law.outline.horizon * (1 - 1e-12)  # type: ignore[operator]
        status[going] = np.where((ended == FINISHED) & over, _status(levels), ended)
    return _rollouts(law, log, status)


def _rollouts(law: SetLaw, log: list[tuple[Array, Array]], status: Array) -> list[Rollout]:
    grid, outline = law.grid, law.outline
    runs, entries = (np.hstack(part) for part in zip(*log, strict=True))
    ordered = np.split(
        entries[:, np.argsort(runs, kind="stable")], np.bincount(runs).cumsum()[:-1], axis=1
    )
    periods = tuple(np.where(grid.periodic, grid.upper - grid.lower, np.inf).tolist())
    names = grid.names, outline.controls.names, periods
    opposed = outline.disturbance_names
    cuts = np.cumsum([1, grid.dimension, len(outline.controls), len(opposed)])
    return [
        Rollout(time[0], x, u, score[0], STATUSES[code], *names, d, opposed)
        for rows, code in zip(ordered, status, strict=True)
        for time, x, u, d, score in [np.split(rows, cuts)]
    ]
