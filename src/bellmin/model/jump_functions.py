"""Jumps in the solver's terms (see `stated`), and a discount that varies.

A Markov state whose rates are a function goes by random jumps: the k-th takes it k values on, round
its list. A discount that varies is a usual rate, which serves as the problem's own, and an excess.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.axes import Markov, discrete_axes
from bellmin.model.composition import Body, Call, composed
from bellmin.model.controls import ControlSet
from bellmin.model.jumps import RANDOM, Jump
from bellmin.model.nested import seen_by
from bellmin.model.signatures import RATES_OF, jump_label
from bellmin.model.stated import Stated
from bellmin.model.user_function import UserFunction


@dataclass(frozen=True)
class JumpFunctions:
    """Its functions may be undefined wherever it does not happen."""

    name: str  # for a message
    kind: str
    to: UserFunction
    cost: UserFunction
    choices: ControlSet | None = None
    rate: UserFunction | None = None
    when: UserFunction | None = None
    at: tuple[float, ...] = ()

    @property
    def parts(self) -> list[UserFunction]:
        return [*filter(None, (self.to, self.cost, self.rate, self.when))]

    def landing(self, x: Array, choice: Any, t: Any) -> tuple[Array, Array]:
        """The states after it and its costs, for columns. One that is undefined costs inf."""
        found = np.vstack([columns_of(f, x, choice, t) for f in (self.to, self.cost)])
        is_defined = np.isfinite(found).all(axis=0)
        return np.where(is_defined, found[:-1], x), np.where(is_defined, found[-1], np.inf)

    def level(self, x: Array, t: Any) -> Array:
        """A forced one's function, which is at most 0 where it happens."""
        assert self.when is not None
        (found,) = columns_of(self.when, x, (), t)
        return 1 - 2 * found if self.when.returns_booleans else found

    @functools.cached_property
    def changed(self) -> list[int]:
        """The states that it may change."""
        tape, d = self.to.tape, len(self.to.states)
        return [i for i in range(d) if tape is None or tape.steps[tape.outputs[i]] != ("input", i)]


def columns_of(function: UserFunction, x: Array, u: Any, t: Any) -> Array:
    """Its components at columns of states, unchecked, with a row for each."""
    found = function.unchecked(function.groups(x, u, t=t))
    return np.array(np.broadcast_arrays(*found, x[0])[:-1], float)


def _uses_control(function: UserFunction) -> bool:
    d, tape = len(function.states), function.tape
    inputs = [("input", d + j) for j in range(len(function.controls) * function.takes_controls)]
    return any(tape is None or step in tape.steps for step in inputs)


def _converted(
    stated: Stated, label: str, given: UserFunction | None, body: Body, boolean: bool = False
) -> UserFunction:
    """`body` gets the user's own state and control. It takes the control only if that matters."""
    problem = seen_by(stated.as_solved, label)
    uses_control = given is not None and _uses_control(given)
    bounds = stated.limits * (uses_control and problem is stated.as_solved)

    def in_solver_terms(call: Call, x: Any, u: Any, d: Any, t: Any) -> list[Any]:
        values = stated.values(x)
        if given is not None and not uses_control:
            u = np.zeros(len(given.controls))
        return body(
            call, (x, values), stated.controls_at(call, values, u, t) if bounds else u, d, t
        )

    parts = [*filter(None, [given]), *bounds]
    extras = ("u",) * uses_control + ("t",) * any(part.is_timed for part in parts)
    function = composed(problem, label, parts, in_solver_terms, extras, None, boolean)
    return UserFunction(function, label, problem)


def _of_jump(stated: Stated, k: int, jump: Jump) -> JumpFunctions:
    regimes = discrete_axes(stated.problem.states)

    def part(key: str, finish: Callable[[Any, list[Any]], list[Any]]) -> UserFunction:
        given = stated.functions.get(label := jump_label(k, key))

        def body(call: Call, x: Any, u: Any, d: Any, t: Any) -> list[Any]:
            found = call(given, x[1], u, (), t) if given else [getattr(jump, key)]
            return finish(x, found)

        is_boolean = key == "when" and given is not None and given.returns_booleans
        return _converted(stated, label, given, body, is_boolean)

    def indexed(x: Any, after: list[Any]) -> list[Any]:
        return [regimes[i].index_or_nan(a) if i in regimes else a for i, a in enumerate(after)]

    sign = -1.0 if stated.problem.maximize else 1.0
    return JumpFunctions(
        jump_label(k),
        jump.kind,
        part("to", indexed),
        part("cost", lambda x, found: [sign * found[0]]),
        jump.choices,
        None if jump.rate is None else part("rate", lambda x, found: found),
        None if jump.when is None else part("when", lambda x, found: found),
        jump.at or (),
    )


def _of_markov(stated: Stated, k: int, name: str, by: int) -> JumpFunctions:
    """The one that takes this state so many values on. It is the k-th of all jumps."""
    states, rates = stated.problem.states, stated.functions[RATES_OF + name]
    axis, count = list(states).index(name), int(states[name].hi) + 1

    def to(call: Call, x: Any, *_: Any) -> list[Any]:
        index = np.rint(x[0][axis]) + by
        return [*x[0][:axis], np.where(index < count, index, index - count), *x[0][axis + 1 :]]

    def rate(call: Call, x: Any, u: Any, d: Any, t: Any) -> list[Any]:
        matrix, index = call(rates, x[1], u, (), t), np.rint(x[0][axis])
        found: Any = 0.0
        for i in range(count):
            found = np.where(index == i, matrix[i * count + (i + by) % count], found)
        return [found]

    return JumpFunctions(
        f"the Markov state {name!r}",
        RANDOM,
        _converted(stated, jump_label(k, "to"), None, to),
        _converted(stated, jump_label(k, "cost"), None, lambda *_: [0.0]),
        rate=_converted(stated, jump_label(k, "rate"), rates, rate),
    )


def _steps_of_markov(stated: Stated) -> Iterator[tuple[str, int]]:
    for name, axis in stated.problem.states.items():
        if isinstance(axis, Markov) and callable(axis.rates):
            yield from ((name, by) for by in range(1, len(axis.values)))


def jumps_of(stated: Stated) -> tuple[JumpFunctions, ...]:
    found = [_of_jump(stated, k, jump) for k, jump in enumerate(stated.problem.jumps)]
    for name, by in _steps_of_markov(stated):
        found.append(_of_markov(stated, len(found), name, by))
    return tuple(found)


def excess_discount(stated: Stated) -> UserFunction | None:
    if (given := stated.functions.get("discount")) is None:
        return None

    def body(call: Call, x: Any, u: Any, d: Any, t: Any) -> list[Any]:
        return [call(given, x[1], u, (), t)[0] - stated.as_solved.discount]

    return _converted(stated, "discount", given, body)
