"""Noise: dx = f dt + sigma dW, which adds tr(sigma sigma' V'') / 2 to the Hamiltonian.

Along each axis that is a second difference. Correlated noise is first split into independent noises
along directions of the lattice (see `scheme.correlation`). A wall reflects it, which is a Neumann
boundary condition. A run takes Euler-Maruyama steps.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bellmin._jit import formula, loop
from bellmin.compiler.choices import where
from bellmin.compiler.coefficients import Layout
from bellmin.compiler.node import Node
from bellmin.grid.grid import EDGE, HALO, WALLS, Grid
from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array
from bellmin.model.controls import extreme_controls
from bellmin.model.functions import Functions
from bellmin.model.user_function import UserFunction, general_points
from bellmin.scheme.chain import Motion
from bellmin.scheme.correlation import Covariance, NoiseRows, add_bias, match, misfit, write_noise
from bellmin.scheme.curvature import Axes, fill_curvatures
from bellmin.scheme.evaluation import Scratch, first_order_slopes
from bellmin.scheme.local_model import tabulate
from bellmin.scheme.operator import Operator, TermFormula
from bellmin.scheme.slopes import FIRST, Rule, slopes_at
from bellmin.scheme.tables import Tables, compact
from bellmin.terms.term import RunStep, Setting, Term

_SAMPLES = 256  # The stencil's misfit is sought at so many states.
_TRIED = 8  # Besides the extreme controls, so many show whether the control turns the noise.
_NOTICEABLE = 0.01  # A misfit above this share of the covariance is warned of.
_KICK = 0.01  # Where noise alone may decide when to stop, a step moves this share of a range.


@dataclass(frozen=True)
class GivenNoise(Term):
    """One number for each state, which a simulation takes in place of the problem's own noise."""

    levels: Array

    @property
    def draws(self) -> int:  # type: ignore[override]
        return len(self.levels)

    def kicks(self, at: Callable[..., Sequence[Any]], draws: Sequence[Any]) -> list[Any]:
        return [level * draw for level, draw in zip(self.levels, draws, strict=True)]


