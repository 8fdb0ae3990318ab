"""Chosen jumps among long steps. A jump is a step that takes no time, so it follows each sweep:

    V(x) = min { Bellman's step from x,  cost(x) + V(to(x)) }.

This is done on the host. The same with no cost says which states a jump saves from a crash.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.methods.semi_lagrangian.border import Regions
from bellmin.methods.semi_lagrangian.scheme import Scheme
from bellmin.model.arrays import Array
from bellmin.terms.jumps.instant import IN_A_ROW, choosable, leaving_of
from bellmin.terms.jumps.landings import Landings, NodalJumps, cheapest
from bellmin.terms.term import Leaving

_SETTLED = 1e-7  # Jumps in a row are followed until no value falls by this share of the greatest.


class Leaps(NamedTuple):
    """The jumps of a policy."""

    taken: Landings  # whose cost is inf at a node that does not jump
    nodes: Array  # the others
    own: Landings  # theirs
    in_a_row: int
    values: Array  # at which they were chosen, with the target's own


def _lowered(
    nodal: NodalJumps, values: Array, free: Array, must: Array | bool, is_cubic: bool
) -> Leaps:
    lowest, highest = nodal.grid.finite_range(values)
    # A node that must jump has no value yet. No choice seeks it, but a jump may go on from it.
    landings = nodal.landings(np.where(must & free, 2 * highest - lowest, values), is_cubic)
    options = [choosable(nodal, *each) for each in enumerate(landings)]
    going_on, size = np.where(must & free, np.inf, values), max(abs(lowest), abs(highest))
    values, count = going_on, 0
    while True:
        best = cheapest(options, values).among(free)
        worth, before, count = best.worth(values), values, count + 1
        values = np.minimum(going_on, worth)
        if count == IN_A_ROW or not (values < before - _SETTLED * size).any():
            break
    nodes = np.flatnonzero((worth < going_on) | (must & free))
    own = Landings(*(each[..., nodes] for each in best))
    return Leaps(best.among(worth < going_on), nodes, own, max(count - 1, 1), values)


def saved_margin(scheme: Scheme, margin: Array, least: Array, free: Array) -> Array:
    """From the margin of going on, which like the others is on the device."""
    if (nodal := scheme.jumps_now) is None:
        return margin
    found = _lowered(nodal.for_chances, on_host(margin).astype(float), on_host(free), False, False)
    return scheme.moved(np.maximum(found.values, on_host(least)))


@dataclass(frozen=True)
class JumpPass:
    scheme: Scheme
    nodal: NodalJumps
    regions: Regions
    must: Array | bool  # the nodes from which every step crashes

    @classmethod
    def of(cls, scheme: Scheme, regions: Regions, must: Array | bool) -> "JumpPass | None":
        return None if (nodal := scheme.jumps_now) is None else cls(scheme, nodal, regions, must)

    def _on_host(self, nodal: Array, is_value: bool) -> Array:
        paid = self.regions.levels["terminal_cost"] - self.scheme.given["base"] if is_value else 0.0
        return np.where(self.regions.reached, paid, on_host(nodal).astype(float))

    def _back(self, nodal: Array) -> Array:
        return self.scheme.moved(np.where(self.regions.reached, np.inf, nodal))

    def improved(self, values: Array, free: Array) -> tuple[Array, Leaps]:
        """From the values of going on."""
        leaps = _lowered(self.nodal, self._on_host(values, True), on_host(free), self.must, True)
        return self._back(leaps.values), leaps

    def evaluated(self, leaps: Leaps, swept: Array) -> Array:
        """The values, after a sweep that has known nothing of jumps."""
        found = self._on_host(swept, True)
        for _ in range(leaps.in_a_row):
            found[leaps.nodes] = leaps.own.worth(found)
        return self._back(found)

    def carried(self, leaps: Leaps, swept: Array, own: Array, ceiling: float) -> Array:
        """The same for another quantity, of which each node adds its `own` part."""
        found, added = self._on_host(swept, False), on_host(own)[leaps.nodes]
        for _ in range(leaps.in_a_row):
            found[leaps.nodes] = np.minimum(added + leaps.own.read(found), ceiling)
        return self._back(found)

    def leaving(self, leaps: Leaps) -> Leaving:
        is_free = (leaps.values < np.inf) & ~self.regions.reached
        return leaving_of(self.nodal, leaps.taken, leaps.values, is_free)
