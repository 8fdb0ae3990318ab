"""A question about sets of states, as the user states it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bellmin.model.arrays import finite_number
from bellmin.model.axes import Axis, Discrete
from bellmin.model.chances import ChanceFunctions
from bellmin.model.controls import Product, Sets
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.jumps import Jump
from bellmin.model.maps.map import Map
from bellmin.model.problem import Problem
from bellmin.model.set_functions import MOVING, SetFunctions
from bellmin.model.signatures import checked_function, extras_of
from bellmin.model.statement import SetStatement

_MOST_GROWTH = 10  # Beyond so many e-folds, single precision would hide the values near 0.


@dataclass(frozen=True, init=False, eq=False)
class Reachability(SetStatement):
    """From which states can the controls avoid one set, or reach another, whatever the disturbance?

    states: name -> `(lo, hi)`, `Periodic(lo, hi)`, `Discrete(values)` or `Markov(values, rates)`;
        1 to 6 of them.
    controls: a `Box`, whose bounds may be functions of x; a `Ball`; or a `Finite` set. Left out,
        the dynamics get an empty u.
    disturbances: a `Box`, a `Ball` or a `Finite` set. It works against the controls, and sees them
        before it chooses.
    dynamics(x, u, d): one component a state; with no disturbance, dynamics(x, u).
    avoid(x), reach(x), start(x): functions that are <= 0 inside, best the signed distance.
    horizon: a length of time. With one, any function may also take the time, as `t`. Left out, the
        solve runs until the answer settles.
    at_end: only the state at the horizon counts; by default the whole path does.
    name: a title for plots and reports.
    noise: as for a `Problem`. The value is then the greatest probability of winning. So it is with
        a Markov state, or a random jump.
    discount: `avoid` and `reach` count exp(-discount s) times, at a time s from now. A negative
        one needs a horizon, and gives a control barrier-value function.
    terminal_value(x): the values at the horizon; with no horizon, those from which the solve
        starts. It may be a `SetSolution` or a `Map`. It cannot promise more than the sets do.
    constraint(x, u): one number or a list, each of which must be <= 0.
    jumps: a list of `Jump`. They are free, but a cost of inf forbids one.

    With no chance, the value is, with
    avoid: the least `avoid` along the path, at best play. The controls win where it is above 0.
    reach: the least `reach` along the path. They win where it is at most 0, as in the next two.
    both: the least, over time, of the greater of `reach` then and of -`avoid` at its worst so far.
    start: the least `start` of any path that has come here, under any control and disturbance.
    """

    def __init__(
        self,
        *,
        states: Mapping[str, Any] | None = None,
        controls: Sets | None = None,
        disturbances: Sets | None = None,
        dynamics: Callable[..., Any] | None = None,
        avoid: Callable[..., Any] | None = None,
        reach: Callable[..., Any] | None = None,
        start: Callable[..., Any] | None = None,
        horizon: float | None = None,
        at_end: bool = False,
        name: str = "",
        noise: Any = None,
        discount: float = 0.0,
        terminal_value: Any = None,
        constraint: Callable[..., Any] | None = None,
        jumps: Sequence[Jump] | None = None,
        **others: Any,
    ) -> None:
        given = {key: value for key, value in locals().items() if key in MOVING}
        for key in others:
            raise unknown("argument of Reachability", key, [f.name for f in fields(self) if f.init])
        if dynamics is None:
            raise ProblemError("There are no dynamics; give dynamics=lambda x, u, d: [...].")
        if not isinstance(at_end, bool | np.bool_):
            raise ProblemError(f"at_end must be True or False, not {at_end!r}.")
        timed = ["t"] * (horizon is not None)
        checked_function(dynamics, "dynamics", ["d"] * bool(disturbances) + timed, ["d", "t"])
        if disturbances is not None and "d" not in extras_of(dynamics, "dynamics"):
            raise ProblemError(
                "The disturbances play no part: give dynamics a required parameter named d, as in "
                "lambda x, u, d: [...]."
            )
        # How the state moves is checked as any problem's motion is.
        motion = Problem(**given, cost=lambda x, u: 0.0, discount=1.0)
        own = {"avoid": avoid, "reach": reach, "start": start}
        own["terminal_value"] = _as_function(terminal_value, motion.states)
        vars(self).update(
            {key: checked_function(each, key, timed, ["t"]) for key, each in own.items()},
            **{key: getattr(motion, key) for key in MOVING},
            at_end=bool(at_end),
            name=str(name),
            discount=finite_number(discount, "A Reachability's discount"),
        )
        self._check_question()
        self._check_motion()
        self._check_discount()

    def traced(self) -> SetFunctions | ChanceFunctions:
        return ChanceFunctions(self) if self.is_random else SetFunctions(self)

    def _check_question(self) -> None:
        backward = self.reach is not None or self.avoid is not None
        if backward == (self.start is not None):
            raise ProblemError(
                "Give avoid, reach or both, to ask from where the controls win; or give start "
                "alone, to ask where the state can get to."
            )
        if self.at_end and self.horizon is None:
            raise ProblemError(
                "at_end asks about the final time, and there is none; give a horizon."
            )
        has = {key: getattr(self, key) for key in ("discount", "terminal_value", "jumps")}
        for key in (key for key, each in {"chance": self.is_random, **has}.items() if each):
            if not backward:
                raise ProblemError(
                    f"start asks where the state can get to, and takes no {key}. Leave that out, "
                    "or ask about a set with reach."
                )
        if self.terminal_value is not None and self.is_random and self.horizon is None:
            raise ProblemError(
                "Under chance, terminal_value is the probability of winning after the horizon, "
                "and there is none; give a horizon."
            )

    def _check_motion(self) -> None:
        has_product = isinstance(self.controls, Product) or isinstance(self.disturbances, Product)
        if has_product and not self.is_random:
            raise ProblemError(
                "A Reachability takes a product of sets only if all are a Box, or all are Finite. "
                "List the combinations in one Finite set, or state a Problem."
            )
        for name in (name for name, axis in self.states.items() if axis.edge == "walls"):
            raise ProblemError(
                f"{name!r} has Walls, and the value of a Reachability cannot be infinite beyond "
                "them. Widen its range a little, and make the walls a part of avoid."
            )
        if not any(axis.has_range for axis in self.states.values()) and not self.is_random:
            raise ProblemError("Every state is Discrete; a set needs one with a range too.")

    def _check_discount(self) -> None:
        if self.discount < 0 and (self.horizon is None or self.is_random):
            effect = "a probability would pass 1" if self.is_random else "the values grow for ever"
            remedy = "Give" if self.is_random else "Give a horizon, or"
            raise ProblemError(
                f"The discount is negative ({self.discount:g}), so {effect}. {remedy} a rate >= 0."
            )
        if self.discount * (self.horizon or 0.0) < -_MOST_GROWTH:
            raise ProblemError(
                f"The discount of {self.discount:g} makes the last time count over e^"
                f"{_MOST_GROWTH} times as much as the first. Shorten the horizon, or raise it."
            )


def _map_of(solution: Any, states: Mapping[str, Axis]) -> Map:
    """Its values at its first time. A periodic axis gets its first node again, at its end."""
    if solution.state_names != tuple(states) or solution.values.shape != solution.nodes:
        raise ProblemError(
            f"terminal_value is a solution in ({', '.join(solution.state_names)}), and must hold "
            f"the whole of a grid in ({', '.join(states)}). Give one with the same states."
        )
    values, axes = solution.values, solution.axes
    for i, axis in enumerate(states.values()):
        order = np.argsort(axes[i]) if isinstance(axis, Discrete) else np.arange(len(axes[i]))
        axes[i] = axes[i][order]
        if axis.edge == "periodic":
            order, axes[i] = np.append(order, 0), np.append(axes[i], axis.hi)
        values = values.take(order, i)
    return Map(values, axes)


def _as_function(given: Any, states: Mapping[str, Axis]) -> Any:
    if hasattr(given, "wins"):  # A `SetSolution` lies far above this module.
        given = _map_of(given, states)
    if not isinstance(given, Map):
        return given
    if len(given.axes) != len(states):
        raise ProblemError(
            f"terminal_value is a map of {len(given.axes)} coordinate(s), for {len(states)} "
            "state(s). Give a function that reads it, as in lambda x: my_map(x[0])."
        )
    return lambda x: given(*x)
