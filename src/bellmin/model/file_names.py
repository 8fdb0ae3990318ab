"""The names that a problem file declares, and its formulas as numbers or as functions of them."""

import contextlib
import graphlib
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bellmin.model.arrays import finite_number
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.expressions import CONSTANTS, plain
from bellmin.model.file_keys import (
    MISPLACED,
    TOP,
    at,
    by_fold,
    fold,
    formula_of,
    words_in,
)
from bellmin.model.maps.map import Map
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import Symbol, step_of
from bellmin.model.tapes.tape import TapedFunction

INPUTS = ("state", "control", "disturbance", "shock", "time")  # in a tape's order
_EXTRAS = {"choice": "u", "disturbance": "d", "shock": "w", "time": "t"}
_DEEPEST = 50  # A named formula may rest on so many others in a row.


class Names:
    """A name has a role, such as "state". Each formula may use those of some roles only."""

    def __init__(self, top: dict[str, Any], sections: dict[str, dict[str, Any]]) -> None:
        self.top, self.sections = top, sections
        self.used = words_in([v for key, v in self.top.items() if key not in ("name", "solve")])
        self.parameters: dict[str, float] = {}
        self.maps: dict[str, Map] = {}
        self.declared: dict[str, tuple[str, Any]] = {}  # name -> (role, index or own name)
        self._declare(self.sections["parameters"], "parameter")
        self._declare(self.sections["states"], "state")
        self._declare(self.sections["formulas"], "formula")
        self._open: list[str] = []  # the named formulas that are being read, one within another

    def _declare(self, names: Iterable[str], role: str) -> None:
        for index, name in enumerate(names):
            if plain(name) in self.declared:
                other = self.declared[plain(name)][0]
                raise ProblemError(f"{name!r} names both a {other} and a {role}; rename one.")
            self.declared[plain(name)] = role, name if role in ("parameter", "formula") else index
        self.alike = by_fold(self.declared)

    @contextlib.contextmanager
    def _declaring(self, names: Iterable[str], role: str) -> Iterator[None]:
        """Names that only one part of the file has."""
        before = dict(self.declared), self.alike
        self._declare(names, role)
        yield
        self.declared, self.alike = before

    def _lookup(self, name: str, roles: tuple[str, ...]) -> tuple[str, Any]:
        if name not in self.declared and name in CONSTANTS:
            return "constant", CONSTANTS[name]
        # M and m are often two things, so case is forgiven only where the key's spelling is unused.
        alike = [] if name in self.declared else self.alike.get(fold(name), [])
        matches = [key for key in alike if key not in self.used]
        if name not in self.declared and len(matches) != 1:
            if name.lower() == "pi":
                return "constant", CONSTANTS["pi"]
            if (
                name == "t" and "time" in roles
            ):  # only now, so that a file of format 1 reads as it did
                if "horizon" not in self.top:
                    raise ProblemError("t is the time, which needs a horizon; add one.")
                return "time", 0
            valid = [key for key, (role, _) in self.declared.items() if role in roles]
            error = unknown("name", name[:100], [*valid, "pi"])
            raise ProblemError(f"{error} A new constant goes under [parameters].")
        role, which = self.declared[name if name in self.declared else matches[0]]
        if role not in roles and not (role == "formula" and "state" in roles):
            fitting = [
                each for each in roles if each in ("state", "parameter") or self._count([each])
            ]
            raise ProblemError(
                f"{name!r} is a {role}, and only {'s and '.join(fitting)}s may stand here."
            )
        return role, which

    def _read_parameters(self, given: dict[str, Any]) -> None:
        needs = {}
        for name, value in given.items():
            with at(f"parameters.{name}"):
                if (
                    fold(name) in TOP
                    and fold(name) not in self.top
                    and plain(name) not in self.used
                ):
                    raise ProblemError(f"No formula uses this parameter. {MISPLACED}")
                found = [self._lookup(word, ("parameter",)) for word in formula_of(value).names]
                needs[name] = [which for role, which in found if role == "parameter"]
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = " -> ".join(error.args[1][:20])
            raise ProblemError(f"parameters: {circle} is a circle; give one a number.") from None
        for name in order:
            with at(f"parameters.{name}"):
                self.parameters[name] = self.number(given[name], "The value")

    def _count(self, roles: Iterable[str]) -> int:
        return sum(role in roles for role, _ in self.declared.values())

    def _recorder(self, roles: tuple[str, ...]) -> Recorder:
        return Recorder(self._count(roles) + ("time" in roles))

    def _function(
        self, recorder: Recorder, steps: list[int], roles: tuple[str, ...], listed: bool
    ) -> TapedFunction:
        needed, steps_of = {*recorder.needed_for(steps)}, self._inputs(roles)
        # A function takes the shocks and the time only if it uses them.
        kept = [
            role
            for role, own in steps_of.items()
            if own and (role not in ("shock", "time") or needed & {*own})
        ]
        extras = tuple(letter for role, letter in _EXTRAS.items() if role in kept)
        tape = recorder.tape(steps, [k for role in kept for k in steps_of[role]])
        return TapedFunction(tape, len(self.sections["states"]), listed, extras)

    def _inputs(self, roles: tuple[str, ...]) -> dict[str, range]:
        """Each role's own among a recorder's."""
        counts = (self._count([role]) + (role == "time") for role in roles)
        ends = itertools.pairwise(itertools.accumulate(counts, initial=0))
        return {role: range(*pair) for role, pair in zip(roles, ends, strict=True)}

    @contextlib.contextmanager
    def _named(self, name: str) -> Iterator[Any]:
        """The text of a formula under [formulas], while it is read."""
        if name in self._open or len(self._open) > _DEEPEST:
            circle = " -> ".join([*self._open[-20:], name])
            raise ProblemError(f"{circle} is a circle, or is too long; write one of them out.")
        self._open.append(name)
        with at(f"formulas.{name}"):
            yield self.sections["formulas"][name]
        self._open.pop()

    def _roles_in(
        self, given: Any, roles: tuple[str, ...], seen: set[str] | None = None
    ) -> set[str]:
        """Those of the names that some formulas use, also through named ones."""
        found, seen = set(), set() if seen is None else seen
        for role, which in [self._lookup(word, (*roles, "parameter")) for word in words_in(given)]:
            found.add(role)
            if role == "formula" and which not in seen:
                seen.add(which)
                with self._named(which) as text:
                    found |= self._roles_in(text, roles, seen)
        return found

    def _record(
        self,
        recorder: Recorder,
        given: Any,
        roles: tuple[str, ...],
        region: bool = False,
        known: dict[str, int] | None = None,
    ) -> int:
        """Record a formula, with the states and then the controls as inputs. Returns its step.

        `known` has the steps of the named formulas that are recorded already.
        """
        known = {} if known is None else known
        formula = formula_of(given, self.maps)
        if region and formula.kind == "count":
            raise ProblemError("A sum of conditions is ambiguous here; join them with `or`.")
        variables: list[Any] = []
        for role, which in [self._lookup(name, (*roles, "parameter")) for name in formula.names]:
            if role in (*INPUTS, "choice"):
                variables.append(Symbol(recorder, self._inputs(roles)[role][which]))
            elif role == "formula":
                if which not in known:
                    with self._named(which) as text:
                        if formula_of(text, self.maps).kind != "number":
                            raise ProblemError('This is a condition; name a number, as in "a - b".')
                        known[which] = self._record(recorder, text, roles, known=known)
                variables.append(Symbol(recorder, known[which]))
            else:
                variables.append(
                    np.float64(self.parameters[which] if role == "parameter" else which)
                )
        return step_of(recorder, formula.evaluate(variables, region))

    def function(self, given: Any, roles: tuple[str, ...], region: bool) -> TapedFunction:
        recorder = self._recorder(roles)
        return self._function(
            recorder, [self._record(recorder, given, roles, region)], roles, False
        )

    def number(self, given: Any, what: str = "The value") -> float:
        recorder = Recorder(0)
        return finite_number(recorder.constants[self._record(recorder, given, ())], what)

    def numbers(self, given: Any) -> Any:
        return (
            [self.numbers(part) for part in given]
            if isinstance(given, list)
            else self.number(given)
        )
