"""A function as a list of steps, each of which refers only to earlier ones.

A step is ("input", i), ("constant", value), ("curve", xs, ys), ("table", table), or an operation's
name and the numbers of its operands' steps. A tape has no loops and no calls, so running one can
only compute.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.model.tapes.operations import DATA, LEAVES, OPERATIONS
from bellmin.model.tapes.table import MissingTable, Table

Step = tuple[Any, ...]
MOST_STEPS = 1_000_000  # This is above what the longest formulas of a problem file can make.


def operands(step: Step) -> Step:
    return () if step[0] in LEAVES else step[1:]


@dataclass(frozen=True)
class Tape:
    inputs: int
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    boolean: bool = False  # whether the function returned True and False, for 1 and 0

    def __reduce__(self) -> Any:
        return Tape, (self.inputs, self.steps, self.outputs, self.boolean)

    @functools.cached_property
    def _plan(self) -> tuple[list[Any], list[Any], list[Any]]:
        """The leaves' values, the inputs' steps, and each operation with what it frees."""
        leaves: list[Any] = [None] * len(self.steps)
        inputs, operations, needed = [], [], set(self.outputs)
        for k in reversed(range(len(self.steps))):
            name, *rest = self.steps[k]
            if name == "input":
                inputs.append((k, rest[0]))
            elif name == "table":
                leaves[k] = rest[0].values
            elif name in LEAVES:
                leaves[k] = np.array(rest) if name == "curve" else np.float64(rest[0])
            else:
                operations.append((k, OPERATIONS[name].meaning, rest, set(rest) - needed))
                needed.update(rest)
        return leaves, inputs, operations[::-1]

    def evaluate(self, inputs: Any) -> list[Any]:
        """The outputs, for inputs that broadcast. Each has the shape of those that it uses."""
        leaves, places, operations = self._plan
        values = leaves.copy()
        for k, i in places:
            values[k] = inputs[i]
        with np.errstate(all="ignore"):
            for k, meaning, used, freed in operations:
                values[k] = meaning(*[values[j] for j in used])
                for j in freed:
                    values[j] = None
        return [values[k] for k in self.outputs]

    @property
    def tables(self) -> list[Table]:
        return [step[1] for step in self.steps if step[0] == "table"]

    def entry(self) -> dict[str, Any]:
        """Plain data, from which `stored_tape` builds this tape again, given its tables."""
        steps = [("table", step[1].digest) if step[0] == "table" else step for step in self.steps]
        return {"steps": steps, "outputs": self.outputs, "boolean": self.boolean}


def stored_tape(entry: Any, inputs: int, outputs: int, tables: Sequence[Table] = ()) -> Tape:
    """The tape in data that may be anything. A ValueError says what is wrong with it."""
    if not isinstance(entry, dict) or type(entry.get("boolean")) is not bool:
        raise ValueError("a tape is not a table of steps, outputs and boolean")
    steps: list[Step] = []
    by_digest = {table.digest: table for table in tables}
    for given in _listed(entry.get("steps"), "steps"):
        steps.append(_checked_step(_listed(given, "step"), steps, inputs, by_digest))
    found = _listed(entry.get("outputs"), "outputs")
    if len(found) != outputs or not all(_refers(k, steps, None) for k in found):
        raise ValueError(f"a tape does not name {outputs} of its steps as outputs")
    return Tape(inputs, tuple(steps), tuple(found), entry["boolean"])


def _listed(given: Any, what: str) -> Sequence[Any]:
    if not isinstance(given, list | tuple) or not 0 < len(given) <= MOST_STEPS:
        raise ValueError(f"a tape's {what} is not a list of 1 to {MOST_STEPS:,} entries")
    return given


def _refers(k: Any, steps: list[Step], data: str | None) -> bool:
    """Whether it names an earlier step that holds this kind of data, or else a number."""
    if type(k) is not int or not 0 <= k < len(steps):
        return False
    return bool(steps[k][0] == data) if data else steps[k][0] not in DATA


def _checked_step(
    given: Sequence[Any], earlier: list[Step], inputs: int, tables: Mapping[str, Table]
) -> Step:
    name, *rest = given
    if name == "input":
        fits = len(rest) == 1 and type(rest[0]) is int and 0 <= rest[0] < inputs
    elif name == "constant":
        fits = len(rest) == 1 and type(rest[0]) is float
    elif name == "curve":
        rest = [tuple(_listed(row, "curve")) for row in rest]
        fits = len(rest) == 2 and is_curve(*rest)
    elif name == "table":
        if len(rest) != 1 or str(rest[0]) not in tables:
            raise MissingTable("a map that a tape reads is missing")
        rest, fits = [tables[rest[0]]], True
    else:
        operation = OPERATIONS.get(name) if isinstance(name, str) else None
        fits = operation is not None and len(rest) == operation.arity
        kinds = (None, operation.data, None) if operation else ()
        fits = fits and all(map(_refers, rest, [earlier] * 3, kinds))
    if not fits:
        raise ValueError(f"step {len(earlier)} of a tape is not valid")
    return (name, *rest)


def is_curve(xs: Sequence[Any], ys: Sequence[Any]) -> bool:
    finite = all(type(number) is float and math.isfinite(number) for number in (*xs, *ys))
    return finite and len(xs) == len(ys) > 0 and list(xs) == sorted(xs)


@dataclass(frozen=True, repr=False)
class TapedFunction:
    """A tape that is called as the function of (x) or (x, u) that it stands for."""

    tape: Tape
    states: int
    listed: bool  # whether it returns a list of components, or one number
    extras: tuple[str, ...] = ()  # the further arguments that it takes: of "u", "d", "w" and "t"
    columns: int = 1  # above 1, the components are a matrix's, row after row

    def __call__(self, x: Any = (), *others: Any, **named: Any) -> Any:
        groups = [*others, *(named[name] for name in "udwt" if name in named)]
        groups = [*groups[:-1], groups[-1:]] if "t" in self.extras else groups
        found = self.tape.evaluate([*x[: self.states], *itertools.chain(*groups)])
        found = [part != 0 for part in found] if self.tape.boolean else found
        if (k := self.columns) > 1:
            return [found[i : i + k] for i in range(0, len(found), k)]
        return found if self.listed else found[0]

    def fits(self, sizes: Sequence[int], size: int) -> bool:
        """Whether it takes arguments of these sizes, and returns so many components."""
        own = self.states, self.tape.inputs, len(self.tape.outputs)
        return own == (sizes[0], sum(sizes), size)

    def __repr__(self) -> str:
        return f"<function, as a tape of {len(self.tape.steps)} steps>"
