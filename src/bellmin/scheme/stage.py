"""One explicit stage of a step through time, for a horizon's costs and for sets alike:

    out = kept * start + (1 - kept) * (values + h F(values)),    held within its limits.

An `Equation` gives F at one node. It is traced with this formula, and compiled as one kernel.
"""

import functools
from typing import Any, NamedTuple, Protocol

from bellmin.compiler.choices import clipped, greater, lesser, where
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.model.arrays import Array


class Residual(NamedTuple):
    rate: Any  # F
    floor: Any = None
    ceiling: Any = None
    is_fixed: Any = False


class Equation(Protocol):
    """All that the code depends on. Equal ones share a kernel."""

    @property
    def dimension(self) -> int: ...

    @property
    def is_single(self) -> bool: ...

    def residual(self, node: Node) -> Residual: ...

    def __hash__(self) -> int: ...


class Arrays(NamedTuple):
    start: Array  # the values at the step's start
    latest: Array  # those of the stage before
    out: Array


class Update(NamedTuple):
    h: float
    kept: float
    lowest: float  # of all nodes, as is the next
    highest: float


@functools.cache
def stage_kernel(equation: Equation) -> Kernel:
    def stage(node: Node) -> None:
        rate, floor, ceiling, is_fixed = equation.residual(node)
        here, start = node.read("values"), node.read("start")
        moved = here + node.number("h") * rate
        moved += node.number("kept") * (start - moved)
        moved = clipped(moved, node.number("lowest"), node.number("highest"))
        moved = moved if ceiling is None else lesser(moved, ceiling)
        moved = moved if floor is None else greater(moved, floor)
        node.write("out", where(is_fixed, here, moved))

    return Kernel(stage, equation.dimension, single=equation.is_single)


def stage_arguments(arrays: Arrays, update: Update) -> dict[Any, Any]:
    start, latest, out = arrays
    h, kept, lowest, highest = update
    numbers: dict[Any, Any] = {"h": h, "kept": kept, "lowest": lowest, "highest": highest}
    return numbers | {"start": start, "values": latest, "out": out}
