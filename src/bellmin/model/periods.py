"""The checks of a problem whose decisions come once a period."""

import math
from typing import Any

from bellmin.model.arrays import finite_number, positive_number
from bellmin.model.axes import Markov
from bellmin.model.errors import ProblemError
from bellmin.model.shocks import Shocks
from bellmin.model.signatures import extras_of
from bellmin.model.statement import CostStatement

_WHOLE = 1e-9  # A time within this share of a whole number of periods is that number.


def periods_in(time: float, period: float) -> int | None:
    """None unless they are a whole number."""
    count = round(time / period)
    return count if abs(time / period - count) <= _WHOLE * max(count, 1) else None


def period_at(time: float, period: float) -> int:
    """The number of the period in which a time lies."""
    whole = periods_in(time, period)
    return math.floor(time / period) if whole is None else whole


def checked_period(period: Any, transition: Any) -> float | None:
    if period is None:
        return None if transition is None else 1.0
    return positive_number(period, "The period")


def rate_of(factor: Any, period: float | None, discount: Any, horizon: Any) -> float:
    """The discount that a factor for each period stands for."""
    if period is None:
        raise ProblemError(
            "discount_factor counts for each period, and there is none. Give a period or a "
            "transition; or give the rate as discount."
        )
    if callable(discount) or finite_number(discount, "The discount"):
        raise ProblemError("discount and discount_factor say the same thing; give one of them.")
    if (factor := positive_number(factor, "The discount factor")) > 1 and horizon is None:
        raise ProblemError(
            f"The discount factor is above 1 ({factor:g}), which is a negative discount. With no "
            "horizon the costs then grow for ever; give a horizon, or a factor of at most 1."
        )
    return 0.0 - math.log(factor) / period


def check_periods(problem: CostStatement) -> None:
    period, horizon, shocks = problem.period, problem.horizon, problem.shocks
    if shocks is not None and not isinstance(shocks, Shocks):
        raise ProblemError(f"shocks must be bm.Shocks(values, probabilities), not {shocks!r:.60}.")
    for name, axis in problem.states.items():
        if not isinstance(axis, Markov):
            continue
        if period is None and axis.probabilities is not None:
            raise ProblemError(
                f"The Markov state {name!r} has probabilities, which count for each period, and "
                "there is none. Give a period or a transition; or give rates."
            )
        if period is not None and axis.probabilities is None:
            raise ProblemError(
                f"The Markov state {name!r} has rates, and this problem has a period. Give "
                "probabilities=P, where P is scipy.linalg.expm of the rates times the period."
            )
    if period is None:
        if shocks is not None:
            raise ProblemError(
                "shocks are drawn in each period, and there is none. Give a period or a "
                "transition; in continuous time, use noise."
            )
        return
    if problem.noise is not None:
        raise ProblemError(
            "noise and a period do not combine: noise acts in continuous time. Use shocks, as in "
            "shocks=bm.Shocks([-0.1, 0.1], [0.5, 0.5])."
        )
    if horizon is not None and not periods_in(horizon, period):
        below = max(math.floor(horizon / period), 1)
        raise ProblemError(
            f"The horizon, {horizon:g}, is no whole number of periods of {period:g}; give "
            f"{below * period:g} or {(below + 1) * period:g}."
        )
    if problem.transition is not None and not (problem.target is None or callable(problem.target)):
        raise ProblemError(
            "transition and a point target do not combine: a state that moves in steps passes "
            "over a point. Give the target as a function, such as the distance less a radius."
        )
    given = {key: getattr(problem, key) for key in ("transition", "dynamics", "cost")}
    if shocks and not any("w" in extras_of(each, key) for key, each in given.items() if each):
        raise ProblemError(
            "The shocks play no part: give transition or cost a required parameter named w, as in "
            "lambda x, u, w: [...]."
        )
