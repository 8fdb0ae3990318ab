"""A question about sets of states, as the user states it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from types import MappingProxyType
from typing import Any

import numpy as np

from bellmin.model.arrays import positive_number
from bellmin.model.axes import Axis, discrete_axes
from bellmin.model.controls import ControlSet, Product
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.functions import FunctionSet
from bellmin.model.signatures import checked_function, extras_of
from bellmin.model.statement import Source, Statement, checked_players, checked_states
from bellmin.model.user_function import UserFunction

REGIONS = ("reach", "avoid", "start")


@dataclass(frozen=True, init=False, eq=False)
class Reachability(Statement):
    """From which states can the controls avoid one set, or reach another, whatever the disturbance?

    states: name -> `(lo, hi)` or `Periodic(lo, hi)`; 1 to 6 of them.
    controls, disturbances: each a `Box`, a `Ball` or a `Finite` set. The disturbance may be left
        out. It works against the controls, and sees them before it chooses.
    dynamics(x, u, d): one component a state; with no disturbance, dynamics(x, u).
    avoid(x), reach(x), start(x): functions that are <= 0 inside, best the signed distance.
    horizon: a length of time. With one, any function may also take the time, as `t`. Left out, the
        solve runs until the answer settles.
    at_end: only the state at the horizon counts; by default the whole path does.
    name: a title for plots and reports.

    The value is, with
    avoid: the least `avoid` along the path, at best play. The controls win where it is above 0.
    reach: the least `reach` along the path. They win where it is at most 0, as in the next two.
    both: the least, over time, of the greater of `reach` then and of -`avoid` at its worst so far.
    start: the least `start` of any path that has come here, under any control and disturbance.
    """

    states: Mapping[str, Axis]
    controls: ControlSet
    disturbances: ControlSet | None
    dynamics: Callable[..., Any]
    avoid: Callable[..., Any] | None
    reach: Callable[..., Any] | None
    start: Callable[..., Any] | None
    horizon: float | None
    at_end: bool
    name: str
    source: Source | None = field(default=None, init=False, repr=False)

    def __init__(
        self,
        *,
        states: Mapping[str, Any] | None = None,
        controls: ControlSet | None = None,
        disturbances: ControlSet | None = None,
        dynamics: Callable[..., Any] | None = None,
        avoid: Callable[..., Any] | None = None,
        reach: Callable[..., Any] | None = None,
        start: Callable[..., Any] | None = None,
        horizon: float | None = None,
        at_end: bool = False,
        name: str = "",
        **others: Any,
    ) -> None:
        for key in others:
            raise unknown("argument of Reachability", key, [f.name for f in fields(self) if f.init])
        axes = checked_states(states)
        players = checked_players(axes, controls, disturbances)
        if dynamics is None:
            raise ProblemError("There are no dynamics; give dynamics=lambda x, u, d: [...].")
        if not isinstance(at_end, bool | np.bool_):
            raise ProblemError(f"at_end must be True or False, not {at_end!r}.")
        timed = ["t"] * (horizon is not None)
        regions = {"avoid": avoid, "reach": reach, "start": start}
        vars(self).update(
            {key: checked_function(each, key, timed, ["t"]) for key, each in regions.items()},
            states=MappingProxyType(axes),
            **players,
            dynamics=checked_function(
                dynamics, "dynamics", ["d"] * bool(disturbances) + timed, ["d", "t"]
            ),
            horizon=None if horizon is None else positive_number(horizon, "The horizon"),
            at_end=bool(at_end),
            name=str(name),
        )
        self._check_combination()

    def traced(self) -> "SetFunctions":
        return SetFunctions(self)

    def _check_combination(self) -> None:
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
        if self.disturbances is not None and "d" not in extras_of(self.dynamics, "dynamics"):
            raise ProblemError(
                "The disturbances play no part: give dynamics a required parameter named d, as in "
                "lambda x, u, d: [...]."
            )
        if discrete_axes(self.states):
            raise ProblemError(
                "A Reachability has no chances and no jumps, so it takes no Markov state, nor a "
                "Discrete one. Make the regime a Finite disturbance, or state a Problem."
            )
        if isinstance(self.controls, Product) or isinstance(self.disturbances, Product):
            raise ProblemError(
                "A Reachability takes a product of sets only if all are a Box, or all are Finite. "
                "List the combinations in one Finite set, or state a Problem."
            )
        for name in (name for name, axis in self.states.items() if axis.edge == "walls"):
            raise ProblemError(
                f"{name!r} has Walls, and a value that is a distance cannot be infinite beyond "
                "them. Widen its range a little, and make the walls a part of avoid."
            )


class SetFunctions(FunctionSet):
    LABELS = ("dynamics", *REGIONS)
    # A run of it is that of a problem with no cost and no noise.
    cost = sources = noise = obstacle = room = excuse = None
    pays_to_end = False

    def __init__(self, problem: Reachability) -> None:
        self.problem: Reachability = problem
        self.dynamics = UserFunction(problem.dynamics, "dynamics", problem)
        self.reach, self.avoid, self.start = (
            None if (given := getattr(problem, key)) is None else UserFunction(given, key, problem)
            for key in REGIONS
        )

    @property
    def regions(self) -> list[UserFunction]:
        return [each for each in (self.reach, self.avoid, self.start) if each is not None]

    @property
    def sign(self) -> float:
        """Times the value, this gives one that the controls minimise, and that wins at <= 0."""
        return -1.0 if self.reach is self.start is None else 1.0
