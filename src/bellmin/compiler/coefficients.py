"""The user's functions as part of a kernel: what to put into tables, and what to compute in it.

A step that varies along only a few axes is worked out by NumPy beforehand, into a small table. So
is one that calls the C library or reads a map, unless it also changes with time at every node. The
kernel computes the rest from those tables, in double precision. A large grid thus needs no array
of its own size for a plain formula.

Arrays here broadcast over the axes of samples, if there are any, and then those of the grid.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.node import Node
from bellmin.compiler.structure import Structure, arguments_for, split
from bellmin.model.arrays import Array
from bellmin.model.tapes.operations import LEAVES, OPERATIONS
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.tape import Tape, operands

# Any table of up to so many entries is worth having; or the second, if it changes with time.
_SMALL, _SMALL_IF_TIMED = 2**21, 2**10
TIME, FREE = "time", "free"  # in place of an input's array; a free one is given by the formula
_AT_ONCE = 2**18  # NumPy fills so many entries of a table at a time.


class Layout(NamedTuple):
    """All that a kernel's code depends on. The structure takes the tables, then the free inputs."""

    structure: Structure
    tables: tuple[tuple[tuple[int, ...], bool], ...]  # the axes, and whether it holds doubles

    def traced(self, node: Node, name: Hashable, free: Sequence[Any] = ()) -> list[Any]:
        inputs = [
            node.read((name, k), float if is_double else None, axes=axes, precise=is_double)
            if axes
            else node.number((name, k), precise=is_double)
            for k, (axes, is_double) in enumerate(self.tables)
        ]
        return self.structure.traced(node, [*inputs, *free], name)

    @property
    def axes(self) -> set[int]:
        return {axis for axes, _ in self.tables for axis in axes}


@dataclass(frozen=True)
class Coefficients:
    """A layout, with its tables on one grid at one time."""

    layout: Layout
    tables: Sequence[Any]
    numbers: Array

    def given(self, name: Hashable) -> dict[Any, Any]:
        """What a call must give for `Layout.traced`."""
        found = {(name, k): table for k, table in enumerate(self.tables)}
        return {**found, **arguments_for(self.numbers, name)}

    @classmethod
    def of_arrays(cls, rows: Sequence[Array], dimension: int, real: Any = float) -> "Coefficients":
        """Those that are constant become numbers, and drop out of the code if they are 0."""
        varying = [row for row in rows if row.size > 1]
        steps, count = [], iter(range(len(varying)))
        for row in rows:
            steps.append(("input", next(count)) if row.size > 1 else ("constant", row.item() + 0.0))
        structure, numbers = split(Tape(len(varying), tuple(steps), tuple(range(len(rows)))))
        tables = tuple((_numbered(_bits(row), row.ndim, dimension), False) for row in varying)
        return cls(
            Layout(structure, tables), [np.ascontiguousarray(r, real) for r in varying], numbers
        )


def _bits(array: Array) -> int:
    return sum(1 << j for j, count in enumerate(np.shape(array)) if count > 1)


def _numbered(bits: int, axes: int, dimension: int) -> tuple[int, ...]:
    """As a kernel numbers them: the grid's first."""
    samples = axes - dimension
    return tuple(
        j - samples if j >= samples else dimension + j for j in range(axes) if bits >> j & 1
    )


def _is_dear(name: str) -> bool:
    operation = OPERATIONS[name]
    return bool(operation.data or (operation.library and not operation.llvm))


