"""A user's tape, split into its structure and its numbers.

The structure alone is compiled. The numbers, curves and tables go into one array, which is an
argument of the kernel. So a sweep over a parameter compiles once.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import lesser, where
from bellmin.compiler.node import Node
from bellmin.model.arrays import Array
from bellmin.model.tapes.operations import DATA, MARKS, OPERATIONS, piece_slopes
from bellmin.model.tapes.recorder import COMMUTING
from bellmin.model.tapes.symbols import step_of
from bellmin.model.tapes.tape import Step, Tape

_ZERO = ("zero",)  # It stays a constant, since tests against it are how a tape says "not".


class Structure(NamedTuple):
    """Values are numbered: the inputs, and then the steps.

    A step is an operation's; or ("number", place) in the array of numbers; or ("table", place) or
    ("curve", place, halvings), where that array has first the data's offset and then its length.
    """

    inputs: int
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def traced(self, node: Node, inputs: Sequence[Any], numbers: Hashable) -> list[Any]:
        """The outputs in a formula. `numbers` names the array."""
        values = list(inputs)
        assert len(values) == self.inputs
        for name, *rest in self.steps:
            if name == "zero":
                values.append(node.symbol(node.constant(0)))
            elif name == "number":
                values.append(_number(node, numbers, rest[0]))
            elif name in DATA:
                values.append(_Data(node, numbers, *rest))
            elif (operation := OPERATIONS[name]).data and operation.formula:
                values.append(operation.formula(node, values[rest[0]], values[rest[1]]))
            else:
                used = [step_of(node, values[j]) for j in rest]
                values.append(node.symbol(node.unsimplified(name, *used)))
        return [values[k] for k in self.outputs]


def _number(node: Node, numbers: Hashable, place: int) -> Any:
    return node.item((numbers, "each"), place, precise=True)


class _Data:
    """A curve or a table, for the formulas of `model.tapes.operations`."""

    def __init__(self, node: Node, numbers: Hashable, place: int, halvings: int = 0) -> None:
        self._node, self._name, self._halvings = node, (numbers, "all"), halvings
        self._start, self._length = (_number(node, numbers, place + k) for k in range(2))

    def _fetch(self, offset: Any) -> Any:
        return self._node.fetch(self._name, self._start + offset, float)

    def entry(self, at: Any) -> Any:
        return self._fetch(np.floor(where(at > 0, lesser(at, self._length - 1), 0.0)))

    def piece_at(self, x: Any) -> list[Any]:
        """The knot before x, its height and the slope after it, by bisection. See `_laid_out`."""
        count: Any = 0.0
        for jump in (2.0**k for k in reversed(range(self._halvings))):
            count = where(self._fetch(count + jump) <= x, count + jump, count)
        return [self._fetch(row * self._length + count) for row in range(3)]


def _laid_out(curve: Step) -> Array:
    """Rows of knots, heights and slopes: a column for each piece, then NaN to a power of 2."""
    xs, ys = curve
    rows = np.full((3, 2 ** len(xs).bit_length()), np.nan)
    rows[:, : len(xs) + 1] = (xs[0], *xs), (ys[0], *ys), piece_slopes(curve)
    return rows


def arguments_for(numbers: Array, name: Hashable) -> dict[Any, Array]:
    """What a call must give for `Structure.traced`."""
    return {(name, "each"): numbers, (name, "all"): numbers}


def split(tape: Tape) -> tuple[Structure, Array]:
    """A step that names no operation, or no earlier step of the right kind, is a ValueError."""
    steps: list[Step] = []
    numbers: list[float] = []
    data: dict[int, Array] = {}  # by the place of its offset
    placed: dict[int, int] = {}  # the number of each value that is no constant
    constants: dict[int, float] = {}
    kinds: dict[int, str] = {}

    def added(step: Step) -> int:
        steps.append(step)
        return tape.inputs + len(steps) - 1

    def operand(j: int) -> int:
        """Each use of a constant has its own number, so that two may happen to be equal."""
        if j in placed:
            return placed[j]
        if repr(constants[j]) == "0.0":
            return added(_ZERO)
        numbers.append(constants[j])
        return added(("number", len(numbers) - 1))

    for k, (name, *rest) in enumerate(tape.steps):
        if name == "input" and 0 <= rest[0] < tape.inputs:
            placed[k] = rest[0]
        elif name == "constant":
            constants[k] = float(rest[0])
        elif name in DATA:
            rows = _laid_out(tuple(rest)) if name == "curve" else rest[0].values[None]
            halvings = [rows.shape[1].bit_length() - 1] * (name == "curve")
            placed[k], data[len(numbers)] = added((name, len(numbers), *halvings)), rows.ravel()
            numbers += 0.0, rows.shape[1]
        elif not _fits(name, rest, kinds):
            raise ValueError(f"step {k} of a tape is not valid")
        elif name in MARKS:
            placed[k] = operand(rest[0])
        else:
            rest = rest[::-1] if name in COMMUTING and rest[0] in constants else rest
            placed[k] = added((name, *map(operand, rest)))
        kinds[k] = name if name in DATA else ""
    if any(kinds.get(k) != "" for k in tape.outputs):
        raise ValueError("a tape names an output that is no number of its own")
    outputs, offset = tuple(map(operand, tape.outputs)), len(numbers)
    for place, entries in data.items():
        numbers[place], offset = offset, offset + len(entries)
    return Structure(tape.inputs, tuple(steps), outputs), np.concatenate([numbers, *data.values()])


_KINDS = {name: ["", each.data, ""][: each.arity] for name, each in OPERATIONS.items()}


def _fits(name: str, used: Sequence[int], kinds: dict[int, str]) -> bool:
    return [*map(kinds.get, used)] == _KINDS.get(name)
