"""Masses through a stretch of time in which the generator stays the same: p(t) = exp(t B) p.

B is A', and the runs that end are added at the entry. Each step is a polynomial in B or a ratio of
two, and so keeps the mass to rounding. The polynomial is Taylor's, of degree 4. Where that would
need many steps, they are instead Padé's of degrees 1 and 2, which is stable at any length. Those
are halved until two half steps agree with one whole.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from bellmin.feedback.populations.generator import Generator
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array

_FACTORISED = 8000  # With three or more states, the factors of more nodes would fill the memory.
_STABLE = 2.4  # Taylor's step may be so long, times the greatest sum of a row's rates.
# Beyond so many of those, factors are quicker: in one state with a range, and in more.
_MOST_EXPLICIT = 12, 4000
# Padé's ratio is twice the real part of the second of these, over z less the first.
_POLE = 2 + 2**0.5 * 1j
_RESIDUE = (6 + 2 * _POLE) / (2 * 2**0.5 * 1j)
_MOST_HALVINGS = 40


def is_factorised(grid: Grid, size: int) -> bool:
    return len(grid.ranged_nodes) < 3 or size <= _FACTORISED


def tolerance_on(grid: Grid) -> float:
    """The share of the mass that a step may misplace. It falls as the grid's own error does."""
    return float(grid.fineness) ** -2


class Evolution:
    def __init__(self, grid: Grid, generator: Generator, entry: Array) -> None:
        """`entry` sums to 1, or else is 0."""
        self._grid, self._entry, self._ending = grid, entry, generator.ending * entry.any()
        self._matrix = generator.matrix.T
        self._fastest = float(abs(generator.matrix).sum(axis=1).max())
        self._pade = functools.lru_cache(3)(self._new_pade)
        self._tolerance = tolerance_on(grid)

    def rate(self, mass: Array) -> Array:
        return self._matrix @ mass + self._entry * (self._ending @ mass)

    def _new_pade(self, h: float) -> Callable[[Array], Array]:
        """The entry is a change of rank 1, which Sherman and Morrison's formula adds."""
        identity = sparse.identity(self._grid.size, format="csc")
        solve = linalg.splu(sparse.csc_matrix(h * self._matrix - _POLE * identity)).solve
        entered = h * solve(self._entry + 0j)
        entered /= 1 + self._ending @ entered

        def step(mass: Array) -> Array:
            found = solve(mass + 0j)
            return 2 * (_RESIDUE * (found - entered * (self._ending @ found))).real

        return step

    def _implicit(self, mass: Array, duration: float) -> Array:
        """Steps are the duration over a power of 2. What they have done is counted in the least."""
        done, halvings, total = 0, 0, 2**_MOST_HALVINGS
        while done < total:
            h = duration / 2**halvings
            whole, half = self._pade(h)(mass), self._pade(h / 2)
            finer = half(half(mass))
            misplaced = np.abs(finer - whole).sum() / (self._tolerance * np.abs(mass).sum() or 1.0)
            if misplaced > 1 and halvings < _MOST_HALVINGS:
                halvings += 1
                continue
            mass, done = finer, done + (total >> halvings)
            # The error grows as the fourth power of the step.
            halvings -= misplaced < 1 / 20 and halvings > 0 and done % (total >> halvings - 1) == 0
        return mass

    def __call__(self, mass: Array, duration: float) -> Array:
        steps, grid = math.ceil(duration * self._fastest / _STABLE), self._grid
        if steps > _MOST_EXPLICIT[len(grid.ranged_nodes) > 1] and is_factorised(grid, grid.size):
            return self._implicit(mass, duration)
        # A few long steps would be stable, but less accurate than the grid.
        steps = max(steps, min(8 * steps, _MOST_EXPLICIT[0]))
        for _ in range(steps):
            found = mass
            for k in (4, 3, 2, 1):
                found = mass + duration / steps / k * self.rate(found)
            mass = found
        return mass
