"""All of a problem's functions, as the solver calls them."""

import functools
import itertools
from typing import Any, Self

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.axes import discrete_axes, markov_axes
from bellmin.model.barred import cost_and_level
from bellmin.model.composition import Call, composed
from bellmin.model.controls import Product, extreme_controls
from bellmin.model.jump_checks import check_functions
from bellmin.model.jump_functions import JumpFunctions, excess_discount, jumps_of
from bellmin.model.jumps import RANDOM
from bellmin.model.probes import Probe, probes_of
from bellmin.model.stated import Stated
from bellmin.model.statement import MOTION, PRICES, STATED, CostStatement, Statement
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.model.user_function import UserFunction, inside, sample_points

_HUGE = 1e20  # A larger level only says that a condition holds or does not.


class FunctionSet:
    """All of a problem's functions as they are now."""

    LABELS: tuple[str, ...]
    problem: Statement
    jumps: tuple[JumpFunctions, ...] = ()

    @property
    def original(self) -> Statement:
        """The problem as the user stated it."""
        return self.problem

    def each(self) -> dict[str, UserFunction]:
        """All that tells this problem from another."""
        own = {key: found for key in self.LABELS if (found := getattr(self, key)) is not None}
        return own | {part.label: part for jump in self.jumps for part in jump.parts}

    def jumps_that_are(self, *kinds: str) -> tuple[JumpFunctions, ...]:
        return tuple(jump for jump in self.jumps if jump.kind in kinds)

    @property
    def is_of_chances(self) -> bool:
        """Whether the value is the probability of winning a `Reachability`."""
        return False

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


_MOST_LISTED = 64  # The upwind scheme builds a minimiser for each listed point of a product.


