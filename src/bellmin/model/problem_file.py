"""Problem files: TOML that says all that `Problem` can."""

import contextlib
import graphlib
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bellmin.model import toml_text
from bellmin.model.arrays import finite_number
from bellmin.model.axes import AXIS_KINDS, Axis, checked_axis
from bellmin.model.controls import Ball, Box, ControlSet, Finite, checked_names
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.expressions import CONSTANTS, Formula, plain
from bellmin.model.problem import Problem
from bellmin.model.statement import MAX_STATES, Source
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import Symbol, step_of
from bellmin.model.tapes.tape import TapedFunction

FORMAT = 2
MAX_ENTRIES = 1000
_TOP = ("name", "cost", "discount", "target", "obstacle", "horizon", "terminal_cost", "format")
_SECTIONS = ("parameters", "states", "controls", "dynamics", "noise", "solve")
_NUMBER_OPTIONS = ("nodes", "accuracy", "order", "step", "tol", "max_iterations", "threads")
_WORD_OPTIONS = ("method", "minimizer", "edges")
_MISPLACED = "It belongs at the top of the file, above the first [section]."


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{place[:300]}: {error}") from None


def _table(given: Any, example: str) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise ProblemError(f"This must be a table, as in {example}.")
    if len(given) > MAX_ENTRIES:
        raise ProblemError(f"There are more entries than the limit of {MAX_ENTRIES}.")
    return given


def _fold(key: str) -> str:
    return plain(key).casefold().replace("-", "_").replace(" ", "_")


