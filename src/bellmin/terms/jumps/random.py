"""Jumps that come at random. One of rate r and worth W (see `landings`) adds r (W - V).

A rate that depends on the control is one more flow of the local problem, whose slope is W - V (see
`minimizers.curved`). A run is still for each step, and may jump at its end.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.linear.banded import band_of
from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array
from bellmin.model.functions import Functions
from bellmin.model.jump_checks import wrong_rate
from bellmin.model.jump_functions import JumpFunctions, columns_of
from bellmin.model.jumps import RANDOM
from bellmin.scheme.evaluation import Scratch
from bellmin.scheme.operator import Operator
from bellmin.terms.jumps.landings import Landings, NodalJumps
from bellmin.terms.jumps.shared import JumpTerm, axis_left
from bellmin.terms.markov import JUMPS_PER_STEP
from bellmin.terms.rates import Rate
from bellmin.terms.term import Leaving, RunStep, Setting


@dataclass
class RandomJumps(JumpTerm):
    draws: int = 0
    links: int = 0
    jumps: int = 0
    is_far: bool = False
    nodal: list[NodalJumps] = field(default_factory=list)  # one for each jump, as are the rest
    rates: list[Rate] = field(default_factory=list)
    held: list[Landings] = field(default_factory=list)

    @classmethod
    def of(cls, functions: Functions) -> Self | None:
        own = functions.jumps_that_are(RANDOM)
        return cls(functions, own, len(own)) if own else None

    def placed(self, operator: Operator, setting: Setting) -> Operator:
        nodal = [
            NodalJumps((each,), operator.grid, setting.time, setting.team) for each in self.own
        ]
        x, rates = nodal[0].states, []
        for jump in self.own:
            assert jump.rate is not None
            rates.append(rate := Rate.of(self.functions, jump.rate, x, setting.time))
            for node in np.flatnonzero(~((rate.least >= 0) & (rate.most < np.inf)))[:1]:
                wrong = rate.least[node] if rate.least[node] < 0 else rate.most[node]
                raise wrong_rate(self.functions.stated, jump, x[:, node], wrong)
        count = sum(2 ** len(each.moved) for each in nodal)
        is_far = any(n.moved for n in nodal) or not band_of(operator.grid)
        return operator.with_term(
            replace(self, links=count, jumps=count, is_far=is_far, nodal=nodal, rates=rates)
        )

    def for_chances(self) -> Self:
        return replace(self, nodal=[each.for_chances for each in self.nodal])

    def held_at(self, operator: Operator, values: Array) -> Self:
        held = [each.landings(values, operator.stencil.order == 2)[0] for each in self.nodal]
        for jump, nodal, found, rate in zip(self.own, self.nodal, held, self.rates, strict=True):
            self.check_landed(nodal, jump.name, found, ~operator.limits.fixed & (rate.most > 0))
        return replace(self, held=held)

    def seeing(self, operator: Operator, values: Array, at_once: bool) -> Operator:
        return operator if self.held else operator.with_part(self, self.held_at(operator, values))

    def prepare(
        self, operator: Operator, values: Array, closed: Array, batch: Batch, span: slice
    ) -> None:
        for found, rate in zip(self.held, self.rates, strict=False):
            if rate.row is not None:
                own = Landings(*(each[..., span] for each in found))
                with np.errstate(invalid="ignore"):
                    rate.offer(batch, own.worth(values) - values[span])

    def add(self, operator: Operator, values: Array, scratch: Scratch, span: slice) -> None:
        pairs = zip(self.held, self.rates, strict=False)
        found = [each.links(rate.taken(scratch.batch, span), span) for each, rate in pairs]
        self.write_links(operator, found, scratch)

    def fastest(self, grid: Grid) -> float:
        return float(sum(rate.most for rate in self.rates).max())  # type: ignore[union-attr]

    def leaving(self, operator: Operator, values: Array) -> Leaving:
        rates, axis = np.zeros(operator.grid.size), 0
        held = self.held_at(operator, values).held
        for nodal, found, rate in zip(self.nodal, held, self.rates, strict=True):
            rates += (own := rate.most * nodal.unknown(found, values))
            axis = axis_left(nodal, found, own) if own.any() else axis
        return Leaving(np.zeros(len(rates), bool), 0 * rates, rates, axis)

    def happening(self, step: RunStep) -> tuple[Array, Array]:
        """Rows for each jump: its chance in this step, and whether the draws make it happen.

        The step's states are those at its start.
        """
        from scipy.special import ndtr

        assert step.draws is not None
        u = step.inputs[: len(self.functions.problem.controls)]
        chances = -np.expm1(-step.dt * np.array([_rate(j, step.x, u, step.t) for j in self.own]))
        return chances, ndtr(step.draws) < chances

    def luck(self, value: Callable[[Array], Array], step: RunStep, kicks: Array) -> Array:
        """What each jump would add from the step's start, if it happens, less the mean of that."""
        found = np.zeros(step.x.shape[1])
        for jump, chance, happens in zip(self.own, *self.happening(step), strict=True):
            if jump.choices is None:
                ends, cost = jump.landing(step.x, (), step.t)
                with np.errstate(invalid="ignore"):
                    gain = cost + value(ends) - value(step.x)
                found += (happens - chance) * np.nan_to_num(gain, posinf=0.0, neginf=0.0)
        return found

    def steps_per_time(self, grid: Grid, x: Array, may_stop: bool) -> float:
        rates = (Rate.of(self.functions, jump.rate, x, 0.0).most for jump in self.own if jump.rate)
        return float(np.max(sum(rates))) / JUMPS_PER_STEP


def _rate(jump: JumpFunctions, x: Array, u: Array, t: float) -> Array:
    assert jump.rate is not None
    return columns_of(jump.rate, x, u, t)[0]
