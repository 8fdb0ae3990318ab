"""Apply an operator to an array.

An evaluation takes the nodes in batches that fit the cache: coefficients, slopes, the minimiser,
and then whatever the caller wants of the result. All that it writes to is a `Workspace`, and the
arrays that the caller hands over for the purpose.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.grid.threads import Team
from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array
from bellmin.scheme.border import add_pushes
from bellmin.scheme.chain import Batched, Chain, row_kernel
from bellmin.scheme.links import add_links
from bellmin.scheme.operator import Operator
from bellmin.scheme.slopes import FIRST, HELD, SECOND, WENO, Rule, slopes_kernel

Result = TypeVar("Result")
# With fewer nodes and a quick minimiser, waking a thread costs more than it saves.
_THREADED_FROM = 24_000


def _spreads(operator: Operator) -> bool:
    """Whether the chain can go both ways along an axis, or has rows for it that `linear` needs."""
    is_plain = operator.terms.noise is None and operator.limits.upper is None
    return not is_plain or operator.hamiltonian.minimizer.is_game


class Scratch:
    """One thread's arrays for one batch."""

    def __init__(self, operator: Operator, capacity: int) -> None:
        self.batch: Batch = operator.hamiltonian.batch(capacity)
        self.unit_rates, self.spare = np.empty((2, *self.batch.slopes.shape))
        self.spread = self.plain_unit_rates = self.unit_rates[:0]
        if is_noisy := operator.terms.noise is not None:
            self.plain_unit_rates, self.spread = np.empty((2, *self.unit_rates.shape))
            self.sigma, self.bias, self.marginal = np.empty((3, operator.grid.dimension, capacity))
        self.link_rates = np.zeros((operator.terms.links[0], capacity))
        self.link_steps = np.zeros(self.link_rates.shape, np.int32)
        self.fading, fades = np.zeros(capacity), any(part.fades for part in operator.terms.parts)
        self.batched = Batched(len(self.batch.viscosity) > 0, is_noisy, len(self.link_rates), fades)

    @functools.cached_property
    def rows(self) -> dict[Any, Array]:
        """The arguments of `Batched.read`."""
        batch, own = self.batch, {"unit_rates": self.unit_rates, "spread": self.spread}
        names = "slopes", "flow", "cost", "viscosity"
        return {**{name: getattr(batch, name) for name in names}, **own, "fading": self.fading}


class Workspace:
    """The scratch arrays of evaluations with one grid and one local model, and their threads."""

    def __init__(self, operator: Operator, team: Team, most: int | None = None) -> None:
        """`most` nodes in a batch, for evaluations that are worth a thread at that size."""
        grid, minimizer = operator.grid, operator.hamiltonian.minimizer
        nodes, size = grid.own.stop - grid.own.start, min(minimizer.batch_size, most or 2**62)
        quick = minimizer.is_quick and nodes < _THREADED_FROM and most is None
        self.team, self._operator = team, operator
        self._batch_team = Team() if minimizer.calls_functions or quick else team
        self._spans = grid.batches(size)
        longest = max(span.stop - span.start for span in self._spans)
        self._capacity = (longest + 7) // 16 * 16 + 8  # odd in cache lines
        self._scratch: dict[int, Scratch] = {}
        rows = len(operator.hamiltonian.controls) + minimizer.remembers
        self.last_choices = np.zeros((rows, grid.size if minimizer.warm_starts else 0))

    def each(self, operator: Operator, work: Callable[[Scratch, slice], Result]) -> list[Result]:
        """Call `work` on every batch of own nodes, with the coefficients filled in."""
        model = operator.hamiltonian

        def run(span: slice, thread: int) -> Result:
            if (scratch := self._scratch.get(thread)) is None:
                scratch = self._scratch[thread] = Scratch(self._operator, self._capacity)
            scratch.batch.count = span.stop - span.start
            if self.last_choices.size:  # what is left there depends on the thread
                scratch.batch.control[:], scratch.batch.memory[:] = 0.0, 0.0
                scratch.batch.leader_holds = False
            model.tables.fill(span.start, scratch.batch.count, scratch.batch.coefficients)
            model.set_time(scratch.batch)
            scratch.batch.curvatures.fill(0.0)
            return work(scratch, span)

        return self._batch_team.map(run, self._spans)

    def counts(self, batch: Batch) -> tuple[int, int]:
        """The minimiser's iterations in a batch, and the nodes at which it did not settle."""
        if not self._operator.hamiltonian.minimizer.counts_iterations:
            return 0, 0
        found = batch.iterations[: batch.count]
        return np.abs(found).sum(), (found < 0).sum()

    def at_slopes(self, slopes: Array, read: Callable[[Batch, slice], Result]) -> list[Result]:
        """Minimise with the same 2d slopes at every node, and `read` each batch's result."""

        def work(scratch: Scratch, span: slice) -> Result:
            scratch.batch.slopes[:] = slopes[:, None]
            self._operator.hamiltonian.minimizer(scratch.batch)
            return read(scratch.batch, span)

        return self.each(self._operator, work)


