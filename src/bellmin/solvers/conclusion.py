"""From the finest grid's values to a `Solution`: controls, error, trust and doubts."""

import time

import numpy as np

from bellmin.model.arrays import Array
from bellmin.results.field import Field
from bellmin.results.solution import Solution
from bellmin.results.stats import Outline, Stats
from bellmin.scheme.bellman import NO_RISK
from bellmin.scheme.grid import Grid
from bellmin.scheme.slopes import FIRST
from bellmin.solvers.level import Level
from bellmin.solvers.stationary import Stage
from bellmin.solvers.trust import (
    TRUSTED_BELOW,
    chance_of_edge,
    edge_error,
    edge_pressure,
    flows_inward,
)

_SAMPLES = 100_000


def _quantile(grid: Grid, nodal: Array, counted: Array, share: float) -> float:
    """Over an even sample of the counted nodes."""
    every = grid.total // _SAMPLES * 2 + 1
    own, counted = nodal[grid.own], counted[grid.own]
    found = own[::every][counted[::every]]
    found = np.concatenate(grid.ranks.gather(found if len(found) else own[counted][:9]))
    rank = int(share * (len(found) - 1) + 0.999)
    return float(np.partition(found, rank)[rank])


def _error_and_trust(level: Level, stage: Stage, spread: float) -> tuple[Array, Array]:
    grid, values = level.grid, stage.values[0]
    if stage.edge_chance is None and not flows_inward(level):
        pressure = edge_pressure(level, values)
        if pressure.worst_axis is not None:
            stage.worst_axis, stage.edge_error = pressure.worst_axis, edge_error(level, pressure)
            stage.edge_chance = chance_of_edge(level, values, pressure, stage.edge_error)
    error = (
        np.full(grid.size, spread, np.float32)
        if stage.estimate is None
        else stage.estimate.on(grid, level.setup.team)
    )
    if stage.edge_error is not None:
        np.maximum(error, stage.edge_error, out=error)
    error += np.float32(stage.known_error + 2 * stage.state.change + 1e-15 * spread)
    if len(level.risk):
        error[level.blocked] = 0.0
    trusted = np.ones(grid.size, dtype=np.uint8)
    if stage.edge_chance is not None:
        trusted[stage.edge_chance >= TRUSTED_BELOW[level.bellman.order]] = 0
    grid.exchange(error)
    grid.exchange(trusted)
    return error, trusted


def _doubts(
    level: Level, stage: Stage, ends: tuple[float, float], trusted_share: float
) -> list[str]:
    doubts, estimate, functions = list(level.doubts), stage.estimate, level.setup.functions
    spread, least = ends[1] - ends[0], abs(ends[0])
    for region in (functions.target, functions.obstacle):
        if region is not None and region.returns_booleans:
            doubts.append(
                f"The {region.label} returns booleans, and True is taken as inside. A distance "
                "that is negative inside is more accurate, and lets thin parts be found."
            )
    if estimate is None or min(level.grid.nodes) < 5:
        reason = "there is no coarser grid to compare it with"
    elif estimate.difference > 0.15 * max(spread, least) > 0:
        reason = "its values are far from the next coarser grid's"
    elif estimate.slowest < 1.2 and estimate.difference > 0.02 * spread > 0:
        reason = "its values are not yet converging"
    elif level.grid.count(level.kinds == FIRST) > level.grid.total / 4:
        reason = "order 2 did not settle on much of it"
    else:
        reason = ""
    if reason:
        doubts.append(
            f"The grid of {level.label} is too coarse for the error estimate to mean much: "
            f"{reason}. Use more nodes."
        )
    if trusted_share < 0.05 and stage.worst_axis is not None:
        doubts.append(
            "The edges of the grid affect the answer almost everywhere. Widen the range of "
            f"{level.grid.names[stage.worst_axis]!r}, or make it Walls or Periodic if it is so."
        )
    if level.bellman.unsettled:
        doubts.append(
            f'The minimizer "{level.model.minimizer.name}" did not settle at '
            f'{level.bellman.unsettled} nodes. Raise its max_iterations, or use "exact".'
        )
    return doubts


def conclude(level: Level, stage: Stage, started: float) -> Solution:
    setup, grid, values, state = level.setup, level.grid, stage.values[0], stage.state
    problem, options, sweeps = setup.problem, setup.options, level.linear.rounds
    controls = np.zeros((len(problem.controls), grid.size))
    level.bellman.linearize(values, level.chain, controls=controls)
    lowest, highest = level.finite_range(values)
    error, trusted = _error_and_trust(level, stage, highest - lowest)
    finite = ~level.blocked
    counted, nodes = finite & trusted.view(bool), max(grid.count(finite), 1)
    trusted_share = grid.count(counted) / nodes
    paid = setup.functions.terminal_cost(level.points)[0] if level.points.size else 0.0
    points = np.vstack([level.points, np.broadcast_to(paid, level.points.shape[1])]).T
    risk = stage.risk if problem.horizon is not None and len(level.risk) else level.risk[None]
    field = Field(
        grid=grid,
        order=options.order,
        beta=setup.beta,
        floor=stage.floor,
        caution=level.caution,
        barriers=setup.barriers,
        edge_slopes=setup.edge_slopes,
        points=points.copy(),
        conical=level.pins.conical,
        times=stage.times,
        values=stage.values,
        risk=risk if risk.size else NO_RISK[None],
        kinds=level.kinds,
        level=level.boundary.level,
        terminal=level.boundary.terminal,
        controls=controls,
        error=error,
        trusted=trusted,
    )
    stats = Stats(
        iterations=state.iterations,
        residual=float(state.change),
        inner_iterations=state.inner_iterations,
        minimizer=level.model.minimizer.name,
        method=options.method,
        order=options.order,
        sweeps=sweeps,
        fallback_share=grid.count(level.kinds == FIRST) / nodes,
        frozen_share=state.frozen / nodes,
        error=_quantile(grid, error, counted if trusted_share else finite, 0.95),
        trusted_share=trusted_share,
        widen=None if stage.worst_axis is None else grid.names[stage.worst_axis],
        warnings=_doubts(level, stage, (lowest, highest), trusted_share),
        converged=bool(state.settled),
        seconds=grid.ranks.of_first(time.perf_counter() - started),
    )
    return Solution(Outline.of(problem), problem, field, level.model, options.minimizer, stats)
