"""Solve a chain's linear system roughly: (I - P) x = right, with P the chances of its jumps.

Rounds of sweeps come first, and are enough where the flow does not circle. Otherwise BiCGSTAB
takes over, with two rounds as its preconditioner, or a multigrid cycle under noise.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from bellmin._jit import reduction
from bellmin.model.arrays import Array
from bellmin.scheme.chain import Chain
from bellmin.scheme.grid import Grid
from bellmin.scheme.threads import Team
from bellmin.solvers.multigrid import Multigrid
from bellmin.solvers.smoother import Smoother

_PLAIN_ROUNDS = 6
_CHECK_EVERY = 4


@reduction
def _combine(
    out: Array, keep: float, a: float, x: Array, b: float, y: Array, other: Array
) -> tuple[float, float]:
    """out = keep * out + a x + b y. Returns out.out and out.other."""
    square, product = 0.0, 0.0
    for n in range(len(out)):
        out[n] = keep * out[n] + a * x[n] + b * y[n]
        square += out[n] * out[n]
        product += out[n] * other[n]
    return square, product


@reduction
def _products(x: Array, y: Array) -> tuple[float, float]:
    square, product = 0.0, 0.0
    for n in range(len(x)):
        square += x[n] * x[n]
        product += x[n] * y[n]
    return square, product


class LinearSolver:
    def __init__(self, grid: Grid, chain: Chain, team: Team, noisy: Array) -> None:
        self.grid, self.chain = grid, chain
        share = functools.partial(grid.exchange, halo=1) if grid.ranks.size > 1 else None
        self.smoother = Smoother(
            grid.geometry,
            grid.own_planes,
            chain,
            team,
            None if noisy.any() else share,
            len(grid.ranks.on_this_host(None)),
        )
        self._multigrid = Multigrid(self.smoother, noisy) if noisy.any() else None
        self._x = np.zeros(grid.size)
        self._vectors: list[Array] = []
        self._unchecked = 0  # solves for which one round is still taken on trust
        self._most_steps = 30 + 2 * max(grid.nodes)
        self.rounds = 0

    def refresh(self) -> None:
        """Follow a change of the chain."""
        self.smoother.refresh()
        if self._multigrid is not None:
            self._multigrid.refresh()

    def solve(self, right: Array, tolerance: float, hasty: bool = False) -> Array:
        """x, in an array that the next solve reuses.

        `hasty` lets one round stand unchecked if one was enough for the last few systems.
        """
        x = self._clear(self._x)
        if self._multigrid is None:
            last = size = self._round(right, x)[0]
            if hasty and self._unchecked:
                self._unchecked -= 1
                return x
            for done in range(1, _PLAIN_ROUNDS):
                change, size = self._round(right, x)
                # The rounds still to come add a geometric series.
                if change * change <= tolerance * size * max(last - change, 0):
                    self._unchecked = _CHECK_EVERY * (done == 1 and change <= tolerance * size)
                    return x
                if change > 0.5 * last and done > 1:
                    break
                last = change
        self._unchecked = 0
        self._bicgstab(right, x, tolerance)
        return x

    def _each(self, work: Callable[[slice], tuple[float, float]]) -> Array:
        found = self.smoother.team.map(lambda part, thread: work(part), self.smoother.parts)
        return self.grid.ranks.sum(np.sum(found, axis=0) if len(found) > 1 else found[0])

    def _clear(self, x: Array) -> Array:
        if self.grid.ranks.size > 1:
            x.fill(0.0)
        else:
            self.smoother.team.map(lambda part, thread: x[part].fill(0.0), self.smoother.parts)
        return x

    def _round(self, right: Array, x: Array) -> Array:
        self.rounds += 1
        largest = self.smoother.round(right, x)
        if self._multigrid is not None:  # its smoother keeps to the slab
            self.grid.exchange(x, halo=1)
        return self.grid.ranks.max(largest)

    def _preconditioned(self, right: Array, x: Array, product: Array) -> None:
        """x = M^-1 right, and product = (I - P) x."""
        self._clear(x)
        if self._multigrid is None:
            self._round(right, x)
            self._round(right, x)
        else:
            self.rounds += 2
            self._multigrid.cycle(right, x)
            self.grid.exchange(x, halo=1)
        self.smoother.multiply(x, product)

    def _bicgstab(self, right: Array, x: Array, tolerance: float) -> None:
        self._vectors = self._vectors or [np.zeros(self.grid.size) for _ in range(6)]
        r, shadow, p, v, y, t = self._vectors

        def add(out: Array, keep: float, a: float, u: Array, b: float, w: Array) -> Array:
            return self._each(lambda s: _combine(out[s], keep, a, u[s], b, w[s], shadow[s]))

        def products(u: Array, w: Array) -> Array:
            return self._each(lambda s: _products(u[s], w[s]))

        self.smoother.multiply(x, t)
        start = size = add(r, 0, 1, right, -1, t)[0]
        goal, rho = tolerance**2 * min(products(right, right)[0], 100 * start), 0.0
        for step in range(self._most_steps):
            if (step and size <= goal) or size == 0:
                return
            if abs(rho) <= 1e-12 * size:  # the start, or a breakdown
                rho = add(shadow, 0, 1, r, 0, r)[0]
                add(p, 0, 1, r, 0, r)
            self._preconditioned(p, y, v)
            along = products(v, shadow)[1]
            alpha = rho / along if along else 0.0
            add(x, 1, alpha, y, 0, y)
            if (size := add(r, 1, -alpha, v, 0, v)[0]) <= goal:
                return
            self._preconditioned(r, y, t)
            square, product = products(t, r)
            omega = product / square if square else 0.0
            add(x, 1, omega, y, 0, y)
            previous, (size, rho) = rho, add(r, 1, -omega, t, 0, t)
            if not size < 1e16 * start:
                break
            beta = rho / previous * alpha / omega if omega else 0.0
            rho = rho if beta else 0.0
            add(p, beta, 1, r, -beta * omega, v)
        if not (math.isfinite(size) and size < start):  # sweeps alone never make things worse
            for vector in (x, *self._vectors):
                self._clear(vector)
            for _ in range(_PLAIN_ROUNDS):
                self._round(right, x)