def _among(nodes: Array, start: int, stop: int) -> Array:
    return nodes[nodes.searchsorted(start) : nodes.searchsorted(stop)]


def slopes_call(operator: Operator, way: int, values: Array) -> tuple[Rule, dict[Any, Any]]:
    """The rule for an operator's slopes, and the arguments that it needs but for a reference."""
    stencil, neighbours = operator.stencil, operator.grid.neighbours
    given: dict[Any, Any] = {
        "values": values,
        "neighbours": neighbours[0],
        "at_order_2": neighbours[1],
        "beta": stencil.beta,
        "closed": stencil.edge_slopes,
    }
    if (cuts := stencil.cuts) is None:
        return Rule(way), given
    given["level"], given["terminal"] = cuts.level, cuts.terminal
    given["held_terminal"] = cuts.terminal if cuts.held_terminal is None else cuts.held_terminal
    return Rule(way, True, len(cuts.terminal) > 0), given


def own_way(operator: Operator, weno: bool) -> int:
    if operator.stencil.correction is not None:
        return HELD
    return FIRST if operator.stencil.order == 1 else WENO if weno else SECOND


def take_slopes(
    operator: Operator, values: Array, scratch: Scratch, span: slice, weno: bool = False
) -> None:
    """Write the batch's slopes and unit rates."""
    grid, stencil, slopes = operator.grid, operator.stencil, scratch.batch.slopes
    rule, given = slopes_call(operator, own_way(operator, weno), values)
    if (held := stencil.correction) is not None:
        given |= {"reference": held.reference, "shares": held.shares, "flat": held.flat**2}
    given["slopes"], given["unit_rates"] = slopes, scratch.unit_rates
    slopes_kernel(grid.dimension, rule)(grid.domain, given, span)
    for side, nodes in enumerate(stencil.clamped):
        slopes[side, _among(nodes, span.start, span.stop) - span.start] = 0.0
    prepare_terms(operator, values, stencil.edge_slopes, scratch.batch, span)
    if (resting := operator.limits.resting) is not None:
        at = np.flatnonzero(resting[span])
        slopes[:, at] = scratch.unit_rates[:, at] = scratch.batch.curvatures[:, at] = 0.0


def first_order_slopes(
    operator: Operator, values: Array, scratch: Scratch, span: slice
) -> tuple[Array, Array]:
    """The slopes of order 1 and their unit rates, in spare arrays of the scratch."""
    rule, given = slopes_call(operator, FIRST, values)
    given["slopes"], given["unit_rates"] = found = scratch.spare, scratch.plain_unit_rates
    slopes_kernel(operator.grid.dimension, rule)(operator.grid.domain, given, span)
    return found


def prepare_terms(
    operator: Operator, values: Array, closed: Array, batch: Batch, span: slice
) -> None:
    """`closed` is as in `fill_curvatures`."""
    for term in operator.terms.parts:
        term.prepare(operator, values, closed, batch, span)


def minimize(operator: Operator, scratch: Scratch, span: slice) -> None:
    """Minimise at the batch's slopes, under the border's rule."""
    batch, border = scratch.batch, operator.stencil.border
    if border is None or not len(nodes := _among(border.nodes, span.start, span.stop)):
        return operator.hamiltonian.minimizer(batch)
    plain = batch.slopes[:, nodes - span.start]
    where = operator.grid.geometry, operator.stencil.barriers, nodes, span.start
    add_pushes(border.risk, *where, scratch.unit_rates, batch.slopes)
    operator.hamiltonian.minimizer(batch)
    batch.slopes[:, nodes - span.start] = plain


def minimize_again(
    operator: Operator, scratch: Scratch, span: slice, last: Array, leader_holds: bool = False
) -> None:
    """Minimise, starting from any `last` choices, which are then brought up to date."""
    if not last.size:
        return minimize(operator, scratch, span)
    batch, n, m = scratch.batch, scratch.batch.count, len(scratch.batch.control)
    batch.control[:, :n], batch.memory[:, :n] = last[:m, span], last[m:, span]
    batch.leader_holds = leader_holds
    minimize(operator, scratch, span)
    last[:m, span], last[m:, span] = batch.control[:, :n], batch.memory[:, :n]


