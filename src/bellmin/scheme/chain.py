"""The Markov chain of one policy, and the Newton equation that it gives.

With the minimising control's flow f, a node jumps ahead along axis i at the rate f_i^+ * unit_rate
and behind at f_i^- * unit_rate (see `slopes`); noise adds about sigma_i^2 / (2 k_i^2) to both, and
`links` go elsewhere. The value's correction x solves

    x[node] = step[node] + inverse[node] * sum of rate * x[neighbour],
    inverse = 1 / (discount + damping + shift + |residual| / cap + sum of rates),
    step = inverse * residual.

No rate is negative, so the matrix is an M-matrix. The term in `cap` bounds |x| by `cap`, however
bad the policy and however slow the discount, and vanishes at the solution. Rates are stored in
single precision; `inverse` is computed from the stored ones, so a row still sums exactly.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from bellmin._jit import loop
from bellmin.compiler.choices import greater, lesser, where
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.model.arrays import Array
from bellmin.scheme.slopes import Slopes

DOWN = 8  # Bit i of a node's heading says that it flows ahead on axis i, and bit DOWN + i behind.
# A flow below this share has no heading: its sign may be noise, and would break up the runs.
_WEAK = 2e-4


class Chain:
    """Along axis i the rate is `diffusion[i]` to each side, plus |`drift[i]`| to one of them."""

    def __init__(
        self,
        dimension: int,
        size: int,
        noisy: bool,
        links: int = 0,
        jumps: int = 0,
        is_far: bool = False,
    ) -> None:
        """Its arguments are as in `Term`. For `marginal`, see `correlation`."""
        self.is_far = is_far
        self.link_steps, self.jumps = np.zeros((links, size), dtype=np.int32), jumps
        self.link_rates = np.zeros((links, size), dtype=np.float32)
        self.marginal = np.zeros((dimension * (links > jumps), size), dtype=np.float32)
        self.drift = np.zeros((dimension, size), dtype=np.float32)
        self.diffusion = np.zeros((dimension * noisy, size), dtype=np.float32)
        self.heading = np.zeros(size, dtype=np.uint16)
        self.inverse = np.zeros(size)
        self.step = np.zeros(size)


class Motion(NamedTuple):
    """What the best control and the terms do at a node."""

    flow: list[Any]
    cost: Any  # with the terms' part of the Hamiltonian
    viscosity: list[Any]  # a speed to both sides at once (see `minimizers.games.split`), or none
    spread: list[Any]  # the noise's rate to each side, or none


class Batched(NamedTuple):
    """Which rows a batch has, beside its slopes, its flow and its cost."""

    is_viscous: bool
    is_noisy: bool
    links: int
    fades: bool = False

    def read(self, node: Node) -> tuple[Slopes, Motion, Any]:
        """With them comes True, for a batch's minimiser always holds."""
        d = node.dimension
        viscosity = node.locals("viscosity", d * self.is_viscous)
        spread = node.locals("spread", 2 * d * self.is_noisy)
        motion = Motion(node.locals("flow", d), node.local("cost"), viscosity, spread)
        return Slopes(node.locals("slopes", 2 * d), node.locals("unit_rates", 2 * d)), motion, True


def upwind(sides: Slopes, motion: Motion) -> tuple[Any, list[Any], list[Any]]:
    """The Hamiltonian; the flow's rate along each axis, with its sign; and each side's others."""
    hamiltonian, drifts = motion.cost, []
    for axis, f in enumerate(motion.flow):
        (a, b), unit_rates = (each[2 * axis : 2 * axis + 2] for each in sides)
        unit_rate = where(f > 0, *unit_rates)
        hamiltonian += where(unit_rate > 0, f * where(f > 0, a, -b), 0.0)
        drifts.append(f * unit_rate)
    others = list(motion.spread) or [0.0] * len(sides.slopes)
    for side, (slope, unit_rate) in enumerate(zip(*sides, strict=True) if motion.viscosity else ()):
        hamiltonian += where(unit_rate > 0, motion.viscosity[side // 2] * slope, 0.0)
        others[side] += motion.viscosity[side // 2] * unit_rate
    return hamiltonian, drifts, others


def _write_rates(node: Node, drifts: list[Any], others: list[Any], spreads: bool) -> Any:
    """Returns their sum, as they are stored."""
    both: list[Any] = []
    for axis in node.axes if spreads else ():
        ahead = others[2 * axis] + greater(0.0, drifts[axis])
        behind = others[2 * axis + 1] + greater(0.0, -drifts[axis])
        drifts[axis] = ahead - behind
        both.append(node.rounded(lesser(ahead, behind)))
    drifts[:] = map(node.rounded, drifts)
    node.write_rows("drift", drifts, np.float32)
    node.write_rows("diffusion", both, np.float32)
    return sum(map(abs, drifts)) + 2 * sum(both)


@functools.cache
def row_kernel(dimension: int, batch: Batched, spreads: bool, damped: bool, capped: bool) -> Kernel:
    """It writes the rows of a batch's nodes, whose links are written.

    If they are `damped`, the values are drawn to a reference. If `capped`, the chain ends wherever
    its step would take the value past an upper limit.
    """

    def formula(node: Node) -> None:
        hamiltonian, drifts, others = upwind(*batch.read(node)[:2])
        total = _write_rates(node, drifts, others, spreads)
        total += sum(node.read("link_rates", np.float32, row=k) for k in range(batch.links))
        total += node.local("fading") if batch.fades else 0.0
        heading = sum(  # The sweeps need none along the last axis.
            where(net > _WEAK * total, 2**i, where(net < -(_WEAK * total), 2 ** (DOWN + i), 0))
            for i, net in enumerate(drifts[:-1])
        )
        value = node.read("values")
        discount = node.number("discount")
        is_free = ~node.read("fixed", bool)
        pull = node.read("damping", np.float32) if damped else 0.0
        residual = hamiltonian + node.number("source") - discount * value
        residual -= pull * (value - node.read("reference")) if damped else 0.0
        diagonal = discount + pull + node.number("shift") + total
        diagonal += abs(residual) * node.number("per_cap")
        moves, inverse = is_free & (diagonal > 0), 1 / diagonal
        inverse, step = where(moves, inverse, 0.0), where(moves, residual * inverse, 0.0)
        if capped:
            room = node.read("upper") - value
            ends = is_free & (room < step)
            inverse, step = where(ends, 0.0, inverse), where(ends, room, step)
        node.write("heading", heading, np.uint16)
        node.write("inverse", inverse)
        node.write("step", step)

    return Kernel(formula, dimension)


@loop
def explicit_rates(step: Array, inverse: Array, shift: float, h: float, out: Array) -> None:
    """The residuals of a chain that was closed with this shift and no cap.

    Where the chain jumps more than once in a time h, as next to a target's boundary, a residual is
    cut to what an explicit step can bear.
    """
    for n in range(len(out)):
        weight = inverse[n]
        out[n] = step[n] / max(weight, h * (1 - shift * weight)) if weight > 0 else step[n] / h
