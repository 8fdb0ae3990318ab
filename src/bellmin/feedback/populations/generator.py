"""The closed loop's generator A, by which masses move: dp/dt = A'p.

At order 1 it is the upwind chain's, whose rates are never negative. Those add a diffusion of
|f| k / 2, which can outweigh all the rest. So at order 2 it takes slopes of order 3, and curvatures
of order 2. A mean under p is then right to the order to which A is right on smooth functions.

As in the solver, a wall reflects, and there is no noise across a window's edge. A border between
two nodes takes the farther one's place (Shortley and Weller). With a period, A = (P - I) / period,
where P shares each landing among its cell's corners (Young).
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bellmin.feedback.plant import Plant
from bellmin.feedback.plant_stepper import Stepper
from bellmin.feedback.populations.ground import Ground
from bellmin.feedback.timing import timing
from bellmin.grid.grid import WALLS
from bellmin.model.arrays import Array
from bellmin.model.axes import markov_axes
from bellmin.model.errors import warn
from bellmin.model.jump_functions import columns_of
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.model.user_function import inside

# A slope's weights for the nodes behind, ahead and two ahead. The row depends on whether the first
# and the last of those can be used. The last row is for the nodes just before a border, where any
# other weight behind would leave ripples in the masses.
_SLOPES = np.array([[0, 6, 0], [0, 12, -3], [-3, 3, 0], [-2, 6, -1], [-2, 4, 0]]) / 6
_MOST_STEPS = 32  # A period with a held control takes no more steps of RK4.
_NOTICEABLE = 0.01  # A covariance that is cut by more than this share is warned of.


class Links(NamedTuple):
    """From each of some nodes, a rate to one other; or else `chances` has a row for each."""

    nodes: Array
    rates: Array
    ends: Array | None = None
    chances: Any = None


class Generator(NamedTuple):
    matrix: Any
    ending: Array  # the rate at which each node's runs end, by which its row falls short of 0


class _Motion(NamedTuple):
    controls: Array
    flow: Array
    covariance: dict[tuple[int, int], Array]


def _motion(ground: Ground) -> _Motion:
    law, x, functions = ground.law, ground.lattice.x, ground.law.functions
    u, flow = np.split(law.motion(x.T.copy(), ground.t), [len(law.outline.controls)])
    flow = np.where(ground.moves, flow, 0.0)
    flow[np.abs(flow) <= NEGLIGIBLE * np.abs(flow).max(axis=1, keepdims=True)] = 0.0
    if functions is None or functions.noise is None:
        return _Motion(u, flow, {})
    rows = np.where(ground.moves, columns_of(functions.covariance, x, u, ground.t), 0.0)
    return _Motion(u, flow, dict(zip(functions.entries, rows, strict=True)))


def _step(ground: Ground, *moves: tuple[int, int]) -> tuple[Array, Array]:
    """Each node's number after these (axis, cells), and whether a run stays at both."""
    ends, is_open = ground.lattice.nodes, ground.stays
    for axis, by in moves:
        neighbours, exists = ground.lattice.step(axis, by)
        ends, is_open = neighbours[ends], is_open & exists
    return ends, is_open & ground.stays[ends]


