"""The numerical Hamiltonian of the Isaacs equation, H = min over u of max over d of f.p.

Flows are in cells a unit of time. With a and b the first differences ahead and behind, p = (a - b)
/ 2.

Where the players enter affinely, their best inputs at p are in closed form, and give the flow f:

    H = f.p + sum over the axes of speed * (a + b) / 2.

With speed = |f| that is the upwind scheme. An input that is best at p may not be so at every slope
between a and -b; the speed then gains all that it could add, as in the local Lax-Friedrichs scheme
of Osher and Shu. So a kink opens into its fan, as in the viscosity solution, and elsewhere no
numerical diffusion is added.

Otherwise each player has a list of inputs, and H is the min-max of the upwind sums themselves.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import lesser, where
from bellmin.compiler.coefficients import Layout
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.scheme.stage import Residual
from bellmin.scheme.stencil import differences_with_ghosts
from bellmin.scheme.weno import weno_differences

_TINY = 1e-30  # Added to a square, this keeps its root above 0 in single precision.


class Group(NamedTuple):
    """One input of a box, or all those of a ball, as rows of the affine pieces."""

    rows: range
    sign: int  # 1 if it raises the value


class Flows(NamedTuple):
    """Either affine pieces: each axis's drift, and then its gain from each input scaled to -1..1.

    Or, with no `groups`, each axis's flow under the players' samples.
    """

    layout: Layout
    groups: tuple[Group, ...] | None
    signs: tuple[int, ...]  # of the players

    def rows(self, node: Node) -> list[list[Any]]:
        found, d = self.layout.traced(node, "flows"), node.dimension
        return [found[k : k + d] for k in range(0, len(found), d)]


def _dot(first: Sequence[Any], second: Sequence[Any]) -> Any:
    return sum(a * b for a, b in zip(first, second, strict=True))


def _best_inputs(pulls: list[Any], spread: Any, sign: int) -> tuple[Any, list[Any], Any]:
    """A group's part of H; its best inputs, as far as they are sure; and the share that is not.

    `spread` is how far the pulls vary between the one-sided slopes.
    """
    if len(pulls) == 1:
        is_unsure = spread >= (size := abs(pulls[0]))
        return sign * size, [where(is_unsure, 0.0, where(pulls[0] > 0, sign, -sign))], is_unsure
    size = np.sqrt(_dot(pulls, pulls) + _TINY)
    unsure = lesser(spread / size, 1.0)
    scale = sign * (1 - unsure) / size
    return sign * size, [pull * scale for pull in pulls], unsure


def _affine_rate(rows: list[list[Any]], groups: Sequence[Group], sides: list[Any]) -> Any:
    slopes, jumps = [a - b for a, b in sides], [a + b for a, b in sides]  # both doubled
    rate, flow, added = _dot(rows[0], slopes), list(rows[0]), [0.0] * len(sides)
    for group in groups:
        gains = [rows[k] for k in group.rows]
        spread = sum(abs(g * jump) for row in gains for g, jump in zip(row, jumps, strict=True))
        part, best, unsure = _best_inputs([_dot(row, slopes) for row in gains], spread, group.sign)
        rate += part
        for i, column in enumerate(zip(*gains, strict=True)):
            flow[i] += _dot(column, best)
            added[i] += sum(map(abs, column)) * unsure
    return 0.5 * (rate + _dot([abs(f) + more for f, more in zip(flow, added, strict=True)], jumps))


def _listed_rate(node: Node, flow: list[Any], signs: Sequence[int], sides: list[Any]) -> Any:
    rate = sum(f * where(f > 0, a, -b) for f, (a, b) in zip(flow, sides, strict=True))
    for player in reversed(range(len(signs))):
        rate = node.extreme(rate, player, signs[player])
    return rate


class Isaacs(NamedTuple):
    """A set's equation for `stage`. The `limits` are any floor, and then any ceiling."""

    order: int
    periodic: tuple[bool, ...]
    lifts: bool  # whether any of its boundary conditions does
    flows: Flows
    limits: Layout
    has_limits: tuple[bool, bool]
    is_discounted: bool = False
    is_single: bool = True

    @property
    def dimension(self) -> int:
        return len(self.periodic)

    def residual(self, node: Node) -> Residual:
        sides = []
        for axis, wraps in enumerate(self.periodic):
            first = differences_with_ghosts(node, axis, wraps, self.lifts)
            sides.append(
                (first[3], -first[2]) if self.order == 1 else weno_differences(first, True)
            )
        rows, limits = self.flows.rows(node), iter(self.limits.traced(node, "limits"))
        if self.flows.groups is None:
            rate = _listed_rate(node, rows[0], self.flows.signs, sides)
        else:
            rate = _affine_rate(rows, self.flows.groups, sides)
        if self.is_discounted:
            rate -= node.number("discount") * node.read("values")
        return Residual(rate, *(next(limits) if has else None for has in self.has_limits))


def _size(value: Any) -> Any:
    """NaN counts as inf, so that no maximum passes it over."""
    return where(abs(value) < math.inf, abs(value), math.inf)


@functools.cache
def speed_kernel(dimension: int, flows: Flows) -> Kernel:
    """It reports the fastest that the players can make the state move, summed over the axes."""

    def formula(node: Node) -> None:
        rows, total = flows.rows(node), 0.0
        for axis, drift in enumerate(rows[0]):
            speed = _size(drift)
            for player in reversed(range(len(flows.signs) * (flows.groups is None))):
                speed = node.extreme(speed, player, 1)
            for group in flows.groups or ():
                gains = [rows[k][axis] for k in group.rows]
                speed += abs(gains[0]) if len(gains) == 1 else np.sqrt(_dot(gains, gains))
            total += speed
        node.report(_size(total))

    return Kernel(formula, dimension, single=True)


@functools.cache
def change_kernel(dimension: int, before: Layout, after: Layout) -> Kernel:
    """It reports the most by which a limit changes."""

    def formula(node: Node) -> None:
        pairs = zip(before.traced(node, "before"), after.traced(node, "after"), strict=True)
        node.report(functools.reduce(np.maximum, (_size(new - old) for old, new in pairs)))

    return Kernel(formula, dimension, single=True)
