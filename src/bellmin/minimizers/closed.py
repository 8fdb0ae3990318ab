"""Minimisers in closed form, which are written for one problem and then traced.

So the same few lines give a kernel for a batch, a part of a time step's kernel, a step of the
search, and the exported law's C. They take the matrix of `minimizers.local` with its coefficients
in the place of its slots, the slopes, and the numbers that describe the control set.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node

ZERO = 0
Matrix = Sequence[Sequence[Any]]
Slots = tuple[tuple[int, ...], ...]


class Choice(NamedTuple):
    control: list[Any]
    flow: list[Any]
    cost: Any


def is_zero(coefficient: Any) -> bool:
    """Whether it is 0 everywhere, as far as tracing can tell."""
    return bool(getattr(coefficient, "constant", coefficient) == 0)


def choice_of(matrix: Matrix, u: Sequence[Any]) -> Choice:
    """The flow and the cost at a given control."""
    m = len(u)
    flow = [sum((row[j] * u[j] for j in range(m)), row[m]) for row in matrix[: -m - 1]]
    *weights, cost = matrix[-1]
    for j, row in enumerate(matrix[-m - 1 : -1]):
        cost += (0.5 * row[j] * u[j] + row[m]) * u[j] + weights[j] * abs(u[j])
        cost += sum(row[k] * u[j] * u[k] for k in range(j))
    return Choice(list(u), flow, cost)


class ClosedForm(NamedTuple):
    """A formula, and the pattern of the coefficients that it is given."""

    formula: Callable[[Matrix, Sequence[Any], Sequence[Any]], Choice]
    slots: Slots
    limits: int  # so many numbers describe the control set

    def solved(
        self, coefficient: Callable[[int], Any], slopes: Sequence[Any], limit: Callable[[int], Any]
    ) -> Choice:
        limits = [limit(k) for k in range(self.limits)]
        return self.formula(_filled(self.slots, coefficient), slopes, limits)


def _filled(slots: Slots, coefficient: Callable[[int], Any]) -> Matrix:
    return [[0.0 if slot == ZERO else coefficient(slot) for slot in row] for row in slots]


def _write(node: Node, choice: Choice) -> None:
    node.write_rows("flow", choice.flow, local=True)
    node.write("cost", choice.cost, local=True)


@functools.cache
def solving_kernel(form: ClosedForm, states: int) -> Kernel:
    def formula(node: Node) -> None:
        coefficient = functools.partial(node.local, "coefficients")
        limit = functools.partial(node.item, "limits")
        choice = form.solved(coefficient, node.locals("slopes", 2 * states), limit)
        node.write_rows("control", choice.control, local=True)
        _write(node, choice)

    return Kernel(formula, 1)


@functools.cache
def evaluating_kernel(slots: Slots) -> Kernel:
    def formula(node: Node) -> None:
        matrix = _filled(slots, functools.partial(node.local, "coefficients"))
        _write(node, choice_of(matrix, node.locals("control", len(slots[0]) - 1)))

    return Kernel(formula, 1)