@dataclass
class Noise(Term):
    functions: Functions
    draws: int = 0
    sigma: Tables | None = None
    covariance: Covariance | None = None
    links: int = 0

    @classmethod
    def of(cls, functions: Functions) -> Self | None:
        if (sources := functions.sources) is None:
            return None
        return cls(functions, sources.columns if sources.columns > 1 else len(sources.states))

    def placed(self, operator: Operator, setting: Setting) -> Operator:
        functions, grid, order = self.functions, operator.grid, operator.stencil.order
        covariance = None
        if functions.is_controlled or functions.is_correlated:
            rows = None if functions.is_controlled else _rows(grid, functions.covariance)
            tables = Tables.pack(rows, grid.shape) if rows else None
            covariance = replace(
                Covariance.of(functions.entries, tables, _reach(grid, order)),
                is_monotone=order == 1,
                is_free_at_edges=setting.varies_edges,
                usual=_usual(functions, grid) if tables is None and grid.is_even else None,
            )
        assert functions.noise is not None
        sigma = Tables.pack([np.abs(row) for row in _rows(grid, functions.noise)], grid.shape)
        links = covariance.links if covariance else 0
        return _reflecting(
            operator.with_term(replace(self, sigma=sigma, covariance=covariance, links=links))
        )

    def doubts(self, operator: Operator, setting: Setting) -> Mapping[str, Mapping[str, Any]]:
        covariance = operator.terms.covariance
        if covariance is None or not covariance.links or operator.stencil.order == 2:
            return {}
        x, u = general_points(self.functions.problem, _SAMPLES)
        found = np.broadcast_arrays(*self.functions.covariance.given(x, u, t=setting.time), x[0])
        share = misfit(covariance, np.array(found[:-1]), 1 / operator.grid.widths(x))
        return {"correlation-clipped": {"share": share}} if share > _NOTICEABLE else {}

    def prepare(
        self, operator: Operator, values: Array, closed: Array, batch: Batch, span: slice
    ) -> None:
        """A control that chooses the noise needs the second differences."""
        if self.functions.is_controlled and (covariance := self.covariance) is not None:
            grid, cuts = operator.grid, operator.stencil.cuts
            closed = 0 * closed if covariance.is_free_at_edges else closed
            nodal = values, cuts.level if cuts else None, cuts.terminal if cuts else closed[:0]
            places = (
                Axes(grid.geometry, operator.inverses, closed),
                grid.closeness[0],
                covariance.entries,
            )
            fill_curvatures(*nodal, *places, span.start, span.stop, batch.curvatures)
            if covariance.usual is not None:
                held = operator.stencil.correction
                found = _filled(covariance.usual, len(covariance.entries), span)
                usual = (
                    found,
                    (per := _per_length(operator, span)),
                    *covariance.decomposed(found, per),
                )
                reference = (
                    held.reference if held else values[: None if operator.stencil.order == 2 else 0]
                )
                nodal = values, reference, grid.geometry
                match(*nodal, span.start, covariance.entries, usual, batch.curvatures)

    def add(self, operator: Operator, values: Array, scratch: Scratch, span: slice) -> None:
        grid, batch, count = operator.grid, scratch.batch, scratch.batch.count
        covariance = self.covariance
        assert self.sigma is not None
        if covariance is not None:
            _decompose(operator, covariance, scratch, span)
        else:
            self.sigma.fill_constants(scratch.sigma)
            self.sigma.fill(span.start, count, scratch.sigma)
        plain = first_order_slopes(operator, values, scratch, span)
        _add_along_axes(grid.geometry, scratch.sigma, *plain, count, batch.cost, scratch.spread)
        if covariance is not None and covariance.links and not grid.is_even:
            flow = batch.slopes, scratch.unit_rates, scratch.bias, grid.spacing
            add_bias(*flow, count, batch.cost, scratch.spread)

    def fused(self, operator: Operator) -> tuple[TermFormula, dict[Any, Any]] | None:
        if self.covariance is not None or self.sigma is None:
            return None
        sigma, walls = self.sigma.coefficients, tuple((operator.grid.edges == WALLS).tolist())
        return _AlongAxes(sigma.layout, walls), sigma.given("sigma")

    @property
    def description(self) -> str:
        return "noise that is correlated, or depends on the control"

    def fastest(self, grid: Grid) -> float:
        assert self.sigma is not None
        rows = zip(self.sigma.rows(), grid.mesh_widths(), strict=True)
        return float(grid.ranks.max(np.max(sum((sigma / k) ** 2 for sigma, k in rows))))

    def kicks(self, at: Callable[..., Sequence[Any]], draws: Sequence[Any]) -> list[Any]:
        sigma = at(self.functions.sources)
        parts = [size * draws[k % len(draws)] for k, size in enumerate(sigma)]
        width = len(parts) // len(self.functions.problem.states)
        return [sum(parts[k + 1 : k + width], parts[k]) for k in range(0, len(parts), width)]

    def luck(self, value: Callable[[Array], Array], step: RunStep, kicks: Array) -> Array:
        """(V(x + kick) - V(x - kick)) / 2 is odd in the kick, so its mean is 0 for any V."""
        ahead, behind = value(np.stack([step.x + kicks, step.x - kicks], axis=1))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(ahead - behind, posinf=0.0, neginf=0.0) / 2

    def steps_per_time(self, grid: Grid, x: Array, may_stop: bool) -> float:
        if not may_stop or self.functions.noise is None:
            return 0.0
        sizes = zip(self.functions.noise(x), _KICK * (grid.upper - grid.lower), strict=True)
        return float(max(np.mean(np.abs(sigma) / length) ** 2 for sigma, length in sizes))


def _rows(grid: Grid, function: UserFunction) -> list[Array]:
    rows = tabulate(lambda x: [compact(row) for row in function(x)], grid.mesh(), grid.ranks)
    assert rows is not None
    return rows


def _usual(functions: Functions, grid: Grid) -> Tables | None:
    """The largest covariance, if it is correlated and the control only scales it."""
    if all(i == j for i, j in functions.entries):
        return None
    covariance, (x, u) = functions.covariance, general_points(functions.problem, _SAMPLES)
    u = np.hstack([extreme_controls(functions.problem.controls), u[:, :_TRIED]])
    rows = covariance.given(x, u[..., None], t=covariance.time)
    found = np.array(np.broadcast_arrays(*rows, x[0] + u[0, :, None])[:-1])
    best = found[:, (k := np.abs(found).sum(axis=(0, 2)).argmax())][:, None]
    lengths = np.linalg.norm(found, axis=0) * np.linalg.norm(best, axis=0)
    if not np.allclose((found * best).sum(axis=0), lengths, atol=0):
        return None
    rows = covariance.given(grid.mesh(), u[:, k], t=covariance.time)
    return Tables.pack([compact(np.array(row, ndmin=grid.dimension)) for row in rows], grid.shape)


