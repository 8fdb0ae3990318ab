"""What the edges of a window have done to the answer.

One more pass minimises with second-order slopes that are continued past the edges. Where the
control would then leave, or noise can, the edge has changed the problem. The chain's discounted
chance of meeting such a node says who is affected. The residual of that pass, carried along the
chain, says by about how much.
"""

from dataclasses import dataclass

import numpy as np

from bellmin._jit import loop
from bellmin.model.arrays import Array
from bellmin.model.controls import Finite
from bellmin.scheme.bellman import Workspace
from bellmin.scheme.grid import WINDOW
from bellmin.scheme.slopes import FIXED
from bellmin.solvers.level import Level

# The chance of an edge below which a node is trusted. The chain spreads far more widely than
# order 2 does, so at that order a larger chance still means no change.
TRUSTED_BELOW = {1: 2e-3, 2: 2e-2}
EDGE_SAFETY = 4.5  # the slopes that are continued past an edge are flattened by that edge


@dataclass
class Pressure:
    pushing: Array  # the nodes where an edge holds the state back
    steered: Array  # those of them where the control would leave, and not only the noise
    residual: Array
    noise: Array | float  # the size of the diffusion term that the edges leave out
    worst_axis: int | None


@loop
def _continue_past_edges(windows: Array, gaps: Array, count: int, slopes: Array) -> None:
    for side in range(len(slopes)):
        if windows[side // 2]:
            slope, other, gap, other_gap = (
                slopes[side],
                slopes[side ^ 1],
                gaps[side],
                gaps[side ^ 1],
            )
            for n in range(count):
                slope[n] = -other[n] if (gap[n] == 0) & (other_gap[n] > 0) else slope[n]


@loop
def _read_pressure(
    windows: Array,
    gaps: Array,
    slopes: Array,
    flow: Array,
    cost: Array,
    count: int,
    residual: Array,
    outflow: Array,
) -> None:
    """Add the Hamiltonian to `residual`, and write each axis's speed through a closed side."""
    for n in range(count):
        residual[n] += cost[n]
    for side in range(len(slopes)):
        slope, gap, f, out = slopes[side], gaps[side], flow[side // 2], outflow[side // 2]
        other_gap, sign, continued = gaps[side ^ 1], 1.0 - side % 2 * 2, windows[side // 2]
        for n in range(count):
            speed = max(sign * f[n], 0.0)
            counted = (gap[n] > 0) | (continued & (other_gap[n] > 0))
            residual[n] += speed * slope[n] if counted else 0.0
            out[n] = max(out[n] if side % 2 else 0.0, speed if gap[n] == 0 else 0.0)


def _diffusion_left_out(level: Level, values: Array) -> Array:
    assert level.noise is not None
    grid, sigma = level.grid, level.noise.rows()
    term, array = np.zeros(grid.shape), values.reshape(grid.shape)
    for axis, side, face in level.faces(WINDOW):
        edge, inner, next_ = (array.take(k if side else -1 - k, axis) for k in range(3))
        with np.errstate(invalid="ignore"):
            bend = np.nan_to_num(np.abs(edge - 2 * inner + next_), posinf=0.0)
        term[face] += (
            (np.broadcast_to(sigma[axis], grid.shape)[face] / grid.spacing[axis]) ** 2 * bend / 2
        )
    return term.ravel()


def edge_pressure(level: Level, values: Array) -> Pressure:
    grid, bellman = level.grid, level.bellman
    windows, d = grid.edges == WINDOW, grid.dimension
    residual, leaving = np.zeros(grid.size), []

    def work(space: Workspace, span: slice) -> Array:
        batch, n = space.batch, space.batch.count
        bellman.slopes(values, space, span, 2, batch.slopes)
        _continue_past_edges(windows, space.gaps, n, batch.slopes)
        bellman.minimize(space, span, remember=False)
        bellman.diffuse(values, space, span)
        residual[span] = np.where(level.kinds[span] == FIXED, 0.0, values[span]) * -bellman.discount
        outflow = space.spare[:d]
        found = space.gaps, batch.slopes, batch.flow, batch.cost
        _read_pressure(windows, *found, n, residual[span], outflow)
        for axis in np.flatnonzero(windows):
            nodes = np.flatnonzero(outflow[axis, :n] > 0)
            leaving.append((axis, nodes + span.start, outflow[axis, nodes]))
        return np.abs(batch.flow[:, :n]).max(axis=1)

    # Slower than this, a flow is within the scheme's own error of standing still.
    slow = grid.ranks.max(np.max(bellman.each(work), axis=0)) / np.array(grid.nodes)
    (pushing, steered), shares = np.zeros((2, grid.size), dtype=bool), np.zeros(d)
    left_out = 0.0 if level.noise is None else _diffusion_left_out(level, values)
    sigma = level.noise.rows() if level.noise is not None else None
    for axis in np.flatnonzero(windows):
        outward = np.zeros(grid.size, dtype=bool)
        for nodes, speeds in (entry[1:] for entry in leaving if entry[0] == axis):
            outward[nodes] = speeds > slow[axis]
        here = np.zeros(grid.shape, dtype=bool)
        for face in (found[2] for found in level.faces(WINDOW) if found[0] == axis):
            noisy = sigma is not None and np.broadcast_to(sigma[axis], grid.shape)[face] > 0
            here[face] = outward.reshape(grid.shape)[face] | noisy
        pressed = here.ravel() & (level.kinds != FIXED)
        pushing |= pressed
        steered |= pressed & outward
        shares[axis] = grid.count(pressed) * grid.nodes[axis]
    residual[level.kinds == FIXED] = 0.0
    residual[bellman.rim] = 0.0
    return Pressure(
        pushing, steered, residual, left_out, int(shares.argmax()) if shares.any() else None
    )


def flows_inward(level: Level) -> bool:
    """Whether the final chain leaves every window's edge inward, which settles the question.

    A convex local problem has no second minimum for the continued slope to reveal.
    """
    grid, model = level.grid, level.model
    convex = (
        model.convexity.quadratic and model.convexity.l1 and not model.minimizer.calls_functions
    )
    inward = convex and level.noise is None and not isinstance(model.controls, Finite)
    for axis, side, face in level.faces(WINDOW):
        leaves = level.chain.rates[2 * axis + 1 - side].reshape(grid.shape)[face] > 0
        settled = leaves | (level.kinds.reshape(grid.shape)[face] == FIXED)
        inward = inward and bool((settled[grid.own_planes] if axis else settled).all())
    return grid.ranks.all(inward)


def edge_error(level: Level, pressure: Pressure) -> Array:
    """The change in the values that the residual at the edges would make. Needs the final chain."""
    at_edge = (np.abs(pressure.residual) + pressure.noise) * pressure.pushing
    level.linear.refresh()
    found = level.linear.solve(EDGE_SAFETY * at_edge * level.chain.inverse, 0.02)
    return np.abs(found).astype(np.float32)


def chance_of_edge(
    level: Level, values: Array, pressure: Pressure, error: Array, carried: Array | float = 0.0
) -> Array:
    """Each node's discounted chance of meeting a pushing node. Alters the chain.

    Noise gets everywhere in the end, so a node that only noise pushes counts by its share of
    `error` in the range of the values. `carried` is the chance from a later time, as a rate.
    """
    chain, pushing = level.chain, pressure.pushing
    lowest, highest = level.finite_range(values)
    chain.inverse[pushing] = 0.0
    level.linear.refresh()
    right = carried * chain.inverse
    right[pushing] = np.minimum(10 * error[pushing] / (highest - lowest or 1.0), 1.0)
    right[pressure.steered] = 1.0
    return level.linear.solve(right, 1e-5)
