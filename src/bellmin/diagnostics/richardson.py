"""What coarser grids say of the error (Richardson).

If the error falls as the spacing to the power p, a grid of r times the spacing differs from the
finest by r^p - 1 times the finest's error. Two such grids give p. It is believed from 1 up to the
scheme's own order, and only a share of it is taken to last. Grids are compared at the coarser one's
nodes, where interpolation adds the least.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bellmin.compiler.devices import library_for
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import Grid, with_discrete
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.model.jumps import CHOSEN, FORCED
from bellmin.model.weights import LASTING

USED = 3  # So many grids give two differences, and so an order.
TELLING = 10  # What rests on fewer nodes, or on so few along an axis, is mostly chance.
_SAMPLES = 10_000  # So many nodes give a mean and a median.
_REGIONS = 9  # An axis has at most so many regions, each with a median of its own.
_DIFFUSION = 0.5  # This is the order of numerical diffusion at a border.
_ORDERS = np.linspace(0.05, 3, 60)
Part = tuple[str, Array | float]  # a key of `WEIGHTS`, and its size at the finest grid's nodes


class Difference(NamedTuple):
    """Of a coarser grid from the finest."""

    grid: Grid
    ratio: float  # of their spacings
    at_nodes: Array  # inf where either value is
    mean: float
    median: float
    sample: Array  # at the grid's sampled nodes; inf at those that do not count


@dataclass(frozen=True)
class Convergence:
    """What the grids say at time 0."""

    difference: float  # the mean, from the next coarser grid
    order: float  # as it is believed
    seen: float = math.inf  # the order that they show, if they are enough to tell


def scheme_order(task: Task, fine: Outcome) -> float:
    """The best that can be hoped for. Long steps have theirs from `tuning`."""
    grid, own = fine.grid, fine.long_steps
    if not own and fine.risks.size and grid.count(fine.risks[0] % 1 > 0):
        return _DIFFUSION  # Paths graze the border of the doomed states.
    if task.options.order == 1 or fine.risks.size or fine.stand_in or fine.has_thin_layer:
        return 1.0
    if task.is_of_sets:
        return 1.0 if task.functions.jumps else 3.0
    if task.problem.horizon and task.functions.jumps_that_are(CHOSEN, FORCED):
        return 1.0  # They wait for the end of a step through time.
    if own:
        return 2.0 if task.problem.period else 4 / 3
    # With a horizon the control may switch within a step, where no method is of a higher order.
    return 2.0 if task.terms or task.problem.target is not None or task.problem.horizon else 3.0


def difference(
    fine: Grid, grid: Grid, read: Array, values: Array, counted: Array | None
) -> Difference:
    """`read` has the finest grid's values at this grid's nodes.

    An edge's effect converges slowly, so only the `counted` nodes speak for the whole, if enough
    do.
    """
    with np.errstate(invalid="ignore"):
        found = np.abs(read - values)
    found = np.where(found < np.inf, found, np.inf)
    sample = grid.sample(found, _SAMPLES)
    is_known = sample < np.inf
    if counted is not None:
        is_counted = is_known & grid.sample(counted, _SAMPLES)
        is_known = is_counted if is_counted.sum() >= TELLING else is_known
    known = sample[is_known] if is_known.any() else np.zeros(1)
    ratio = (fine.total / grid.total) ** (1 / len(grid.ranged_nodes))
    sample[~is_known] = np.inf
    return Difference(grid, ratio, found, float(known.mean()), float(np.median(known)), sample)


def differences_from(
    fine: Grid,
    values: Array,
    others: Mapping[str, tuple[Grid, Array]],
    trusted: Array | None,
    team: Team,
    read: Callable[[Grid], Array] | None = None,
) -> dict[str, Difference]:
    """One for each of "coarser", "coarsest" and "shifted" that has a coarser grid.

    `read` gives the values at a grid's nodes, where plain interpolation would not do.
    """
    found = {}
    for name, (grid, theirs) in others.items():
        if grid.total < fine.total:
            counted = None
            if trusted is not None and name != "shifted":
                counted = resample(trusted, fine, grid, team, False, np.float32) > 0.5
            own = read(grid) if read else resample(values, fine, grid, team, dtype=values.dtype)
            found[name] = difference(fine, grid, own, theirs, counted)
    return found


def convergence_of(found: Mapping[str, Difference], best: float) -> Convergence | None:
    """None if there is no coarser grid. With one alone, the order is taken to be 1."""
    if (last := found.get("coarser")) is None:
        return None
    order, before, is_telling = 1.0, found.get("coarsest"), False
    if before is not None and last.mean and before.ratio > last.ratio:
        growths = (before.ratio**_ORDERS - 1) / (last.ratio**_ORDERS - 1)
        order = float(np.interp(before.mean / last.mean, growths, _ORDERS))
        is_telling = min(before.grid.ranged_nodes) >= TELLING and round(last.ratio) >= 2
    believed = LASTING * min(max(order, 1.0), best)
    return Convergence(last.mean, believed, order if is_telling else math.inf)


def carried(error: Array, source: Grid, grid: Grid, team: Team) -> Array:
    """Interpolate an error from a coarser grid. Where that knows none, take its greatest."""
    source.exchange(error)
    found = resample(error, source, grid, team, cubic=False, dtype=np.float32)
    if source.count(np.isinf(error)):
        found[np.isinf(found)] = max(source.finite_range(error)[1], 0.0)
    return found


def with_neighbours(grid: Grid, error: Array) -> Array:
    """A difference can vanish where the error does not, so each node takes in its neighbours'."""
    grid.exchange(error)
    if not grid.count(is_unknown := np.isinf(error)):
        return np.maximum(grid.smoothed(error), error)
    return np.maximum(grid.smoothed(np.where(is_unknown, 0, error)), error)


