"""The residual of a horizon's costs, for `stage`. It needs no chain.

At order 2 its slopes may be `weno`'s, but within three nodes of an edge or an infinite value, and
within two of a target. Where a node jumps more often in a step than the CFL condition allows, as
beside a target, the residual is cut to that.

If the minimiser and the terms are in closed form, the whole stage is one kernel, on either device.
Otherwise each batch gets its slopes, its minimiser and its terms in turn, and the kernel takes over
from there.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import greater, lesser, where
from bellmin.compiler.devices import ON_THE_CPU, on_host
from bellmin.compiler.node import Node
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.scheme.border import with_pushes
from bellmin.scheme.chain import Batched, Motion, upwind
from bellmin.scheme.closed_form import ClosedHamiltonian, Players, has_closed_form
from bellmin.scheme.evaluation import (
    Scratch,
    Tally,
    Workspace,
    add_terms,
    minimize_again,
    own_way,
    slopes_call,
    take_slopes,
    tally_of,
)
from bellmin.scheme.operator import Operator, TermFormula
from bellmin.scheme.slopes import Rule, Slopes, slopes_at
from bellmin.scheme.stage import Arrays, Residual, Update, stage_arguments, stage_kernel

_BATCH = 8192  # With so many nodes, the rows of a stage fit the second-level cache.


class Fused(NamedTuple):
    """All that comes before the residual, as one formula."""

    rule: Rule
    players: Players
    has_border: bool
    terms: tuple[TermFormula, ...]

    def read(self, node: Node) -> tuple[Slopes, Motion, Any]:
        sides = slopes_at(node, self.rule)
        steering = with_pushes(node, *sides) if self.has_border else sides.slopes
        motion, holds = self.players.motion(node, steering)
        for term in self.terms:
            motion = term(node, self.rule, motion)
        return sides, motion, holds


class _Costs(NamedTuple):
    """It reports the highest speed in cells; or inf, if a closed form does not hold."""

    dimension: int
    source: Fused | Batched
    has_upper: bool
    is_single: bool = False

    def residual(self, node: Node) -> Residual:
        sides, motion, holds = self.source.read(node)
        hamiltonian, drifts, others = upwind(sides, motion)
        jumps, speed = sum(map(abs, drifts)) + sum(others), 0.0
        if isinstance(self.source, Batched):
            jumps += sum(node.locals("link_rates", self.source.links))
            jumps += abs(node.local("fading")) if self.source.fades else 0.0
        for axis, f in enumerate(motion.flow):  # A cell that a boundary cuts counts as whole.
            unit_rates = sides.unit_rates[2 * axis : 2 * axis + 2]
            inverse = node.item("inverses", axis)
            speed += abs(f) * lesser(where(f > 0, *unit_rates), inverse)
            if motion.viscosity:
                speed += motion.viscosity[axis] * sum(lesser(each, inverse) for each in unit_rates)
        is_fixed, discount = node.read("fixed", bool), node.number("discount")
        node.report(where(is_fixed, 0.0, where(holds, speed, math.inf)))
        rate = hamiltonian + node.number("source") - discount * node.read("values")
        rate /= greater(1.0, node.number("per_jump") * (jumps + abs(discount)))
        return Residual(rate, None, node.read("upper") if self.has_upper else None, is_fixed)


def why_unfused(operator: Operator) -> str:
    """What keeps its stage from being one kernel, in the user's words; empty if nothing does."""
    for term in operator.terms.parts:
        if term.fused(operator) is None:
            return term.description
    if not has_closed_form(operator.hamiltonian.minimizer):
        return f'the minimiser "{operator.hamiltonian.minimizer.name}"'
    return "edges that clamp in places" * bool(operator.stencil.clamped)


class CostStage:
    """Takes stages of operators that share one grid and one local model."""

    def __init__(self, operator: Operator, team: Team, most_jumps: float) -> None:
        self._first, self._team, self._most_jumps = operator, team, most_jumps
        is_fused = not why_unfused(operator)
        self._closed = ClosedHamiltonian(operator.hamiltonian, operator.grid) if is_fused else None

    @functools.cached_property
    def work(self) -> Workspace:
        return Workspace(self._first, self._team, _BATCH)

    def __call__(
        self, operator: Operator, arrays: Arrays, update: Update, weno: bool, upper: Array | None
    ) -> Tally:
        grid, terms = operator.grid, operator.terms
        given = stage_arguments(arrays, update) | {"fixed": operator.limits.fixed, "upper": upper}
        given |= {"discount": terms.discount, "source": terms.source, "inverses": operator.inverses}
        given["per_jump"] = update.h / self._most_jumps
        grid.exchange(arrays.latest)
        if self._closed is not None:
            if (fastest := self._at_once(self._closed, operator, given, weno)) < math.inf:
                return Tally(fastest=fastest)
            if not isinstance(arrays.out, np.ndarray):
                raise self._refusal(operator, given, weno)
        return self._in_batches(operator, given, weno)

    def _at_once(
        self, closed: ClosedHamiltonian, operator: Operator, given: dict[Any, Any], weno: bool
    ) -> float:
        grid, border = operator.grid, operator.stencil.border
        rule, for_slopes = slopes_call(operator, own_way(operator, weno), given["values"])
        given, formulas = given | for_slopes | closed.given(operator.hamiltonian.time), []
        for formula, own in filter(None, (term.fused(operator) for term in operator.terms.parts)):
            formulas.append(formula)
            given |= own
        if border is not None:
            given |= border.given(operator.stencil.barriers)
        fused = Fused(rule, closed.players, border is not None, tuple(formulas))
        kernel = stage_kernel(_Costs(grid.dimension, fused, given["upper"] is not None))
        return float(grid.ranks.max(grid.run(kernel, given, self._team)))

    def _in_batches(self, operator: Operator, given: dict[Any, Any], weno: bool) -> Tally:
        grid, values, work = operator.grid, given["values"], self.work
        operator = operator.seeing(values, at_once=False)

        def each_batch(scratch: Scratch, span: slice) -> tuple[int, int, float]:
            take_slopes(operator, values, scratch, span, weno)
            minimize_again(operator, scratch, span, work.last_choices)
            add_terms(operator, values, scratch, span)
            kernel = stage_kernel(
                _Costs(grid.dimension, scratch.batched, given["upper"] is not None)
            )
            own = scratch.rows | given | {"link_rates": scratch.link_rates}
            return *work.counts(scratch.batch), kernel(grid.domain, own, span)

        return tally_of(grid, work.each(operator, each_batch))

    def _refusal(self, operator: Operator, given: dict[Any, Any], weno: bool) -> ProblemError:
        """The same stage on the CPU raises the functions' own error, if they are undefined."""
        self._in_batches(
            operator, given | {k: on_host(given[k]) for k in ("start", "values", "out")}, weno
        )
        return ProblemError(
            'device="cuda" needs a cost that is convex in the controls, and at '
            f"t = {operator.hamiltonian.time or 0:g} this one is not. {ON_THE_CPU}"
        )
