"""All of a problem's functions, as the solver calls them."""

import functools
import itertools
from typing import Any, Self

import numpy as np

from bellmin.model.axes import markov_axes
from bellmin.model.composition import Call, composed
from bellmin.model.controls import extreme_controls
from bellmin.model.probes import Probe, probes_of
from bellmin.model.stated import Stated
from bellmin.model.statement import PRICES, STATED, CostStatement, Statement
from bellmin.model.user_function import UserFunction


class FunctionSet:
    """All of a problem's functions as they are now."""

    LABELS: tuple[str, ...]
    problem: Statement

    @property
    def original(self) -> Statement:
        """The problem as the user stated it."""
        return self.problem

    def each(self) -> dict[str, UserFunction]:
        """All that tells this problem from another."""
        return {key: found for key in self.LABELS if (found := getattr(self, key)) is not None}

    def given(self) -> dict[str, UserFunction]:
        """The functions that the user stated."""
        return self.each()

    def untraced(self) -> list[UserFunction]:
        return [function for function in self.given().values() if function.tape is None]

    @functools.cached_property
    def probes(self) -> dict[str, Probe]:
        """Made when a solution first gets these functions, so that it can tell a later change."""
        return probes_of(self.each(), self.problem)

    def portable(self) -> dict[str, Any]:
        return {key: function.portable for key, function in self.given().items()}

    def __reduce__(self) -> Any:
        return type(self), (self.original.with_functions(self.portable()),)


