"""Masses on the nodes: from what a user gives, and back to probabilities.

A scheme of order 2 may leave a mass below 0, beside a peak that is about a cell wide. To cut that
off would move the mean. Instead the node takes what it lacks from its neighbours, in shares that
keep the mean where it is (partial balayage). A peak that is narrower than the nodes can hold never
gets there. So what is left is cut off after all, and the masses are shifted back to their mean.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bellmin.feedback.as_stated import indexed
from bellmin.feedback.law import Law
from bellmin.feedback.populations.ground import Ground, Lattice
from bellmin.model.arrays import Array, finite_array
from bellmin.model.errors import ProblemError
from bellmin.model.user_function import named_point

_SUMMED = 1e-6  # Probabilities that were rounded may miss a sum of 1, or dip below 0, by so much.
_LEFT = 1e-9  # Once so little is below 0, it is cut off.
_MOST_SWEEPS = 30


class Population(NamedTuple):
    """Masses at states, which are columns. It can be put on any grid."""

    x: Array
    mass: Array

    def on(self, ground: Ground) -> Array:
        return ground.landed(self.x).T @ self.mass


def population_of(law: Law, lattice: Lattice, given: Any, what: str) -> Population:
    """From one state, or probabilities shaped as the values. Only a start's may sum below 1."""
    grid, numbers = lattice.grid, finite_array(given, what)
    if (
        numbers.shape == law.grid.owned(np.empty(law.grid.size)).shape
        and numbers.size > grid.dimension
    ):
        numbers = np.concatenate(law.grid.ranks.gather(numbers)).ravel()
        found = Population(lattice.x[:, numbers > 0], numbers[numbers > 0])
        if numbers.min() < -(_SUMMED**2):
            x = law.outline.stated_state(lattice.x[:, numbers.argmin()])
            raise ProblemError(
                f"{what} has a negative mass, {numbers.min():.3g} at "
                f"({named_point(grid.names, x)}). Give probabilities, which are >= 0."
            )
        if not (what == "entry") * (1 - _SUMMED) < numbers.sum() < 1 + _SUMMED:
            raise ProblemError(
                f"{what} sums to {numbers.sum():.6g}. Give the probability of each node, and not "
                "a density: divide it by its sum."
            )
    elif numbers.size == grid.dimension and numbers.ndim < 2:
        found = Population(np.reshape(indexed(law, numbers.ravel()), (-1, 1)), np.ones(1))
    else:
        raise ProblemError(
            f"{what} has shape {numbers.shape}. Give one state ({', '.join(grid.names)}), or "
            f"probabilities of shape {grid.nodes}, as `values` has."
        )
    values = law.value(found.x, 0.0)
    for k in np.flatnonzero(~np.isfinite(values) & (found.mass > _SUMMED))[:1]:
        place = named_point(grid.names, law.outline.stated_state(found.x[:, k]))
        if np.isnan(values[k]):
            raise ProblemError(f"{what} ({place}) is outside the grid; widen the states' ranges.")
        raise ProblemError(
            f"{what} has mass at ({place}), where the value is infinite and there is no law. "
            "Keep it to the feasible states."
        )
    return found


def _to_neighbours(ground: Ground, axis: int) -> Any:
    """A sparse row for each node, that sums to 1 if it has a neighbour along this axis.

    Its mean is the node itself, if it has two.
    """
    lattice, steps = ground.lattice, [ground.lattice.step(axis, by) for by in (1, -1)]
    weights = [
        (exists & ground.stays[ends]) * lattice.per_length(1, axis, by)
        for (ends, exists), by in zip(steps, (1, -1), strict=True)
    ]
    shares = np.concatenate(weights / np.maximum(sum(weights), 1e-300))
    places = np.tile(lattice.nodes, 2), np.concatenate([ends for ends, _ in steps])
    return sparse.csr_array((shares, places), (lattice.grid.size,) * 2)


def sharpened(ground: Ground, start: Population, mass: Array) -> Array:
    """Its masses on the nodes, less the variance of sharing one state among a cell's corners."""
    grid = ground.lattice.grid
    if len(start.mass) > 1 or ground.law.outline.period or ground.passes.any():
        return mass
    for axis in ground.lattice.ranged:
        share = grid.cells_along(axis, start.x[axis, 0]) % 1
        index = ground.lattice.indices[axis]
        is_inner = grid.periodic[axis] | ((index > 0) & (index < grid.nodes[axis] - 1))
        moves = _to_neighbours(ground, axis)
        taken = share * (1 - share) * mass * is_inner * moves.sum(axis=1)
        mass = mass + taken - moves.T @ taken
    return mass


def _swept(ground: Ground, mass: Array) -> Array:
    moves: Any = sum(_to_neighbours(ground, axis) for axis in ground.lattice.ranged)
    counts, moves = moves.sum(axis=1), moves.T.tocsr()
    for _ in range(_MOST_SWEEPS):
        lacking = mass.clip(max=0) * (counts > 0)
        if lacking.sum() > -_LEFT:
            break
        mass = mass - lacking + moves @ (lacking / np.maximum(counts, 1))
    return mass


def _shifted(ground: Ground, mass: Array, axis: int, by: float) -> Array:
    """A share of each goes to its neighbour, so that the first moment changes by so much."""
    x, (ends, exists) = ground.lattice.x[axis], ground.lattice.step(axis, 1 if by > 0 else -1)
    moving = mass * (exists & ground.stays[ends])
    moving *= min(by / (moving @ (x[ends] - x) or np.inf), 1.0)
    return mass - moving + np.bincount(ends, moving, len(mass))


def as_probabilities(ground: Ground, mass: Array, most: float) -> Array:
    """A mass below 0 that has ended leaves too much behind, so their sum is held to the `most`."""
    lattice, total = ground.lattice, mass.sum()
    mass, total = (mass * (most / total), most) if total > most else (mass, total)
    is_ragged = bool(lattice.ranged) and mass.clip(max=0).sum() < -_LEFT
    found = (_swept(ground, mass) if is_ragged else mass).clip(0)
    found = found * (total / found.sum()) if total > 0 else 0 * found
    for axis in lattice.ranged if is_ragged else ():
        if not lattice.grid.periodic[axis]:
            found = _shifted(ground, found, axis, (mass - found) @ lattice.x[axis])
    return found