class Hoisted:
    """A tape's outputs on one grid, at any time. `inputs` are arrays, `TIME` or `FREE`.

    Sizes are judged by the `planned` counts of nodes, so that all the grids of a solve can share a
    kernel. `real` is that kernel's precision.
    """

    def __init__(
        self, tape: Tape, inputs: Sequence[Any], planned: Sequence[int], real: Any = float
    ) -> None:
        self._inputs, self._dimension, self._real = inputs, len(planned), real
        self._shape = np.broadcast_shapes(*(a.shape for a in inputs if not isinstance(a, str)))
        self._counts = (*self._shape[: -len(planned)], *planned)
        recorder = Recorder(len(inputs))
        outputs, axes = recorder.replay(tape, range(len(inputs))), len(self._shape)
        timed, free = 1 << axes, 2 << axes
        kinds = [{TIME: timed, FREE: free}[a] if isinstance(a, str) else _bits(a) for a in inputs]
        bits = recorder.dependence(kinds.__getitem__)
        tabulated = self._tabulated(recorder, outputs, bits)
        rest = recorder.needed_for(outputs, tabulated)
        self._steps = [k for k in rest if k in tabulated]
        self._bits = [bits[k] % timed for k in self._steps]
        feeding = {j for k in rest if k not in tabulated for j in operands(recorder.steps[k])}
        given = [k for k, kind in enumerate(kinds) if kind == free]
        structure, self._numbers = split(recorder.tape(outputs, [*self._steps, *given]))
        tables = [
            (_numbered(own, axes, len(planned)), k in feeding)
            for k, own in zip(self._steps, self._bits, strict=True)
        ]
        self.layout = Layout(structure, tuple(tables))
        self._moving = [j for j, k in enumerate(self._steps) if bits[k] & timed]
        self._still = [j for j, k in enumerate(self._steps) if not bits[k] & timed]
        self._tapes = [
            recorder.tape([self._steps[j] for j in each]) for each in (self._still, self._moving)
        ]
        self._fixed: dict[int, Any] | None = None

    def _tabulated(self, recorder: Recorder, outputs: Sequence[int], bits: list[int]) -> set[int]:
        axes, found, dear = len(self._shape), set[int](), set[int]()
        everywhere = (1 << axes) - (1 << (axes - self._dimension))
        for k in recorder.needed_for(outputs):
            name, is_timed = recorder.steps[k][0], bits[k] >> axes & 1
            if bits[k] >> (axes + 1) or (name in LEAVES and name != "input"):
                continue
            if name == "input" or self._size(bits[k], self._counts) <= (
                _SMALL_IF_TIMED if is_timed else _SMALL
            ):
                found.add(k)
            elif _is_dear(name) or not dear.isdisjoint(operands(recorder.steps[k])):
                dear.add(k)
                if not (is_timed and bits[k] & everywhere == everywhere):
                    found.add(k)
        return found

    @staticmethod
    def _size(bits: int, counts: Sequence[int]) -> int:
        return math.prod(count for j, count in enumerate(counts) if bits >> j & 1)

    def planned_bytes(self) -> int:
        """What the tables would take on a grid of the planned counts."""
        sizes = (
            8 if is_double else np.dtype(self._real).itemsize for _, is_double in self.layout.tables
        )
        return sum(
            size * self._size(own, self._counts)
            for size, own in zip(sizes, self._bits, strict=True)
        )

    def at(self, t: float) -> Coefficients:
        if self._fixed is None:
            self._fixed = self._filled(self._tapes[0], self._still, t)
        tables = self._fixed | self._filled(self._tapes[1], self._moving, t)
        return Coefficients(self.layout, [tables[j] for j in range(len(tables))], self._numbers)

    def _filled(self, tape: Tape, places: list[int], t: float) -> dict[int, Any]:
        """A few planes at a time, so that NumPy's temporary arrays stay small."""
        if not places:
            return {}
        tables, first = {}, len(self._shape) - self._dimension
        for j in places:
            shape = [count if self._bits[j] >> i & 1 else 1 for i, count in enumerate(self._shape)]
            tables[j] = np.empty(shape, float if self.layout.tables[j][1] else self._real)
        planes = max(1, _AT_ONCE * self._shape[first] // max(a.size for a in tables.values()))
        for start in range(0, self._shape[first], planes):
            block = (*[slice(None)] * first, slice(start, start + planes))

            def part(array: Any, block: Any = block) -> Any:
                return array[block] if array.ndim and array.shape[first] > 1 else array

            inputs = [np.float64(t) if isinstance(a, str) else part(a) for a in self._inputs]
            with np.errstate(over="ignore"):
                for j, found in zip(places, tape.evaluate(inputs), strict=True):
                    part(tables[j])[...] = found
        return {j: table if self._bits[j] else table.item() for j, table in tables.items()}
