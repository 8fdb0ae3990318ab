"""What a formula sees of one node, while it is traced.

A formula is a plain function of a `Node`. It reads numbers and arrays by name, computes with them
as with NumPy's numbers, and writes its results:

    def smoothed(node):
        behind, here, ahead = node.line("values", axis=0, reach=1)
        node.write("out", here + node.number("h") * (behind - 2 * here + ahead))

`kernel.Kernel` compiles that for any grid and either device. The names only match a call's
arguments to the formula's, and never enter the code.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from bellmin.compiler.elementary import POLYNOMIALS
from bellmin.compiler.plan import (
    ANY,
    FIELDS,
    IN_LINE,
    SAME,
    Argument,
    Entry,
    Plan,
    is_mask,
    needed,
    ordered,
    singles_among,
)
from bellmin.model.tapes.operations import OPERATIONS
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import Symbol, step_of
from bellmin.model.tapes.tape import Step

State = TypeVar("State")
_ON_MASKS = {"multiply": "and", "minimum": "and", "maximum": "or"}


class Node(Recorder):
    """A formula computes in double precision, unless it is traced as `single`.

    If it is `quick`, sines and cosines are polynomials on whole vectors, not calls of the library.
    """

    def __init__(self, dimension: int, single: bool = False, quick: bool = False) -> None:
        super().__init__(0)
        self.dimension, self.is_single, self._is_quick = dimension, single, quick
        self.axes, self.real = tuple(range(dimension)), np.float32 if single else np.float64
        self._places: dict[Any, int] = {}
        self._arguments: list[Argument] = []
        self._writes: list[tuple[Entry, int]] = []
        self._greatest: int | None = None

    def symbol(self, k: int) -> Any:
        return Symbol(self, k, self._is_mask(k))

    def number(self, name: Hashable, precise: bool = False) -> Any:
        """A scalar that each call gives."""
        return self._input(Entry(self._place(name, Argument("")), 0, ()), precise)

    def read(
        self,
        name: Hashable,
        dtype: Any = None,
        *,
        row: int | None = None,
        axes: Sequence[int] | None = None,
        precise: bool = False,
    ) -> Any:
        """This node's entry of an array that varies along the given axes; by default, all."""
        place = self._place(name, Argument(self._name_of(dtype), rows=_rows_for(row)))
        return self._input(
            Entry(place, row or 0, self.axes if axes is None else tuple(axes)), precise
        )

    def item(self, name: Hashable, k: int, precise: bool = False) -> Any:
        """Entry k of a flat array of doubles, which is the same for all nodes."""
        return self.read(name, float, row=k, axes=(), precise=precise)

    def index(self, axis: int) -> Any:
        return self.symbol(self.record(("index", axis)))

    def along(self, name: Hashable, axis: int, row: int, dtype: Any = None) -> Any:
        """From a table with a column for each index along one axis."""
        return self.read(name, dtype, row=row, axes=[axis])

    def line(self, name: Hashable, axis: int, reach: int, dtype: Any = None) -> list[Any]:
        """The entries from `reach` nodes behind to as many ahead. An edge's own goes on past it."""
        place = self._place(name, Argument(self._name_of(dtype)))
        return [
            self._input(Entry(place, 0, self.axes, axis if by else 0, by))
            for by in range(-reach, reach + 1)
        ]

    def local(self, name: Hashable, row: int | None = None) -> Any:
        """From an array that covers only the nodes of the call, as a batch's does."""
        place = self._place(name, Argument(self._name_of(None), True, rows=_rows_for(row)))
        return self._input(Entry(place, row or 0, self.axes))

    def locals(self, name: Hashable, rows: int) -> list[Any]:
        return [self.local(name, row) for row in range(rows)]

    def fetch(self, name: Hashable, index: Any, dtype: Any = None, in_line: bool = False) -> Any:
        """Any entry of a flat array. An index that is out of range gives some other entry.

        `in_line` promises that the index rises by 1 from node to node along the last axis.
        """
        return self._fetched(name, index, dtype, IN_LINE if in_line else ANY)

    def entry(self, name: Hashable, index: Any) -> Any:
        """`fetch` from an array of doubles, at an index that is the same for all nodes."""
        return self._fetched(name, index, float, SAME)

    def _fetched(self, name: Hashable, index: Any, dtype: Any, lanes: int) -> Any:
        place = self._place(name, Argument(self._name_of(dtype)))
        return self.symbol(self.record(("fetch", step_of(self, index), place, lanes)))

    def cell(
        self, name: Hashable, width: int, indices: Sequence[Any], counts: Sequence[Any], axes: int
    ) -> Callable[[int, int], Any]:
        """From a table that `write_record` has filled, over a grid with these counts.

        Gives a function of a corner and a field. A corner has a bit for each axis along which it
        lies one node on from the indices, and `axes` has all the bits that may be used.
        """
        place = self._place(name, Argument("float32", width=max(width, FIELDS)))
        cell = self.record(("cell", place, axes, *(step_of(self, k) for k in (*indices, *counts))))

        def read(corner: int, field: int) -> Any:
            assert not corner & ~axes and 0 <= field < width
            first = min(field - field % FIELDS, max(width - FIELDS, 0))
            fields = self.record(("corner", cell, corner, first))
            return self.symbol(self.record(("part", fields, field - first)))

        return read

    def write_record(self, name: Hashable, fields: Sequence[Any]) -> None:
        """This node's fields, side by side in single precision. Fewer than four are padded."""
        width = max(len(fields), FIELDS)
        place = self._place(name, Argument("float32", is_written=True, width=width))
        for j, value in enumerate([*fields, *[0.0] * (width - len(fields))]):
            self._writes.append((Entry(place, j, self.axes), step_of(self, value)))

    def repeat(self, count: Any, first: State, body: Callable[[Any, State], State]) -> State:
        """`state = body(k, state)` for each k below a count that is the same for all nodes.

        A state is a number, or any nest of lists and tuples of them.
        """
        starts, loop = [0.0, *_leaves(first)], -1 - len(self.steps)
        now = [self.record(("carried", loop, j)) for j in range(len(starts))]
        k, *state = map(self.symbol, now)
        following = [k + 1, *_leaves(body(k, _nested(first, iter(state))))]
        assert len(following) == len(now)
        ends = (step_of(self, each) for each in (*starts, *following))
        step = self.record(("repeat", loop, step_of(self, count), *now, *ends))
        parts = (self.symbol(self.record(("part", step, j))) for j in range(1, len(now)))
        return _nested(first, parts)

    def write(
        self,
        name: Hashable,
        value: Any,
        dtype: Any = None,
        *,
        row: int | None = None,
        local: bool = False,
    ) -> None:
        place = self._place(name, Argument(self._name_of(dtype), local, True, _rows_for(row)))
        k = step_of(self, value)
        k = self._as_mask(k) if self._arguments[place].dtype == "bool" else k
        self._writes.append((Entry(place, row or 0, self.axes), k))

    def write_rows(
        self, name: Hashable, values: Sequence[Any], dtype: Any = None, *, local: bool = False
    ) -> None:
        for row, value in enumerate(values):
            self.write(name, value, dtype, row=row, local=local)

    def report(self, value: Any) -> None:
        """A call returns the greatest of this over its nodes, or 0. NaN does not count."""
        self._greatest = step_of(self, value)

    def seldom(self, test: Any, rare: State, usual: State) -> State:
        """`where`, on nests. What only `rare` needs is skipped if no nearby node needs it."""
        if (known := self.constants.get(k := step_of(self, test))) is not None:
            return rare if known else usual
        both = zip(_leaves(rare), _leaves(usual), strict=True)
        pairs = [(step_of(self, a), step_of(self, b)) for a, b in both]
        mask, group = self._as_mask(k), len(self.steps)
        found = [a if a == b else self.record(("seldom", mask, a, b, group)) for a, b in pairs]
        return _nested(usual, map(self.symbol, found))

    def extreme(self, value: Any, samples: int, sign: int) -> Any:
        """The greatest of a value along the first or second axis of samples; with -1, the least."""
        step = "fold", step_of(self, value), self.dimension + samples, sign
        return self.symbol(self.record(step))

    def rounded(self, value: Any) -> Any:
        """As an array of single precision would hold it."""
        return self.symbol(self.record(("single", step_of(self, value))))

    def narrowed(self, value: Any) -> Any:
        """In the kernel's own precision, though it rests on precise inputs or on indices alone."""
        return self.rounded(value) if self.is_single else value

    def call(self, operation: str, *values: Any) -> Any:
        """An operation's function from the C library."""
        return self.symbol(self.record((operation, *(step_of(self, each) for each in values))))

    def record(self, step: Step) -> int:
        """A kernel may be longer than the tapes that go into it."""
        k = self._numbers.setdefault(step, len(self.steps))
        if k == len(self.steps):
            self.steps.append(step)
        return k

    def apply(self, name: str, *used: int) -> int:
        if all(k in self.constants for k in used):
            return super().apply(name, *used)
        if (shorter := self._shortcut(name, used, [*map(self.constants.get, used)])) is not None:
            return shorter
        if (
            name == "maximum"
            and any(map(self._is_mask, used))
            and 0 in map(self.constants.get, used)
        ):
            return max(used, key=self._is_mask)
        return self.unsimplified(name, *used)

    def unsimplified(self, name: str, *used: int) -> int:
        """An operation just as it is given, in steps that the back ends know."""
        masks = [self._is_mask(k) for k in used]
        if name in _ON_MASKS and all(masks):
            return self.record((_ON_MASKS[name], *sorted(used)))
        if name == "equal" and any(masks) and 0 in map(self.constants.get, used):
            return self.record(("not", used[masks.index(True)]))
        if name == "where":
            return self.record((name, self._as_mask(used[0]), *used[1:]))
        formula = OPERATIONS[name].formula
        if self._is_quick and name in POLYNOMIALS:
            formula = functools.partial(POLYNOMIALS[name], single=self.is_single)
        if formula is not None:
            return step_of(self, formula(self, *(Symbol(self, k) for k in used)))
        return self.record((name, *used))

    def plan(self, is_exact: bool) -> tuple[Plan, list[Hashable]]:
        """The plan, and the name of each of its arguments."""
        ends = [k for _, k in self._writes] + [self._greatest] * (self._greatest is not None)
        steps = needed(self.steps, ends)  # type: ignore[arg-type]
        axes = [axis for step in steps.values() if step[0] == "input" for axis in step[1].axes]
        axes += [step[2] for step in steps.values() if step[0] == "fold"]
        plan = Plan(
            self.dimension,
            max([*axes, self.dimension - 1]) + 1 - self.dimension,
            self.is_single,
            is_exact,
            tuple(self._arguments),
            steps,
            singles_among(steps) if self.is_single else frozenset(),
            ordered(steps, ends, self.dimension),  # type: ignore[arg-type]
            tuple(self._writes),
            self._greatest,
        )
        return plan, list(self._places)

    def _is_mask(self, k: int) -> bool:
        return is_mask(self.steps[k], self._arguments)

    def _as_mask(self, k: int) -> int:
        if self._is_mask(k):
            return k
        return self.record(("not", self.record(("equal", k, self.constant(0)))))

    def _name_of(self, dtype: Any) -> str:
        return np.dtype(dtype or self.real).name

    def _input(self, entry: Entry, precise: bool = False) -> Any:
        return self.symbol(self.record(("input", entry, precise)))

    def _place(self, name: Hashable, argument: Argument) -> int:
        """A node may be computed twice, so no array is both read and written."""
        if (place := self._places.setdefault(name, len(self._places))) == len(self._arguments):
            self._arguments.append(argument)
        known = self._arguments[place]
        assert known[:3] == argument[:3] and known.width == argument.width, name
        assert bool(known.rows) == bool(argument.rows), name
        self._arguments[place] = max(known, argument)
        return place


def _rows_for(row: int | None) -> int:
    return 0 if row is None else row + 1


def _leaves(nest: Any) -> list[Any]:
    if type(nest) is Symbol or not isinstance(nest, list | tuple):
        return [nest]
    return [leaf for part in nest for leaf in _leaves(part)]


def _nested(like: Any, leaves: Iterator[Any]) -> Any:
    """The inverse of `_leaves`."""
    if type(like) is Symbol or not isinstance(like, list | tuple):
        return next(leaves)
    return getattr(type(like), "_make", type(like))([_nested(part, leaves) for part in like])
