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

from typing import NamedTuple

import numpy as np

from bellmin._jit import helper, inline
from bellmin.model.arrays import Array

# A group is one input of a box, or all those of a ball. Its columns of the table start at `FIRST`.
FIRST, SIZE, SIGN = range(3)
ABSENT = -1  # in place of a row of zeros
WORK_ROWS = 2
_ZERO, _HALF, _ONE, _TINY = map(np.float32, (0, 0.5, 1, 1e-30))


class Block(NamedTuple):
    """Some nodes, whose first differences are so many columns of an array from the `first` on."""

    differences: Array
    first: int
    size: int


@inline
def _both_sides(block: Block, axis: int) -> tuple[Array, Array]:
    rows = block.differences
    return rows[2 * axis][block.first :], rows[2 * axis + 1][block.first :]


@inline
def _fill(out: Array, count: int, value: np.float32) -> None:
    for n in range(count):
        out[n] = value


@helper
def _switching(flat: Array, at: Array, block: Block, pull: Array, spread: Array) -> None:
    """One input's gain on H, and how far that varies between the one-sided slopes; both doubled."""
    count = block.size
    _fill(pull, count, _ZERO)
    for i in range(len(at)):
        if at[i] != ABSENT:
            gain, (a, b) = flat[at[i] :], _both_sides(block, i)
            for n in range(count):
                here, ahead, behind = gain[n], a[n], b[n]
                pull[n] += here * (ahead - behind)
                spread[n] += abs(here * (ahead + behind))


@helper
def _add_group(
    flat: Array,
    at: Array,
    sign: np.float32,
    block: Block,
    speeds: Array,
    work: Array,
    out: Array,
) -> None:
    """Add a group's part of 2 H at p to `out`, and its part of the speeds.

    For each axis, `speeds` has the flow of the inputs that are sure, and what the others could add.
    No loop here has more than five arrays, or it would not be vectorised.
    """
    count, spread, length, pulls = block.size, work[0], work[1], work[WORK_ROWS:]
    _fill(spread, count, _ZERO)
    for j in range(len(at)):
        _switching(flat, at[j], block, pulls[j], spread)
    if len(at) == 1:
        pull = pulls[0]
        for n in range(count):
            out[n] += sign * abs(pull[n])
        for n in range(count):
            here, varies = pull[n], spread[n]
            doubt = _ONE if varies >= abs(here) else _ZERO
            spread[n], pull[n] = doubt, (_ONE - doubt) * (sign if here > 0 else -sign)
    else:
        _fill(length, count, _TINY)
        for j in range(len(at)):
            pull = pulls[j]
            for n in range(count):
                length[n] += pull[n] * pull[n]
        for n in range(count):
            size = np.sqrt(length[n])
            out[n] += sign * size
            spread[n] = doubt = min(spread[n] / size, _ONE)
            length[n] = sign * (_ONE - doubt) / size
        for j in range(len(at)):
            pull = pulls[j]
            for n in range(count):
                pull[n] *= length[n]
    for j in range(len(at)):
        for i in range(at.shape[1]):
            if at[j, i] != ABSENT:
                gain = flat[at[j, i] :]
                best = pulls[j]
                sure = speeds[2 * i]
                unsure = speeds[2 * i + 1]
                for n in range(count):
                    sure[n] += gain[n] * best[n]
                for n in range(count):
                    unsure[n] += abs(gain[n]) * spread[n]


@helper
def affine_rate(
    flat: Array,
    at: Array,
    groups: Array,
    block: Block,
    speeds: Array,
    work: Array,
    out: Array,
) -> None:
    """Row `at[0, i]` of `flat` is axis i's drift; `at[j, i]`, a gain of an input from -1 to 1."""
    count = block.size
    _fill(out, count, _ZERO)
    for side in range(2 * at.shape[1]):
        _fill(speeds[side], count, _ZERO)
    for group in groups:
        inputs = at[group[FIRST] : group[FIRST] + group[SIZE]]
        _add_group(flat, inputs, np.float32(group[SIGN]), block, speeds, work, out)
    for i in range(at.shape[1]):
        drift, sure, unsure = flat[at[0, i] :], speeds[2 * i], speeds[2 * i + 1]
        (a, b), share = _both_sides(block, i), _HALF if i == at.shape[1] - 1 else _ONE
        for n in range(count):
            speed = abs(drift[n] + sure[n]) + unsure[n]
            out[n] = share * (out[n] + drift[n] * (a[n] - b[n]) + speed * (a[n] + b[n]))


@helper
def listed_rate(
    flat: Array, at: Array, groups: Array, block: Block, work: Array, out: Array
) -> None:
    """Row `at[k, i]` is axis i's flow under a pair of inputs. A group shares one control."""
    count, total, worst = block.size, work[0], work[1]
    _fill(out, count, np.float32(np.inf))
    for group in groups:
        sign = np.float32(group[SIGN])
        _fill(worst, count, np.float32(-np.inf))
        for k in range(group[FIRST], group[FIRST] + group[SIZE]):
            _fill(total, count, _ZERO)
            for i in range(at.shape[1]):
                flow, (a, b) = flat[at[k, i] :], _both_sides(block, i)
                for n in range(count):
                    total[n] += max(flow[n], _ZERO) * a[n] - min(flow[n], _ZERO) * b[n]
            for n in range(count):
                worst[n] = max(worst[n], sign * total[n])
        for n in range(count):
            out[n] = min(out[n], sign * worst[n])
