"""Problem files: TOML that says all that `Problem` and `Reachability` can."""

import contextlib
import graphlib
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bellmin.model import toml_text
from bellmin.model.arrays import finite_number
from bellmin.model.axes import AXIS_KINDS, Axis, Discrete, Markov, checked_axis
from bellmin.model.controls import (
    NO_CONTROLS,
    Ball,
    Box,
    ControlSet,
    Finite,
    checked_controls,
    checked_names,
)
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
from bellmin.model.shocks import Shocks
from bellmin.model.statement import LATER_LABELS, MAX_STATES, MOTION, Source
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import Symbol, step_of
from bellmin.model.tapes.tape import TapedFunction

FORMAT = 3
_SECTIONS = (
    "parameters",
    "formulas",
    "maps",
    "states",
    "controls",
    "disturbances",
    "dynamics",
    "transition",
    "noise",
    "shocks",
    "solve",
)
_OF_SETS = (*REGIONS, "at_end")
_NUMBERS = ("discount", "horizon", "period", "discount_factor")
_LATER_KEYS = (*(key for key in LATER_LABELS if key not in _SECTIONS), "maximize", *_NUMBERS[2:])
_OF_COSTS = (*TOP[1:-1], *_LATER_KEYS)
_INPUTS = ("state", "control", "disturbance", "shock", "time")  # in a tape's order
_EXTRAS = {"disturbance": "d", "shock": "w", "time": "t"}
_OF_CHAINS = ("values", "rates", "probabilities")
_DEEPEST = 50  # A named formula may rest on so many others in a row.
_REGIONS = ("target", "obstacle", "terminal_set")
_PLACE = ("state", "time")
_NUMBER_OPTIONS = ("nodes", "accuracy", "order", "step", "tol", "max_iterations", "threads")
_WORD_OPTIONS = ("method", "minimizer", "edges", "device")


class _Reader:
    def __init__(self, document: dict[str, Any], overrides: Mapping[str, Any]) -> None:
        self.top = keyed(document, (*TOP, *_LATER_KEYS, *_OF_SETS, *_SECTIONS))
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
        self._declare(self.sections["formulas"], "formula")
        self._open: list[str] = []  # the named formulas that are being read, one within another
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
            self.declared[plain(name)] = role, name if role in ("parameter", "formula") else index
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
            if role in _INPUTS:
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

    def _bound(self, given: Any) -> Any:
        """A number, or a function of the state."""
        varies = self._roles_in(given, _PLACE) & {*_PLACE, "formula"}
        return self.function(given, _PLACE, False) if varies else self.number(given)

    def _constraint(self, given: Any) -> TapedFunction:
        """One formula or a list. Each is a condition, or a number that must be at most 0."""
        roles, listed = ("state", "control", "time"), given if isinstance(given, list) else [given]
        if not 0 < len(listed) <= MAX_ENTRIES:
            raise ProblemError(f'Give 1 to {MAX_ENTRIES} conditions, as in ["u <= x", "u >= 0"].')
        recorder = self._recorder(roles)
        steps = [self._record(recorder, each, roles, region=True) for each in listed]
        return self._function(recorder, steps, roles, True)

    def _shocks(self) -> Shocks:
        """Each shock has its value in every outcome."""
        section = dict(self.sections["shocks"])
        chances = [section.pop(key) for key in list(section) if fold(key) == "probabilities"]
        self._declare(checked_names(section, "shock"), "shock")
        columns = [self.numbers(each) for each in section.values()]
        if (
            len(chances) > 1
            or len({np.shape(each) for each in columns}) > 1
            or np.ndim(columns) != 2
        ):
            raise ProblemError(
                "Give each shock a list with its value in every outcome, and one list of "
                "probabilities, all of the same length."
            )
        return Shocks(np.transpose(columns), *map(self.numbers, chances))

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
                if isinstance(given, dict) and {*_OF_CHAINS} & set(map(fold, given)):
                    chain = {key: self.numbers(a) for key, a in keyed(given, _OF_CHAINS).items()}
                    kind = Markov if chain.keys() - {"values"} else Discrete
                    found[name] = kind(chain.pop("values", []), **chain)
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
        parts: list[ControlSet] = []
        for name, given in self.sections[key].items():
            with at(f"{key}.{name}"):
                if isinstance(given, dict) and fold(name) in ("ball", "finite"):
                    parts.append(self._round_or_finite(fold(name), given))
                    continue
                if fold(name) in TOP and not isinstance(given, dict | list):
                    raise ProblemError(MISPLACED)
                entry = (
                    keyed(given, ["range", "values"])
                    if isinstance(given, dict)
                    else {"range": given}
                )
                if entry.keys() == {"values"}:
                    parts.append(Finite([name], self.numbers(entry["values"])))
                elif "values" in entry:
                    raise ProblemError("Give either a range or values.")
                else:
                    parts.append(Box({name: self.pair(entry.get("range"), self._bound)}))
        with at(key):
            if not parts:
                return Box({}) if set(_OF_SETS) & set(self.top) else NO_CONTROLS
            return parts[0] if len(parts) == 1 else checked_controls(parts, may_vary=True)

    def _round_or_finite(self, kind: str, given: dict[str, Any]) -> ControlSet:
        parts = keyed(given, ("names", "radius" if kind == "ball" else "points"))
        names = parts.get("names", [])
        if isinstance(names, list) and len(names) > MAX_ENTRIES:
            raise ProblemError(f"There are more names than the limit of {MAX_ENTRIES}.")
        names = checked_names(names, "control")
        self.used -= set(names) - words_in(
            [self.top.get(key) for key in (*MOTION, "constraint", "formulas")]
        )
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
                needs_none = {"dynamics": Discrete, "transition": Markov}.get(section, Axis)
                if name not in given and not isinstance(axis, needs_none):
                    raise ProblemError(
                        f'The state has no {section}; add {name} = "..." under [{section}].'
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
        found = self.per_state("noise", roles, states)
        used = self._roles_in(self.sections["noise"], roles)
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
        for key in (
            key
            for key in (*_OF_COSTS, "noise", "shocks", "transition")
            if key in self.top and key != "horizon"
        ):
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
        if self.sections["shocks"]:
            with at("shocks"):
                parts["shocks"] = self._shocks()
        for key in [key for key in MOTION[:2] if self.sections[key]] or ["dynamics"]:
            parts[key] = self.per_state(key, _INPUTS, parts["states"])
        if set(_OF_SETS) & set(self.top):
            return self._reachability(parts)
        if self.sections["noise"]:
            parts["noise"] = self._noise(parts["states"])
        for key in (key for key in _OF_COSTS if key in self.top):
            given = self.top[key]
            with at(key):
                if key in _NUMBERS:
                    parts[key] = self.number(given)
                elif key == "constraint":
                    parts[key] = self._constraint(given)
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
