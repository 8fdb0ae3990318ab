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

from typing import NamedTuple

import numpy as np

from bellmin._jit import loop
from bellmin.model.arrays import Array

DOWN = 8  # Bit i of a node's heading says that it flows ahead on axis i, and bit DOWN + i behind.
# A flow below this share has no heading: its sign may be noise, and would break up the runs.
_WEAK = np.float32(2e-4)
_BLOCK = 512  # So many nodes at a time keep their sums in the first-level cache.


class Rows(NamedTuple):
    """A `Chain`'s arrays, for a kernel."""

    drift: Array
    diffusion: Array
    link_rates: Array
    heading: Array
    inverse: Array
    step: Array


class Chain:
    """Along axis i the rate is `diffusion[i]` to each side, plus |`drift[i]`| to one of them."""

    def __init__(
        self, dimension: int, size: int, noisy: bool, links: int = 0, jumps: int = 0
    ) -> None:
        """The first `jumps` of the `links` are Markov's. For `marginal`, see `correlation`."""
        self.link_steps, self.jumps = np.zeros((links, size), dtype=np.int32), jumps
        self.link_rates = np.zeros((links, size), dtype=np.float32)
        self.marginal = np.zeros((dimension * (links > jumps), size), dtype=np.float32)
        self.drift = np.zeros((dimension, size), dtype=np.float32)
        self.diffusion = np.zeros((dimension * noisy, size), dtype=np.float32)
        self.heading = np.zeros(size, dtype=np.uint16)
        self.inverse = np.zeros(size)
        self.step = np.zeros(size)

    @property
    def rows(self) -> Rows:
        rates = self.drift, self.diffusion, self.link_rates
        return Rows(*rates, self.heading, self.inverse, self.step)


@loop
def add_flow(
    slopes: Array, unit_rates: Array, flow: Array, start: int, count: int, cost: Array, drift: Array
) -> None:
    """Add flow times slope to `cost`, which makes it the Hamiltonian, and write its rates."""
    first = np.uint64(start)  # unsigned, so that no index is checked for a minus sign
    for axis in range(len(flow)):
        ahead, behind = np.uint64(2 * axis), np.uint64(2 * axis + 1)
        for n in range(np.uint64(count)):
            f, a, b = flow[axis, n], slopes[ahead, n], slopes[behind, n]
            rate_a, rate_b = unit_rates[ahead, n], unit_rates[behind, n]
            unit_rate = rate_a if f > 0 else rate_b
            f = f if unit_rate > 0 else 0.0
            cost[n] += f * (a if f > 0 else -b)
            drift[axis, first + n] = f * unit_rate


@loop
def add_viscosity(
    slopes: Array, unit_rates: Array, viscosity: Array, count: int, cost: Array, spread: Array
) -> None:
    """Add a speed to both sides at once (see `minimizers.games.split`), and its rates."""
    for side in range(len(slopes)):
        speed = viscosity[side // 2]
        slope = slopes[side]
        unit_rate = unit_rates[side]
        rate = spread[side]
        for n in range(count):
            cost[n] += speed[n] * slope[n] if unit_rate[n] > 0 else 0.0
        for n in range(count):
            rate[n] += speed[n] * unit_rate[n]


@loop
def add_spread(spread: Array, start: int, count: int, drift: Array, diffusion: Array) -> None:
    """Add rates that go both ways to the flow's."""
    for axis in range(len(spread) // 2):
        net, both = drift[axis][start:], diffusion[axis][start:]
        for n in range(count):
            ahead = spread[2 * axis, n] + max(net[n], 0.0)
            behind = spread[2 * axis + 1, n] + max(-net[n], 0.0)
            net[n], both[n] = ahead - behind, min(ahead, behind)


@loop
def close_rows(
    values: Array,
    reference: Array,
    fixed: Array,
    damping: Array,
    hamiltonian: Array,
    numbers: tuple[float, float, float, float],
    start: int,
    stop: int,
    rows: Rows,
) -> None:
    """Finish the rows of a range of nodes, whose rates are written.

    `numbers` is (discount, source, shift, 1 / cap). `damping` and `hamiltonian` start at the
    range's first node.
    """
    drift, diffusion, link_rates, heading, inverse, step = rows
    discount, source, shift, per_cap = numbers
    for first in range(start, stop, _BLOCK):
        size, node, at = np.uint64(min(_BLOCK, stop - first)), np.uint64(first), first - start
        for n in range(size):
            inverse[node + n], heading[node + n] = 0.0, 0
        for axis in range(len(drift)):
            for n in range(size):
                inverse[node + n] += abs(drift[axis, node + n])
        for axis in range(len(diffusion)):
            for n in range(size):
                inverse[node + n] += 2 * np.float64(diffusion[axis, node + n])
        for link in range(len(link_rates)):
            for n in range(size):
                inverse[node + n] += link_rates[link, node + n]
        for axis in range(len(drift) - 1):  # the sweeps need none along the last axis
            ahead, behind = np.uint16(1 << axis), np.uint16(1 << (DOWN + axis))
            for n in range(size):
                net, least = drift[axis, node + n], np.float32(inverse[node + n]) * _WEAK
                bit = ahead if net > least else behind if net < -least else np.uint16(0)
                heading[node + n] |= bit
        for n in range(size):
            value, pull = values[node + n], np.float64(damping[np.uint64(at) + n])
            residual = hamiltonian[np.uint64(at) + n] + source - discount * value
            residual -= pull * (value - reference[node + n])
            diagonal = discount + pull + shift + inverse[node + n] + abs(residual) * per_cap
            moves, weight = (not fixed[node + n]) & (diagonal > 0), 1 / diagonal
            inverse[node + n] = weight if moves else 0.0
            step[node + n] = residual * weight if moves else 0.0


@loop
def add_upper_limit(values: Array, upper: Array, fixed: Array, inverse: Array, step: Array) -> None:
    """End the chain wherever its step would take the value past the limit."""
    for n in range(len(values)):
        if not fixed[n] and upper[n] - values[n] < step[n]:
            inverse[n], step[n] = 0.0, upper[n] - values[n]


@loop
def explicit_rates(step: Array, inverse: Array, shift: float, h: float, out: Array) -> None:
    """The residuals of a chain that was closed with this shift and no cap.

    Where the chain jumps more than once in a time h, as next to a target's boundary, a residual is
    cut to what an explicit step can bear.
    """
    for n in range(len(out)):
        weight = inverse[n]
        out[n] = step[n] / max(weight, h * (1 - shift * weight)) if weight > 0 else step[n] / h
