"""A choice of inputs at each node, and the sweeps that follow it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.kernel import Kernel
from bellmin.grid.grid import WINDOW
from bellmin.methods.semi_lagrangian import bellman, kernels
from bellmin.methods.semi_lagrangian.border import Border, tabulated
from bellmin.methods.semi_lagrangian.jumps import JumpPass, Leaps
from bellmin.methods.semi_lagrangian.rests import Rest
from bellmin.methods.semi_lagrangian.scheme import SOLVING, UNCHANGED, Effort, Scheme
from bellmin.minimizers.lattice.search import WIDEST
from bellmin.model.arrays import Array

AT_THE_PRICE = 1e-6  # Single precision leaves a value within this share of its stopping cost.
_NEAR_EDGE = 0.05  # A path that ends within so many cells of a window's edge has met it.


class Policy(NamedTuple):
    choices: Array  # rows of the controls, and then the search's reach
    steps: Array | None  # rows of the ends, `paid` and `weight`; None where there is no room
    may_fail: bool = False  # see `improvement_kernel`
    leaps: Leaps | None = None


def first_policy(scheme: Scheme, keeps_steps: bool) -> Policy:
    idle = scheme.functions.problem.controls.idle.tolist()
    choices = scheme.new(len(idle) + 1)
    for j, each in enumerate([*idle, WIDEST]):
        choices[j] = each
    return Policy(choices, scheme.new(scheme.step_rows) if keeps_steps else None)


def _is_on_edge(cells: Any, count: int) -> Any:
    return (cells < _NEAR_EDGE) | (cells > count - 1 - _NEAR_EDGE)


class Sweeps:
    """Sweeps over one border. They share one table, so this serves one solve at a time."""

    def __init__(self, scheme: Scheme, border: Border, jumps: JumpPass | None = None) -> None:
        self._jumps = jumps
        self.scheme, self.border, self.free = scheme, border, border.given["free"]
        self._form = scheme.form(border.layout)
        self._is_random = scheme.system.chance.plays_a_part
        self._table: Array | None = None

    def _reading(self, values: Array) -> dict[Any, Any]:
        self._table = tabulated(self.scheme, self.border, values, self._table)
        return {**self.border.given, "table": self._table, "values": values}

    def goes_on(self, values: Array) -> Array:
        """The nodes that neither stop nor give up."""
        given, found = self.scheme.given, self.free & (values < self.scheme.given["ceiling"])
        if (price := self.border.given.get("upper")) is not None:
            found = found & (values < price - given["base"] - AT_THE_PRICE * abs(price))
        return found

    def _scratch(self, span: slice) -> Array:
        shape = self.scheme.step_rows, span.stop - span.start
        return self.scheme.library.empty(shape, self.scheme.real)

    def improved(
        self, values: Array, policy: Policy, free: Array | None = None, effort: Effort = SOLVING
    ) -> tuple[Array, Policy]:
        """The best step from these values. It overwrites the policy's steps.

        With a horizon, other nodes may be `free` now than in the values that are read.
        """
        kernel, steps = kernels.improvement_kernel(self._form), policy.steps
        scheme = self.scheme.trying(effort)
        given = self._reading(values) | {
            "choices": policy.choices,
            "free": self.free if free is None else free,
        }
        given |= {"chosen": np.empty_like(policy.choices), "out": np.empty_like(values)}

        def improve(span: slice) -> float:
            own = self._scratch(span) if steps is None else steps[:, span]
            return scheme.call(kernel, given | {"steps": own}, span)

        may_fail = any(self.scheme.in_batches(improve))
        found, leaps = given["out"], None
        if self._jumps is not None:
            found, leaps = self._jumps.improved(found, given["free"])
        return found, Policy(given["chosen"], steps, may_fail, leaps)

    def _stepping(self, policy: Policy, goes_on: Array) -> Array:
        """Those of these nodes that do not jump."""
        if policy.leaps is None:
            return goes_on
        return goes_on & self.scheme.moved(np.isinf(policy.leaps.taken.cost), bool)

    def _along_steps(
        self, policy: Policy, given: dict[Any, Any], work: Callable[[Array, slice], Any]
    ) -> list[Any]:
        """work(steps, span) for each batch. Steps that were not kept are integrated again."""
        if (steps := policy.steps) is not None:
            return self.scheme.in_batches(lambda span: work(steps[:, span], span))
        scheme, kernel = self.scheme.trying(UNCHANGED), kernels.improvement_kernel(self._form)
        unused = {
            "choices": policy.choices,
            "chosen": np.empty_like(policy.choices),
            "out": scheme.new(),
        }

        def again(span: slice) -> Any:
            scheme.call(kernel, given | unused | {"steps": (own := self._scratch(span))}, span)
            return work(own, span)

        return scheme.in_batches(again)

    def _swept(
        self, kernel: Kernel, policy: Policy, read: dict[Any, Any], more: dict[Any, Any]
    ) -> Array:
        given = read | more | {"out": self.scheme.new()}
        self._along_steps(
            policy,
            read,
            lambda steps, span: self.scheme.call(kernel, given | {"steps": steps}, span),
        )
        return given["out"]

    def evaluated(self, values: Array, policy: Policy) -> Array:
        """An opponent replies anew. If both players held their choices, the rounds could cycle."""
        system, form = self.scheme.system, self._form
        if system.opponent is not None or self._is_random:
            return self.improved(values, policy, effort=UNCHANGED)[0]
        flags = bellman.must_arrive(form), system.stopping_cost is not None, form.single
        kernel = kernels.evaluation_kernel(system.axes, form.layout, *flags)
        swept = self._swept(kernel, policy, self._reading(values), {})
        return self._jumps.evaluated(policy.leaps, swept) if self._jumps and policy.leaps else swept

    def carrier(
        self, values: Array, policy: Policy, goes_on: Array, free: Array | None = None
    ) -> Callable[[Array, Array, float, float], Array]:
        """A sweep of another quantity, given that, each node's own part, and its two limits."""
        kernel = kernels.carrying_kernel(
            self.scheme.system.axes, self.border.layout, self.scheme.single
        )
        kernel = kernels.averaging_kernel(self._form) if self._is_random else kernel
        border = self.border
        if (anchors := border.given.get("anchors")) is not None:  # Nothing is added in the target.
            border = border._replace(
                given={**border.given, "anchors": np.where(anchors < np.inf, 0, anchors)}
            )
        other = Sweeps(self.scheme.using({"least_slope": 0.0, "most_slope": 0.0}), border)
        now = {} if free is None else {"free": free}
        # Steps that are integrated again need the values' own table.
        read = self._reading(values) | now

        def carry(quantity: Array, own: Array, floor: float, ceiling: float) -> Array:
            more = {"own": own, "goes_on": goes_on, "floor": floor, "ceiling": ceiling}
            more["choices"] = policy.choices
            swept = self._swept(kernel, policy, read, other._reading(quantity) | more | now)
            if self._jumps is None or policy.leaps is None:
                return swept
            return self._jumps.carried(policy.leaps, swept, own, ceiling)

        return carry

    def residuals(self, values: Array, policy: Policy, goes_on: Array, effort: Effort) -> Array:
        more = {"choices": policy.choices, "goes_on": self._stepping(policy, goes_on)}
        more |= self.scheme.numbers(effort)
        return self._swept(kernels.residual_kernel(self._form), policy, self._reading(values), more)

    def edges_met(
        self, values: Array, policy: Policy, goes_on: Array, rests: Sequence[Rest] = ()
    ) -> tuple[Array, Array]:
        """The chance that each node's step meets a window's edge; and for each axis, how many do.

        A step may end short of an edge, at a rest that lies on it. The edge is then the reason
        for that rest, unless it is smooth and so has a regulator.
        """
        grid, found, goes_on = self.scheme.grid, self.scheme.new(), self._stepping(policy, goes_on)
        never_ends = self.scheme.system.target is None and not self._form.has_horizon
        places = [grid.cells(rest.point).tolist() for rest in rests if not rest.level]

        def mark(steps: Array, span: slice) -> list[int]:
            d = grid.dimension
            counts, counted = [0] * d, goes_on[span] & ((steps[d + 1] > 0) | never_ends)
            if self._is_random and int(np.count_nonzero(leaves := steps[d + 2] * counted)):
                found[span], windows = leaves, np.flatnonzero(grid.edges == WINDOW).tolist()
                # The blame goes to the axis along which the mean end is nearest to an edge.
                outward = [abs(2 * steps[i] / (grid.nodes[i] - 1) - 1) for i in windows]
                for i, own in zip(windows, outward, strict=True):
                    is_blamed = own == functools.reduce(np.maximum, outward)
                    counts[i] = math.ceil(float((leaves * is_blamed).sum()))
            for i in np.flatnonzero(grid.edges == WINDOW).tolist():
                meets = _is_on_edge(steps[i], grid.nodes[i])
                for place in (each for each in places if _is_on_edge(each[i], grid.nodes[i])):
                    meets |= sum((steps[j] - cells) ** 2 for j, cells in enumerate(place)) < 1
                meets &= counted
                found[span] = np.maximum(found[span], meets)
                counts[i] += int(np.count_nonzero(meets))
            return counts

        read = self._reading(values) | {"free": goes_on}
        counts = np.sum(self._along_steps(policy, read, mark), axis=0)
        if self._jumps is not None and policy.leaps is not None:
            leaving = self._jumps.leaving(policy.leaps)
            found = np.maximum(found, self.scheme.moved(leaving.lost > 0))
            counts[leaving.axis] += np.count_nonzero(leaving.lost)
        return found, counts