def _along(ground: Ground, motion: _Motion, axis: int, order: int) -> Iterator[Links]:
    lattice, variance = ground.lattice, motion.covariance.get((axis, axis), 0 * motion.flow[axis])
    per_length, cuts = {}, {}
    for by in (1, -1):
        ends, exists = lattice.step(axis, by)
        per_length[by] = _step(ground, (axis, by))[1] * lattice.per_length(1, axis, by)
        if len(nodes := np.flatnonzero(ground.stays & exists & ground.passes[ends])):
            cuts[by] = (
                nodes,
                (cells := ground.cells_to_border(nodes, axis, by, variance[nodes] > 0)),
            )
            per_length[by][nodes] = lattice.per_length(1, axis, by)[nodes] / cells
    both, either = per_length[1] * per_length[-1], per_length[1] + per_length[-1]
    mirrored = (lattice.grid.edges[axis] == WALLS) * either
    shaking = variance * np.divide(both, either, out=mirrored, where=both > 0)
    for by in (1, -1):
        speed = np.maximum(by * motion.flow[axis], 0)
        line, (back, near, far) = zip(
            *(_step(ground, (axis, k * by)) for k in (-1, 1, 2)), strict=True
        )
        rows = np.where(back & ground.passes[line[2]], -1, 2 * back + far)
        weights = _SLOPES[rows * (order - 1)].T
        rates = weights * (near * speed * lattice.per_length(order, axis, by))
        rates[1] += near * shaking * per_length[by]
        if by in cuts:
            (nodes, cells), per_cell = cuts[by], lattice.per_length(1, axis, by)
            behind = -_SLOPES[-1, 0] * back[nodes] * (order - 1)
            rates[0, nodes] = -behind * (speed * per_cell)[nodes]
            speed[nodes] *= 1 - behind
            x = lattice.x[:, nodes]
            x[axis] = lattice.grid.state_along(axis, lattice.indices[axis][nodes] + by * cells)
            chances = ground.across(lattice.grid.nearest_inside(x), line[1][nodes])
            yield Links(nodes, ((speed + shaking) * per_length[by])[nodes], None, chances)
        yield from (Links(lattice.nodes, *each) for each in zip(rates, line, strict=True))


def _correlated(ground: Ground, motion: _Motion, is_monotone: bool) -> Iterator[Links]:
    """Rates along the diagonal that the noise follows, less those along the axes."""
    lattice, pairs = ground.lattice, [(i, j) for i, j in motion.covariance if i != j]

    def rate(i: int, j: int) -> Array:
        return (
            motion.covariance[i, j] * lattice.per_length(2, i, 1) * lattice.per_length(2, j, 1) / 2
        )

    shares = {}
    for i in {*itertools.chain(*pairs)} if is_monotone else ():
        taken = sum(np.abs(rate(*pair)) for pair in pairs if i in pair)
        sides = [lattice.per_length(1, i, by) for by in (1, -1)]
        least = motion.covariance[i, i] * sides[0] * sides[1] / sum(sides) * np.minimum(*sides)
        shares[i] = np.minimum(
            least * (1 - NEGLIGIBLE) / np.maximum(taken, 1e-300) + (taken == 0), 1
        )
    if (kept := min((each.min() for each in shares.values()), default=1.0)) < 1 - _NOTICEABLE:
        warn(
            "The noise is too strongly correlated for rates between neighbours on this grid, so "
            f"the generator's covariance is up to {1 - kept:.0%} too small. `distribution` has all "
            "of it. Choose the nodes so that the noise crosses each state's cells equally fast."
        )
    for (i, j), sign in itertools.product(pairs, (1, -1)):
        moves = [[(i, by), (j, sign * by)] for by in (1, -1)]
        moves += [[move] for pair in moves for move in pair]
        ends, usable = zip(*(_step(ground, *each) for each in moves), strict=True)
        own = np.maximum(sign * rate(i, j), 0) * np.all(usable, 0)
        own = own * np.minimum(shares[i], shares[j]) if shares else own
        rates = [own] * 2 + [-own] * 4
        yield from (Links(lattice.nodes, *each) for each in zip(rates, ends, strict=True))