class Functions(FunctionSet):
    """A `Problem`'s, in the solver's terms (see `stated`) and with the defaults filled in.

    `sources` is the noise as it was given. `noise` has a number for each state and takes no
    control: the most that the sources can shake that state. `covariance` has the `entries` (i, j)
    of sigma sigma' that are not always 0. Inside `excuse`, the others may be undefined.
    """

    LABELS = (*STATED, "user_controls", "room")
    dynamics: UserFunction
    cost: UserFunction
    terminal_cost: UserFunction
    obstacle: UserFunction | None
    target: UserFunction | None
    terminal_set: UserFunction | None
    stopping_cost: UserFunction | None

    def __init__(self, problem: CostStatement, is_final: bool = False) -> None:
        """`is_final`: the problem is in the solver's terms already."""
        self.stated = stated = Stated(problem, is_final)
        self.problem: CostStatement = stated.as_solved
        self.room = self.user_controls = None
        if stated.bounds:
            self.room = UserFunction(stated.room(), "the room between the bounds", self.problem)
            self.user_controls = UserFunction(
                stated.user_controls(), "controls", self.problem, size=len(stated.controls)
            )
        self.obstacle = self._converted("obstacle", None)
        self.excuse = self._either(self.obstacle, self.room)
        for label in STATED[1:]:
            is_excused = label in ("dynamics", "noise") or label.endswith("cost")
            setattr(self, label, self._converted(label, self.excuse if is_excused else None))
        self.pays_to_end = problem.terminal_cost is not None
        if self.stopping_cost and (problem.horizon or problem.target is not None):
            self.terminal_cost, self.pays_to_end = self._or_stopping(self.stopping_cost), True
            self.terminal_set = None
        self.sources: UserFunction | None = vars(self)["noise"]
        self.is_controlled = self.sources is not None and self.sources.takes_controls
        self.is_correlated = self.sources is not None and self.sources.columns > 1
        self.noise = self._marginals() if self.is_controlled or self.is_correlated else self.sources
        self.has_jumps = bool(markov_axes(problem.states))

    def _converted(self, label: str, excused: UserFunction | None) -> UserFunction | None:
        stated = self.stated
        if (given := stated.filled.get(label)) is None or stated.is_as_solved:
            return given
        found = UserFunction(
            stated.for_the_solver(label), label, self.problem, excused, size=given.size
        )
        found.columns = given.columns
        found.shown = (
            stated.point if found.takes_controls else lambda x, *rest: [stated.point(x)[0], *rest]
        )
        return found

    def _derived(
        self, label: str, parts: list[UserFunction], body: Any, size: int, *extras: str
    ) -> UserFunction:
        extras += ("t",) * any(part.is_timed for part in parts)
        function = composed(self.problem, label, parts, body, extras)
        return UserFunction(function, label, self.problem, parts[0].excused, size=size)

    def _either(
        self, first: UserFunction | None, second: UserFunction | None
    ) -> UserFunction | None:
        if first is None or second is None:
            return first or second

        def body(call: Call, *at: Any) -> list[Any]:
            one = call(first, *at)[0]
            return [
                np.minimum(1 - 2 * one if first.returns_booleans else one, call(second, *at)[0])
            ]

        return self._derived("obstacle", [first, second], body, 1)

    def _or_stopping(self, stopping: UserFunction) -> UserFunction:
        """The better price at the end. Outside a terminal set there is no choice."""
        terminal, goal = self.terminal_cost, self.terminal_set

        def body(call: Call, *at: Any) -> list[Any]:
            price = call(stopping, *at)[0]
            better = np.minimum(price, call(terminal, *at)[0])
            if goal is None:
                return [better]
            met = call(goal, *at)[0]
            return [np.where(met > 0.5 if goal.returns_booleans else met <= 0, better, price)]

        return self._derived("terminal_cost", [*filter(None, (terminal, stopping, goal))], body, 1)

    def _products(self, sigma: list[Any], i: int, j: int) -> Any:
        k = len(sigma) // len(self.problem.states)
        if k == 1:
            return sigma[i] * sigma[i] * (i == j)
        return sum(sigma[k * i + n] * sigma[k * j + n] for n in range(k))

    def _marginals(self) -> UserFunction:
        sources, d = self.sources, len(self.problem.states)
        assert sources is not None
        controls = (
            extreme_controls(self.problem.controls).T.tolist() if self.is_controlled else [()]
        )

        def body(call: Call, x: Any, u: Any, w: Any, t: Any) -> list[Any]:
            sigmas = [call(sources, x, each, w, t) for each in controls]
            variances = ([self._products(sigma, i, i) for sigma in sigmas] for i in range(d))
            return [np.sqrt(functools.reduce(np.fmax, each)) for each in variances]

        return self._derived("noise", [sources], body, d)

    @functools.cached_property
    def entries(self) -> list[tuple[int, int]]:
        assert self.sources is not None
        d, tape = len(self.problem.states), self.sources.tape
        used = (
            [tape.steps[k] != ("constant", 0.0) for k in tape.outputs]
            if tape
            else [True] * self.sources.size
        )
        moving = [i for i in range(d) if i not in markov_axes(self.problem.states)]
        pairs = itertools.combinations_with_replacement(moving, 2)
        return [(i, j) for i, j in pairs if self._products(used, i, j)] or [(moving[0],) * 2]

    @functools.cached_property
    def covariance(self) -> UserFunction:
        sources, entries = self.sources, self.entries
        assert sources is not None

        def body(call: Call, *at: Any) -> list[Any]:
            sigma = call(sources, *at)
            return [self._products(sigma, i, j) for i, j in entries]

        return self._derived("noise", [sources], body, len(entries), *["u"] * self.is_controlled)

    @property
    def original(self) -> CostStatement:
        return self.stated.problem

    def each(self) -> dict[str, UserFunction]:
        return super().each() | ({"noise": self.sources} if self.sources else {})

    def given(self) -> dict[str, UserFunction]:
        return self.stated.functions

    def portable(self) -> dict[str, Any]:
        return self.stated.portable()

    @property
    def prices(self) -> list[UserFunction]:
        """What the terms charge for ending a run."""
        return [found for label in PRICES if (found := getattr(self, label)) is not None]

    @property
    def is_random(self) -> bool:
        return self.noise is not None or self.has_jumps

    @property
    def has_timed_motion(self) -> bool:
        """Whether the local problem takes the time."""
        noise = [self.sources] * self.is_controlled
        return any(each.is_timed for each in (self.dynamics, self.cost, *noise) if each)

    @property
    def has_moving_regions(self) -> bool:
        """A target counts as moving if what is paid there changes."""
        paid = [self.terminal_cost] * (self.problem.target is not None)
        regions = self.target, self.obstacle, self.room, *self.prices, *paid
        return any(each.is_timed for each in regions if each)

    @property
    def is_timed(self) -> bool:
        noise = self.noise is not None and self.noise.is_timed
        return self.has_timed_motion or self.has_moving_regions or noise

    def when(self, t: Any) -> Self:
        """The same functions, for calls that leave out the time."""
        found = object.__new__(type(self))
        for key, each in vars(self).items():
            vars(found)[key] = each.when(t) if isinstance(each, UserFunction) else each
        return found