def _regional(found: Difference) -> tuple[Grid, Array]:
    """A lattice, and the median difference round each of its nodes; at least that of the whole.

    On a fine grid a difference that changes its sign is small over many cells, and the error is
    not. A median spans that stretch, and does not spread what a front has.
    """
    grid, is_counted = found.grid, found.sample < np.inf
    most = min(_REGIONS, int((is_counted.sum() / TELLING) ** (1 / len(grid.ranged_nodes))))
    lattice = Grid(grid.states, with_discrete(grid.states, [max(most, 3)] * grid.dimension))
    numbers = np.arange(0, grid.total, grid.sampled_every(_SAMPLES))
    nodes = np.unravel_index(numbers[is_counted], grid.nodes)
    nearest = [
        np.rint((x - x[0]) / spacing).astype(int)[index]
        for x, spacing, index in zip(grid.axes, lattice.spacing, nodes, strict=True)
    ]
    regions = np.ravel_multi_index(nearest, lattice.nodes, mode="wrap")
    sizes, counts = found.sample[is_counted], np.bincount(regions, minlength=lattice.size)
    in_order = np.append(sizes[np.lexsort([sizes, regions])], 0)
    medians = np.where(counts > 0, in_order[counts.cumsum() - (counts + 1) // 2], 0)
    return lattice, np.maximum(medians, found.median).astype(np.float32)


def parts_from_grids(
    fine: Grid,
    values: Array,
    found: Mapping[str, Difference],
    convergence: Convergence | None,
    team: Team,
) -> Iterator[Part]:
    """With no coarser grid, the values may be off by their whole range."""
    if not fine.ranged_nodes:  # Nothing lies between its nodes.
        return
    if convergence is None:
        lowest, highest = fine.finite_range(values)
        yield "coarser", highest - lowest
        return
    for name, each in found.items():
        if name == "coarsest":  # It serves only to show the order.
            continue
        factor = 1 / (each.ratio**convergence.order - 1)
        yield (
            name,
            carried(factor * with_neighbours(each.grid, each.at_nodes), each.grid, fine, team),
        )
        if name == "coarser":
            lattice, medians = _regional(each)
            medians = library_for(values).asarray(factor * medians)
            yield "usual", resample(medians, lattice, fine, team, False, np.float32)
