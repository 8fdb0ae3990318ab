"""One grid of a solve, with everything that the problem puts on it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.functions import inside, level, named_point
from bellmin.scheme.bellman import NO_BOUNDARY, NO_RISK, NOTHING, Bellman, Boundary
from bellmin.scheme.chain import Chain
from bellmin.scheme.grid import WALLS, Grid
from bellmin.scheme.local_model import local_model, tabulate
from bellmin.scheme.point_targets import Pins, pin
from bellmin.scheme.probing import Survey
from bellmin.scheme.regions import forbidden, hidden_points
from bellmin.scheme.slopes import FIXED
from bellmin.scheme.tables import Tables, compact
from bellmin.scheme.threads import Team
from bellmin.solvers.linear import LinearSolver
from bellmin.solvers.options import Options
from bellmin.solvers.progress import Progress

_BARRIER = 1e6  # times the slope at which moving at full speed outweighs the largest cost
_VANISHING = 1e-8  # a discount, per crossing time, that stands in for none


class GridTooCoarse(ProblemError):
    """This grid holds no target, or no feasible state. A finer one may."""


@dataclass
class Setup:
    """What all the grids of one solve share."""

    survey: Survey
    options: Options
    team: Team
    progress: Progress

    def __post_init__(self) -> None:
        survey, step = self.survey, self.options.step
        self.functions = survey.functions
        self.problem = problem = survey.functions.problem
        self.barriers = _BARRIER * survey.cost_rate / survey.speeds
        self.value_scale = survey.cost_rate * min(
            survey.crossing_time, 1 / problem.discount if problem.discount else math.inf
        )
        undiscounted = problem.discount == 0 and problem.horizon is None
        self.must_arrive = undiscounted and problem.target is not None
        self.must_rest = undiscounted and problem.target is None
        self.discount = _VANISHING / survey.crossing_time if self.must_rest else problem.discount
        self.beta = 1 - problem.discount * step if step and problem.horizon is None else 1.0
        walls = np.array([axis.edge == "walls" for axis in problem.states.values()])
        self.can_crash = problem.obstacle is not None or bool(walls.any())
        clamped = (self.options.edges == "clamp") & ~walls
        self.edge_slopes = np.where(clamped, 0.0, self.barriers)


class Level:
    def __init__(self, setup: Setup, grid: Grid) -> None:
        self.setup, self.grid, self.label = setup, grid, "×".join(map(str, grid.nodes)) + " nodes"
        setup.progress.update(self.label, 0.0)
        functions = setup.functions
        self.doubts: list[str] = []
        self.blocked = np.zeros(grid.size, dtype=bool)
        if functions.obstacle is not None:
            self.blocked, self.doubts = forbidden(grid, functions.obstacle)
        self.kinds = np.zeros(grid.size, dtype=np.uint8)
        self.boundary, self.points = NO_BOUNDARY, np.zeros((grid.dimension, 0))
        self.pins = Pins(np.zeros(0, dtype=int), NOTHING, False)
        if setup.problem.target is not None:
            self._place_target()
        self.arrived = (self.kinds == FIXED) & ~self.blocked
        self.model = local_model(setup.survey, grid.mesh(), setup.options.minimizer, grid.ranks)
        self.noise, noisy = self._noise()
        self.bellman = Bellman(
            grid,
            self.model,
            setup.team,
            self.kinds,
            setup.barriers,
            order=setup.options.order,
            discount=setup.discount,
            beta=setup.beta,
            boundary=self.boundary,
            noise=self.noise,
        )
        self.bellman.edge_slopes = setup.edge_slopes
        self.chain = Chain(grid.dimension, grid.size)
        self.linear = LinearSolver(grid, self.chain, setup.team, noisy)
        self.risk = NO_RISK
        self.caution, self.least_cost = 1.0, 0.0

    def motion(self, kinds: Array, discount: float = 0.0) -> Bellman:
        """The first-order operator with no cost, for questions of where the state can go."""
        setup, model = self.setup, self.model.without_cost(self.setup.functions)
        bellman = Bellman(
            self.grid, model, setup.team, kinds, setup.barriers, discount=discount, noise=self.noise
        )
        bellman.edge_slopes = setup.edge_slopes / setup.value_scale
        return bellman

    def impose(self, values: Array) -> Array:
        """Write the values that are given: in the target, and infinite where forbidden."""
        if len(self.boundary.level):
            paid = self.boundary.terminal if len(self.boundary.terminal) else 0.0
            np.copyto(values, paid, where=self.boundary.level <= 0)
        values[self.pins.nodes] = self.pins.values
        values[self.blocked] = np.inf
        self.kinds[self.blocked] = FIXED
        self.grid.exchange(values)
        return values

    def diffusion_rate(self) -> float:
        """The highest rate at which noise makes a node jump."""
        rows = [] if self.noise is None else self.noise.rows()
        rates = sum((sigma / k) ** 2 for sigma, k in zip(rows, self.grid.spacing, strict=False))
        return float(self.grid.ranks.max(np.max(rates)))

    def finite_range(self, values: Array) -> tuple[float, float]:
        own = values[self.grid.own]
        finite = own[~self.blocked[self.grid.own]] if len(self.risk) else own
        ends = [-finite.min(initial=math.inf), finite.max(initial=-math.inf)]
        deepest, highest = self.grid.ranks.max(ends)
        return -float(deepest), float(highest)

    def faces(self, edge: int = WALLS) -> list[tuple[int, int, Any]]:
        """(axis, side, index into the slab's shape) for each such edge that this slab holds."""
        grid, found, last = self.grid, [], self.grid.ranks.size - 1
        for axis in map(int, np.flatnonzero(grid.edges == edge)):
            for side, (local, owner) in enumerate([(-1, last), (0, 0)]):
                if axis > 0 or grid.ranks.rank == owner:
                    found.append((axis, side, (*[slice(None)] * axis, local)))
        return found

    def _noise(self) -> tuple[Tables | None, Array]:
        grid, function = self.grid, self.setup.functions.noise
        if function is None:
            return None, np.zeros(grid.dimension, dtype=bool)
        rows = tabulate(lambda x: [compact(row) for row in function(x)], grid.mesh(), grid.ranks)
        assert rows is not None
        for name, row in zip(grid.names, rows, strict=True):
            if row.min() < -1e-12 * row.max():
                index = np.unravel_index(row.argmin(), row.shape)
                where = [axis[i] for axis, i in zip(grid.local_axes, index, strict=True)]
                raise ProblemError(
                    f"The noise of {name!r} is negative at ({named_point(grid.names, where)}); "
                    "return its absolute value."
                )
        return Tables.pack(rows, grid.shape), grid.ranks.max(np.array([r.any() for r in rows]))

    def _place_target(self) -> None:
        grid, functions, problem = self.grid, self.setup.functions, self.setup.problem
        if functions.target is None:
            self.points, nodes_inside = np.array(problem.target)[:, None], 0
        else:
            self._place_boundary()
            self.points = hidden_points(grid, functions.target, self.boundary.level)
            nodes_inside = grid.count(self.boundary.level <= 0)
            if not nodes_inside and not self.points.size:
                raise GridTooCoarse(_no_target(grid, self.boundary.level))
        if functions.obstacle is not None and self.points.size:
            hidden = inside(functions.obstacle, self.points)
            self.points = self.points[:, ~np.broadcast_to(hidden, self.points.shape[1])]
        if self.points.size:
            apart = np.abs(grid.offset(self.points, self.points[:, 0]).T / grid.spacing).max()
            alone = not nodes_inside and apart <= 1.5
            self.pins = pin(self.setup.survey, grid, self.points, self.blocked, alone)
            self.kinds[self.pins.nodes] = FIXED
            grid.exchange(self.kinds)
        if not grid.count((self.kinds == FIXED) & ~self.blocked):
            raise GridTooCoarse(
                "The target is inside an obstacle, or within a cell of one, so nothing can reach "
                "it. Move one of them, or use more nodes."
            )

    def _place_boundary(self) -> None:
        grid, functions = self.grid, self.setup.functions
        target, d = functions.target, grid.dimension
        assert target is not None
        phi, terminal = grid.evaluate(lambda x: level(target, x)), NOTHING
        if self.setup.problem.terminal_cost is not None:
            terminal = grid.evaluate(lambda x: functions.terminal_cost(x)[0])
        reached, pairs = phi <= 0, []
        self.kinds[reached] = FIXED
        for axis in range(d):
            near = np.logical_or.reduce([grid.shifted(reached, axis, by) for by in (-2, -1, 1, 2)])
            pairs.append(d * grid.own_nodes(near & ~reached) + axis)
        self.boundary = Boundary(phi, terminal, np.sort(np.concatenate(pairs)))


def _no_target(grid: Grid, phi: Array) -> str:
    node = grid.own.start + int(phi[grid.own].argmin())
    least, where = min(
        grid.ranks.gather((phi[node], grid.positions(np.array([node])).ravel().tolist()))
    )
    on_edge = ~grid.periodic & ((where == grid.lower) | (where == grid.upper))
    place = named_point(grid.names, where)
    found = f"its function is never <= 0, and is least, {least:.3g}, at ({place})"
    if on_edge.any() and grid.ranks.max(phi.max()) > least:
        name = grid.names[int(on_edge.argmax())]
        return f"The target is off the grid: {found}. Widen the range of {name!r}, or move it."
    return f"The target is empty: {found}. Return the distance to it, which is <= 0 inside."