class Functions(FunctionSet):
    """A `Problem`'s, in the solver's terms (see `stated`) and with the defaults filled in.

    `sources` is the noise as it was given. `noise` has a number for each state and takes no
    control: the most that the sources can shake that state. `covariance` has the `entries` (i, j)
    of sigma sigma' that are not always 0. Inside `excuse`, the others may be undefined.

    With a `transition`, `dynamics` is the flow that moves as far in a period, under the usual
    shocks. It serves for the problem's scales and its pictures. `constraint` includes what an
    infinite cost forbids. `discount` is what a discount that varies adds to the problem's own.
    """

    LABELS = (*STATED, "user_controls", "room", "discount")
    dynamics: UserFunction
    cost: UserFunction
    terminal_cost: UserFunction
    obstacle: UserFunction | None
    target: UserFunction | None
    terminal_set: UserFunction | None
    stopping_cost: UserFunction | None
    transition: UserFunction | None
    constraint: UserFunction | None = None
    discount: UserFunction | None = None

    def __init__(self, problem: CostStatement, is_final: bool = False) -> None:
        """`is_final`: the problem is in the solver's terms already."""
        self.stated = stated = Stated(problem, is_final)
        self.problem: CostStatement = stated.as_solved
        self.room = self.user_controls = None
        if stated.limits:
            self.room = UserFunction(stated.room(), "the room between the bounds", self.problem)
            self.user_controls = UserFunction(
                stated.user_controls(), "controls", self.problem, size=len(stated.controls)
            )
        self.obstacle = self._converted("obstacle", None)
        self.excuse = self._either(self.obstacle, self.room)
        for label in STATED[1:]:
            is_excused = label in (*MOTION, "noise", "constraint") or label.endswith("cost")
            setattr(self, label, self._converted(label, self.excuse if is_excused else None))
        if not is_final and (parts := cost_and_level(self.cost, self.problem)):
            self._bar_by_constraint(*parts)
        if self.transition is not None:
            self.dynamics = self._mean_flow(self.transition)
            x, u, t = sample_points(self.problem, "t")
            self.check_motion(x, u, t[0])
        self.pays_to_end = problem.terminal_cost is not None
        if self.stopping_cost and (problem.horizon or problem.target is not None):
            self.terminal_cost, self.pays_to_end = self._or_stopping(self.stopping_cost), True
            self.terminal_set = None
        self.sources: UserFunction | None = vars(self)["noise"]
        self.is_controlled = self.sources is not None and self.sources.takes_controls
        self.is_correlated = self.sources is not None and self.sources.columns > 1
        self.noise = self._marginals() if self.is_controlled or self.is_correlated else self.sources
        self.has_markov = bool(markov_axes(problem.states))
        if not is_final:
            self.jumps, self.discount = jumps_of(stated), excess_discount(stated)
            check_functions(stated, self.jumps)

    def _converted(self, label: str, excused: UserFunction | None) -> UserFunction | None:
        stated = self.stated
        if (given := stated.filled.get(label)) is None or stated.is_as_solved:
            return given
        function, constraint = stated.for_the_solver(label), given.constraint and self.constraint
        found = UserFunction(function, label, self.problem, excused, None, given.size, constraint)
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

    def _mean_flow(self, transition: UserFunction) -> UserFunction:
        def body(call: Call, x: Any, *at: Any) -> list[Any]:
            pairs = zip(call(transition, x, *at), x, strict=True)
            return [(after - before) / self.problem.period for after, before in pairs]

        extras = (name for name in transition.extras if name == "d")
        found = self._derived("dynamics", [transition], body, transition.size, *extras)
        found.label, found.shown = transition.label, transition.shown
        found.constraint = self.constraint
        return found

    def _bar_by_constraint(self, cost: UserFunction, level: UserFunction) -> None:
        parts = [level, *filter(None, [self.constraint])]

        def body(call: Call, *at: Any) -> list[Any]:
            return [each for part in parts for each in call(part, *at)]

        others, size = (name for name in level.extras if name != "t"), sum(f.size for f in parts)
        self.cost, self.constraint = cost, self._derived("constraint", parts, body, size, *others)
        for each in filter(None, (getattr(self, label) for label in MOTION)):
            each.constraint = self.constraint

    @functools.cached_property
    def constraint_scales(self) -> Array:
        """The usual size of each of its components."""
        if (constraint := self.constraint) is None:
            return np.zeros(0)
        found = constraint.unchecked([*map(list, sample_points(self.problem, constraint.extras))])
        sizes = (np.abs(each[np.abs(each) < _HUGE]) for each in map(np.atleast_1d, found))
        return np.array([(np.median(each) if len(each) else 0) or 1.0 for each in sizes])

    def allows(self, x: Any, *inputs: Any, t: Any, w: Any = ()) -> Any:
        """Where the constraint is met, but for rounding."""
        if (constraint := self.constraint) is None:
            return np.True_
        found = constraint.unchecked(constraint.groups(x, *inputs, t=t, w=w))
        tests = (a <= NEGLIGIBLE * b for a, b in zip(found, self.constraint_scales, strict=True))
        return functools.reduce(np.logical_and, tests)

    def check_motion(self, x: Array, u: Array, t: Any) -> None:
        """Raise the error of any function that fails at these columns, under any shock."""
        shocks, t = self.problem.shocks, np.broadcast_to(t, x.shape[1])
        for w in shocks.possible.T if shocks else [()]:
            kept = np.broadcast_to(self.allows(x, u, t=t, w=w), len(t))
            kept = kept & ~inside(self.excuse, x, t) if self.excuse else kept
            if self.transition is not None and kept.any() and not self.stated.is_as_solved:
                self.stated.check_landing(x[:, kept], u[:, kept], t=t[kept], w=w)
            for function in (self.transition or self.dynamics, self.cost):
                function.given(x, u, t=t, w=w)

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
        moving = [i for i in range(d) if i not in discrete_axes(self.problem.states)]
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

    @property
    def controlled_rates(self) -> list[UserFunction]:
        """Those of random jumps, and the discount, if they depend on the control."""
        rates = *(jump.rate for jump in self.jumps), self.discount
        return [rate for rate in rates if rate is not None and rate.takes_controls]

    @property
    def has_controlled_terms(self) -> bool:
        return self.is_controlled or bool(self.controlled_rates)

    def given(self) -> dict[str, UserFunction]:
        return self.stated.functions

    def portable(self) -> dict[str, Any]:
        return self.stated.portable()

    @property
    def arrival_cost(self) -> UserFunction:
        """What is paid on reaching the target."""
        return self.terminal_cost

    @property
    def prices(self) -> list[UserFunction]:
        """What the terms charge for ending a run."""
        return [found for label in PRICES if (found := getattr(self, label)) is not None]

    @property
    def is_random(self) -> bool:
        leaps = self.has_markov or bool(self.jumps_that_are(RANDOM))
        return self.noise is not None or leaps or self.problem.shocks is not None

    @property
    def needs_long_steps(self) -> str:
        """In words, what it has that no other method takes; empty if it has nothing such."""
        problem, players = self.problem, (self.problem.controls, self.problem.disturbances)
        products = [each for each in players if isinstance(each, Product)]
        has = {
            "a period": problem.period is not None,
            "a constraint": self.constraint is not None,
            "a product of sets in a game": problem.is_game and bool(products),
            "a Ball beside another continuous set": any(
                isinstance(each.continuous, Product) for each in products
            ),
            f"a product with over {_MOST_LISTED} listed points": any(
                each.listed_points.shape[1] > _MOST_LISTED for each in products
            ),
        }
        return next((words for words in has if has[words]), "")

    @property
    def has_timed_motion(self) -> bool:
        """Whether the local problem takes the time."""
        noise = [self.sources] * self.is_controlled
        parts = self.dynamics, self.cost, self.constraint, *noise, *self.controlled_rates
        return any(each.is_timed for each in parts if each)

    @property
    def has_moving_regions(self) -> bool:
        """A target counts as moving if what is paid there changes."""
        paid = [self.terminal_cost] * (self.problem.target is not None)
        regions = self.target, self.obstacle, self.room, *self.prices, *paid
        return any(each.is_timed for each in regions if each)

    @property
    def has_timed_terms(self) -> bool:
        parts = self.noise, self.discount, *(f for jump in self.jumps for f in jump.parts)
        return any(each.is_timed for each in parts if each)

    @property
    def is_timed(self) -> bool:
        return self.has_timed_motion or self.has_moving_regions or self.has_timed_terms

    def when(self, t: Any) -> Self:
        """The same functions, for calls that leave out the time."""
        found = object.__new__(type(self))
        for key, each in vars(self).items():
            vars(found)[key] = each.when(t) if isinstance(each, UserFunction) else each
        return found