def _leaping(ground: Ground, motion: _Motion) -> Iterator[Links]:
    """Markov states, and random jumps."""
    lattice, law, nodes = ground.lattice, ground.law, np.flatnonzero(ground.stays)
    for axis, chain in markov_axes(lattice.grid.states).items():
        index = lattice.indices[axis][nodes]
        stride = np.prod(lattice.grid.nodes[axis + 1 :], dtype=int)
        for other, rates in enumerate(chain.moves[index].T):
            ends = nodes + (other - index) * stride
            yield Links(nodes, rates * ground.stays[ends], ends)
            if (passes := ground.passes[ends] & (rates > 0)).any():
                chances = ground.landed(lattice.x[:, ends[passes]])
                yield Links(nodes[passes], rates[passes], None, chances)
    x, u = lattice.x[:, nodes], motion.controls[:, nodes]
    for k, jump in enumerate(law.functions.jumps if law.functions else ()):
        if jump.rate is not None:
            happens = (rates := columns_of(jump.rate, x, u, ground.t)[0]) > 0
            ends = law.jumper.taken(k, x[:, happens], ground.t).ends
            yield Links(nodes[happens], rates[happens], None, ground.landed(ends))


def _outcomes(ground: Ground, x: Array) -> Iterator[tuple[float, Array, Array]]:
    """Each shock's chance, the states at the period's end, and which runs have come so far."""
    law, shocks, period = ground.law, ground.law.outline.shocks, ground.law.outline.period or 1.0
    plant = Plant(law, start=ground.t, confined=True, by_chance=False)
    inputs, stepper = law.playing(x.shape[1])(x, ground.t), Stepper(plant, x.shape[1])
    steps = min(round(period / timing(law, plant)[1]), _MOST_STEPS)
    for chance, w in (
        zip(shocks.probabilities, shocks.values, strict=True) if shocks else [(1, None)]
    ):
        after, goes_on = x, np.ones(x.shape[1], bool)
        for k in range(steps * (chance > 0)):
            if k and plant.functions.target is not None:
                goes_on &= ~inside(plant.functions.target, after, ground.t + k * period / steps)
            found = stepper(after, inputs, None, k * period / steps, period / steps, w)[: len(x)]
            after = np.where(np.isfinite(found), found, after)
        yield chance, after.copy(), goes_on


def _in_a_period(ground: Ground, later: Ground) -> Iterator[Links]:
    nodes, period = np.flatnonzero(ground.stays), ground.law.outline.period or 1.0
    x, chains = ground.lattice.x[:, nodes], markov_axes(ground.lattice.grid.states)
    for chance, after, goes_on in _outcomes(ground, x):
        for values in itertools.product(*(range(len(each.values)) for each in chains.values())):
            rates = np.full(len(nodes), chance / period)
            for (axis, chain), value in zip(chains.items(), values, strict=True):
                rates *= np.array(chain.probabilities)[x[axis].astype(int), value]
                after[axis] = value
            chances = sparse.diags(1.0 * goes_on[rates > 0]) @ later.landed(after[:, rates > 0])
            yield Links(nodes[rates > 0], rates[rates > 0], None, chances)


def _assembled(parts: Iterator[Links], size: int) -> Generator:
    entries, leaving, ending = [], np.zeros(size), np.zeros(size)
    for nodes, rates, ends, chances in parts:
        leaving[nodes] += rates
        if ends is None:
            own = chances.tocoo()
            ending[nodes] += rates * (np.bincount(own.row, own.data, len(nodes)) < 0.5)
            nodes, rates, ends = nodes[own.row], rates[own.row] * own.data, own.col
        entries.append([each[rates != 0] for each in (rates, nodes, ends)])
    entries.append([-leaving, np.arange(size), np.arange(size)])
    rates, *places = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((rates, [each.astype(np.intc) for each in places]), (size, size))
    return Generator(matrix, ending)


def generator_of(ground: Ground, order: int, later: Ground | None = None) -> Generator:
    """With a period and a horizon, the runs land on the ground of a `later` time.

    At order 0, it serves only to tell where a run can go.
    """
    if ground.law.outline.period is not None:
        return _assembled(_in_a_period(ground, later or ground), ground.lattice.grid.size)
    motion = _motion(ground)
    parts = [_along(ground, motion, axis, max(order, 1)) for axis in ground.lattice.ranged]
    parts += [_correlated(ground, motion, order == 1)] * bool(order) + [_leaping(ground, motion)]
    return _assembled(itertools.chain(*parts), ground.lattice.grid.size)
