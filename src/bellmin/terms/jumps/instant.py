"""Jumps that are chosen, or forced at a surface. With W the least worth (see `landings`),

    V = min(W, going on) where the controller may jump,      V = W where it must.

The first is the quasi-variational inequality of impulse control. In the chain, such a jump comes
at a rate that is far above all others, wherever W < V. That is the penalty method, for which policy
iteration converges from any start (Azimzadeh and Forsyth). A step through time ends by setting V to
W.

A surface is placed between the nodes as a target's boundary is, with W as its terminal cost.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from bellmin.linear.banded import band_of
from bellmin.model.arrays import Array
from bellmin.model.functions import Functions
from bellmin.model.jumps import CHOSEN, FORCED
from bellmin.model.tolerances import NEGLIGIBLE, ROUNDING
from bellmin.scheme.evaluation import Scratch, Workspace, linearize, new_chain
from bellmin.scheme.operator import CutCells, Operator
from bellmin.terms.cornered import cornered
from bellmin.terms.jumps.choosing import SLACK
from bellmin.terms.jumps.landings import Landings, NodalJumps, cheapest, is_outside
from bellmin.terms.jumps.shared import JumpTerm, axis_left
from bellmin.terms.term import Leaving, Setting

_FASTER = 1e3  # Such a jump comes so many times as often as the chain's other ones together.
# A surface is not placed between nodes whose jumps cross fewer cells. The chain would take the step
# to it for a way out, though it leads back.
_SHORT = 2.0
IN_A_ROW = 16  # At the end of a step through time, so many jumps may follow one another.


def choosable(nodal: NodalJumps, k: int, found: Landings) -> Landings:
    """A chosen jump may not leave the window. One that changes nothing, for free, is none."""
    is_idle = _stays(nodal, found) & (nodal.jumps[k].choices is None)
    return found.among(~is_outside(nodal.grid, found) & ~is_idle)


def best_choosable(nodal: NodalJumps, found: Sequence[Landings], values: Array) -> Landings:
    """`found` has the landings of each of its jumps, which are all chosen ones."""
    return cheapest([choosable(nodal, *each) for each in enumerate(found)], values)


def leaving_of(nodal: NodalJumps, taken: Landings, values: Array, is_free: Array) -> Leaving:
    """A jump that is not chosen because it leaves the window counts if it might have been best."""
    lost = nodal.unknown(taken, values) * (taken.cost < np.inf)
    axis = axis_left(nodal, taken, lost)
    for jump, found in zip(nodal.jumps, nodal.landings(values, False), strict=True):
        if jump.kind == CHOSEN:
            unknown = nodal.unknown(found, values) * is_outside(nodal.grid, found) * is_free
            with np.errstate(invalid="ignore"):
                gain = np.nan_to_num(values + unknown - found.worth(values), posinf=0.0)
            own = gain.clip(0) * (unknown > 0)
            lost, axis = np.maximum(lost, own), axis_left(nodal, found, own) if own.any() else axis
    return Leaving(taken.cost < np.inf, lost, 0 * lost, axis)


def _cells_crossed(nodal: NodalJumps, found: Landings) -> Array:
    """Along the axis on which they are most. A change of a discrete state counts as many."""
    crossed = np.abs(found.cells - nodal.grid.cells(nodal.states))
    return (crossed * np.where(nodal.grid.discrete, 2 * _SHORT, 1.0)[:, None]).max(axis=0)


def _stays(nodal: NodalJumps, found: Landings) -> Array:
    return (np.abs(found.cost) <= 0) & (_cells_crossed(nodal, found) <= SLACK)


class _Held(NamedTuple):
    """What stays the same within a pass."""

    options: list[Landings]  # of the chosen jumps
    forced: Landings | None  # also at the nodes outside the surfaces
    level: Array  # by which the surfaces are placed


def _cut_cells(operator: Operator, held: _Held, values: Array) -> CutCells:
    """The surfaces, along with any target."""
    assert held.forced is not None
    level, worth, cuts = held.level, held.forced.worth(values), operator.stencil.cuts
    worth = np.where(worth < np.inf, worth, np.where(values < np.inf, values, 0.0))
    worth = worth if operator.limits.upper is None else np.minimum(worth, operator.limits.upper)
    if cuts is None:
        return CutCells(level, worth)
    is_target = cuts.level <= np.maximum(level, 0)
    paid = cuts.terminal if len(cuts.terminal) else 0.0
    return CutCells(np.where(is_target, cuts.level, level), np.where(is_target, paid, worth))


@dataclass
class InstantJumps(JumpTerm):
    MARKS = ("jumps",)
    BYTES_A_NODE = 150

    links: int = 0
    jumps: int = 0
    is_far: bool = False
    nodal: Any = None  # its `NodalJumps`, once it is placed
    rate: float = 0.0
    levels: Array = field(default_factory=lambda: np.zeros(0))  # a row for each forced jump
    must: Array = field(default_factory=lambda: np.zeros(0, bool))  # the nodes that cannot go on
    held: _Held | None = None
    taken: Landings | None = None  # for one evaluation; the other nodes' cost is inf

    @classmethod
    def of(cls, functions: Functions) -> Self | None:
        own = functions.jumps_that_are(FORCED) + functions.jumps_that_are(CHOSEN)
        return cls(functions, own) if own else None

    def placed(self, operator: Operator, setting: Setting) -> Operator:
        grid, none = operator.grid, np.zeros(operator.grid.size)
        nodal = NodalJumps(self.own, grid, setting.time, setting.team)
        levels = [jump.level(nodal.states, setting.time) for jump in self.own if jump.when]
        others = operator.diffusion_rate() + abs(operator.terms.discount)
        found = replace(
            self,
            links=2 ** len(nodal.moved),
            jumps=2 ** len(nodal.moved),
            is_far=bool(nodal.moved) or not band_of(grid),
            nodal=nodal,
            rate=_FASTER * (others + float((setting.scales.speeds / grid.spacing).sum())),
            levels=np.reshape(levels, (-1, grid.size)),
        )
        (options, forced, _), must = found._held(none, False), found._is_forced
        resting = must & _stays(nodal, forced) if forced else must
        if options:  # On a wall that every control would cross, the controller has no other choice.
            can_jump = cheapest(options, none).cost < np.inf
            must = must | (can_jump & cornered(operator, none > 0, setting))
        limits = replace(operator.limits, leaping=must, resting=resting if resting.any() else None)
        return replace(operator, limits=limits).with_term(replace(found, must=must))

    @functools.cached_property
    def _is_forced(self) -> Array:
        return self.levels.min(axis=0, initial=1.0) <= 0

    def for_chances(self) -> Self:
        return replace(self, nodal=self.nodal.for_chances)

    def _held(self, values: Array, is_cubic: bool) -> _Held:
        nodal, count = self.nodal, len(self.levels)
        found = nodal.landings(values, is_cubic)
        options = [choosable(nodal, k, found[k]) for k in range(count, len(found))]
        if not count:
            return _Held(options, None, np.zeros(0))
        # Of the surfaces that hold a node, the first counts; and outside all, the nearest.
        numbers = self.levels.clip(0).argmin(axis=0)
        level = self.levels.min(axis=0)
        forced = found[0]
        for k in range(1, count):
            forced = found[k].where(numbers == k, forced)
        is_plain = np.isinf(forced.cost) | (_cells_crossed(nodal, forced) < _SHORT)
        return _Held(options, forced, np.where(nodal.grid.grown(is_plain), level.clip(0), level))

    def held_at(self, operator: Operator, values: Array) -> Self:
        held = self._held(values, operator.stencil.order == 2)
        if held.forced is not None:
            happens = self._is_forced & ~operator.limits.fixed
            self.check_landed(self.nodal, "a forced jump", held.forced, happens)
        return replace(self, held=held)

    def _holding(self, operator: Operator, values: Array) -> _Held:
        held = self.held or self.held_at(operator, values).held
        assert held is not None
        return held

    def _best(self, held: _Held, values: Array) -> Landings:
        found = cheapest(held.options, values) if held.options else held.forced
        assert found is not None
        return held.forced.where(self._is_forced, found) if held.forced else found

    def _taken(self, operator: Operator, held: _Held, values: Array) -> Landings:
        best = self._best(held, values)
        is_better = (best.worth(values) < values) & bool(held.options)
        return best.among((self.must | is_better) & ~operator.limits.fixed)

    def seeing(self, operator: Operator, values: Array, at_once: bool) -> Operator:
        if not (at_once or len(self.levels)):
            return operator
        held = self._holding(operator, values)
        if at_once:
            seen = replace(self, held=held, taken=self._taken(operator, held, values))
            operator = operator.with_part(self, seen)
        if held.forced is None or not self.nodal.price:
            return operator
        cuts, correction = _cut_cells(operator, held, values), operator.stencil.correction
        if correction is not None:
            cuts = replace(
                cuts, held_terminal=_cut_cells(operator, held, correction.reference).terminal
            )
        return replace(operator, stencil=replace(operator.stencil, cuts=cuts))

    def add(self, operator: Operator, values: Array, scratch: Scratch, span: slice) -> None:
        rates = np.full(scratch.batch.count, self.rate)
        self.write_links(operator, [self.taken.links(rates, span)] if self.taken else [], scratch)

    def jump(self, operator: Operator, values: Array) -> None:
        held, upper = self._holding(operator, values), operator.limits.upper
        size = np.abs(operator.grid.finite_range(values)).max()
        for _ in range(IN_A_ROW):
            worth = self._taken(operator, held, values).worth(values)
            nodes = np.flatnonzero(worth < np.inf)
            new = worth[nodes] if upper is None else np.minimum(worth, upper)[nodes]
            change, values[nodes] = np.abs(new - values[nodes]).max(initial=0.0), new
            if change <= ROUNDING * size:
                break

    def _is_chosen(
        self, operator: Operator, values: Array, earlier: Array | float, setting: Setting
    ) -> Array:
        """Where jumping beats going on for as long as it takes to cross a cell.

        One of the two is as good as V, so the other's loss decides, and rounding does not.
        `earlier` is the rate at which the values change as the time left grows.
        """
        grid, held = operator.grid, self._holding(operator, values)
        if not held.options:
            return np.zeros(grid.size, bool)
        going_on, chain = operator.with_part(self, replace(self, held=held)), new_chain(operator)
        work = Workspace(operator, setting.team)
        linearize(going_on.without_upper(), values, work, chain, shift=1.0, at_once=False)
        with np.errstate(invalid="ignore", divide="ignore"):
            lost = np.nan_to_num(chain.step / chain.inverse - earlier, posinf=0.0, neginf=0.0)
            spare = cheapest(held.options, values).worth(values) - values
        moment = min(setting.scales.crossing_time, 1 / (abs(operator.terms.discount) or NEGLIGIBLE))
        margin = lost.clip(0) * moment / max(grid.nodes) + ROUNDING * np.abs(values)
        return ((spare <= margin) | self.must) & ~self._is_forced & ~operator.limits.fixed

    def marks(
        self, operators: Iterable[Operator], times: Array, values: Array, setting: Setting
    ) -> dict[str, Array]:
        found = np.zeros(values.shape, np.uint8)
        for k, operator in enumerate(operators):
            with np.errstate(invalid="ignore"):
                has_next = k + 1 < len(times)
                rate = (values[k] - values[k + 1]) / (times[k + 1] - times[k]) if has_next else 0.0
            rate = np.inf if k and not has_next else rate  # At the horizon there is no going on.
            own = next(part for part in operator.terms.parts if isinstance(part, InstantJumps))
            found[k] = own._is_chosen(operator, values[k], rate, setting)
        return {"jumps": found}

    def leaving(self, operator: Operator, values: Array) -> Leaving:
        taken = self._taken(operator, self._held(values, False), values)
        return leaving_of(self.nodal, taken, values, ~self._is_forced)
