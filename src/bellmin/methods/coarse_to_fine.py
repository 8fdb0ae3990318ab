"""The grids of a solve, from coarse to fine. Each starts the next, and gauges its error."""

import math
from collections.abc import Mapping

import numpy as np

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
# For long steps, a coarser grid has this share of the nodes. They go down to so many in all, or to
# so many cells along an axis, below which a grid would mislead the next.
_THINNER, _FEWEST_THINNED, _FEWEST_CELLS = 0.3, 3000, 6
SHARED_FROM = 20_000  # A grid of fewer nodes is solved sooner whole, on every rank, than shared.


def _halved(count: int, axis: Axis) -> int:
    """About half the nodes, and where that changes the spacing little, one in the middle."""
    if not axis.has_range:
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


def thinner_grids(grid: Grid, focus: Mapping[str, Focus]) -> list[Grid]:
    """The grids before this one for long steps, the coarsest first.

    In many states, half the nodes along each axis would be too few to say anything. So each grid
    has about a third of the next one's nodes in all, and keeps one in the middle of each range.
    """
    if not grid.ranged_nodes:
        return []
    found, share = [grid.nodes], max(_THINNER ** (1 / len(grid.ranged_nodes)), 0.5)
    while len(found) < _COMPARED or np.prod(found[0], where=~grid.discrete) > _FEWEST_THINNED:
        cells = np.array(found[0]) - ~grid.periodic
        fewer = np.where(
            cells >= _CENTRED_FROM,
            2 * np.minimum(np.rint(cells * share / 2), (cells - 1) // 2),
            cells - 1,
        )
        fewer = np.maximum(fewer, np.minimum(cells, _FEWEST_CELLS if found[1:] else 3))
        if ((fewer := np.where(grid.discrete, cells, fewer)) == cells).all():
            break
        found.insert(0, tuple((fewer + ~grid.periodic).astype(int).tolist()))
    return [Grid(grid.states, nodes, focus=focus) for nodes in found[:-1]]
