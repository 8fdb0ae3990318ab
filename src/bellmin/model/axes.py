"""The range of one state, and what happens at its ends."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bellmin.model.arrays import Array, finite_array, finite_number
from bellmin.model.errors import ProblemError
from bellmin.model.shocks import checked_probabilities

Matrix = tuple[tuple[float, ...], ...]
_SAME = 2e-7  # A discrete value is recognised within this share, as it is in single precision.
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
    has_range: ClassVar[bool] = True

    def __iter__(self) -> Any:
        return iter((self.lo, self.hi))

    @property
    def in_words(self) -> str:
        return f"{self.lo:g} to {self.hi:g}"

    @property
    def kind(self) -> str:
        return self.edge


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
class Discrete(Axis):
    """A state that takes one of a few values, such as a gear: `Discrete([1, 2, 3])`.

    It changes only by a jump or by `transition`, and its entry in `dynamics` is 0. Within the
    solver its coordinate is the index, from `lo` to `hi`.
    """

    values: tuple[float, ...]
    edge: ClassVar[str] = "discrete"
    has_range: ClassVar[bool] = False

    def __init__(self, values: Any) -> None:
        listed = finite_array(values, f"The values of a {self.kind} state")
        if listed.ndim != 1 or len(set(listed.tolist())) != len(listed) or len(listed) < 2:
            raise ProblemError(
                f"A {self.kind} state needs a list of two or more different values, not "
                f"{values!r:.80}."
            )
        vars(self).update(lo=0.0, hi=len(listed) - 1.0, values=tuple(listed.tolist()))

    def __repr__(self) -> str:
        return f"Discrete({list(self.values)})"

    @property
    def kind(self) -> str:
        return type(self).__name__

    @property
    def in_words(self) -> str:
        return "one of " + ", ".join(f"{value:.10g}" for value in self.values)

    @property
    def moves(self) -> Array:
        """The rate, or with a period the chance, of going from each value to each other one."""
        return np.zeros((len(self.values),) * 2)

    def value_at(self, index: Any) -> Any:
        """The value that belongs to the nearest index."""
        return np.interp(np.rint(index), np.arange(self.hi + 1), self.values)

    def index_or_nan(self, x: Any) -> Any:
        """The index of each value, as a formula that can be traced."""
        places, order = np.arange(self.hi + 1), np.argsort(self.values).astype(float)
        index = np.interp(np.rint(np.interp(x, sorted(self.values), places)), places, order)
        is_value = abs(self.value_at(index) - x) <= _SAME * np.abs(self.values).max()
        return np.where(is_value, index, np.nan)

    def index_of(self, x: Any, name: str) -> Array:
        if (wrong := np.isnan(found := self.index_or_nan(x))).any():
            raise ProblemError(
                f"{name} = {np.extract(wrong, x)[0]:.10g} is not a value of this {self.kind} "
                f"state; give {self.in_words}."
            )
        return found


@dataclass(frozen=True, init=False, repr=False)
class Markov(Discrete):
    """A state that goes at random from `values[i]` to `values[j]`.

    rates: it does so at the rate `rates[i][j]`. The diagonal is 0, or minus the sum of the rest of
        its row. They may be a function of (x, u). The state's entry in `dynamics` is 0.
    probabilities: with a period, it does so with the chance `probabilities[i][j]`, at the end of
        each. The state's entry in `transition` is ignored.
    """

    rates: Matrix | Callable[..., Any] | None  # with a diagonal of 0
    probabilities: Matrix | None
    edge: ClassVar[str] = "markov"

    def __init__(self, values: Any, rates: Any = None, probabilities: Any = None) -> None:
        super().__init__(values)
        if (rates is None) == (probabilities is None):
            raise ProblemError(
                "A Markov state needs either rates or, with a period, probabilities; give one of "
                "them. A state that chance does not move is Discrete."
            )
        count = len(self.values)
        vars(self).update(
            rates=rates
            if rates is None or callable(rates)
            else _rows(_checked_rates(rates, count)),
            probabilities=None if rates is not None else _checked_chances(probabilities, count),
        )

    @property
    def moves(self) -> Array:
        """Rates that are a function count as 1."""
        given = 1.0 if callable(self.rates) else self.rates or self.probabilities
        return np.array(given) * (1 - np.eye(len(self.values)))

    @property
    def leaving(self) -> Array:
        return self.moves.sum(axis=1)

    def __repr__(self) -> str:
        given = self.rates or self.probabilities or ()
        rows = given if callable(given) else list(map(list, given))
        return f"Markov({list(self.values)}, {'' if self.rates else 'probabilities='}{rows})"


def _rows(matrix: Any) -> Matrix:
    return tuple(map(tuple, np.asarray(matrix).tolist()))


def _square(given: Any, count: int, what: str) -> Array:
    matrix = finite_array(given, f"The {what} of a Markov state")
    if matrix.shape != (count, count):
        raise ProblemError(
            f"The {what} of a Markov state have shape {matrix.shape}; give a {count} × {count} "
            f"matrix, with a row and a column for each of its {count} values."
        )
    return matrix


def _checked_chances(given: Any, count: int) -> Matrix:
    rows = enumerate(_square(given, count, "probabilities"))
    return _rows([checked_probabilities(row, f"The probabilities in row {i}") for i, row in rows])


def _checked_rates(given: Any, count: int) -> Array:
    rates = _square(given, count, "rates")
    diagonal = rates.diagonal().copy()
    np.fill_diagonal(rates, 0.0)
    for i, j in np.argwhere(rates < 0)[:1]:
        raise ProblemError(f"rates[{i}][{j}] is negative ({rates[i, j]:g}); give a rate >= 0.")
    leaving = rates.sum(axis=1)
    for i in np.flatnonzero((diagonal != 0) & (np.abs(diagonal + leaving) > _SUMMED * leaving))[:1]:
        raise ProblemError(
            f"rates[{i}][{i}] is {diagonal[i]:g}; give 0, or minus the sum of the rest of its row, "
            f"{-leaving[i]:g}. Give the chances of a period as probabilities."
        )
    return rates


AXIS_KINDS = {kind.edge: kind for kind in (Axis, Periodic, Walls)}


def checked_axis(name: str, given: Any) -> Axis:
    if isinstance(given, Discrete):
        return given
    kind = type(given) if isinstance(given, Axis) else Axis
    return kind(*checked_bounds(given, f"state {name!r}"))


def discrete_axes(states: Mapping[str, Axis]) -> dict[int, Discrete]:
    """The states that have values and no range. They include the Markov states."""
    return {i: axis for i, axis in enumerate(states.values()) if isinstance(axis, Discrete)}


def markov_axes(states: Mapping[str, Axis]) -> dict[int, Markov]:
    """Those whose rates or probabilities are numbers. The others go by `jump_functions`."""
    axes = enumerate(states.values())
    return {i: axis for i, axis in axes if isinstance(axis, Markov) and not callable(axis.rates)}


def axis_entry(name: str, axis: Axis) -> list[Any]:
    """Plain data, from which `stored_axis` builds it again."""
    more: list[Any] = [axis.values] if isinstance(axis, Discrete) else []
    if isinstance(axis, Markov):
        rates = "function" if callable(axis.rates) else axis.rates
        more += [rates] if rates else [None, axis.probabilities]
    return [name, axis.edge, axis.lo, axis.hi, *more]


def stored_axis(edge: str, lo: float, hi: float, *more: Any) -> Axis:
    listed: dict[str, Any] = {kind.edge: kind for kind in (Markov, Discrete)}
    more = tuple(float if each == "function" else each for each in more)  # It holds the place.
    return listed[edge](*more) if edge in listed else AXIS_KINDS[edge](lo, hi)
