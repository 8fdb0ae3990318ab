"""The few time slices at which the error is found, and what holds between them."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from bellmin.compiler.choices import greater, where
from bellmin.compiler.devices import library_for, on_host
from bellmin.compiler.kernel import Domain, Kernel
from bellmin.compiler.node import Node
from bellmin.formulations.task import Outcome
from bellmin.methods.semi_lagrangian.scheme import Scheme
from bellmin.model.arrays import Array
from bellmin.model.jumps import JUST_AFTER

_EVENLY = 6  # So many are spread evenly among the slices.
_CLOSER = 3  # Each further one is so many times nearer to the horizon.


def moments_of(outcome: Outcome) -> list[int]:
    if (last := len(outcome.times) - 1) == 0:
        return [0]
    evenly = np.linspace(0, last, _EVENLY).round().astype(int).tolist()
    near_end = (last - _CLOSER**k for k in range(last.bit_length()))
    return sorted({*evenly, *(k for k in near_end if k > evenly[-2])})


@functools.cache
def _curvature_kernel(dtype: Any) -> Kernel:
    def formula(node: Node) -> None:
        earlier, here, later = (node.read(k, dtype) for k in range(3))
        curvature = abs(
            (later - here) * node.number("after") - (here - earlier) * node.number("before")
        )
        found = greater(node.read("known", np.float32), where(curvature < np.inf, curvature, 0.0))
        node.write("out", found, np.float32)

    return Kernel(formula, 1, single=dtype == np.float32)


def _reading_error(outcome: Outcome, first: int, last: int) -> Array:
    """The error of reading linearly in time between these slices, even at a kink."""
    times, values, size = outcome.times.tolist(), outcome.values, outcome.grid.size
    found, spare = (library_for(values).zeros(size, np.float32) for _ in range(2))
    for k in range(max(first, 1), min(last + 1, len(times) - 1)):
        before, after = times[k] - times[k - 1], times[k + 1] - times[k]
        if min(before, after) < 2 * JUST_AFTER * times[-1]:  # Nothing is read across a timed jump.
            continue
        given: dict[Any, Any] = {j: values[k - 1 + j] for j in range(3)}
        given |= {
            "before": max(before, after) / 4 / before,
            "after": max(before, after) / 4 / after,
        }
        _curvature_kernel(values.dtype)(Domain((size,)), given | {"known": found, "out": spare})
        found, spare = spare, found
    return found


def through_time(
    outcome: Outcome, moments: Sequence[int], errors: Array, trusted: Array
) -> tuple[Array, Array]:
    """The error and the trust at time 0, and then over the time up to each later moment.

    It is given those at the moments themselves, and overwrites them.
    """
    for j in reversed(range(1, len(moments))):
        later = errors[j]
        np.maximum(errors[j - 1], later, out=later)
        if not (isinstance(outcome.scheme, Scheme) and outcome.scheme.system.has_period):
            later += _reading_error(outcome, moments[j - 1], moments[j])
        np.logical_and(trusted[j - 1], trusted[j], out=trusted[j])
    return on_host(errors), on_host(trusted)
