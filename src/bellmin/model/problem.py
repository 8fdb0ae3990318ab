"""The optimal control problem, as the user states it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any

import numpy as np

from bellmin.model.arrays import (
    Array,
    finite_array,
    finite_number,
    positive_number,
    read_only,
)
from bellmin.model.axes import Axis, Periodic, discrete_axes, markov_axes
from bellmin.model.controls import NO_CONTROLS, Sets, varying_bounds
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.functions import Functions
from bellmin.model.jump_checks import check_combination
from bellmin.model.jumps import Jump, checked_jumps
from bellmin.model.linear_limits import with_limits_as_bounds
from bellmin.model.nested import choices_for, nested_functions, with_nested
from bellmin.model.periods import check_periods, checked_period, rate_of
from bellmin.model.shocks import Shocks
from bellmin.model.signatures import checked_function, extras_of, offered_to, role_of, with_u_named
from bellmin.model.statement import MOTION, CostStatement, checked_players, checked_states
from bellmin.model.user_function import wrong_noise

_MOST_GROWTH = 30  # Beyond so many e-folds, rounding would hide all but the last costs.


@dataclass(frozen=True, init=False, eq=False)
class Problem(CostStatement):
    """Minimise the integral of exp(-discount t) cost(x, u), subject to x' = dynamics(x, u).

    states: name -> `(lo, hi)`, `Periodic(lo, hi)`, `Walls(lo, hi)`, `Discrete(values)` or
        `Markov(values, rates)`; 1 to 6 of them.
    controls: a `Box`, whose bounds may be functions of x; a `Ball`; a `Finite` set; or a list of
        those, which is their product. Left out, the functions get an empty u.
    dynamics(x, u): one component a state.
    cost(x, u): the running cost. Left out it is 1 with a target, and otherwise 0.
    discount: the rate, or a function of (x, u). It may be negative only with a horizon.
    target: a function that is <= 0 inside, or one point. The run ends there.
    obstacle: a function that is <= 0 inside. The state may not enter.
    horizon: a finite length of time.
    terminal_cost(x): paid at the horizon or on reaching the target.
    noise: sigma in dx = f dt + sigma dW: one number a state, or a matrix with a row a state and two
        or more columns. It may be a function of x, and of a required parameter named `u`.
    name: a title for plots and reports.
    disturbances: a `Box`, `Ball` or `Finite` set for an opponent, who raises the cost and sees the
        control before choosing. `dynamics` and `cost` get it as a required parameter named `d`.
    terminal_set: a function that is <= 0 inside. The state must be in it at the horizon.
    stopping_cost(x): the run may be ended at any time for this price.
    maximize: the three costs are rewards, and the value is the greatest total.
    constraint(x, u): one number or a list, each of which must be <= 0. An infinite cost forbids a
        control in the same way.
    transition(x, u): the next state, in place of `dynamics`. `cost` is then paid once a period, at
        its start.
    period: the time between decisions; 1 by default with `transition`. With `dynamics`, the control
        is held for that long.
    discount_factor: with a period, the same as `discount=-log(factor)/period`.
    shocks: with a period, a `Shocks`. `transition` and `cost` get it as a required parameter `w`.
    jumps: a list of `Jump`, each a change of the state that takes no time.

    With a horizon, any function may take the time, as a required parameter named `t`.
    """

    def __init__(
        self,
        *,
        states: Mapping[str, Any] | None = None,
        controls: Sets | None = None,
        dynamics: Callable[..., Any] | None = None,
        cost: Callable[..., Any] | None = None,
        discount: float | Callable[..., Any] = 0.0,
        target: Any = None,
        obstacle: Callable[..., Any] | None = None,
        horizon: float | None = None,
        terminal_cost: Callable[..., Any] | None = None,
        noise: Any = None,
        name: str = "",
        disturbances: Sets | None = None,
        terminal_set: Callable[..., Any] | None = None,
        stopping_cost: Callable[..., Any] | None = None,
        maximize: bool = False,
        constraint: Callable[..., Any] | None = None,
        transition: Callable[..., Any] | None = None,
        period: float | None = None,
        discount_factor: float | None = None,
        shocks: Shocks | None = None,
        jumps: Sequence[Jump] | None = None,
        **others: Any,
    ) -> None:
        for key in others:
            valid = [*(f.name for f in fields(self) if f.init), "discount_factor"]
            raise unknown("argument of Problem", key, valid)
        axes = checked_states(states)
        players = checked_players(
            axes, NO_CONTROLS if controls is None else controls, disturbances, may_vary=True
        )
        if dynamics is None and transition is None:
            raise ProblemError(
                "The problem has no dynamics; give dynamics=lambda x, u: [...], or in discrete "
                "time a transition."
            )
        if dynamics is not None and transition is not None:
            raise ProblemError(
                "There are both dynamics, which give the state's rate of change, and a transition, "
                "which gives the next state. Keep one."
            )
        period = checked_period(period, transition)
        if discount_factor is not None:
            discount = rate_of(discount_factor, period, discount, horizon)
        if not isinstance(maximize, bool | np.bool_):
            raise ProblemError(f"maximize must be True or False, not {maximize!r}.")
        allowed = {"u", "d"} if disturbances is not None else {"u"}
        allowed |= {"t"} if horizon is not None else set()
        allowed |= {"w"} if shocks is not None else set()

        def function(given: Any, label: str, lacks: str = "") -> Any:
            offered = offered_to(label)
            own = allowed & {*offered} - {*lacks}
            return checked_function(given, label, list(own), list(offered))

        def nested(given: Any, label: str) -> Any:
            is_choice = role_of(label) in ("jump to", "jump cost")
            lacks = "u" * (is_choice and choices_for(self, label) is None)
            is_offered = "u" in {*offered_to(label)} - {*lacks}
            return function(with_u_named(given) if is_offered else given, label, lacks)

        def function_or(check: Callable[..., Any], given: Any, label: str) -> Any:
            return (
                function(given, label) if given is None or callable(given) else check(given, axes)
            )

        vars(self).update(
            players,
            states=MappingProxyType(axes),
            dynamics=function(dynamics, "dynamics"),
            cost=function(cost, "cost"),
            discount=discount if callable(discount) else finite_number(discount, "The discount"),
            target=function_or(_checked_point, target, "target"),
            obstacle=function(obstacle, "obstacle"),
            horizon=None if horizon is None else positive_number(horizon, "The horizon"),
            terminal_cost=function(terminal_cost, "terminal_cost"),
            terminal_set=function(terminal_set, "terminal_set"),
            noise=function_or(_checked_noise, noise, "noise"),
            stopping_cost=function(stopping_cost, "stopping_cost"),
            maximize=bool(maximize),
            name=str(name),
            constraint=function(constraint, "constraint"),
            transition=function(transition, "transition"),
            period=period,
            shocks=shocks,
            jumps=checked_jumps(jumps),
        )
        checked = {label: nested(each, label) for label, each in nested_functions(self).items()}
        vars(self).update(
            parts := with_nested(self, checked), states=MappingProxyType(parts["states"])
        )
        check_periods(self)
        self._check_combination()
        self._check_game()
        self._check_discrete()
        check_combination(self)
        for label, bound in varying_bounds(self.controls).items():
            function(bound, label)

    def traced(self) -> Functions:
        return Functions(with_limits_as_bounds(self))

    def _check_combination(self) -> None:
        ends = self.target is not None or self.horizon is not None
        discount = 0.0 if callable(self.discount) else self.discount
        if discount < 0 and self.horizon is None:
            raise ProblemError(
                f"The discount is negative ({self.discount:g}), so with no horizon the costs grow "
                "for ever. Give a horizon, or a rate >= 0."
            )
        if discount * (self.horizon or 0.0) < -_MOST_GROWTH:
            raise ProblemError(
                f"The discount of {self.discount:g} makes the last costs count over e^"
                f"{_MOST_GROWTH} times as much as the first. Shorten the horizon, or raise it."
            )
        if self.terminal_cost is not None and not ends:
            raise ProblemError("terminal_cost is never paid: add a horizon or a target.")
        if self.terminal_set is not None and self.horizon is None:
            raise ProblemError(
                "terminal_set must be met at the horizon, and there is none. Give a horizon; or, "
                "to end the run on arrival, give the set as target."
            )
        is_random = self.noise is not None or (markov_axes(self.states) and not self.period)
        if self.terminal_set is not None and is_random and self.stopping_cost is None:
            raise ProblemError(
                f"{'A Markov state' if self.noise is None else 'noise'} and terminal_set do not "
                "combine: no bounded control brings a random state "
                "there for certain. Put a penalty for missing it in terminal_cost instead."
            )
        if all(
            each is None
            for each in (self.cost, self.target, self.terminal_cost, self.stopping_cost)
        ) and not any(jump.cost for jump in self.jumps):
            raise ProblemError(
                "There is nothing to minimise: give a cost, a target (for least time), "
                "a stopping_cost, or a horizon with a terminal_cost."
            )
        if self.noise is not None and self.obstacle is not None:
            raise ProblemError(
                "noise and obstacle do not combine: no bounded control keeps a noisy state out "
                "for certain. Put a penalty for that region in the cost instead."
            )
        if self.noise is not None and isinstance(self.target, np.ndarray) and len(self.states) > 1:
            raise ProblemError(
                "noise and a point target do not combine: a noisy state never hits one point. "
                "Give the target as a function, such as the distance less a radius."
            )

    def _check_discrete(self) -> None:
        count = len(discrete_axes(self.states))
        if count == len(self.states) and self.horizon and not self.transition:
            raise ProblemError(
                "Every state is a Markov or Discrete state, so no spacing sets the length of a "
                "step through time. Give a transition, or a discount in place of the horizon."
            )
        if count and isinstance(self.target, np.ndarray):
            raise ProblemError(
                "A Markov state, or a Discrete one, and a point target do not combine. Give the "
                "target as a function, such as the distance less a radius."
            )

    def _check_game(self) -> None:
        if not self.is_game:
            return
        given = {label: getattr(self, label) for label in MOTION}
        if not any("d" in extras_of(each, key) for key, each in given.items() if each):
            raise ProblemError(
                "The disturbances play no part: give dynamics or cost a required parameter named "
                "d, as in lambda x, u, d: [...]."
            )
        if (
            self.target is None
            and self.horizon is None
            and not (self.discount or self.stopping_cost)
        ):
            raise ProblemError(
                "A game needs a discount, a target or a horizon: with none, an opponent that never "
                "lets the state rest makes the value infinite. Add one; a small discount will do."
            )


def _one_per_state(given: Any, what: str, axes: Mapping[str, Axis]) -> Array:
    numbers = np.atleast_1d(finite_array(given, what))
    if numbers.shape != (len(axes),):
        raise ProblemError(
            f"{what} has shape {numbers.shape}; give a function of x, or one number for each "
            f"of the {len(axes)} states ({', '.join(axes)})."
        )
    return numbers


def _checked_point(target: Any, axes: Mapping[str, Axis]) -> Array:
    point = _one_per_state(target, "The target", axes)
    for i, (name, axis) in enumerate(axes.items()):
        if isinstance(axis, Periodic):
            point[i] = axis.lo + (point[i] - axis.lo) % (axis.hi - axis.lo)
        elif not axis.lo <= point[i] <= axis.hi:
            raise ProblemError(
                f"The target is off the grid: {name} = {point[i]:g} is outside "
                f"[{axis.lo:g}, {axis.hi:g}]. Widen that range or move the target."
            )
    return read_only(point)


def _checked_noise(noise: Any, axes: Mapping[str, Axis]) -> Array | None:
    sigma = finite_array(noise, "The noise")
    if sigma.size != len(axes):
        if sigma.ndim != 2 or len(sigma) != len(axes) or sigma.shape[1] < 2:
            raise wrong_noise(f"has shape {sigma.shape}", list(axes))
        return read_only(sigma) if sigma.any() else None
    sigma = sigma.ravel()
    for name, level in zip(axes, sigma, strict=True):
        if level < 0:
            raise ProblemError(f"The noise of {name!r} is negative ({level:g}); give sigma >= 0.")
    return read_only(sigma) if sigma.any() else None
