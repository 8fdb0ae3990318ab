"""A rate that may depend on the control: that of a random jump, or of discounting."""

from typing import NamedTuple

import numpy as np

from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array
from bellmin.model.controls import extreme_controls
from bellmin.model.functions import Functions
from bellmin.model.jump_functions import columns_of
from bellmin.model.user_function import UserFunction


class Rate(NamedTuple):
    least: Array  # at each state, over the extreme controls; likewise the next
    most: Array
    row: int | None  # among the local problem's added flows, if it depends on the control

    @classmethod
    def of(cls, functions: Functions, rate: UserFunction, x: Array, t: float) -> "Rate":
        controls = extreme_controls(functions.problem.controls).T
        found = np.array(
            [columns_of(rate, x, u, t)[0] for u in controls[: None if rate.takes_controls else 1]]
        )
        labels = [each.label for each in functions.controlled_rates]
        first = len(functions.entries) if functions.is_controlled else 0
        row = first + labels.index(rate.label) if rate.takes_controls else None
        return cls(found.min(axis=0), found.max(axis=0), row)

    def offer(self, batch: Batch, gain: Array) -> None:
        """Tell the minimiser what a unit of this rate adds to the Hamiltonian."""
        if self.row is not None:
            offer(batch, self.row, gain)

    def taken(self, batch: Batch, span: slice) -> Array:
        """Its size at a batch's nodes, under the control that the minimiser has found."""
        return self.most[span] if self.row is None else batch.covariance[self.row, : batch.count]


def offer(batch: Batch, row: int, gain: Array) -> None:
    gain = np.nan_to_num(gain, posinf=0.0, neginf=0.0)
    batch.curvatures[2 * row : 2 * row + 2, : batch.count] = gain, -gain
