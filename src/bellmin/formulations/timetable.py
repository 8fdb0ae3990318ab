"""The further moments that a problem needs if its functions take the time.

No step spans a moment. They are put where the functions change, as a fine scan through time shows
at a few states, so that a jump or a short pulse is not stepped over. Then an interval is halved for
as long as a region moves by more than a cell in it.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.functions import Functions
from bellmin.model.nested import seen_by
from bellmin.model.sequences import low_discrepancy
from bellmin.model.tolerances import NEGLIGIBLE, SUDDEN
from bellmin.model.user_function import UserFunction, extra_count, extra_points, general_points
from bellmin.scheme.regions import roughly_forbidden

# The scan takes so many times and states, with tapes and without.
_SCAN, _SCAN_UNTRACED = (8192, 32), (512, 8)
# While a function changes by its whole range, it gets so many moments for each node of an axis.
_FOR_A_CHANGE = 1 / 8
# A change of less than this share may still be all that moves the values. It gets so many.
_SLIGHT, _FOR_A_SLIGHT_CHANGE = 0.5, 1 / 4
# A region's function is about a distance, so with this many it moves half a cell in each.
_FOR_A_REGION = 2.0
_MOST_HALVINGS = 6  # An interval is halved no more often, since a region may appear all at once.
# So many jumps are placed, each by bisection to 5e-13 of the horizon.
_MOST_JUMPS, _BISECTIONS = 256, 32
_REGIONS = ("target", "obstacle")


def _scan(functions: Functions, function: UserFunction, points: int) -> Callable[[Array], Array]:
    """A function from shares of the horizon to this one's components at a few states."""
    problem = functions.problem
    unit = low_discrepancy(extra_count(problem), points)[:, ::-1]
    inputs = [
        *general_points(seen_by(problem, function.label), points),
        *extra_points(problem, ["d"], unit),
    ]

    def at(shares: Array) -> Array:
        parts = function.given(*inputs, t=shares[:, None] * (problem.horizon or 0.0))
        shape = len(shares), points
        return np.nan_to_num([np.broadcast_to(part, shape) for part in parts], posinf=0.0)

    return at


def _jumps(scan: Callable[[Array], Array], changes: Array) -> Array:
    """Where it changes far more than just before and after, by bisection."""
    beside = np.convolve(changes, [1, 0, 0, 0, 1], "same")
    steps = np.flatnonzero(changes > SUDDEN * beside + NEGLIGIBLE)
    steps = steps[np.argsort(-changes[steps])[:_MOST_JUMPS]]
    early, late = steps / len(changes), (steps + 1) / len(changes)
    for _ in range(_BISECTIONS if len(steps) else 0):
        found = scan(np.concatenate([early, middle := (early + late) / 2, late]))
        first, second = np.abs(np.diff(np.split(found, 3, axis=1), axis=0)).max(axis=(1, 3))
        early = np.where(first < second, middle, early)
        late = np.where(first < second, late, middle)
    return early


def times_of_change(
    functions: Functions, labels: Collection[str], nodes: int, fewest: float = 0.0
) -> Array:
    """The moments that these functions need, on a grid of so many nodes along an axis.

    A change that is slight beside a function's range gets the `fewest`.
    """
    timed = [each for key, each in functions.each().items() if each.is_timed and key in labels]
    count, points = _SCAN if all(each.tape for each in timed) else _SCAN_UNTRACED
    needs, found = np.zeros(count), [np.zeros(0)]
    for function in timed:
        values = (scan := _scan(functions, function, points))(np.linspace(0, 1, count + 1))
        spread = np.maximum(np.ptp(values, axis=(1, 2), keepdims=True), 1e-300)
        changes = (np.abs(np.diff(values, axis=1)) / spread).max(axis=(0, 2))
        found.append(jumps := _jumps(scan, changes))
        changes[(jumps * count).astype(int)] = 0.0
        each = _FOR_A_REGION if function.label in _REGIONS else _FOR_A_CHANGE
        np.maximum(needs, each * nodes * changes, out=needs)
        if NEGLIGIBLE < changes.sum() < _SLIGHT:
            np.maximum(needs, fewest * np.sqrt(changes) / np.sqrt(changes).sum(), out=needs)
    passed = np.flatnonzero(np.diff(np.floor(np.append(0, needs.clip(0, 1).cumsum())))) + 1
    sudden = np.flatnonzero(needs >= 1)
    return np.unique(np.concatenate([*found, passed / count, sudden / count])) * (
        functions.problem.horizon or 0.0
    )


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
    added = horizon - times_of_change(
        functions,
        functions.each().keys() - {"terminal_set"},
        max(grid.nodes),
        _FOR_A_SLIGHT_CHANGE * max(grid.nodes),
    )
    nearest = np.abs(
        moments[moments.searchsorted(added).clip(1) - np.array([[1], [0]])] - added
    ).min(axis=0)
    moments = np.union1d(moments, added[nearest > NEGLIGIBLE * horizon])
    moments = moments[np.append(np.diff(moments) > NEGLIGIBLE * horizon, True)]
    for region in (
        each for each in (functions.target, functions.obstacle) if each and each.is_timed
    ):
        times = list(_halved(region, grid, (horizon - moments[::-1]).tolist()))
        moments = np.union1d(moments, horizon - np.array(times))
    return moments
