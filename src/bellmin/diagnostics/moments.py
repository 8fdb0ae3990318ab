"""The few time slices at which the error is found, and what holds between them."""

import itertools
from collections.abc import Sequence

import numpy as np

from bellmin.formulations.task import Outcome
from bellmin.model.arrays import Array

_EVENLY = 6  # So many are spread evenly among the slices.
_CLOSER = 3  # Each further one is so many times nearer to the horizon.


def moments_of(outcome: Outcome) -> list[int]:
    if (last := len(outcome.times) - 1) == 0:
        return [0]
    evenly = np.linspace(0, last, _EVENLY).round().astype(int).tolist()
    near_end = (last - _CLOSER**k for k in range(last.bit_length()))
    return sorted({*evenly, *(k for k in near_end if k > evenly[-2])})


def _reading_error(outcome: Outcome, first: int, last: int) -> Array:
    """The error of reading linearly in time between these slices, even at a kink."""
    times, values, found = outcome.times, outcome.values, np.zeros(outcome.grid.size, np.float32)
    for k in range(max(first, 1), min(last + 1, len(times) - 1)):
        before, after = np.diff(times[k - 1 : k + 2])
        with np.errstate(invalid="ignore"):
            curvature = (values[k + 1] - values[k]) / after - (values[k] - values[k - 1]) / before
        curvature = np.nan_to_num(np.abs(curvature), posinf=0.0) * max(before, after) / 4
        np.maximum(found, curvature, out=found, casting="same_kind")
    return found


def through_time(
    outcome: Outcome, moments: Sequence[int], found: Sequence[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """The error and the trust at time 0, and then over the time up to each later moment."""
    errors, trust = [found[0][0]], [found[0][1]]
    for (k, early), (later, late) in itertools.pairwise(zip(moments, found, strict=True)):
        errors.append(np.maximum(early[0], late[0]) + _reading_error(outcome, k, later))
        trust.append(early[1] & late[1])
    return np.array(errors), np.array(trust).view(np.uint8)