def _filled(tables: Tables, rows: int, span: slice) -> Array:
    found = np.empty((rows, span.stop - span.start))
    tables.fill_constants(found)
    tables.fill(span.start, found.shape[1], found)
    return found


def _per_length(operator: Operator, span: slice) -> Array:
    """The cells in a unit of each state."""
    grid = operator.grid
    indices = np.array(np.unravel_index(np.arange(span.start, span.stop), grid.shape))
    return np.take_along_axis(grid.closeness[1, ::2], indices, 1) * operator.inverses[:, None]


def _reach(grid: Grid, order: int) -> Array:
    """Order 1 has no negative weights to fall back on, so its stencil must widen with the grid."""
    reach = np.array([max(HALO, math.isqrt(count) * (order == 1)) for count in grid.nodes])
    reach[0] = HALO if grid.ranks.size > 1 else reach[0]
    return reach


def _reflecting(operator: Operator) -> Operator:
    """Walls that the noise reflects from hold the state for free, as the slope is 0 on them."""
    grid, reflects = operator.grid, operator.grid.edges == WALLS
    shaken = {i: operator.shaken(i).reshape(grid.shape) for i in np.flatnonzero(reflects).tolist()}
    for axis, _, face in grid.faces(WALLS):
        reflects[axis] &= shaken[axis][face].all()
    slopes = operator.stencil.edge_slopes * grid.ranks.max(~reflects)
    return replace(operator, stencil=replace(operator.stencil, edge_slopes=slopes))


def _decompose(operator: Operator, covariance: Covariance, scratch: Scratch, span: slice) -> None:
    """Write the batch's noise along the axes, and its links."""
    grid, found, first = operator.grid, scratch.batch.covariance, operator.terms.links[1]
    found = found[: len(covariance.entries)]  # Any further rows are rates.
    if covariance.tables is not None:
        found = _filled(covariance.tables, len(covariance.entries), span)
    per_length = _per_length(operator, span)
    weights, offsets = covariance.decomposed(found, per_length)
    places = grid.geometry, grid.closeness[0], span.start
    axial = scratch.sigma, scratch.bias, scratch.marginal
    links = scratch.link_steps[first:], scratch.link_rates[first:]
    write_noise(weights, offsets, per_length, *places, NoiseRows(*axial, *links))


@formula
def _diffusion(sigma: Any, slopes: Any, unit_rates: Any, reflects: Any) -> tuple[Any, Any, Any]:
    """sigma^2 V'' / 2 from an axis's two slopes of order 1, and its rates ahead and behind.

    A wall reflects. At a window's edge V'' is taken as 0, which disturbs the inside far less.
    """
    ahead, behind = unit_rates
    across = ahead * behind / (ahead + behind)
    weight = sigma * sigma * where(across > 0, across, reflects * (ahead + behind))
    both = where(ahead > 0, slopes[0], 0.0) + where(behind > 0, slopes[1], 0.0)
    return weight * both, weight * ahead, weight * behind


@dataclass(frozen=True)
class _AlongAxes:
    sigma: Layout
    walls: tuple[bool, ...]

    def __call__(self, node: Node, rule: Rule, motion: Motion) -> Motion:
        plain, cost, spread = slopes_at(node, rule._replace(way=FIRST)), motion.cost, list[Any]()
        for axis, sigma in enumerate(self.sigma.traced(node, "sigma")):
            slopes, unit_rates = (each[2 * axis : 2 * axis + 2] for each in plain)
            part, *rates = _diffusion(sigma, slopes, unit_rates, float(self.walls[axis]))
            cost, spread = cost + part, spread + rates
        return motion._replace(cost=cost, spread=spread)


@loop
def _add_along_axes(
    geometry: Array,
    sigma: Array,
    slopes: Array,
    unit_rates: Array,
    count: int,
    cost: Array,
    spread: Array,
) -> None:
    """Add a batch's `_diffusion` to `cost`, and write its rates to `spread`."""
    for axis in range(len(sigma)):
        a, b, level = slopes[2 * axis], slopes[2 * axis + 1], sigma[axis]
        rate_a, rate_b = unit_rates[2 * axis], unit_rates[2 * axis + 1]
        spread_a, spread_b = spread[2 * axis], spread[2 * axis + 1]
        reflects = 1.0 if geometry[EDGE, axis] == WALLS else 0.0
        for n in range(count):
            found = _diffusion(level[n], (a[n], b[n]), (rate_a[n], rate_b[n]), reflects)
            cost[n] += found[0]
            spread_a[n], spread_b[n] = found[1], found[2]
