"""A plan as the body of a C99 function for one node, with no header and no library.

Every real number is a `double`. What is known of the arguments is written into the code. The caller
has declared `infinity`, and defines `record(slice, node, fields)` if the plan reads a table of
records.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from bellmin.compiler.cuda_source import Source
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.plan import Block, Entry, Loop, carried_by

# A formula's own constants only stand for large and small, so any width can hold them.
_RANGE = 1e30
# How C names an entry of an argument, from its row and the index of its node.
Place = Callable[[int, str], str]


def body_of(
    kernel: Kernel, known: Mapping[Any, Any], places: Mapping[Hashable, Place], prefix: str
) -> tuple[list[str], dict[str, Any]]:
    """The statements; and by name, those `known` arrays that they index and that have no place."""
    source = _InC(kernel, known, places, prefix)
    return [*source.lines()], source.arrays


class _InC(Source):
    MASK = "int"

    def __init__(
        self,
        kernel: Kernel,
        known: Mapping[Any, Any],
        places: Mapping[Hashable, Place],
        prefix: str,
    ) -> None:
        super().__init__(kernel.plan)
        self._names, self._known, self._places, self._prefix = kernel.names, known, places, prefix
        self._records: set[str] = set()  # those that the present block can see
        self.arrays: dict[str, Any] = {}

    def lines(self) -> Iterator[str]:
        yield from self._block(self._plan.body)
        for entry, k in self._plan.writes:
            yield f"{self._place(entry)} = {self._value(k, 'double')};"

    def _real(self, k: int) -> str:
        return "double"

    def _value(self, k: int, kind: str) -> str:
        name, *rest = self._plan.steps[k]
        if name != "constant":
            return f"(double)v{k}" if self._plan.is_mask(k) else f"v{k}"
        size = abs(rest[0])
        size = min(max(size, 1 / _RANGE), _RANGE) if 0 < size < math.inf else size
        return self._literal(math.copysign(size, rest[0]))

    def _literal(self, number: float) -> str:
        if math.isnan(number):
            return "(0 * infinity)"
        size = repr(abs(float(number))) if math.isfinite(number) else "infinity"
        return f"(-{size})" if number < 0 else size

    def _function(self, operation: str, kind: str) -> str:
        return f"op_{operation}"

    def _block(self, block: Block) -> Iterator[str]:
        outer = set(self._records)
        yield from super()._block(block)
        self._records = outer

    def _repeat(self, loop: Loop) -> Iterator[str]:
        yield from super()._repeat(loop)
        yield " ".join(f"(void)v{k};" for k in carried_by(self._plan.steps[loop.step])[0])

    def _record(self, k: int) -> Iterator[str]:
        name, first, axes, *rest = self._plan.steps[k]
        if name == "corner":
            cell, own = self._plan.steps[first], f"r{first}_{axes}"
            if own not in self._records:
                self._records.add(own)
                counts = [f"(long){self._value(j, '')}" for j in cell[3 + len(cell[3:]) // 2 :]]
                moved = (i for i in range(len(counts)) if axes >> i & 1)
                steps = "".join(f" + {' * '.join(counts[i + 1 :]) or 1}" for i in moved)
                yield f"double {own}[{self._plan.arguments[cell[1]].width}];"
                yield f"record(slice, v{first}{steps}, {own});"
            yield f"const double *v{k} = {own} + {rest[0]};"
            return
        node, d = "0", len(rest) // 2
        for i in range(d):
            index, count = (self._value(j, "") for j in rest[i::d])
            last = f"{count} - {1 + (axes >> i & 1)}"
            node = f"({node}) * (long){count} + (long)clamp({index}, 0, {last})"
        yield f"const long v{k} = {node};"

    def _array(self, argument: int) -> str:
        self.arrays[name := f"{self._prefix}{argument}"] = self._known[self._names[argument]]
        return name

    def _step(self, k: int) -> str:
        name, *rest = self._plan.steps[k]
        if name != "fetch":
            return super()._step(k)
        last = np.size(self._known[self._names[rest[1]]]) - 1
        return f"{self._array(rest[1])}[(long)clamp({self._value(rest[0], '')}, 0, {last})]"

    def _place(self, entry: Entry) -> str:
        name = self._names[entry.argument]
        if name in self._places:
            return self._places[name](entry.row, self._index(entry))
        if not entry.axes:
            return self._literal(np.ravel(self._known[name])[entry.row])
        length = np.shape(self._known[name])[-1]
        return f"{self._array(entry.argument)}[{entry.row * length} + {self._index(entry)}]"
