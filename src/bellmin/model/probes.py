"""The values of functions that have no tape, at fixed points.

A tape is a pure function in double precision. A function that is called from Python may draw random
numbers, round to single precision, or read a variable that changes after the solve.
"""

import contextlib
from collections.abc import Mapping

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.nested import seen_by
from bellmin.model.statement import Statement
from bellmin.model.user_function import (
    UserFunction,
    agree,
    sample_points,
)

POINTS = 1024


class Probe:
    """What one function gave when this was made."""

    def __init__(self, function: UserFunction, problem: Statement) -> None:
        self._function = function
        self._points = sample_points(seen_by(problem, function.label), function.extras, POINTS)
        del self._points[1 : 2 - function.takes_controls]
        self._then = self._values(POINTS)

    def _values(self, count: int) -> Array:
        found = np.full((self._function.size, count), np.nan)
        with contextlib.suppress(ValueError, ArithmeticError):  # It may be undefined off the nodes.
            groups = [list(group[:, :count]) for group in self._points]
            for k, part in enumerate(self._function.unchecked(groups)):
                found[k] = part
        return found

    def differs_now(self, count: int = POINTS) -> bool:
        return not agree(self._values(count), self._then[:, :count])

    @property
    def is_single(self) -> bool:
        """Whether a component's values all fit 24 bits, and most of them need nearly all those."""
        digits = np.frexp(np.where(np.isfinite(self._then), self._then, 0.0))[0]
        fits, is_short = ((digits * 2**bits) % 1 == 0 for bits in (24, 20))
        return any(
            len(np.unique(row[~short])) > POINTS // 64
            for row, short in zip(digits[fits.all(1)], is_short[fits.all(1)], strict=True)
        )


def probes_of(functions: Mapping[str, UserFunction], problem: Statement) -> dict[str, Probe]:
    return {label: Probe(each, problem) for label, each in functions.items() if each.tape is None}
