"""What is wrong with a problem's jumps, as far as that shows with no values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.axes import Markov, discrete_axes
from bellmin.model.errors import ProblemError
from bellmin.model.jump_functions import JumpFunctions, columns_of
from bellmin.model.jumps import CHOSEN, FORCED, JUST_AFTER, RANDOM
from bellmin.model.nested import seen_by
from bellmin.model.signatures import RATES_OF
from bellmin.model.stated import Stated
from bellmin.model.statement import CostStatement
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.model.user_function import inside, named_point, sample_points

_PROBES = 2048  # The functions are tried at so many points.
_FOLLOWED, _MOST_IN_A_ROW = 64, 10_000  # So many forced states are followed, for so many jumps.
_SUMMED = 1e-6  # A row of rates may miss a sum of 0 by this share.


def check_combination(problem: CostStatement) -> None:
    """Of the jumps with the problem's other parts."""
    horizon = problem.horizon
    for k, jump in enumerate(problem.jumps):
        if jump.at and horizon is None:
            raise ProblemError(f"jumps[{k}] happens at set times, which needs a horizon; give one.")
        for t in (t for t in jump.at or () if not 0 <= t <= (horizon or 0.0)):
            raise ProblemError(
                f"jumps[{k}] is set for t = {t:g}, outside the horizon; give 0 to {horizon:g}."
            )
        if problem.period is not None and jump.kind != CHOSEN:
            raise ProblemError(
                f"jumps[{k}] is {jump.kind}, which needs continuous time, and this problem has a "
                "period. Write it into a transition, with shocks if it is random."
            )
    times = sorted({t for jump in problem.jumps for t in jump.at or ()})
    if (np.diff(times) < 4 * JUST_AFTER * (horizon or 0.0)).any():
        raise ProblemError("Two jumps are set for almost the same time. Give them the same one.")
    ends = problem.target is not None or horizon or problem.stopping_cost
    if problem.jumps and not (ends or problem.discount):
        raise ProblemError(
            "A problem with jumps needs a discount, a target or a horizon: with none, jumps that "
            "go on for ever make the value infinite. Add one; a small discount will do."
        )


def _where(stated: Stated, x: Array) -> str:
    return f"({named_point(list(stated.problem.states), stated.values(x))})"


def _points(stated: Stated, label: str) -> tuple[Array, Array, Array]:
    """States, inputs and times in the solver's terms, outside any obstacle."""
    x, u, (t,) = sample_points(seen_by(stated.as_solved, label), "t", _PROBES)
    for i in discrete_axes(stated.problem.states):
        x[i] = np.rint(x[i])
    obstacle = stated.functions.get("obstacle")
    kept = np.broadcast_to(obstacle is None or ~inside(obstacle, stated.values(x), t), _PROBES)
    return x[:, kept], u[:, kept], t[kept]


def undefined(stated: Stated, jump: JumpFunctions, x: Array, u: Array, t: float) -> ProblemError:
    """The error of a jump that should happen at this state, and has no landing or no cost."""
    values, place = np.array(stated.values(x))[:, None], _where(stated, x)
    if (to := stated.functions.get(jump.to.label)) is not None:
        after = columns_of(to, values, u[:, None], t)[:, 0]
        for i, axis in discrete_axes(stated.problem.states).items():
            if np.isfinite(after[i]) and np.isnan(axis.index_or_nan(after[i])):
                remedy = ", or give the jump an infinite cost there" * (jump.kind == CHOSEN)
                return ProblemError(
                    f"{jump.name} sends the {axis.kind} state {to.states[i]!r} to {after[i]:.10g}, "
                    f"at {place}. Make it {axis.in_words}{remedy}."
                )
    is_defined = np.isfinite(columns_of(jump.to, x[:, None], u[:, None], t)).all()
    return ProblemError(
        f"{(jump.cost if is_defined else jump.to).label} is not finite at {place}, where the jump "
        "can happen. Narrow the states' ranges, or guard the formula."
    )


def wrong_rate(stated: Stated, jump: JumpFunctions, x: Array, rate: float) -> ProblemError:
    return ProblemError(
        f"The rate of {jump.name} is {rate:g} at {_where(stated, x)}; make it a finite rate >= 0."
    )


