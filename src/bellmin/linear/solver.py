"""Solve a chain's linear system, x = right + P x, where P holds the chances of its jumps.

Rounds of sweeps come first, and are enough where the flow does not circle. Otherwise BiCGSTAB
takes over, on the equation x = G(x), where G is two rounds, or a multigrid cycle under noise.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from bellmin._jit import reduction
from bellmin.grid.grid import HALO, Grid
from bellmin.grid.threads import Team
from bellmin.linear.banded import Banded, band_of
from bellmin.linear.multigrid import Multigrid
from bellmin.linear.smoother import Smoother
from bellmin.model.arrays import Array
from bellmin.model.tolerances import CANCELLATION
from bellmin.scheme.chain import Chain

# Up to so many are tried first, while each at least halves the change. A step of BiCGSTAB costs
# about five.
_PLAIN_ROUNDS = 6
# No tolerance is loosened beyond this, since the size of x itself must still be known.
_LOOSEST = 0.1
# Where the flow does not circle, one round is exact. If a second round changes less than this
# share, so many later solves make do with one. The iteration corrects whatever they leave.
_EXACT, _TRUSTED = 1e-3, 4
# A tight solve costs about so many applications of the operator.
_SWEEPS_COST, _MULTIGRID_COST = 5, 25
# A round carries a change through only one jump. Where many follow each other within a discount's
# time, it hardly moves what is left, and a loose solve would take that for nothing.
_AMONG_JUMPS = 1e-5
_LEAST_STEPS = 30  # BiCGSTAB gets so many steps, and two more for each node of the longest axis.
_PEAK = 10  # The largest entry of x is taken to be so many times its root mean square.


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


def _loosened(tolerance: float, negligible: float, size: float) -> float:
    return max(tolerance, min(negligible / size, _LOOSEST)) if size else tolerance


def _needs_multigrid(grid: Grid, noisy: Array, is_banded: bool) -> bool:
    one_run = grid.dimension == 1 == grid.ranks.size and not grid.periodic[0]
    return bool(noisy.any()) and not one_run and not is_banded


def cost_of_a_solve(grid: Grid, noisy: Array) -> int:
    return _MULTIGRID_COST if _needs_multigrid(grid, noisy, band_of(grid) > 0) else _SWEEPS_COST


class LinearSolver:
    """A solver for one chain, which follows whatever is written to that between solves."""

    def __init__(self, grid: Grid, chain: Chain, team: Team, noisy: Array) -> None:
        self._grid, self.chain = grid, chain
        halo = HALO if len(chain.marginal) else 1
        share = functools.partial(grid.exchange, halo=halo) if grid.ranks.size > 1 else None
        neighbours = len(grid.ranks.on_this_host(None))
        self.smoother = Smoother(grid.geometry, grid.own_planes, chain, team, share, neighbours)
        self._banded = Banded(grid, chain) if band_of(grid) and not chain.is_far else None
        is_needed = _needs_multigrid(grid, noisy, self._banded is not None)
        self._multigrid = Multigrid(self.smoother, noisy) if is_needed else None
        self._x = np.zeros(grid.size)
        self._vectors: list[Array] = []
        self._on_trust = 0  # solves for which one round needs no second to check it
        self.rounds = 0
        self.circled = False  # Whether sweeps alone did not do, in the last solve.

    def solve(
        self, right: Array, tolerance: float, negligible: float = 0.0, settling: bool = False
    ) -> Array:
        """x, to about this share of its size or to within `negligible`.

        `settling`: the chain is much like the last one, and what is left will be solved for again.
        x is in an array that the next solve reuses.
        """
        if self._banded is not None:
            self.rounds += 1
            return self._banded.solve(right, self._x)
        if self.chain.is_far:
            tolerance, negligible, settling = min(tolerance, _AMONG_JUMPS), 0.0, False
        self.smoother.refresh()
        self.circled = False
        x = self._clear(self._x)
        if self._multigrid is not None:
            if not (settling and self.rounds):
                self._multigrid.refresh()
        else:
            size = self._round(right, 1.0, x)[1]
            if self._on_trust and settling:
                self._on_trust -= 1
                return x
            if self._sweeps_suffice(right, x, size, _loosened(tolerance, negligible, size)):
                return x
        self.circled = self._multigrid is None
        if not self._bicgstab(right, x, tolerance, negligible):  # sweeps never make things worse
            self._vectors.clear()
            self._clear(x)
            for _ in range(_PLAIN_ROUNDS):
                self._round(right, 1.0, x)
        return x

    def each(self, work: Callable[[slice], tuple[float, ...]]) -> list[tuple[float, ...]]:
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

    def _sweeps_suffice(self, right: Array, x: Array, last: float, tolerance: float) -> bool:
        for done in range(1, _PLAIN_ROUNDS):
            change, size = self._round(right, 1.0, x)
            # The rounds still to come add a geometric series.
            if change * change <= tolerance * size * max(last - change, 0):
                self._on_trust = _TRUSTED * (done == 1 and change <= _EXACT * size)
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

    def _bicgstab(self, right: Array, x: Array, tolerance: float, negligible: float) -> bool:
        """Improve x in place. False if that made it worse."""
        self._vectors = self._vectors or [np.zeros(self._grid.size) for _ in range(4)]
        r, p, v, t = self._vectors
        shadow = np.zeros(self._grid.size, np.int8)  # any fixed vector will do: r's signs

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
        whole, nodes = max(whole, start), self._grid.total
        tolerance = _loosened(tolerance, negligible, _PEAK * math.sqrt(whole / nodes))
        goal, rho = max(tolerance, CANCELLATION) ** 2 * whole, 0.0
        for _ in range(_LEAST_STEPS + 2 * max(self._grid.nodes)):
            if size <= goal or not size * CANCELLATION < start:
                break
            if abs(rho) <= CANCELLATION * math.sqrt(size):  # the start, or a breakdown
                np.sign(r, out=shadow, casting="unsafe")
                rho = add(p, 0.0, 1.0, r, 0.0, r, shadow)[1]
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