def _by_fold(names: Iterable[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(_fold(name), []).append(name)
    return found


def _keyed(given: Mapping[str, Any], valid: Iterable[str], kind: str = "key") -> dict[str, Any]:
    """A table under its keys' proper spellings. Letter case matters only if it tells keys apart."""
    valid, found = list(valid), {}
    alike = _by_fold(valid)
    for key, value in given.items():
        matches = alike.get(_fold(key), [])
        matches = [name for name in matches if plain(name) == plain(key)] or matches
        if len(matches) != 1:
            error = unknown(kind, key[:100], valid)
            raise ProblemError(f"{error} {_MISPLACED}") if _fold(key) in _TOP else error
        if matches[0] in found:
            raise ProblemError(f"{matches[0]!r} is given twice; keep one.")
        found[matches[0]] = value
    return found


def _formula(given: Any) -> Formula:
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise ProblemError(
            f'Give a number or a formula in quotes, as in "2*pi", not {given!r:.60}.'
        )
    if isinstance(given, float):
        finite_number(given, "The value")
    if isinstance(given, int) and abs(given) > 1e300:
        raise ProblemError("The number is past the limit of 1e300.")
    return Formula(str(given))


def _words(given: Any) -> set[str]:
    """Every name that some formula in this part of the file uses."""
    if isinstance(given, dict | list):
        return set().union(*map(_words, given.values() if isinstance(given, dict) else given))
    with contextlib.suppress(ProblemError):
        return set(Formula(given).names) if isinstance(given, str) else set()
    return set()


class _Reader:
    def __init__(self, document: dict[str, Any], overrides: Mapping[str, Any]) -> None:
        self.top = _keyed(document, _TOP + _SECTIONS)
        self.sections: dict[str, dict[str, Any]] = {}
        for name in _SECTIONS:
            with _at(name):
                self.sections[name] = _table(
                    self.top.get(name, {}), f"a line [{name}] and its keys"
                )
        self.used = _words([v for key, v in self.top.items() if key not in ("name", "solve")])
        self.parameters: dict[str, float] = {}
        self.declared: dict[str, tuple[str, Any]] = {}  # name -> (role, index or own name)
        self._declare(self.sections["parameters"], "parameter")
        self._declare(self.sections["states"], "state")
        with _at("format"):
            if self.number(self.top.get("format", FORMAT), "format") > FORMAT:
                raise ProblemError("The file is for a newer bellmin; upgrade to read it.")
        with _at("the parameters that were set"):
            self.overrides = _keyed(overrides, self.sections["parameters"], "parameter")
        self._read_parameters(self.sections["parameters"] | self.overrides)

    def _declare(self, names: Iterable[str], role: str) -> None:
        for index, name in enumerate(names):
            if plain(name) in self.declared:
                other = self.declared[plain(name)][0]
                raise ProblemError(f"{name!r} names both a {other} and a {role}; rename one.")
            self.declared[plain(name)] = role, name if role == "parameter" else index
        self.alike = _by_fold(self.declared)

    def _lookup(self, name: str, roles: tuple[str, ...]) -> tuple[str, Any]:
        if name not in self.declared and name in CONSTANTS:
            return "constant", CONSTANTS[name]
        # M and m are often two things, so case is forgiven only where the key's spelling is unused.
        alike = [] if name in self.declared else self.alike.get(_fold(name), [])
        matches = [key for key in alike if key not in self.used]
        if name not in self.declared and len(matches) != 1:
            if name.lower() == "pi":
                return "constant", CONSTANTS["pi"]
            valid = [key for key, (role, _) in self.declared.items() if role in roles]
            error = unknown("name", name[:100], [*valid, "pi"])
            raise ProblemError(f"{error} A new constant goes under [parameters].")
        role, which = self.declared[name if name in self.declared else matches[0]]
        if role not in roles:
            raise ProblemError(
                f"{name!r} is a {role}, and only {'s and '.join(roles)}s may stand here."
            )
        return role, which

    def _read_parameters(self, given: dict[str, Any]) -> None:
        needs = {}
        for name, value in given.items():
            with _at(f"parameters.{name}"):
                if (
                    _fold(name) in _TOP
                    and _fold(name) not in self.top
                    and plain(name) not in self.used
                ):
                    raise ProblemError(f"No formula uses this parameter. {_MISPLACED}")
                found = [self._lookup(word, ("parameter",)) for word in _formula(value).names]
                needs[name] = [which for role, which in found if role == "parameter"]
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = " -> ".join(error.args[1][:20])
            raise ProblemError(f"parameters: {circle} is a circle; give one a number.") from None
        for name in order:
            with _at(f"parameters.{name}"):
                self.parameters[name] = self.number(given[name], "The value")

    def _recorder(self, roles: tuple[str, ...]) -> Recorder:
        return Recorder(sum(role in roles for role, _ in self.declared.values()))

    def _record(
        self, recorder: Recorder, given: Any, roles: tuple[str, ...], region: bool = False
    ) -> int:
        """Record a formula, with the states and then the controls as inputs. Returns its step."""
        formula = _formula(given)
        if region and formula.kind == "count":
            raise ProblemError("A sum of conditions is ambiguous here; join them with `or`.")
        variables: list[Any] = []
        for role, which in [self._lookup(name, (*roles, "parameter")) for name in formula.names]:
            if role in ("state", "control"):
                first = len(self.sections["states"]) * (role == "control")
                variables.append(Symbol(recorder, first + which))
            else:
                variables.append(
                    np.float64(self.parameters[which] if role == "parameter" else which)
                )
        return step_of(recorder, formula.evaluate(variables, region))

    def function(self, given: Any, roles: tuple[str, ...], region: bool) -> TapedFunction:
        recorder = self._recorder(roles)
        tape = recorder.tape([self._record(recorder, given, roles, region)])
        return TapedFunction(tape, len(self.sections["states"]), listed=False)

    def number(self, given: Any, what: str = "The value") -> float:
        recorder = Recorder(0)
        return finite_number(recorder.constants[self._record(recorder, given, ())], what)

    def numbers(self, given: Any) -> Any:
        return (
            [self.numbers(part) for part in given]
            if isinstance(given, list)
            else self.number(given)
        )

    def pair(self, given: Any) -> Any:
        if not isinstance(given, list) or len(given) != 2:
            raise ProblemError("Give the range as [lo, hi], with a point in decimals: [-0.5, 1.5].")
        return [self.number(end) for end in given]

    def states(self) -> dict[str, Axis]:
        found = {}
        if not 0 < len(self.sections["states"]) <= MAX_STATES:
            raise ProblemError(f"states: Name 1 to {MAX_STATES} under [states], as in x = [-1, 1].")
        for name, given in self.sections["states"].items():
            with _at(f"states.{name}"):
                if _fold(name) in _TOP and not isinstance(given, dict | list):
                    raise ProblemError(_MISPLACED)
                parts = (
                    _keyed(given, ("range", "edge"))
                    if isinstance(given, dict)
                    else {"range": given}
                )
                edge = _fold(str(parts.get("edge", "window")))
                if edge not in AXIS_KINDS:
                    raise unknown("edge", edge[:100], AXIS_KINDS)
                found[name] = checked_axis(name, AXIS_KINDS[edge](*self.pair(parts.get("range"))))
        return found

    def controls(self) -> ControlSet:
        section, bounds = self.sections["controls"], {}
        for name, given in section.items():
            with _at(f"controls.{name}"):
                if isinstance(given, dict) and _fold(name) in ("ball", "finite"):
                    if len(section) > 1:
                        raise ProblemError(
                            f"A {name} holds all the controls; remove the other keys."
                        )
                    return self._round_or_finite(_fold(name), given)
                if _fold(name) in _TOP and not isinstance(given, dict | list):
                    raise ProblemError(_MISPLACED)
                ends = _keyed(given, ["range"]).get("range") if isinstance(given, dict) else given
                bounds[name] = self.pair(ends)
        with _at("controls"):
            return Box(bounds)

    def _round_or_finite(self, kind: str, given: dict[str, Any]) -> ControlSet:
        parts = _keyed(given, ("names", "radius" if kind == "ball" else "points"))
        names = parts.get("names", [])
        if isinstance(names, list) and len(names) > MAX_ENTRIES:
            raise ProblemError(f"There are more names than the limit of {MAX_ENTRIES}.")
        names = checked_names(names, "control")
        self.used -= set(names) - _words([self.sections["dynamics"], self.top.get("cost")])
        if kind == "ball":
            return Ball(names, self.number(parts.get("radius", 1)))
        return Finite(names, self.numbers(parts.get("points", [])))

    def per_state(self, section: str, roles: tuple[str, ...]) -> TapedFunction:
        recorder = self._recorder(roles)
        with _at(section):
            given, parts = _keyed(self.sections[section], self.sections["states"], "state"), []
        for name in self.sections["states"]:
            with _at(f"{section}.{name}"):
                if name not in given and section == "dynamics":
                    raise ProblemError(
                        f'The state has no dynamics; add {name} = "..." under [dynamics].'
                    )
                parts.append(self._record(recorder, given.get(name, 0), roles))
                if (
                    section == "noise"
                    and not _formula(given.get(name, 0)).names
                    and recorder.constants[parts[-1]] < 0
                ):
                    raise ProblemError("The noise is negative; give sigma >= 0.")
        return TapedFunction(recorder.tape(parts), len(parts), listed=True)

    def options(self) -> dict[str, Any]:
        with _at("solve"):
            found = _keyed(self.sections["solve"], (*_NUMBER_OPTIONS, *_WORD_OPTIONS, "focus"))
        for key, given in found.items():
            with _at(f"solve.{key}"):
                if key == "nodes" and isinstance(given, dict):
                    given = self._in_state_order(given)
                if key == "focus" and isinstance(given, dict):
                    named = _keyed(given, self.sections["states"], "state")
                    found[key] = {name: self.numbers(point) for name, point in named.items()}
                elif key in _WORD_OPTIONS:
                    found[key] = str(given).strip().lower()
                else:
                    found[key] = self.numbers(given)
        return found

    def _in_state_order(self, given: dict[str, Any]) -> list[Any]:
        named = _keyed(given, self.sections["states"], "state")
        return [named[name] for name in self.sections["states"] if name in named]

    def problem(self) -> Problem:
        parts: dict[str, Any] = {"states": self.states(), "controls": self.controls()}
        self._declare(parts["controls"].names, "control")
        parts["dynamics"] = self.per_state("dynamics", ("state", "control"))
        if self.sections["noise"]:
            parts["noise"] = noise = self.per_state("noise", ("state",))
            words = _words(self.sections["noise"])
            if all(self._lookup(word, ("state", "parameter"))[0] != "state" for word in words):
                parts["noise"] = noise()
        for key in (key for key in _TOP[1:-1] if key in self.top):
            given = self.top[key]
            with _at(key):
                if key in ("discount", "horizon"):
                    parts[key] = self.number(given)
                elif key == "target" and isinstance(given, list | dict):
                    point = self._in_state_order(given) if isinstance(given, dict) else given
                    parts[key] = self.numbers(point)
                else:
                    roles = ("state", "control") if key == "cost" else ("state",)
                    parts[key] = self.function(given, roles, key in ("target", "obstacle"))
        return Problem(name=str(self.top.get("name", "")), **parts)


def parse_problem(text: str, origin: str, parameters: Mapping[str, Any] | None = None) -> Problem:
    """The problem in a file's text. `origin` names the file in messages."""
    with _at(origin):
        reader = _Reader(toml_text.parse(text), parameters or {})
        problem = reader.problem()
        changed = {name: reader.parameters[name] for name in reader.overrides}
        vars(problem)["source"] = Source(text, changed, reader.options())
    return problem


def read_problem(
    path: str | os.PathLike[str], parameters: Mapping[str, Any] | None = None
) -> Problem:
    """Read a problem file. `parameters` replaces entries of its [parameters] section."""
    try:
        with open(Path(path).expanduser(), "rb") as file:
            data = file.read(toml_text.MAX_BYTES + 1)
    except OSError as error:
        raise ProblemError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    with _at(str(path)):
        text = toml_text.decode(data)
    return parse_problem(text, str(path), parameters)