def _check_landings(stated: Stated, jump: JumpFunctions) -> None:
    x, u, t = _points(stated, jump.to.label)
    happens = columns_of(jump.cost, x, u, t)[0] != np.inf
    if jump.rate is not None:
        rates = columns_of(jump.rate, *_points(stated, jump.rate.label))[0]
        for k in np.flatnonzero(~((rates >= 0) & (rates < np.inf)))[:1]:
            raise wrong_rate(stated, jump, x[:, k], rates[k])
    if jump.kind != CHOSEN and jump.choices is None:
        happens[:] = True
    if jump.kind in (RANDOM, FORCED):
        happens &= rates > 0 if jump.kind == RANDOM else jump.level(x, t) <= 0
    t = np.resize(jump.at, len(t)) if jump.at else t
    for k in np.flatnonzero(happens & np.isinf(jump.landing(x, u, t)[1]))[:1]:
        raise undefined(stated, jump, x[:, k], u[:, k], t[k])


def _check_diagonal(stated: Stated, name: str, count: int) -> None:
    x, u, t = _points(stated, RATES_OF + name)
    values, controls = stated.point(x, u, t=t)
    found = columns_of(stated.functions[RATES_OF + name], np.array(values), controls, t)
    own = found[:: count + 1]
    others = found.reshape(count, count, -1).sum(axis=1) - own
    for i, k in np.argwhere((own != 0) & (np.abs(own + others) > _SUMMED * others))[:1]:
        raise ProblemError(
            f"The rates of {name!r} have {own[i, k]:g} at [{i}][{i}], at "
            f"{_where(stated, x[:, k])}; give 0, or minus the sum of the rest of its row, "
            f"{-others[i, k]:g}."
        )


def _check_forced_ends(stated: Stated, forced: Sequence[JumpFunctions]) -> None:
    """Jumps in a row must leave the region, or the grid; or else shrink, and become free."""
    axes = stated.problem.states.values()
    lower, upper = np.array([tuple(axis) for axis in axes]).T[:, :, None]
    wraps = np.array([[axis.edge == "periodic"] for axis in axes])
    x, _, t = _points(stated, "when")
    kept = np.flatnonzero(np.min([jump.level(x, t) for jump in forced], axis=0) <= 0)[:_FOLLOWED]
    x, t, start, first = x[:, kept], t[kept], x[:, kept], np.zeros(0)
    for _ in range(_MOST_IN_A_ROW):
        after, cost = x.copy(), np.full(len(t), np.inf)
        for jump in reversed(forced):
            happens, found = jump.level(x, t) <= 0, jump.landing(x, (), t)
            after[:, happens], cost[happens] = found[0][:, happens], found[1][happens]
        first = first if len(first) else np.abs(cost)
        moves = (np.abs(after - x) > NEGLIGIBLE * (upper - lower)).any(axis=0)
        x = np.where(wraps, lower + (after - lower) % (upper - lower), after)
        goes_on = (cost < np.inf) & ((x >= lower) & (x <= upper)).all(axis=0)
        goes_on &= moves | (np.abs(cost) > NEGLIGIBLE**0.5 * first)
        if not goes_on.any():
            return
        x, t, start, first = x[:, goes_on], t[goes_on], start[:, goes_on], first[goes_on]
    raise ProblemError(
        f"From {_where(stated, start[:, 0])}, forced jumps follow each other at once for ever, and "
        "never come to rest. Make each land where its when is positive, or make them shrink to one "
        "that is free."
    )


def check_functions(stated: Stated, jumps: Sequence[JumpFunctions]) -> None:
    axis: Any
    for name, axis in stated.problem.states.items():
        if isinstance(axis, Markov) and callable(axis.rates):
            _check_diagonal(stated, name, len(axis.values))
    for jump in jumps:
        _check_landings(stated, jump)
        if jump.choices is not None and not (jump.to.tape and jump.cost.tape):
            given = next(f for f in (jump.to, jump.cost) if f.tape is None)
            raise ProblemError(
                f"A jump with choices needs functions that can be traced, and {given.label} cannot "
                f"({stated.functions[given.label].why_untraced}). Use NumPy's functions of x[i] "
                "and u[j], such as np.where."
            )
    forced = [jump for jump in jumps if jump.kind == FORCED]
    if forced and all(jump.choices is None for jump in forced):
        _check_forced_ends(stated, forced)
