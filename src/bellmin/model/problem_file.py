"""Problem files: TOML that says all that `Problem` and `Reachability` can."""

import graphlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bellmin.model import toml_text
from bellmin.model.arrays import finite_number
from bellmin.model.axes import AXIS_KINDS, Axis, Markov, checked_axis
from bellmin.model.controls import NO_CONTROLS, Ball, Box, ControlSet, Finite, checked_names
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.expressions import CONSTANTS, plain
from bellmin.model.file_keys import (
    MAX_ENTRIES,
    MISPLACED,
    TOP,
    at,
    by_fold,
    fold,
    formula_of,
    keyed,
    table,
    words_in,
)
from bellmin.model.map_entries import read_maps
from bellmin.model.maps.map import Map
from bellmin.model.problem import Problem
from bellmin.model.reachability import REGIONS, Reachability
from bellmin.model.statement import LATER_LABELS, MAX_STATES, Source
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import Symbol, step_of
from bellmin.model.tapes.tape import TapedFunction

FORMAT = 3
_SECTIONS = (
    "parameters",
    "maps",
    "states",
    "controls",
    "disturbances",
    "dynamics",
    "noise",
    "solve",
)
_OF_SETS = (*REGIONS, "at_end")
_OF_COSTS = (*TOP[1:-1], *LATER_LABELS, "maximize")
_INPUTS = ("state", "control", "disturbance", "time")  # in a tape's order
_REGIONS = ("target", "obstacle", "terminal_set")
_PLACE = ("state", "time")
_NUMBER_OPTIONS = ("nodes", "accuracy", "order", "step", "tol", "max_iterations", "threads")
_WORD_OPTIONS = ("method", "minimizer", "edges", "device")


