"""Grids that resolve a problem's maps, and the doubt if one does not."""

import math

import numpy as np

from bellmin.diagnostics.doubts import MESSAGES, Doubt
from bellmin.grid.grid import Grid
from bellmin.methods.coarse_to_fine import Nodes
from bellmin.model.arrays import Array
from bellmin.model.functions import FunctionSet
from bellmin.model.maps.in_functions import finest_details
from bellmin.model.statement import SetStatement

# A map may raise a default grid to so many nodes: for fast marching, and otherwise for 1 to 6
# states.
_MARCHED, _ITERATED = 4.5e6, (2e4, 2.6e5, 2.6e5, 0, 0, 0)
# Time stepping gets this share of those, since it takes a step for each cell crossed.
_THROUGH_TIME = 0.2
_STILL_RESOLVED = 1.5  # A cell may hold so many of a map's details.


def _needed(functions: FunctionSet) -> Array:
    """Cells along each axis."""
    states = functions.problem.states.values()
    lengths = [(axis.hi - axis.lo) * axis.has_range for axis in states]
    return np.ceil(lengths / finest_details(functions) - 1e-6).clip(0, 1e9)


def lacks_nodes(functions: FunctionSet, nodes: Nodes) -> bool:
    return bool((_needed(functions) >= nodes).any())


def resolving(functions: FunctionSet, nodes: Nodes, is_marched: bool = False) -> Nodes:
    """The same nodes, or as many more as the maps need and a few seconds allow."""
    problem, least = functions.problem, np.array(nodes)
    most = _MARCHED if is_marched else _ITERATED[len(nodes) - 1]
    most *= _THROUGH_TIME if problem.horizon or isinstance(problem, SetStatement) else 1
    wanted = _needed(functions) + 1
    while math.prod(np.maximum(wanted, least)) > most and (wanted > least).any():
        wanted = np.floor(0.98 * wanted)
    if not is_marched:  # a node in the middle, as in the usual grid
        wanted += (wanted - least) % 2
    return tuple(np.maximum(wanted, least).astype(int).tolist())


def doubts_about_maps(functions: FunctionSet, grid: Grid) -> list[Doubt]:
    details = finest_details(functions)
    ratios = np.array([np.diff(axis).max() for axis in grid.axes]) / details * ~grid.discrete
    if ratios.max() <= _STILL_RESOLVED:
        return []
    nodes = np.maximum(_needed(functions) + 1, grid.nodes).astype(int).tolist()
    facts = {"state": grid.names[ratios.argmax()], "ratio": ratios.max(), "nodes": nodes}
    return [Doubt("map-unresolved", MESSAGES["map-unresolved"].format(**facts))]
