"""Solve a chain's linear system, x = right + P x, where P holds the chances of its jumps.

Rounds of sweeps come first, and are enough where the flow does not circle. Otherwise BiCGSTAB
takes over, on the equation x = G(x), where G is two rounds, or a multigrid cycle under noise.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from bellmin._jit import reduction
from bellmin.grid.grid import Grid
from bellmin.grid.threads import Team
from bellmin.linear.multigrid import Multigrid
from bellmin.linear.smoother import Smoother
from bellmin.model.arrays import Array
from bellmin.scheme.chain import Chain

_PLAIN_ROUNDS = 6  # while each at least halves the change; a Krylov step costs about five
_ROUNDING = 1e-13  # of a vector's length: what is left of a defect or a product that should be 0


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


class LinearSolver:
    """It follows the chain that it was made for, whatever is written to that between solves."""

    def __init__(self, grid: Grid, chain: Chain, team: Team, noisy: Array) -> None:
        self._grid, self.chain = grid, chain
        share = functools.partial(grid.exchange, halo=1) if grid.ranks.size > 1 else None
        neighbours = len(grid.ranks.on_this_host(None))
        self.smoother = Smoother(grid.geometry, grid.own_planes, chain, team, share, neighbours)
        one_run = grid.dimension == 1 == grid.ranks.size and not grid.periodic[0]
        self._multigrid = Multigrid(self.smoother, noisy) if noisy.any() and not one_run else None
        self._x = np.zeros(grid.size)
        self._vectors: list[Array] = []
        self.rounds = 0

    def solve(self, right: Array, tolerance: float) -> Array:
        """x, to about this share of its size, in an array that the next solve reuses."""
        self.smoother.refresh()
        x = self._clear(self._x)
        if self._multigrid is not None:
            self._multigrid.refresh()
            self._improve(right, 1.0, x)
        elif self._sweeps_suffice(right, x, tolerance):
            return x
        if not self._bicgstab(right, x, tolerance):  # sweeps alone never make things worse
            self._vectors.clear()
            self._clear(x)
            for _ in range(_PLAIN_ROUNDS):
                self._round(right, 1.0, x)
        return x

    def each(self, work: Callable[[slice], tuple[float, float]]) -> list[tuple[float, float]]:
        """`work` on each thread's part of this rank's nodes."""
        return self.smoother.team.map(lambda part, thread: work(part), self.smoother.parts)

    def _clear(self, x: Array) -> Array:
        if self._grid.ranks.size > 1:
            x.fill(0.0)
        else:
            self.smoother.team.map(lambda part, thread: x[part].fill(0.0), self.smoother.parts)
        return x

    def _round(self, right: Array, scale: float, x: Array) -> tuple[float, float]:
        self.rounds += 1
        return self._grid.ranks.max(self.smoother.round(right, scale, x))

    def _sweeps_suffice(self, right: Array, x: Array, tolerance: float) -> bool:
        last = self._round(right, 1.0, x)[0]
        for done in range(1, _PLAIN_ROUNDS):
            change, size = self._round(right, 1.0, x)
            # The rounds still to come add a geometric series.
            if change * change <= tolerance * size * max(last - change, 0):
                return True
            if change > 0.5 * last and done > 1:
                break
            last = change
        return False

    def _improve(self, right: Array, scale: float, x: Array) -> None:
        """x <- G(x)."""
        self.rounds += 2
        self.smoother.share(x)
        if self._multigrid is not None:
            return self._multigrid.cycle(right, scale, x)
        self.smoother.round(right, scale, x)
        self.smoother.round(right, scale, x)

    def _bicgstab(self, right: Array, x: Array, tolerance: float) -> bool:
        """Improve x in place. False if that made it worse."""
        self._vectors = self._vectors or [np.zeros(self._grid.size) for _ in range(5)]
        r, shadow, p, v, t = self._vectors

        def add(
            out: Array, keep: float, a: float, u: Array, b: float, w: Array, dot: Array
        ) -> Array:
            found = self.each(lambda s: _combine(out[s], keep, a, u[s], b, w[s], dot[s]))
            return self._grid.ranks.sum(np.sum(found, axis=0) if len(found) > 1 else found[0])

        def apply(u: Array, out: Array, dot: Array) -> Array:
            """out = u - G(u), with no right side."""
            add(out, 0.0, 1.0, u, 0.0, u, u)
            self._improve(right, 0.0, out)
            return add(out, -1.0, 1.0, u, 0.0, u, dot)

        whole = add(r, 0.0, 1.0, x, 0.0, x, x)[0]
        self._improve(right, 1.0, r)
        start = size = add(r, 1.0, -1.0, x, 0.0, x, x)[0]
        goal, rho = max(tolerance**2 * min(whole, 100 * start), _ROUNDING**2 * whole), 0.0
        for _ in range(30 + 2 * max(self._grid.nodes)):  # news crosses the grid in this many
            if size <= goal or not size * _ROUNDING < start:
                break
            if abs(rho) <= _ROUNDING * size:  # the start, or a breakdown
                rho = add(shadow, 0.0, 1.0, r, 0.0, r, r)[0]
                add(p, 0.0, 1.0, r, 0.0, r, r)
            along = apply(p, v, shadow)[1]
            alpha = rho / along if along else 0.0
            if (size := add(r, 1.0, -alpha, v, 0.0, v, v)[0]) <= goal:
                add(x, 1.0, alpha, p, 0.0, p, p)
                break
            square, product = apply(r, t, r)
            omega = product / square if square else 0.0
            add(x, 1.0, alpha, p, omega, r, r)
            previous, (size, rho) = rho, add(r, 1.0, -omega, t, 0.0, t, shadow)
            beta = rho / previous * alpha / omega if omega else 0.0
            rho = rho if beta else 0.0
            add(p, beta, 1.0, r, -beta * omega, v, v)
        return math.isfinite(size) and size <= start