class _Reader:
    def __init__(self, document: dict[str, Any], overrides: Mapping[str, Any]) -> None:
        self.top = keyed(document, (*TOP, *LATER_LABELS, "maximize", *_OF_SETS, *_SECTIONS))
        self.sections: dict[str, dict[str, Any]] = {}
        for name in _SECTIONS:
            with at(name):
                self.sections[name] = table(self.top.get(name, {}), f"a line [{name}] and its keys")
        self.used = words_in([v for key, v in self.top.items() if key not in ("name", "solve")])
        self.parameters: dict[str, float] = {}
        self.maps: dict[str, Map] = {}
        self.declared: dict[str, tuple[str, Any]] = {}  # name -> (role, index or own name)
        self._declare(self.sections["parameters"], "parameter")
        self._declare(self.sections["states"], "state")
        with at("format"):
            if self.number(self.top.get("format", FORMAT), "format") > FORMAT:
                raise ProblemError("The file is for a newer bellmin; upgrade to read it.")
        with at("the parameters that were set"):
            self.overrides = keyed(overrides, self.sections["parameters"], "parameter")
        self._read_parameters(self.sections["parameters"] | self.overrides)

    def _declare(self, names: Iterable[str], role: str) -> None:
        for index, name in enumerate(names):
            if plain(name) in self.declared:
                other = self.declared[plain(name)][0]
                raise ProblemError(f"{name!r} names both a {other} and a {role}; rename one.")
            self.declared[plain(name)] = role, name if role == "parameter" else index
        self.alike = by_fold(self.declared)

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
        if role not in roles:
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
        timed = "time" in roles and recorder.inputs - 1 in recorder.needed_for(steps)
        extras = ("d",) * bool(self._count({"disturbance"} & {*roles})) + ("t",) * timed
        tape = recorder.tape(steps, range(self._count(roles) + timed))
        return TapedFunction(tape, len(self.sections["states"]), listed, extras)

    def _record(
        self, recorder: Recorder, given: Any, roles: tuple[str, ...], region: bool = False
    ) -> int:
        """Record a formula, with the states and then the controls as inputs. Returns its step."""
        formula = formula_of(given, self.maps)
        if region and formula.kind == "count":
            raise ProblemError("A sum of conditions is ambiguous here; join them with `or`.")
        variables: list[Any] = []
        firsts = {role: self._count(roles[:k]) for k, role in enumerate(roles)}
        for role, which in [self._lookup(name, (*roles, "parameter")) for name in formula.names]:
            if role in _INPUTS:
                first = firsts[role]
                variables.append(Symbol(recorder, first + which))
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

    def _bound(self, given: Any) -> Any:
        """A number, or a function of the state."""
        roles = (self._lookup(word, (*_PLACE, "parameter"))[0] for word in formula_of(given).names)
        return (
            self.function(given, _PLACE, False) if set(roles) & set(_PLACE) else self.number(given)
        )

    def pair(self, given: Any, read: Any = None) -> Any:
        if not isinstance(given, list) or len(given) != 2:
            raise ProblemError("Give the range as [lo, hi], with a point in decimals: [-0.5, 1.5].")
        return [(read or self.number)(end) for end in given]

    def states(self) -> dict[str, Axis]:
        found: dict[str, Axis] = {}
        if not 0 < len(self.sections["states"]) <= MAX_STATES:
            raise ProblemError(f"states: Name 1 to {MAX_STATES} under [states], as in x = [-1, 1].")
        for name, given in self.sections["states"].items():
            with at(f"states.{name}"):
                if fold(name) in TOP and not isinstance(given, dict | list):
                    raise ProblemError(MISPLACED)
                if isinstance(given, dict) and {"values", "rates"} & set(map(fold, given)):
                    chain = keyed(given, ("values", "rates"))
                    found[name] = Markov(
                        *(self.numbers(chain.get(key, [])) for key in ("values", "rates"))
                    )
                    continue
                parts = (
                    keyed(given, ("range", "edge")) if isinstance(given, dict) else {"range": given}
                )
                edge = fold(str(parts.get("edge", "window")))
                if edge not in AXIS_KINDS:
                    raise unknown("edge", edge[:100], AXIS_KINDS)
                found[name] = checked_axis(name, AXIS_KINDS[edge](*self.pair(parts.get("range"))))
        return found

    def controls(self, key: str = "controls") -> ControlSet:
        section, bounds = self.sections[key], {}
        for name, given in section.items():
            with at(f"{key}.{name}"):
                if isinstance(given, dict) and fold(name) in ("ball", "finite"):
                    if len(section) > 1:
                        raise ProblemError(f"A {name} holds all the {key}; remove the other keys.")
                    return self._round_or_finite(fold(name), given)
                if fold(name) in TOP and not isinstance(given, dict | list):
                    raise ProblemError(MISPLACED)
                ends = keyed(given, ["range"]).get("range") if isinstance(given, dict) else given
                bounds[name] = self.pair(ends, self._bound)
        with at(key):
            return Box(bounds) if bounds or set(_OF_SETS) & set(self.top) else NO_CONTROLS

    def _round_or_finite(self, kind: str, given: dict[str, Any]) -> ControlSet:
        parts = keyed(given, ("names", "radius" if kind == "ball" else "points"))
        names = parts.get("names", [])
        if isinstance(names, list) and len(names) > MAX_ENTRIES:
            raise ProblemError(f"There are more names than the limit of {MAX_ENTRIES}.")
        names = checked_names(names, "control")
        self.used -= set(names) - words_in([self.sections["dynamics"], self.top.get("cost")])
        if kind == "ball":
            return Ball(names, self.number(parts.get("radius", 1)))
        return Finite(names, self.numbers(parts.get("points", [])))

    def _entries(self, section: str, states: Mapping[str, Axis]) -> dict[str, list[Any]]:
        """Each state's formulas. Under [noise] they may be a row of a matrix."""
        with at(section):
            given = keyed(self.sections[section], states, "state")
        rows = [
            len(each) for each in given.values() if isinstance(each, list) and section == "noise"
        ]
        found = {}
        for name, axis in states.items():
            with at(f"{section}.{name}"):
                if name not in given and section == "dynamics" and not isinstance(axis, Markov):
                    raise ProblemError(
                        f'The state has no dynamics; add {name} = "..." under [dynamics].'
                    )
                entry = given.get(name, [0] * max(rows) if rows else 0)
                found[name] = entry if rows and isinstance(entry, list) else [entry]
                if rows and not 0 < len(found[name]) == max(rows) <= MAX_ENTRIES:
                    raise ProblemError(
                        f"The noise's rows differ in length; give each {max(rows) or 2} "
                        'entries, one for each source, as in ["0.5", "0"].'
                    )
        return found

    def per_state(
        self, section: str, roles: tuple[str, ...], states: Mapping[str, Axis]
    ) -> TapedFunction:
        recorder, parts = self._recorder(roles), []
        for name, row in self._entries(section, states).items():
            with at(f"{section}.{name}"):
                parts += [self._record(recorder, each, roles) for each in row]
                is_plain = section == "noise" and len(row) == 1 and not formula_of(row[0]).names
                if is_plain and recorder.constants[parts[-1]] < 0:
                    raise ProblemError("The noise is negative; give sigma >= 0.")
        return replace(
            self._function(recorder, parts, roles, True), columns=len(parts) // len(states)
        )

    def _noise(self, states: Mapping[str, Axis]) -> Any:
        roles = ("state", "control", "time")
        found, words = self.per_state("noise", roles, states), words_in(self.sections["noise"])
        used = {self._lookup(word, (*roles, "parameter"))[0] for word in words}
        if "control" in used:
            return replace(found, extras=("u", *found.extras))
        found = self.per_state("noise", _PLACE, states)
        return found if used & set(_PLACE) else found()

    def options(self) -> dict[str, Any]:
        with at("solve"):
            found = keyed(self.sections["solve"], (*_NUMBER_OPTIONS, *_WORD_OPTIONS, "focus"))
        for key, given in found.items():
            with at(f"solve.{key}"):
                if key == "nodes" and isinstance(given, dict):
                    given = self._in_state_order(given)
                if key == "focus" and isinstance(given, dict):
                    named = keyed(given, self.sections["states"], "state")
                    found[key] = {name: self.numbers(point) for name, point in named.items()}
                elif key in _WORD_OPTIONS:
                    found[key] = str(given).strip().lower()
                else:
                    found[key] = self.numbers(given)
        return found

    def _in_state_order(self, given: dict[str, Any]) -> list[Any]:
        named = keyed(given, self.sections["states"], "state")
        return [named[name] for name in self.sections["states"] if name in named]

    def _reachability(self, parts: dict[str, Any]) -> Reachability:
        for key in (key for key in (*_OF_COSTS, "noise") if key in self.top and key != "horizon"):
            raise ProblemError(
                f"{key} belongs to a cost, while reach, avoid and start ask about sets; "
                "keep one kind."
            )
        for key in (key for key in (*_OF_SETS, "horizon") if key in self.top):
            with at(key):
                if key in REGIONS:
                    parts[key] = self.function(self.top[key], _PLACE, True)
                else:
                    parts[key] = self.number(self.top[key]) if key == "horizon" else self.top[key]
        return Reachability(name=str(self.top.get("name", "")), **parts)

    def source(self, text: str) -> Source:
        return Source(text, {key: self.parameters[key] for key in self.overrides}, self.options())

    def problem(self, folder: Path | None) -> Problem | Reachability:
        self.maps = read_maps(self.sections["maps"], folder, self.numbers)
        parts: dict[str, Any] = {"states": self.states(), "controls": self.controls()}
        self._declare(parts["controls"].names, "control")
        if self.sections["disturbances"]:
            parts["disturbances"] = self.controls("disturbances")
            self._declare(parts["disturbances"].names, "disturbance")
        parts["dynamics"] = self.per_state("dynamics", _INPUTS, parts["states"])
        if set(_OF_SETS) & set(self.top):
            return self._reachability(parts)
        if self.sections["noise"]:
            parts["noise"] = self._noise(parts["states"])
        for key in (key for key in _OF_COSTS if key in self.top):
            given = self.top[key]
            with at(key):
                if key in ("discount", "horizon"):
                    parts[key] = self.number(given)
                elif key == "maximize":
                    parts[key] = given
                elif key == "target" and isinstance(given, list | dict):
                    point = self._in_state_order(given) if isinstance(given, dict) else given
                    parts[key] = self.numbers(point)
                else:
                    roles = _INPUTS if key == "cost" else _PLACE
                    parts[key] = self.function(given, roles, key in _REGIONS)
        return Problem(name=str(self.top.get("name", "")), **parts)


