"""A discount that depends on the state or the control.

The problem's own rate is then a usual one, and this term adds -(the excess over that) V. To the
chain it is a further rate at which a run ends and pays nothing.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array
from bellmin.model.functions import Functions
from bellmin.model.stated import negative_discount
from bellmin.model.tolerances import ROUNDING
from bellmin.model.user_function import named_point
from bellmin.scheme.evaluation import Scratch
from bellmin.scheme.operator import Operator
from bellmin.terms.rates import Rate
from bellmin.terms.term import Setting, Term


@dataclass(frozen=True)
class VaryingDiscount(Term):
    BYTES_A_NODE = 16
    fades = True

    functions: Functions
    rate: Rate | None = None

    @classmethod
    def of(cls, functions: Functions) -> Self | None:
        return None if functions.discount is None else cls(functions)

    def placed(self, operator: Operator, setting: Setting) -> Operator:
        functions, grid, problem = self.functions, operator.grid, self.functions.problem
        assert functions.discount is not None
        rate = Rate.of(
            functions, functions.discount, x := grid.positions(np.arange(grid.size)), setting.time
        )
        if not np.isfinite(rate.least + rate.most).all():
            # This raises an error that names the place.
            functions.discount.given(x, problem.controls.idle, t=setting.time)
        if problem.horizon is None and rate.least.min() < -(1 + ROUNDING) * problem.discount:
            place = named_point(grid.names, functions.stated.values(x[:, rate.least.argmin()]))
            raise negative_discount(rate.least.min() + problem.discount, f"({place})")
        return operator.with_term(replace(self, rate=rate))

    def bounds(self, floor: float, ceiling: float) -> tuple[float, float]:
        """Only the sign of the value is sure."""
        return 0.0 if floor >= 0 else -math.inf, 0.0 if ceiling <= 0 else math.inf

    def prepare(
        self, operator: Operator, values: Array, closed: Array, batch: Batch, span: slice
    ) -> None:
        assert self.rate is not None
        self.rate.offer(batch, -values[span])

    def add(self, operator: Operator, values: Array, scratch: Scratch, span: slice) -> None:
        assert self.rate is not None
        rates, count = self.rate.taken(scratch.batch, span), scratch.batch.count
        scratch.fading[:count] = rates
        scratch.batch.cost[:count] -= rates * np.where(values[span] < np.inf, values[span], 0.0)

    @property
    def description(self) -> str:
        return "a discount that is a function"

    def fastest(self, grid: Grid) -> float:
        assert self.rate is not None
        return float(grid.ranks.max(max(self.rate.most.max(), 0.0)))