def add_terms(operator: Operator, values: Array, scratch: Scratch, span: slice) -> None:
    """Add them to the batch's cost, and write their rates: along the axes, and of links."""
    batch, count, stencil = scratch.batch, scratch.batch.count, operator.stencil
    resting = operator.limits.resting
    for term in operator.terms.parts:
        at = np.flatnonzero(resting[span]) if resting is not None and not term.fades else None
        cost = None if at is None else batch.cost[at]
        term.add(operator, values, scratch, span)
        if at is not None:  # At a rest, only the discount acts.
            batch.cost[at], scratch.spread[:, at], scratch.link_rates[:, at] = cost, 0.0, 0.0
    if len(scratch.link_rates):
        reference = stencil.correction.reference if stencil.correction else values
        links = scratch.link_steps, scratch.link_rates
        add_links(values, reference, stencil.order == 2, span.start, count, *links, batch.cost)


@dataclass(frozen=True)
class Tally:
    """What an evaluation saw, over the whole grid."""

    inner_iterations: float = 0.0  # the minimiser's, a node
    unsettled: int = 0  # nodes at which the minimiser did not settle
    fastest: float = 0.0  # the highest speed in cells, if it was asked for


def tally_of(grid: Grid, found: list[tuple[int, int, float]]) -> Tally:
    """Sum up each batch's `Workspace.counts` and highest speed."""
    if grid.ranks.size == 1 == len(found):
        return Tally(float(found[0][0] / grid.total), int(found[0][1]), float(found[0][2]))
    counts, unsettled, speeds = zip(*itertools.chain(*grid.ranks.gather(found)), strict=True)
    return Tally(float(sum(counts) / grid.total), int(sum(unsettled)), float(max(speeds)))


def cells_per_time(grid: Grid, batch: Batch, span: slice) -> Array:
    """The speed of a range of nodes, summed over the axes."""
    speeds = batch.speeds()
    if grid.is_even:
        return (1 / grid.spacing) @ speeds
    nodes = np.unravel_index(np.arange(span.start, span.stop), grid.shape)
    return np.sum(
        [speeds[i] * grid.closeness[1, 2 * i, nodes[i]] / k for i, k in enumerate(grid.spacing)],
        0,
    )


def new_chain(operator: Operator) -> Chain:
    return Chain(
        operator.grid.dimension,
        operator.grid.size,
        _spreads(operator),
        *operator.terms.links,
        operator.terms.is_far,
    )


def linearize(
    operator: Operator,
    values: Array,
    work: Workspace,
    chain: Chain,
    *,
    cap: float = math.inf,
    shift: float = 0.0,
    controls: Array | None = None,
    finds_fastest: bool = False,
    leader_holds: bool = False,
    weno: bool = False,
    at_once: bool = True,
) -> Tally:
    """Find the best policy at `values`, and write its `chain`; and its `controls`, if asked.

    `leader_holds`: in a game, one player keeps the policy of the last call.
    For `at_once`, see `Term`.
    """
    operator = operator.seeing(values, at_once)
    grid, terms, held = operator.grid, operator.terms, operator.stencil.correction
    warm, iterates = work.last_choices, operator.hamiltonian.minimizer.counts_iterations
    given = vars(chain) | {"values": values, "fixed": operator.limits.fixed}
    given |= {"discount": terms.discount, "source": terms.source, "shift": shift}
    given |= {"per_cap": 1 / cap, "upper": operator.limits.upper}
    given |= {"reference": held.reference, "damping": held.damping} if held else {}
    kinds = len(chain.diffusion) > 0, held is not None, operator.limits.upper is not None

    def each_batch(scratch: Scratch, span: slice) -> tuple[int, int, float]:
        batch, n = scratch.batch, scratch.batch.count
        take_slopes(operator, values, scratch, span, weno)
        minimize_again(operator, scratch, span, warm, leader_holds)
        if controls is not None:
            controls[:, span] = batch.control[:, :n]
        add_terms(operator, values, scratch, span)
        if len(chain.link_rates):
            chain.link_steps[:, span] = scratch.link_steps[:, :n]
            chain.link_rates[:, span] = scratch.link_rates[:, :n]
            if len(chain.marginal):
                chain.marginal[:, span] = scratch.marginal[:, :n]
        row_kernel(grid.dimension, scratch.batched, *kinds)(grid.domain, scratch.rows | given, span)
        fastest = 0.0
        if finds_fastest:
            speeds = cells_per_time(operator.grid, batch, span)
            fastest = (speeds * ~operator.limits.fixed[span]).max()
        return *work.counts(batch), fastest

    grid.exchange(values)
    found = work.each(operator, each_batch)
    return tally_of(grid, found) if iterates or finds_fastest else Tally()
