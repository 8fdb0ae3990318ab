"""The parts of a problem file that are formulas within tables: its jumps, and rates that vary."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bellmin.model.axes import Axis, Markov
from bellmin.model.controls import ControlSet
from bellmin.model.errors import ProblemError
from bellmin.model.file_keys import MAX_ENTRIES, at, keyed, table
from bellmin.model.file_names import Names
from bellmin.model.jumps import Jump
from bellmin.model.tapes.tape import TapedFunction

PLACE, CONTROLLED = ("state", "time"), ("state", "control", "time")
_MOST_JUMPS = 64


class JumpReader(Names):
    def varies(self, given: Any, roles: tuple[str, ...]) -> bool:
        return bool(self._roles_in(given, roles) - {"parameter", "constant"})

    def listed(self, entries: Mapping[str, Any], roles: tuple[str, ...]) -> TapedFunction:
        """A function with these components, by their places. It takes u only if they use one."""
        used = self._roles_in(list(entries.values()), roles)
        roles = tuple(role for role in roles if role in (*PLACE, *used))
        recorder, steps = self._recorder(roles), []
        for place, formula in entries.items():
            with at(place):
                steps.append(self._record(recorder, formula, roles))
        found = self._function(recorder, steps, roles, True)
        return replace(found, extras=("u",) * ("control" in roles) + found.extras)

    def number_or_function(self, given: Any, roles: tuple[str, ...]) -> Any:
        if not self.varies(given, roles):
            return self.number(given)
        return replace(self.listed({"": given}, roles), listed=False)

    def with_rates(self, axis: Markov, rows: Any) -> Markov:
        """A Markov state whose rates are formulas."""
        count = len(axis.values)
        if np.shape(np.array(rows, object)) != (count, count):
            raise ProblemError(f"Give the rates as {count} rows of {count}, one for each value.")
        entries = {f"rates[{i}][{j}]": a for i, row in enumerate(rows) for j, a in enumerate(row)}
        return Markov(axis.values, replace(self.listed(entries, CONTROLLED), columns=count))

    def jumps(
        self, states: Mapping[str, Axis], sets: Callable[[Any, str], ControlSet]
    ) -> list[Jump]:
        """`sets` reads a table like [controls]."""
        given, found = self.top["jumps"], []
        given = [given] if isinstance(given, dict) else given
        if not isinstance(given, list) or len(given) > min(_MOST_JUMPS, MAX_ENTRIES):
            raise ProblemError(f"jumps: Give up to {_MOST_JUMPS}, each under a line [[jumps]].")
        for k, entry in enumerate(given):
            with at(f"jumps[{k}]"):
                keys = "to", "cost", "choices", "rate", "when", "at"
                parts = keyed(table(entry, "a line [[jumps]] and its keys"), keys)
                if "choices" in parts:
                    parts["choices"] = sets(table(parts["choices"], "{ q = [0, 1] }"), "choices")
                with self._declaring(
                    parts["choices"].names if "choices" in parts else (), "choice"
                ):
                    found.append(self._jump(parts, states))
        return found

    def _jump(self, parts: dict[str, Any], states: Mapping[str, Axis]) -> Jump:
        chosen = ("state", "choice", "time")
        with at("to"):
            after = keyed(table(parts.get("to"), 'to = { x = "x + 1" }'), states, "state")
            parts["to"] = self._landing(after, states, chosen)
        readers: dict[str, Callable[[Any], Any]] = {
            "cost": lambda given: self.number_or_function(given, chosen),
            "rate": lambda given: self.number_or_function(given, CONTROLLED),
            "when": lambda given: self.function(given, PLACE, True),
            "at": self.numbers,
        }
        for key in parts.keys() & readers.keys():
            with at(key):
                parts[key] = readers[key](parts[key])
        return Jump(**parts)

    def _landing(
        self, after: Mapping[str, Any], states: Mapping[str, Axis], roles: tuple[str, ...]
    ) -> TapedFunction:
        """A state that is not named stays as it is."""
        recorder, steps = self._recorder(roles), []
        for own, name in zip(self._inputs(roles)["state"], states, strict=True):
            with at(name):
                steps.append(self._record(recorder, after[name], roles) if name in after else own)
        return self._function(recorder, steps, roles, True)
