"""Problem files: TOML that says all that `Problem` and `Reachability` can."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bellmin.model import toml_text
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
from bellmin.model.errors import ProblemError, unknown, warn
from bellmin.model.file_jumps import CONTROLLED, PLACE, JumpReader
from bellmin.model.file_keys import (
    MAX_ENTRIES,
    MISPLACED,
    TOP,
    at,
    fold,
    formula_of,
    keyed,
    table,
    words_in,
)
from bellmin.model.file_names import INPUTS
from bellmin.model.map_entries import read_maps
from bellmin.model.problem import Problem
from bellmin.model.reachability import Reachability
from bellmin.model.shocks import Shocks
from bellmin.model.statement import LATER_LABELS, MAX_STATES, MOTION, REGIONS, Source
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
_OF_SETS = (*REGIONS, "at_end", "terminal_value")
_OF_BOTH = ("horizon", "discount", "constraint")
_NUMBERS = ("discount", "horizon", "period", "discount_factor")
_LATER_KEYS = (*(key for key in LATER_LABELS if key not in _SECTIONS), "maximize", *_NUMBERS[2:])
_OF_COSTS = (*TOP[1:-1], *_LATER_KEYS)
_OF_CHAINS = ("values", "rates", "probabilities")
_REGIONS = ("target", "obstacle", "terminal_set")
_NUMBER_OPTIONS = ("nodes", "accuracy", "order", "step", "tol", "max_iterations", "threads")
_WORD_OPTIONS = ("method", "minimizer", "edges", "device")


class _Reader(JumpReader):
    def __init__(self, document: dict[str, Any], overrides: Mapping[str, Any]) -> None:
        top = keyed(document, (*TOP, *_LATER_KEYS, *_OF_SETS, *_SECTIONS, "jumps"))
        sections: dict[str, dict[str, Any]] = {}
        for name in _SECTIONS:
            with at(name):
                sections[name] = table(top.get(name, {}), f"a line [{name}] and its keys")
        super().__init__(top, sections)
        self._rates: dict[str, Any] = {}  # of Markov states, if they are formulas
        with at("format"):
            if self.number(self.top.get("format", FORMAT), "format") > FORMAT:
                raise ProblemError("The file is for a newer bellmin; upgrade to read it.")
        with at("the parameters that were set"):
            self.overrides = keyed(overrides, self.sections["parameters"], "parameter")
        self._read_parameters(self.sections["parameters"] | self.overrides)

    def _bound(self, given: Any) -> Any:
        """A number, or a function of the state."""
        varies = self._roles_in(given, PLACE) & {*PLACE, "formula"}
        return self.function(given, PLACE, False) if varies else self.number(given)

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

    def _discrete(self, name: str, chain: dict[str, Any]) -> Discrete:
        """Rates that are no numbers are read later, once the controls are known."""
        numbers = {key: self.numbers(each) for key, each in chain.items() if key != "rates"}
        if "rates" in chain:
            try:
                numbers["rates"] = self.numbers(chain["rates"])
            except ProblemError:
                numbers["rates"], self._rates[name] = float, chain["rates"]
            else:  # Files from before rates could vary must keep their meaning.
                for word in words_in(chain["rates"]) & self.sections["controls"].keys():
                    warn(
                        f"In the rates of {name!r}, {word} is read as the constant, and not as the "
                        "control of that name. If you mean the control, rename it."
                    )
        kind = Markov if chain.keys() - {"values"} else Discrete
        return kind(numbers.pop("values", []), **numbers)

    def states(self) -> dict[str, Axis]:
        found: dict[str, Axis] = {}
        if not 0 < len(self.sections["states"]) <= MAX_STATES:
            raise ProblemError(f"states: Name 1 to {MAX_STATES} under [states], as in x = [-1, 1].")
        for name, given in self.sections["states"].items():
            with at(f"states.{name}"):
                if fold(name) in TOP and not isinstance(given, dict | list):
                    raise ProblemError(MISPLACED)
                if isinstance(given, dict) and {*_OF_CHAINS} & set(map(fold, given)):
                    found[name] = self._discrete(name, keyed(given, _OF_CHAINS))
                    continue
                parts = (
                    keyed(given, ("range", "edge")) if isinstance(given, dict) else {"range": given}
                )
                edge = fold(str(parts.get("edge", "window")))
                if edge not in AXIS_KINDS:
                    raise unknown("edge", edge[:100], AXIS_KINDS)
                found[name] = checked_axis(name, AXIS_KINDS[edge](*self.pair(parts.get("range"))))
        return found

    def controls(self, section: Mapping[str, Any], key: str) -> ControlSet:
        parts: list[ControlSet] = []
        for name, given in section.items():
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
                return NO_CONTROLS
            return parts[0] if len(parts) == 1 else checked_controls(parts, may_vary=True)

    def _round_or_finite(self, kind: str, given: dict[str, Any]) -> ControlSet:
        parts = keyed(given, ("names", "radius" if kind == "ball" else "points"))
        names = parts.get("names", [])
        if isinstance(names, list) and len(names) > MAX_ENTRIES:
            raise ProblemError(f"There are more names than the limit of {MAX_ENTRIES}.")
        names = checked_names(names, "control")
        self.used -= set(names) - words_in(
            [self.top.get(key) for key in (*MOTION, "constraint", "formulas", "jumps")]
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
        found = self.per_state("noise", PLACE, states)
        return found if used & set(PLACE) else found()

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

    def _kind(self) -> type[Problem] | type[Reachability]:
        if not set(_OF_SETS) & set(self.top):
            return Problem
        for key in (key for key in (*_OF_COSTS, "shocks", "transition") if key in self.top):
            if key not in _OF_BOTH:
                raise ProblemError(
                    f"{key} belongs to a cost, while reach, avoid and start ask about sets; "
                    "keep one kind."
                )
        return Reachability

    def source(self, text: str) -> Source:
        return Source(text, {key: self.parameters[key] for key in self.overrides}, self.options())

    def problem(self, folder: Path | None) -> Problem | Reachability:
        kind = self._kind()
        self.maps = read_maps(self.sections["maps"], folder, self.numbers)
        parts: dict[str, Any] = {"states": self.states()}
        parts["controls"] = self.controls(self.sections["controls"], "controls")
        self._declare(parts["controls"].names, "control")
        if self.sections["disturbances"]:
            parts["disturbances"] = self.controls(self.sections["disturbances"], "disturbances")
            self._declare(parts["disturbances"].names, "disturbance")
        if self.sections["shocks"]:
            with at("shocks"):
                parts["shocks"] = self._shocks()
        for key in [key for key in MOTION[:2] if self.sections[key]] or ["dynamics"]:
            parts[key] = self.per_state(key, INPUTS, parts["states"])
        if self.sections["noise"]:
            parts["noise"] = self._noise(parts["states"])
        for name, rows in self._rates.items():
            with at(f"states.{name}"):
                parts["states"][name] = self.with_rates(parts["states"][name], rows)
        if "jumps" in self.top:
            parts["jumps"] = self.jumps(parts["states"], self.controls)
        for key in (key for key in (*_OF_COSTS, *_OF_SETS) if key in self.top):
            given = self.top[key]
            with at(key):
                if key == "discount":
                    parts[key] = self.number_or_function(given, CONTROLLED)
                elif key in _NUMBERS:
                    parts[key] = self.number(given)
                elif key == "constraint":
                    parts[key] = self._constraint(given)
                elif key in ("maximize", "at_end"):
                    parts[key] = given
                elif key == "target" and isinstance(given, list | dict):
                    point = self._in_state_order(given) if isinstance(given, dict) else given
                    parts[key] = self.numbers(point)
                else:
                    roles = INPUTS if key == "cost" else PLACE
                    parts[key] = self.function(given, roles, key in (*_REGIONS, *REGIONS))
        return kind(name=str(self.top.get("name", "")), **parts)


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
