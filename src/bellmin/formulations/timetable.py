"""The further moments that a problem needs if its functions take the time.

No step spans a moment. They are put where the functions change, as a fine scan through time shows
at a few states, so that a jump or a short pulse is not stepped over. Then an interval is halved for
as long as a region moves by more than a cell in it.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.functions import (
    Functions,
    UserFunction,
    extra_count,
    extra_points,
    general_points,
)
from bellmin.model.sequences import low_discrepancy
from bellmin.scheme.regions import roughly_forbidden

_SCAN, _SCAN_UNTRACED = (8192, 32), (512, 8)  # times, and states
# Moments for each node of an axis, in which a function changes by its whole range. A region's
# function is about a distance, so that it moves by half a cell in each.
_FOR_A_CHANGE, _FOR_A_REGION = 1 / 8, 2.0
_MOST_HALVINGS = 6  # of an interval: a region may appear all at once
_APART = 1e-9  # of the horizon


def _changes(functions: Functions, function: UserFunction, count: int, points: int) -> Array:
    """In each of `count` even steps through the horizon, as a share of the function's range."""
    problem = functions.problem
    unit = low_discrepancy(extra_count(problem), points)[:, ::-1]
    inputs = [*general_points(problem, points), *extra_points(problem, ["d"], unit)]
    times = np.linspace(0, problem.horizon or 0.0, count + 1)[:, None]
    found = np.zeros(count)
    for part in function.given(*inputs, t=times):
        if len(part := np.nan_to_num(part, posinf=0.0)) > 1 and (spread := np.ptp(part)):
            np.maximum(found, np.abs(np.diff(part, axis=0)).max(axis=1) / spread, out=found)
    return found


def _where_it_changes(functions: Functions, nodes: int) -> Array:
    """Shares of the horizon."""
    timed = [each for each in functions.given().values() if each.is_timed]
    count, points = _SCAN if all(each.tape for each in timed) else _SCAN_UNTRACED
    needs = np.zeros(count)
    for function in timed:
        if function.label == "terminal_set":
            continue
        each = _FOR_A_REGION if function.label in ("target", "obstacle") else _FOR_A_CHANGE
        np.maximum(needs, each * nodes * _changes(functions, function, count, points), out=needs)
    sudden = np.flatnonzero(needs >= 1)
    passed = np.flatnonzero(np.diff(np.floor(np.append(0, needs.clip(0, 1).cumsum()))))
    return np.union1d(sudden, passed + 1) / count


def _halved(region: UserFunction, grid: Grid, times: list[float]) -> Iterator[float]:
    """The times that must be added."""

    @functools.lru_cache(_MOST_HALVINGS + 2)
    def nodes_at(t: float) -> tuple[Array, Array]:
        return (near := roughly_forbidden(grid, region.when(t))[0]), grid.grown(near)

    def between(early: float, late: float, halvings: int) -> Iterator[float]:
        (one, round_one), (other, round_other) = nodes_at(early), nodes_at(late)
        if halvings and grid.count((one & ~round_other) | (other & ~round_one)):
            yield (middle := (early + late) / 2)
            yield from between(early, middle, halvings - 1)
            yield from between(middle, late, halvings - 1)

    for pair in itertools.pairwise(times):
        yield from between(*pair, _MOST_HALVINGS)


def with_changes(functions: Functions, grid: Grid, moments: Array) -> Array:
    """`moments` are times left, rising from 0 to the horizon."""
    horizon = float(moments[-1])
    added = horizon * (1 - _where_it_changes(functions, max(grid.nodes)))
    nearest = np.abs(
        moments[moments.searchsorted(added).clip(1) - np.array([[1], [0]])] - added
    ).min(axis=0)
    moments = np.union1d(moments, added[nearest > _APART * horizon])
    for region in (
        each for each in (functions.target, functions.obstacle) if each and each.is_timed
    ):
        times = list(_halved(region, grid, (horizon - moments[::-1]).tolist()))
        moments = np.union1d(moments, horizon - np.array(times))
    return moments