def parse_problem(
    text: str, origin: str, parameters: Mapping[str, Any] | None = None, folder: Path | None = None
) -> Any:
    """The problem in a file's text. `origin` names it in messages; its maps are in `folder`."""
    with at(origin):
        reader = _Reader(toml_text.parse(text), parameters or {})
        problem = reader.problem(folder)
        vars(problem)["source"] = reader.source(text)
    return problem


def source_with_maps(text: str, origin: str, parameters: Mapping[str, Any]) -> Source | None:
    """The file's source, with its maps unread; None unless its text names any."""
    with at(origin):
        reader = _Reader(toml_text.parse(text), parameters)
        return reader.source(text) if reader.sections["maps"] else None


def read_problem(path: str | os.PathLike[str], parameters: Mapping[str, Any] | None = None) -> Any:
    """Read a `Problem` or a `Reachability` from a TOML file, with any maps in or below its folder.

    `parameters` replaces those in the file, as in {"mass": 2}. The file's [solve] section gives
    `solve` its defaults. The command `bellmin examples pendulum` prints a file to start from.
    """
    try:
        with open(Path(path).expanduser(), "rb") as file:
            data = file.read(toml_text.MAX_BYTES + 1)
    except OSError as error:
        raise ProblemError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    with at(str(path)):
        text = toml_text.decode(data)
    return parse_problem(text, str(path), parameters, Path(path).expanduser().parent)
