"""The range of one state, and what happens at its ends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bellmin.model.arrays import Array, finite_array, finite_number
from bellmin.model.errors import ProblemError

_SAME = 2e-7  # A Markov value is recognised within this share, as it is in single precision.
_SUMMED = 1e-6  # A row of rates that were rounded may miss a sum of 0 by this share.


def checked_bounds(bounds: Any, what: str, *, may_coincide: bool = False) -> tuple[float, float]:
    try:
        lo, hi = bounds
    except (TypeError, ValueError):
        raise ProblemError(f"Give the bounds of {what} as (lo, hi), not {bounds!r}.") from None
    lo = finite_number(lo, f"The lower bound of {what}")
    hi = finite_number(hi, f"The upper bound of {what}")
    if lo > hi:
        raise ProblemError(f"The bounds of {what} are reversed; write ({hi:g}, {lo:g}).")
    if lo == hi and not may_coincide:
        raise ProblemError(f"Both bounds of {what} are {lo:g}; give a range with lo < hi.")
    return lo, hi


@dataclass(frozen=True)
class Axis:
    """A window on a larger space: what a plain `(lo, hi)` means."""

    lo: float
    hi: float
    edge: ClassVar[str] = "window"

    def __iter__(self) -> Any:
        return iter((self.lo, self.hi))

    @property
    def in_words(self) -> str:
        return f"{self.lo:g} to {self.hi:g}"


class Periodic(Axis):
    """A state for which `hi` is the same place as `lo`: `states={"angle": Periodic(-pi, pi)}`."""

    edge = "periodic"


class Walls(Axis):
    """A state that may not leave its range: `states={"stock": Walls(0, 10)}`.

    A plain `(lo, hi)` is only a window on a larger space. Walls reflect noise, and a state that
    cannot help crossing one has an infinite value.
    """

    edge = "walls"


@dataclass(frozen=True, init=False, repr=False)
class Markov(Axis):
    """A state that jumps from `values[i]` to `values[j]` at the rate `rates[i][j]`.

    The diagonal is 0, or minus the sum of the rest of its row. The state's entry in `dynamics` is
    0. Within the solver its coordinate is the index, from `lo` to `hi`.
    """

    values: tuple[float, ...]
    rates: tuple[tuple[float, ...], ...]  # with a diagonal of 0
    edge: ClassVar[str] = "markov"

    def __init__(self, values: Any, rates: Any) -> None:
        listed = finite_array(values, "The values of a Markov state")
        if listed.ndim != 1 or len(set(listed.tolist())) != len(listed) or len(listed) < 2:
            raise ProblemError(
                f"A Markov state needs a list of two or more different values, not {values!r:.80}."
            )
        rows = tuple(map(tuple, _checked_rates(rates, len(listed)).tolist()))
        vars(self).update(lo=0.0, hi=len(listed) - 1.0, values=tuple(listed.tolist()), rates=rows)

    def __repr__(self) -> str:
        return f"Markov({list(self.values)}, {list(map(list, self.rates))})"

    @property
    def in_words(self) -> str:
        return "one of " + ", ".join(f"{value:.10g}" for value in self.values)

    def value_at(self, index: Any) -> Any:
        """The value that belongs to the nearest index."""
        return np.interp(np.rint(index), np.arange(self.hi + 1), self.values)

    def index_of(self, x: Any, name: str) -> Array:
        distances = np.abs(np.subtract.outer(x, self.values))
        if (wrong := ~(distances.min(axis=-1) <= _SAME * np.abs(self.values).max())).any():
            raise ProblemError(
                f"{name} = {np.extract(wrong, x)[0]:.10g} is not a value of this Markov state; "
                f"give {self.in_words}."
            )
        return distances.argmin(axis=-1) * 1.0


def _checked_rates(given: Any, count: int) -> Array:
    rates = finite_array(given, "The rates of a Markov state")
    if rates.shape != (count, count):
        raise ProblemError(
            f"The rates of a Markov state have shape {rates.shape}; give a {count} × {count} "
            f"matrix, with a row and a column for each of its {count} values."
        )
    diagonal = rates.diagonal().copy()
    np.fill_diagonal(rates, 0.0)
    for i, j in np.argwhere(rates < 0)[:1]:
        raise ProblemError(f"rates[{i}][{j}] is negative ({rates[i, j]:g}); give a rate >= 0.")
    leaving = rates.sum(axis=1)
    for i in np.flatnonzero((diagonal != 0) & (np.abs(diagonal + leaving) > _SUMMED * leaving))[:1]:
        raise ProblemError(
            f"rates[{i}][{i}] is {diagonal[i]:g}; give 0, or minus the sum of the rest of its row, "
            f"{-leaving[i]:g}. For the chances P of a period T, the rates are about (P - I)/T."
        )
    return rates


AXIS_KINDS = {kind.edge: kind for kind in (Axis, Periodic, Walls)}


def checked_axis(name: str, given: Any) -> Axis:
    if isinstance(given, Markov):
        return given
    kind = type(given) if isinstance(given, Axis) else Axis
    return kind(*checked_bounds(given, f"state {name!r}"))


def markov_axes(states: Mapping[str, Axis]) -> dict[int, Markov]:
    return {i: axis for i, axis in enumerate(states.values()) if isinstance(axis, Markov)}


def axis_entry(name: str, axis: Axis) -> list[Any]:
    """Plain data, from which `stored_axis` builds it again."""
    more = [axis.values, axis.rates] if isinstance(axis, Markov) else []
    return [name, axis.edge, axis.lo, axis.hi, *more]


def stored_axis(edge: str, lo: float, hi: float, *more: Any) -> Axis:
    return Markov(*more) if edge == Markov.edge else AXIS_KINDS[edge](lo, hi)
