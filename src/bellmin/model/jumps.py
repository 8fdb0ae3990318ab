"""A jump of the state, as the user states it."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.model.arrays import finite_array, finite_number
from bellmin.model.controls import ControlSet, Sets, checked_controls, control_set
from bellmin.model.errors import ProblemError, unknown

CHOSEN, RANDOM, FORCED, TIMED = "chosen", "random", "forced", "timed"
PARTS = ("to", "cost", "rate", "when")  # Each may be a function.
# The values just after a set time are kept for this share of the horizon later.
JUST_AFTER = 1e-8


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Jump:
    """A change of the state that takes no time. By default it happens when the controller wishes.

    to(x): the state after it.
    cost: a number or a function of x, and a reward under `maximize`. A chosen jump may pay, but
        every circle of them must lose. Where its cost is infinite, it cannot be chosen.
    choices: a set from which the controller also picks u, for `to(x, u)` and `cost(x, u)`.

    At most one of the following says when it happens instead.
    rate: at random, at this rate; a number, or a function of x and the problem's control u.
    when(x): as soon as this is <= 0. A state that the jump leaves where it is, for free, rests.
    at: at these times, which needs a horizon.

    With a horizon, each function may take the time, as a required parameter named `t`.
    """

    to: Callable[..., Any]
    cost: Callable[..., Any] | float
    choices: ControlSet | None
    rate: Callable[..., Any] | float | None
    when: Callable[..., Any] | None
    at: tuple[float, ...] | None

    def __init__(
        self,
        to: Callable[..., Any] | None = None,
        cost: Callable[..., Any] | float = 0.0,
        choices: Sets | None = None,
        rate: Callable[..., Any] | float | None = None,
        when: Callable[..., Any] | None = None,
        at: Any = None,
        **others: Any,
    ) -> None:
        for key in others:
            raise unknown("argument of Jump", key, [*PARTS, "choices", "at"])
        if not callable(to):
            raise ProblemError(
                f"A Jump needs the state after it as a function, not {to!r:.60}; write "
                "bm.Jump(lambda x: [...])."
            )
        if when is not None and not callable(when):
            raise ProblemError(
                f"when must be a function that is <= 0 where the jump happens, not {when!r:.60}. "
                "For a jump at a set time, give at=[time]."
            )
        causes = {"rate": rate, "when": when, "at": at}
        if len(given := [key for key, each in causes.items() if each is not None]) > 1:
            raise ProblemError(
                f"A Jump has both {given[0]} and {given[1]}, and each says when it happens. Keep "
                "one, or give two jumps."
            )
        vars(self).update(
            to=to,
            cost=cost if callable(cost) else finite_number(cost, "The cost of a jump"),
            choices=None if choices is None else checked_controls(choices, "choices"),
            rate=rate if rate is None or callable(rate) else _checked_rate(rate),
            when=when,
            at=None if at is None else _checked_times(at),
        )

    @property
    def kind(self) -> str:
        causes = {RANDOM: self.rate, FORCED: self.when, TIMED: self.at}
        return next((kind for kind, each in causes.items() if each is not None), CHOSEN)

    @property
    def functions(self) -> dict[str, Callable[..., Any]]:
        return {key: getattr(self, key) for key in PARTS if callable(getattr(self, key))}

    def with_functions(self, functions: Mapping[str, Callable[..., Any]]) -> "Jump":
        vars(found := copy.copy(self)).update(functions)
        return found

    def describe(self) -> dict[str, Any]:
        """Plain data, from which `described_jump` builds all but its functions again."""
        found = {key: getattr(self, key) for key in (*PARTS, "at")}
        found |= dict.fromkeys(self.functions, "function")
        return found | {"choices": self.choices and self.choices.describe()}

    def __repr__(self) -> str:
        parts = {key: each for key, each in vars(self).items() if each is not None}
        return f"Jump({', '.join(f'{key}={each!r}' for key, each in parts.items())})"


def described_jump(description: Mapping[str, Any]) -> Jump:
    """`float` holds the place of each function."""
    parts: Any = {key: float if each == "function" else each for key, each in description.items()}
    return Jump(**parts | {"choices": parts["choices"] and control_set(parts["choices"])})


def _checked_rate(given: Any) -> float:
    if (rate := finite_number(given, "The rate of a jump")) < 0:
        raise ProblemError(f"The rate of a jump is negative ({rate:g}); give a rate >= 0.")
    return rate


def _checked_times(given: Any) -> tuple[float, ...]:
    times = np.atleast_1d(finite_array(given, "The times of a jump"))
    if times.ndim != 1 or not len(times) or len(np.unique(times)) < len(times):
        raise ProblemError(
            f"Give the times of a jump as a list of one or more different times, not {given!r:.60}."
        )
    return tuple(sorted(times.tolist()))


def checked_jumps(given: Any) -> tuple[Jump, ...]:
    jumps = [given] if isinstance(given, Jump) else [] if given is None else given
    if not isinstance(jumps, list | tuple) or not all(isinstance(each, Jump) for each in jumps):
        raise ProblemError(
            f"jumps must be a list of bm.Jump, not {given!r:.60}; write "
            "jumps=[bm.Jump(lambda x: [...], cost=1)]."
        )
    return tuple(jumps)
