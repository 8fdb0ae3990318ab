"""The grids of a solve, from coarse to fine. Each starts the next, and gauges its error."""

import math
from collections.abc import Mapping

from bellmin.grid.grid import Grid
from bellmin.grid.ranks import ALONE
from bellmin.grid.stretch import Focus
from bellmin.model.axes import Axis

Nodes = tuple[int, ...]
_COMPARED = 3  # So many grids give two differences, whose ratio shows a rate of convergence.
# A grid with so many nodes on its longest axis is solved from no start in a millisecond.
_COARSEST = 18
_FEWEST_HALVED = 5  # Fewer nodes would not leave the three that a second difference needs.
_CENTRED_FROM = 8  # From so many nodes on, one more changes the spacing by a seventh at most.
# From so many nodes on, a coarser grid's are among them, which is quicker to compare.
_NESTED_FROM = 300_000
SHARED_FROM = 20_000  # A grid of fewer nodes is solved sooner whole, on every rank, than shared.


def _halved(count: int, axis: Axis) -> int:
    """About half the nodes, and where that changes the spacing little, one in the middle."""
    if axis.edge == "markov":
        return count
    half = (count + 1) // 2 if count >= _FEWEST_HALVED else count
    return half + (half >= _CENTRED_FROM and half % 2 == (axis.edge == "periodic"))


def coarser_grids(grid: Grid, focus: Mapping[str, Focus], as_starts: bool) -> list[Grid]:
    """The grids before this one, the coarsest first. Their nodes do not depend on the ranks.

    `as_starts`: go on down to a small grid, and not only as far as the error estimate needs.
    """
    found, states, ranks = [grid.nodes], grid.states, grid.ranks

    def longest() -> int:
        return int(max(found[0] * ~grid.discrete))

    while longest() >= _FEWEST_HALVED and (
        len(found) < _COMPARED or (longest() > _COARSEST and (as_starts or len(found) == _COMPARED))
    ):
        found.insert(0, tuple(map(_halved, found[0], states.values())))
    return [
        Grid(
            states,
            each,
            ranks if math.prod(each) >= SHARED_FROM and each[0] >= ranks.size else ALONE,
            focus,
        )
        for each in found[:-1]
    ]


def compared_grids(grid: Grid, has_obstacle: bool) -> list[Nodes]:
    """The grids that fast marching compares with: of twice and of four times the spacing.

    Round an obstacle the error has no regular rate, so a tiny second one would only show chance.
    """
    found, states = [grid.nodes], grid.states.values()
    for fewest in (_FEWEST_HALVED, _COARSEST if has_obstacle else _FEWEST_HALVED):
        if max(nodes := found[-1]) >= fewest:
            nested = tuple((n + 1) // 2 if n >= _FEWEST_HALVED else n for n in nodes)
            is_large = math.prod(nodes) >= _NESTED_FROM
            found.append(nested if is_large else tuple(map(_halved, nodes, states)))
    return found[1:]
