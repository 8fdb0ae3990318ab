"""What chance does to a problem in each period."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.model.arrays import Array, finite_array, read_only, read_only_arrays
from bellmin.model.errors import ProblemError

_SUMMED = 1e-6  # Probabilities that were rounded may miss a sum of 1 by so much.


def checked_probabilities(row: Array, what: str) -> Array:
    """They sum to 1 but for the last place, so that no chance is lost over many periods."""
    if row.min() < 0:
        raise ProblemError(f"{what} include {row.min():g}; give probabilities from 0 to 1.")
    if abs(row.sum() - 1) > _SUMMED:
        raise ProblemError(f"{what} sum to {row.sum():.9g}, not to 1; divide them by their sum.")
    return row if abs(row.sum() - 1) < 1e-14 else row / row.sum()


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Shocks:
    """Random numbers that are drawn anew in each period, after the control is chosen.

    values: one number for each outcome; or one row, if there are several shocks.
    probabilities: one for each outcome. Left out, all are equally likely.

    `transition` and `cost` get them as a required parameter named `w`, an array like `u`.
    """

    values: Array  # a row for each outcome
    probabilities: Array

    def __init__(self, values: Any, probabilities: Any = None) -> None:
        rows = finite_array(values, "The values of the shocks")
        if rows.ndim not in (1, 2) or not rows.size:
            raise ProblemError(
                f"The values of the shocks have shape {rows.shape}; give one number or one row "
                "for each outcome."
            )
        given = np.full(len(rows), 1 / len(rows)) if probabilities is None else probabilities
        chances = finite_array(given, "The probabilities of the shocks")
        if chances.shape != (len(rows),):
            raise ProblemError(
                f"The shocks have {len(rows)} outcome(s), one a row of their values, but their "
                f"probabilities have shape {chances.shape}; give one for each outcome."
            )
        vars(self).update(
            values=read_only(np.ascontiguousarray(rows.reshape(len(rows), -1))),
            probabilities=read_only(checked_probabilities(chances, "The shocks' probabilities")),
        )

    def __len__(self) -> int:
        return self.values.shape[1]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"w[{j}]" for j in range(len(self)))

    @property
    def possible(self) -> Array:
        """The outcomes that can happen, as columns."""
        return self.values[self.probabilities > 0].T

    @property
    def usual(self) -> Array:
        """The one of those that is nearest to the mean."""
        offsets = self.possible.T - self.probabilities @ self.values
        return self.possible[:, (offsets**2).sum(axis=1).argmin()]

    def drawn(self, unit: Array) -> Array:
        """The number of an outcome for each number from 0 to 1."""
        return self.probabilities.cumsum()[:-1].searchsorted(unit, side="right")

    def describe(self) -> dict[str, Any]:
        """Its arguments, as plain data."""
        return {"values": self.values.tolist(), "probabilities": self.probabilities.tolist()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(read_only_arrays(state))

    def __repr__(self) -> str:
        if len(self.values) > 12:
            return f"Shocks(<{len(self.values)} outcomes>)"
        return f"Shocks({self.values.tolist()}, {self.probabilities.tolist()})"
