"""What the edges of a window have done to the answer.

One more pass minimises with second-order slopes that are continued past the edges. Where the
control would then leave, or noise can, the edge has changed the problem. The chain's discounted
chance of meeting such a node says who is affected. How much that pass changes the residual,
carried along the chain, says by about how much. With a horizon, both are carried back through time.

A node that jumps out of the window is never trusted.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bellmin._jit import loop
from bellmin.diagnostics.transport import Transport
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import STRIDE, WINDOW, Grid
from bellmin.model.arrays import Array
from bellmin.model.weights import FLATTENED, HARMLESS, IN_DOUBT, UNLIKELY, WEIGHTS
from bellmin.scheme.chain import Chain
from bellmin.scheme.evaluation import Scratch, Workspace, minimize, prepare_terms, take_slopes
from bellmin.scheme.operator import Operator
from bellmin.terms.jumps.timed import Passed, TimedJumps
from bellmin.terms.term import Leaving

_FEWEST_STEPS, _MOST_STEPS = 8, 24  # The effects are carried through time in so many steps.
_SPANNED = 6  # Between those, each spans so many of the solve's own.
# This is a share of the largest entry, which is at an edge. The trusted nodes' are far less.
_TOLERANCE = 1e-5
_LAYER = 3.0  # An edge's boundary layer is over after so many e-folds.
_ROUGHLY = 1e-3  # for a chance that is only compared with a threshold


@dataclass(frozen=True)
class EdgeEffects:
    error: Array
    trusted: Array
    worst_axis: int


class _Pressure(NamedTuple):
    nodes: Array  # where an edge holds the state back
    steered: Array  # for each, whether the control would clearly leave, and not only the noise
    stuck: Array  # for each, whether the state stays: it cannot turn back, or it rests there
    defect: Array  # for each, the size of what the edge changes in the residual

    def among(self, chosen: Array) -> "_Pressure":
        return _Pressure(*(each[chosen] for each in self))


@loop
def _continued(windows: Array, unit_rates: Array, count: int, slopes: Array) -> None:
    """Give a closed side the other's slope, or with no such side 0."""
    for side in range(len(slopes)):
        for n in range(count if windows[side // 2] else 0):
            if unit_rates[side, n] == 0 and unit_rates[side ^ 1, n] > 0:
                slopes[side, n], unit_rates[side, n] = -slopes[side ^ 1, n], -1.0


def _hamiltonian(scratch: Scratch, at: Array) -> Array:
    """The Hamiltonian at some of a batch's nodes, to which a closed side adds nothing."""
    slopes = scratch.batch.slopes[:, at] * (scratch.unit_rates[:, at] != 0)
    flow = scratch.batch.flow[:, at]
    moving = np.maximum(flow, 0) * slopes[0::2] + np.maximum(-flow, 0) * slopes[1::2]
    if len(scratch.batch.viscosity):
        moving += scratch.batch.viscosity[:, at] * (slopes[0::2] + slopes[1::2])
    shaking = scratch.batch.curvatures[0::2, at] * scratch.batch.covariance[:, at]
    return scratch.batch.cost[at] + moving.sum(axis=0) + shaking.sum(axis=0)


def _diffusion_left_out(
    operator: Operator, values: Array, axis: int, side: int, inward: Array, fading: float
) -> Array:
    """The noise's term that the scheme drops on one face; exactly 0 with no noise.

    Since it does, the curvature rises from 0 to its true size as 1 - exp(-k s) at the distance s,
    where sigma^2 k^2 / 2 = inward k + fading. That is undone, unless the flow leaves; the edge's
    value is then given, and the curvature is free. `inward` is the flow on the face.

    The true curvature's own slope may cancel that rise. So it is also read further in, up to where
    the rise is over, and the greatest counts.
    """
    assert operator.terms.noise is not None
    grid, sigmas, covariance = operator.grid, operator.terms.noise.rows(), operator.terms.covariance
    planes = [k if side else -1 - k for k in range(2)]
    edge, inner = (values.reshape(grid.shape).take(k, axis) for k in planes)
    x = grid.axes[axis][planes]
    on_face = [np.broadcast_to(each, grid.shape).take(planes[0], axis) for each in sigmas]
    near, variance = abs(x[1] - x[0]), on_face[axis] ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        slope = (inner - edge) / near
        k = (inward + np.sqrt(inward**2 + 2 * variance * fading)) / variance
        k = np.where(inward < 0, np.inf, np.fmax(k, 1 / (grid.upper - grid.lower)[axis]))
        found = np.zeros(edge.shape)
        for depth in (2**n for n in range(((grid.shape[axis] - 2) // 2).bit_length() or 1)):
            there = [j if side else -1 - j for j in range(depth - 1, depth + 2)]
            a, b, c = (values.reshape(grid.shape).take(j, axis) for j in there)
            y = np.abs(grid.local_axes[axis][there] - x[0])
            bend = ((c - b) / (y[2] - y[1]) - (b - a) / (y[1] - y[0])) / (y[2] - y[0])
            # It is the whole term that varies slowly, and not the curvature alone.
            sigma = np.broadcast_to(sigmas[axis], grid.shape).take(there[0], axis)
            own = np.minimum(variance, sigma**2) * np.abs(bend) / -np.expm1(-k * y[1])
            counts = (own < np.inf) & ((k * y[1] <= _LAYER) | (depth == 1))
            found = np.maximum(found, np.where(counts, own, 0.0))
        for i, j in covariance.entries if covariance else ():
            if i != j and axis in (i, j):
                other = i + j - axis
                mixed = np.gradient(slope, axis=other - (other > axis))
                widths = np.broadcast_to(grid.mesh_widths()[other], grid.shape).take(0, axis)
                found += on_face[i] * on_face[j] * np.abs(mixed) / widths
    return np.maximum(np.nan_to_num(found, posinf=0.0), np.finfo(np.float32).tiny * (variance > 0))


def _pressure(
    operator: Operator, values: Array, work: Workspace, fading: float, may_rest: bool
) -> tuple[_Pressure, Array]:
    """With it comes, for each axis, how much of its edges is pressed."""
    grid, windows, operator = operator.grid, operator.grid.edges == WINDOW, operator.seeing(values)
    on_edge = np.zeros(grid.shape, dtype=bool)
    for _, _, face in grid.faces(WINDOW):
        on_edge[face] = True
    nodes = grid.own_nodes(on_edge.ravel() & ~operator.limits.fixed)
    defect = np.zeros(len(nodes))
    held_flow, flow = np.zeros((2, grid.dimension, len(nodes)), np.float32)
    is_game, covariance = operator.hamiltonian.minimizer.is_game, operator.terms.covariance
    only_stops = operator.limits.upper is not None and not is_game
    is_free = np.zeros(len(nodes), bool)
    chooses_noise = covariance is not None and covariance.tables is None
    least_outflow = np.zeros((2 * grid.dimension, len(nodes)), np.float32)

    def each_batch(scratch: Scratch, span: slice) -> Array:
        batch, here = scratch.batch, slice(*nodes.searchsorted([span.start, span.stop]))
        at = nodes[here] - span.start
        take_slopes(operator, values, scratch, span)
        minimize(operator, scratch, span)
        prepare_terms(operator, values, np.zeros(grid.dimension), batch, span)
        held_back, is_free[here] = _hamiltonian(scratch, at), batch.cost[at] == 0
        held_flow[:, here] = batch.flow[:, at]
        for side, row in enumerate(least_outflow):
            row[here] = batch.towards(side)[at]
        _continued(windows, scratch.unit_rates, batch.count, batch.slopes)
        prepare_terms(operator, values, np.zeros(0), batch, span)
        minimize(operator, scratch, span)
        defect[here] = FLATTENED * np.abs(_hamiltonian(scratch, at) - held_back)
        flow[:, here] = batch.flow[:, at]
        return np.abs(batch.flow[:, : batch.count]).max(axis=1)

    # Slower than this, a flow is within the scheme's own error of standing still.
    slow = grid.ranks.max(np.max(work.each(operator, each_batch), axis=0)) / np.array(grid.nodes)
    if operator.stencil.border is not None:
        defect[np.isin(nodes, operator.stencil.border.nodes)] = 0.0
    pushing, steered, stuck = np.zeros((3, len(nodes)), dtype=bool)
    rests = (np.abs(held_flow.T) <= slow).all(axis=1) & may_rest
    shares = np.zeros(grid.dimension)
    shaken = [operator.shaken(axis)[nodes] for axis in range(grid.dimension * only_stops)]
    for axis, side, face in grid.faces(WINDOW):  # the ranks differ in these
        stride, count = np.prod(grid.shape[axis + 1 :], dtype=int), grid.shape[axis]
        on_face = nodes // stride % count == face[-1] % count
        must_leave = on_face & (least_outflow[2 * axis + side] > slow[axis])
        pressed = on_face & ((1 - 2 * side) * flow[axis] > slow[axis]) | (must_leave & is_game)
        drifts = np.zeros(len(nodes), bool)
        if only_stops:  # no rate is paid beyond the edge, so a flow is no worse than the noise
            drifts = shaken[axis] & must_leave & is_free
        steered |= pressed & ~drifts
        stuck |= pressed & ~drifts & (must_leave | rests)
        pressed |= on_face & (defect > 0) & (is_game or chooses_noise)
        if operator.terms.noise is not None and not chooses_noise:
            within = nodes // (stride * count) * stride + nodes % stride
            inward = np.zeros(grid.size // count)
            speeds = (2 * side - 1) * flow[axis, on_face]
            inward[within[on_face]] = np.where(speeds < -slow[axis], speeds, speeds.clip(0))
            inward = inward.reshape(np.delete(grid.shape, axis))
            left_out = _diffusion_left_out(operator, values, axis, side, inward, fading)
            left_out = left_out.ravel()[within] * on_face
            defect, pressed = defect + left_out, pressed | (left_out > 0)
        pushing |= pressed
        shares[axis] += pressed.sum() * grid.nodes[axis]
    return _Pressure(nodes, steered, stuck, defect).among(pushing), grid.ranks.sum(shares)


def _past_stops(pressure: _Pressure, stops: Array, chain: Chain) -> _Pressure:
    """End the chain where the run stops; but not at an edge that may be the reason for it."""
    nodes = pressure.nodes
    kept = ~stops[nodes] | (pressure.defect * chain.inverse[nodes] > chain.step[nodes])
    stops[nodes[kept]] = False
    chain.inverse[stops] = 0.0
    return pressure.among(kept)


def _end_at_edges(grid: Grid, values: Array, pressed: Array, chain: Chain) -> None:
    """With no horizon, a run that an edge holds for ever is decided there, as if it had left.

    Its probability might go on changing beyond, at that slope, for as far again as the window is
    long. That is the error at such a node, which is written to the chain's `step`.
    """
    is_pressed, numbers = np.zeros(grid.size, bool), np.arange(grid.size).reshape(grid.shape)
    is_pressed[pressed] = True
    for axis, side, face in grid.faces(WINDOW):
        nodes, inward = numbers[face].ravel(), 2 * side - 1
        nodes = nodes[is_pressed[nodes] & (inward * chain.drift[axis, nodes] <= 0)]
        inner, x = nodes + inward * grid.geometry[STRIDE, axis], grid.axes[axis][::inward]
        change = np.abs(values[inner] - values[nodes]) * abs((x[-1] - x[0]) / (x[1] - x[0]))
        chain.inverse[nodes], chain.step[nodes] = 0.0, change.clip(max=1.0)


def _with_jumps(pressure: _Pressure, leaving: Leaving, inverse: Array) -> _Pressure:
    """`inverse` is the chain's."""
    nodes = np.flatnonzero((leaving.lost + leaving.rate > 0) & (inverse > 0))
    own = pressure.among(~leaving.leaps[pressure.nodes] & ~np.isin(pressure.nodes, nodes))
    defect, always = leaving.rate[nodes] + leaving.lost[nodes] / inverse[nodes], nodes >= 0
    return _Pressure(*map(np.append, own, (nodes, always, always, defect)))


def _before(jumps: Sequence[Passed], error: Array, chance: Array, stuck: Array) -> None:
    """Carry the three back through timed jumps, in place."""
    for jump in jumps:
        error[:] = jump.landings.read(error) + jump.unknown
        for each in (chance, stuck):
            each[:] = np.where(jump.unknown > 0, 1.0, jump.landings.read(each))


def flows_inward(operator: Operator, chain: Chain) -> bool:
    """Whether the chain leaves every window's edge inward, which settles the question.

    A convex local problem has no second minimum for the continued slope to reveal.
    """
    grid = operator.grid
    inward = operator.hamiltonian.is_convex and operator.terms.noise is None
    for axis, side, face in grid.faces(WINDOW):
        leaves = (2 * side - 1) * chain.drift[axis].reshape(grid.shape)[face] > 0
        settled = leaves | operator.limits.fixed.reshape(grid.shape)[face]
        inward = inward and bool((settled[grid.own_planes] if axis else settled).all())
    return grid.ranks.all(inward)


def edge_effects(
    task: Task, outcome: Outcome, transport: Transport, moments: Sequence[int]
) -> dict[int, EdgeEffects]:
    """What the edges have done, at those of these time slices at which an edge matters."""
    grid, last = outcome.grid, len(outcome.times) - 1
    error, chance = np.zeros((2, grid.size), np.float32)
    stuck: Array | None = None  # the chance of meeting a node at which the state is stuck
    may_rest = not last and outcome.operator.terms.noise is None
    worst_axis, later, found = None, last, {}
    steps = min(max(outcome.record.iterations // _SPANNED, _FEWEST_STEPS), _MOST_STEPS)
    # Under a negative discount the effects grow, by no more than a third of an e-fold in a step.
    steps = max(steps, math.ceil(-3 * outcome.operator.terms.discount * outcome.times[-1]))
    evenly = np.linspace(0, max(last - 1, 0), steps).round().astype(int).tolist()
    timed, intervals = TimedJumps.of(task.functions), enumerate(itertools.pairwise(outcome.times))
    set_times = {
        k: t for k, pair in intervals if timed and (t := timed.time_within(*pair)) is not None
    }
    sides = {j for k in set_times for j in (k, k + 1) if j < last}
    for k in sorted({*evenly, *moments[:-1], *sides}, reverse=True):
        operator, values = outcome.operator_at(k).at_order(2), outcome.values[k]
        duration, later = outcome.times[later] - outcome.times[k], k
        grid.exchange(values)
        left = outcome.times[-1] - outcome.times[k]
        fading = max(operator.terms.discount, 0.0) + (1 / left if left else 0.0)
        pressure, shares = _pressure(operator, values, transport.work, fading, may_rest)
        worst_axis = int(shares.argmax()) if shares.any() else worst_axis
        leavings = [
            *filter(None, (part.leaving(operator, values) for part in operator.terms.parts))
        ]
        axes = [each.axis for each in leavings if (each.lost + each.rate).any()]
        if timed and k in set_times:
            jumps = timed.passed(operator, outcome.values[k + 1], set_times[k], task.team)
            stuck = np.zeros_like(chance) if stuck is None else stuck
            _before(jumps, error, chance, stuck)
            axes += [each.axis for each in jumps if each.unknown.any()]
        worst_axis = axes[0] if axes else worst_axis
        if worst_axis is None:
            continue
        transport.follow(operator.without_upper(), values, duration)
        inverse, right = transport.chain.inverse, transport.chain.step
        for leaving in leavings:
            pressure = _with_jumps(pressure, leaving, inverse)
        if (price := operator.limits.upper) is not None:
            pressure = _past_stops(pressure, price - values < right, transport.chain)
        nodes, per_time = pressure.nodes, 1 / duration if duration else 0.0
        np.multiply(error, inverse, out=right)
        right *= per_time
        right[nodes] += pressure.defect * inverse[nodes]
        if task.functions.is_of_chances and not last:
            _end_at_edges(outcome.grid, values, nodes, transport.chain)
        np.abs(transport.solve(right, _TOLERANCE), out=error, casting="same_kind")
        if stuck is not None or not grid.ranks.all(not pressure.stuck.any()):
            inverse[nodes[pressure.stuck]] = 0.0
            np.multiply(0.0 if stuck is None else stuck, inverse, out=right)
            right *= per_time
            right[nodes[pressure.stuck]] = 1.0
            stuck = transport.solve(right, _ROUGHLY).astype(np.float32)
        # Noise gets everywhere in the end, so a node that only noise pushes counts by its error.
        lowest, highest = grid.finite_range(values)
        inverse[nodes] = 0.0
        np.multiply(chance, inverse, out=right)
        right *= per_time
        harmless = HARMLESS * (highest - lowest)
        share = WEIGHTS["edges"] * error[nodes] * UNLIKELY / (harmless or 1.0)
        share = np.maximum(share, chance[nodes]) if timed else share
        right[nodes] = np.where(pressure.steered, 1.0, np.minimum(share, 1.0))
        chance[:] = transport.solve(right, _TOLERANCE)
        if k in moments:
            trusted = chance < UNLIKELY / (10 if outcome.operator.stencil.order == 1 else 1)
            # An edge that changes little may be met. But a state that stays on one levels
            # the value and hides the change, even if that is infinite.
            is_harmless = FLATTENED * WEIGHTS["edges"] * error < harmless
            if stuck is not None:  # The few steps through time spread a chance far more widely.
                is_harmless &= stuck < (IN_DOUBT if last else UNLIKELY)
            trusted |= is_harmless
            found[k] = EdgeEffects(error.copy() if k else error, trusted, worst_axis)
    return found
