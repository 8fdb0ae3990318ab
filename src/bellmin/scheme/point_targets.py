"""Values next to a target that is smaller than a cell.

Near a point the value is a cone, which no difference formula resolves. Where the system can move
in every direction, the cost of the straight line from y to the point is

    T(y) = max over directions n of tau(n) n.y,    where H(tau(n) n) = 0,

and H is the minimum of the local problem. It differs from the value by O(|y|^3). Nodes within
about sqrt(nodes) cells get T, by Simpson's rule along the line; from there the scheme's error is
O(k^3 / radius^2) = O(k^2). The radius shrinks where the line is a poor path: at an obstacle, or
where the speed or the cost changes quickly. A system that cannot move in every direction has no
cone. The chain would circle the point many times before it hit one node, so a small ball stands
in for the point, about as wide as numerical diffusion spreads a path. That is two cells on a coarse
grid, and then shrinks as the spacing to the power 2/3. A ball that shrank faster would be ever
harder to hit.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from bellmin.grid.grid import ORIGIN, Grid
from bellmin.minimizers.points import directions
from bellmin.minimizers.settings import Exact
from bellmin.model.arrays import Array
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.model.user_function import inside
from bellmin.scheme.local_model import LocalModel, local_model
from bellmin.scheme.scales import Scales
from bellmin.scheme.structure import Structure

LEAST_STAND_IN = 2.0  # A ball that stands in for a point has a radius of at least so many cells.
# With more cells than this across a range, numerical diffusion needs a wider ball.
_DIFFUSES_FROM = 200
# The ball reaches so many cells beyond its nodes, or a run would creep up to one for ever.
RIM = 0.5
_RADIUS = 0.8  # At this times sqrt(nodes) cells, a straight line's error is about the scheme's.
_MOST_NODES = 20_000  # No more nodes are given values, since each needs some forty local problems.
# The search turns a normal by 2^(-k/2). A smooth maximum is found to the second share by half of
# these k; one at a corner of a polygon of speeds needs them all.
_FINEST_TURN, _SEARCHED = 46, 1e-7
# Dinkelbach's iteration starts above any cone that counts, and converges superlinearly.
_STEEP_START, _MOST_STEPS = 1e4, 20
_BISECTIONS = 30  # So many find where a line enters the target, to a billionth of its length.
_ISOTROPY = 1e3  # No grid resolves a cone that is so many times steeper one way than another.
# The steepest way is sought within an angle that is halved up to so often, until the cone's slopes
# within it differ by less than this factor.
_REFINEMENTS, _LEVEL = 16, 1.5


@dataclass(frozen=True)
class Pins:
    nodes: Array
    values: Array
    conical: bool
    error: float = 0.0  # by which the straight lines may be too dear
    stand_in: tuple[float, ...] = ()  # the radii in cells of a ball that stands in for each point


def _steepness(
    scales: Scales, model: LocalModel, normal: Array, arrived: Array
) -> tuple[Array, Array]:
    """tau for each normal, NaN where the state cannot advance that way; and the flow there.

    Normals and flows are in units of each axis's top speed. Costs count from `arrived`, the
    discount times the terminal cost. This is Dinkelbach's iteration.
    """
    tau, speeds = np.full(normal.shape[1], _STEEP_START * scales.cost_rate), scales.speeds[:, None]
    possible = np.ones(len(tau), dtype=bool)
    for _ in range(_MOST_STEPS):
        gradient = tau * normal / speeds
        batch = model.solve(np.stack([gradient, -gradient], axis=1).reshape(-1, len(tau)))
        flow, cost = batch.flow / speeds, batch.cost - arrived
        advance = -(normal * flow).sum(axis=0)
        possible &= (advance > NEGLIGIBLE) & (cost > 0)
        previous, tau = tau, np.where(possible, cost / np.maximum(advance, NEGLIGIBLE), tau)
        if (np.abs(tau - previous) <= NEGLIGIBLE * tau).all():
            break
    return np.where(possible, tau, np.nan), flow


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)


def _best_normal(
    scales: Scales, model: LocalModel, y: Array, normal: Array, tau: Array, arrived: Array
) -> tuple[Array, Array]:
    """Maximise tau(n) n.y by a compass search, from `normal`."""
    last = np.zeros_like(tau)
    for k in range(_FINEST_TURN):
        for move in 0.5 ** (k / 2) * np.vstack([np.eye(len(y)), -np.eye(len(y))]):
            trial = _unit(normal + move[:, None])
            found = _steepness(scales, model, trial, arrived)[0]
            better = found * (trial * y).sum(axis=0) > tau * (normal * y).sum(axis=0)
            normal, tau = np.where(better, trial, normal), np.where(better, found, tau)
        last, before = tau * (normal * y).sum(axis=0), last
        if k >= _FINEST_TURN // 2 and not (last - before > _SEARCHED * last).any():
            break
    return normal, tau


def _line_cost(
    structure: Structure, scales: Scales, grid: Grid, ends: Array, offsets: Array, cells: Array
) -> tuple[Array, Array, Array, Array]:
    """The value by the line from ends + offsets to ends, and whether that is a good path.

    Then its cost alone, and the share by which tau changes along it, for another line's normal.
    """
    discount = structure.functions.problem.discount
    paid = structure.functions.terminal_cost(grid.wrap(ends))[0]
    arrived, y = discount * paid, offsets / scales.speeds[:, None]
    points = (grid.wrap(ends + share * offsets) for share in (0.0, 0.5, 1.0))
    first, middle, last = (local_model(structure, list(x), Exact()) for x in points)
    normal = _unit(np.where(y.any(axis=0), y, 1.0))
    tau, flow = _steepness(scales, middle, normal, arrived)
    if np.abs(_unit(flow) + normal).max() > 1e-6:  # the front does not move along its normal
        normal, tau = _best_normal(scales, middle, y, normal, tau, arrived)
        flow = _steepness(scales, middle, normal, arrived)[1]
    near, far = (_steepness(scales, model, normal, arrived)[0] for model in (first, last))
    others = np.random.default_rng(0).permutation(normal, axis=1)
    here, there = (_steepness(scales, model, others, arrived)[0] for model in (first, last))
    length = (normal * y).sum(axis=0)
    cost = (near + 4 * tau + far) / 6 * length
    fading = np.maximum(discount * length / np.abs((normal * flow).sum(axis=0)), 1e-300)
    # Where tau changes by more than 1 over the line's length in cells, the scheme does better.
    is_good = np.abs(near - far) * cells < tau
    value = paid + cost * -np.expm1(-fading) / fading
    return value, is_good & np.isfinite(value), cost, np.abs(there / here - 1)


def _saved_by_bending(costs: Array, changes: Array) -> float:
    """A ray across a gradient g of log(tau) costs a share (g length)^2 / 24 less than the line."""
    longest = costs.max(initial=0.0)
    return float(longest * (longest * np.nan_to_num(changes / costs).max(initial=0.0)) ** 2 / 24)


def moves_every_way(structure: Structure, scales: Scales, points: Array) -> bool:
    """A barred direction may lie between those that are tried, so the steepest one is refined."""
    d, x = len(points), points[:, :: max(1, points.shape[1] // 8)]
    arrived = structure.functions.problem.discount * structure.functions.terminal_cost(x)[0]
    each, turns = np.arange(x.shape[1]), directions(d, 16 * d * d)
    turns = np.hstack([np.eye(d), -np.eye(d), turns])
    model = local_model(structure, list(x.repeat(turns.shape[1], axis=1)), Exact())
    arrived = np.broadcast_to(arrived, len(each)).repeat(turns.shape[1])
    steepest, least = np.zeros_like(x), np.inf
    for k in range(_REFINEMENTS):
        normals = _unit(steepest[..., None] + 0.5**k * turns[:, None])
        tau = _steepness(scales, model, normals.reshape(d, -1), arrived)[0].reshape(len(each), -1)
        least, steepest = min(least, tau.min()), normals[:, each, tau.argmax(axis=1)]
        if not tau.max() < _ISOTROPY * least or np.isnan(tau).any():
            return False
        if (tau.max(axis=1) < _LEVEL * tau.min(axis=1)).all():
            break
    return True


def _nodes_near(grid: Grid, points: Array, radius: float) -> tuple[Array, Array, Array, Array]:
    """Pairs of a point and a node: its global index, the point, the offset, and that in cells."""
    reach = range(-int(radius + 0.5), int(radius + 0.5) + 1)
    steps = np.array(list(itertools.product(reach, repeat=grid.dimension)))
    position = grid.cells(points).T
    index = np.rint(position).astype(int)[:, None] + steps
    cells, count = index - position[:, None], np.array(grid.nodes)
    kept = np.linalg.norm(cells, axis=2) <= radius
    kept &= np.where(grid.periodic, np.abs(cells) <= count / 2, (index >= 0) & (index < count)).all(
        2
    )
    owners = np.nonzero(kept)[0]
    offsets = grid.states_at(index[kept].T) - grid.states_at(position.T)[:, owners]
    return (index[kept] % count).T, owners, offsets, cells[kept]


def pin(
    structure: Structure,
    scales: Scales,
    grid: Grid,
    points: Array,
    blocked: Array,
    alone: bool,
    cones: bool,
) -> Pins:
    """Fix the nodes near `points`. `alone`: they are one piece, and the whole target.

    `cones`: the value may be a cone there, as it is not in time or under noise.
    """
    functions, d = structure.functions, grid.dimension
    free = moves_every_way(structure, scales, points)
    conical = free and cones
    least = 0.5 * np.sqrt(d) + NEGLIGIBLE
    wide = min(_RADIUS * np.sqrt(min(grid.ranged_nodes)), 0.5 * _MOST_NODES ** (1 / d)) + NEGLIGIBLE
    radius = max(wide if alone else 0.0, least + 1) if conical else least
    across = (grid.upper - grid.lower) / grid.widths(points[:, 0])
    blunt = not free and d > 1
    radii = LEAST_STAND_IN * np.maximum(across / _DIFFUSES_FROM, 1) ** (1 / 3)
    radius = radii.max() + NEGLIGIBLE if blunt else radius
    index, owners, offsets, steps = _nodes_near(grid, points[:, :1] if alone else points, radius)
    cells = np.linalg.norm(steps, axis=1)
    index[0] = (index[0] - grid.geometry[ORIGIN, 0]) % grid.nodes[0]
    copies = [index[0] + turn * grid.nodes[0] for turn in (0, 1)]  # a halo may repeat a plane
    planes = np.where(copies[0] < grid.own_planes.start, copies[1], copies[0])
    held = (planes >= grid.own_planes.start) & (planes < grid.own_planes.stop)
    nodes = np.ravel_multi_index((np.where(held, planes, 0), *index[1:]), grid.shape)
    good = ~grid.ranks.max(held & blocked[nodes])
    ends, error = points[:, owners], 0.0
    if conical:
        if functions.target is not None:  # the line ends where it enters the target
            short, long = np.zeros(len(owners)), np.ones(len(owners))
            for _ in range(_BISECTIONS):
                middle = (short + long) / 2
                entered = inside(functions.target, grid.wrap(ends + middle * offsets))
                short, long = np.where(entered, middle, short), np.where(entered, long, middle)
            ends, offsets = ends + short * offsets, (1 - short) * offsets
        with np.errstate(all="ignore"):
            values, smooth, costs, changes = _line_cost(
                structure, scales, grid, ends, offsets, cells
            )
        good &= np.isfinite(values)
        radius = max(least, cells[~(good & smooth)].min(initial=np.inf) - NEGLIGIBLE)
        good &= cells <= radius
        error = _saved_by_bending(costs[good & (costs > 0)], changes[good & (costs > 0)])
    else:
        values = np.broadcast_to(functions.terminal_cost(ends)[0], len(owners))
        if blunt:
            good &= np.linalg.norm(steps / radii, axis=1) <= 1 + NEGLIGIBLE
        else:
            good &= (np.abs(steps) <= 0.5 + NEGLIGIBLE).all(axis=1)
    order = np.flatnonzero(good & held)
    order = order[np.argsort(-values[order])]  # of two values for a node, the lower is set last
    return Pins(nodes[order], values[order], free, error, tuple((radii + RIM).tolist()) * blunt)
