"""Solve a problem with no horizon on one grid, starting from the grid before it."""

import math
from dataclasses import dataclass, field

import numpy as np

from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.scheme.grid import Grid
from bellmin.scheme.interpolation import resample
from bellmin.scheme.slopes import FIRST, FREE
from bellmin.solvers.checkpoint import Checkpoint
from bellmin.solvers.estimate import Estimate, difference, richardson
from bellmin.solvers.feasible import restrict
from bellmin.solvers.iteration import State, iterate, settle_roughly
from bellmin.solvers.level import Level
from bellmin.solvers.resting import check_resting_point, least_cost, pin_resting_points
from bellmin.solvers.roughness import roughness
from bellmin.solvers.routes import fill_holes, shorten
from bellmin.solvers.safeguard import Safeguard, thaw, value_floor

_PATIENCE = 7
_SAMPLES = 4096


@dataclass
class Stage:
    """What one grid hands on, to the next grid or to the solution."""

    grid: Grid
    values: Array  # (slices, nodes)
    risk: Array
    state: State
    estimate: Estimate | None  # None on the coarsest grid
    floor: float = -math.inf
    times: Array = field(default_factory=lambda: np.zeros(1))
    roughness: Array | float = 0.0  # for the next grid's estimate
    known_error: Array | float = 0.0  # what a comparison of grids may miss
    # Set where they are found along the way; otherwise from the final chain.
    edge_chance: Array | None = None
    edge_error: Array | None = None
    worst_axis: int | None = None


def estimate_from(previous: Stage | None, level: Level, values: Array) -> Estimate | None:
    if previous is None:
        return None
    coarse = previous.grid, previous.values[0], previous.estimate
    estimate = richardson(level.grid, values, *coarse, level.setup.options.order, level.setup.team)
    np.maximum(estimate.error, previous.roughness, out=estimate.error)
    return estimate


def step_bound(level: Level) -> float:
    """The largest h for which every control's arrival point stays among a node's neighbours."""
    grid = level.grid

    def read(batch: Batch, span: slice) -> float:
        return float((np.abs(batch.flow[:, : batch.count].T) / grid.spacing).sum(axis=1).max())

    fastest = max(level.motion(level.kinds).at_slopes(np.repeat(-1 / grid.spacing, 2), read))
    rate = float(grid.ranks.max(fastest)) + level.diffusion_rate()
    return 1 / max(rate, level.setup.discount, 1e-300)


def check_step(level: Level) -> None:
    step = level.setup.options.step
    if step is not None and step > (bound := step_bound(level)) * (1 + 1e-9):
        raise ProblemError(
            f"step = {step:g} is past the stability bound {bound:.6g} of this grid, beyond which "
            "the state skips nodes (h·Σ|f_i|/k_i must be <= 1). Give a smaller step, or none."
        )


def _first_guess(level: Level, previous: Stage | None, routes: Array | None) -> Array:
    grid = level.grid
    values = (
        np.zeros(grid.size)
        if previous is None
        else resample(previous.values[0], previous.grid, grid, level.setup.team)
    )
    if previous is None and level.setup.must_arrive:
        values.fill(np.inf)  # to be filled outward from the target
    if routes is not None:
        values = level.impose(routes if previous is None else np.minimum(values, routes))
        shorten(grid, values, level.chain.rates, ~level.blocked & ~level.arrived)
    level.impose(values)
    if level.setup.can_crash or level.setup.must_arrive:
        fill_holes(
            grid,
            values,
            np.isinf(values) & ~level.blocked,
            level.chain.rates,
            level.setup.value_scale,
        )
        level.chain.rates.fill(0)
    return level.impose(values)


def _sample(grid: Grid) -> slice:
    return slice(
        grid.own.start, grid.own.stop, (grid.own.stop - grid.own.start) // _SAMPLES * 2 + 1
    )


def _tolerance(level: Level, values: Array, coarse: Array | None, final: bool) -> float:
    """Far below the grid's own error, as far as the change from the last grid shows it."""
    grid, sample = level.grid, _sample(level.grid)
    finite = values[sample][np.isfinite(values[sample])]
    gap = difference(values[sample], coarse).mean() if coarse is not None else math.inf
    highest, deepest, gap = grid.ranks.max(
        [finite.max(initial=-math.inf), -finite.min(initial=math.inf), gap]
    )
    scale, size = max(highest + deepest, 0.0), max(highest, deepest, 0.0)
    least = 1e-8 if level.model.minimizer.calls_functions else 1e-10
    if not final:
        wanted = min(3e-2 * gap, 1e-3 * scale)
    else:
        wanted = min(3e-3 * gap, 1e-6 * scale) if level.bellman.order == 2 else 0.0
    return float(max(wanted, least * scale, 1e-14 * max(grid.nodes) * size))


def solve_stationary(
    level: Level, previous: Stage | None, final: bool, checkpoint: Checkpoint
) -> Stage:
    setup, grid, bellman, options = level.setup, level.grid, level.bellman, level.setup.options
    cost = least_cost(level)
    if setup.must_rest:
        pin_resting_points(level, cost)
    risk, routes = restrict(level, (previous.grid, previous.risk) if previous else None)
    values = _first_guess(level, previous, routes)
    coarse = None if previous is None else values[_sample(grid)].copy()
    del routes
    level.least_cost = cost.least
    floor = value_floor(level, values, cost.least)
    limit = 400 + 2 * sum(grid.nodes)
    if previous is None:
        settle_roughly(level, values, setup.value_scale, limit)
    lowest, highest = level.finite_range(values)
    size = max(highest - lowest, abs(lowest) * setup.must_rest)
    state = State(size / 4 or setup.value_scale, Safeguard(_PATIENCE))
    bellman.floor = floor if options.order == 2 else -math.inf
    if bellman.floor > lowest:
        np.maximum(values, floor, out=values)
    decides = final and options.method == "policy"  # the user's tol and limit are for this stage

    def tolerance(now: Array) -> float:
        return (decides and options.tol) or _tolerance(level, now, coarse, final)

    with checkpoint.stage(
        "policy", level, state, {"values": values, "frozen": level.bellman.frozen}
    ) as offer:
        limit = (decides and options.max_iterations) or limit
        iterate(level, values, state, tolerance, limit, after_each=offer)
    state.frozen = thaw(level)
    floor, excess = check_resting_point(level, values, cost, floor, final)
    stage = Stage(grid, values[None], risk, state, estimate_from(previous, level, values), floor)
    stage.known_error = excess
    if options.order == 2 and (not final or options.accuracy):
        stage.roughness = roughness(level, values)
    if final and options.method == "value":
        reached, stage.state = _by_value_iteration(level, values, checkpoint)
        stage.values, stage.floor = reached[None], min(floor, 0.0)
        stage.known_error = excess + difference(reached, values)
    return stage


def _by_value_iteration(
    level: Level, settled: Array, checkpoint: Checkpoint
) -> tuple[Array, State]:
    """The paper's iteration from V = 0. The fixed point found before only gauges its error."""
    setup, grid, options = level.setup, level.grid, level.setup.options
    level.kinds[level.kinds == FIRST] = FREE
    level.bellman.floor = min(level.bellman.floor, 0.0)
    level.bellman.warm.fill(0.0)
    h = options.step or 1 / (options.order**2 / step_bound(level) + setup.discount)
    # A change of the values is their error times about this.
    rate = h * (setup.problem.discount or 1 / setup.survey.crossing_time)
    lowest, highest = level.finite_range(settled)
    tol = options.tol or max(1e-9 * rate, 1e-15) * max(highest - lowest, abs(highest), abs(lowest))
    values = level.impose(np.zeros(grid.size))
    state = State(math.inf, Safeguard(int(min(3 / rate, 1e5)) + 1))
    with checkpoint.stage(
        "value", level, state, {"values": values, "frozen": level.bellman.frozen}
    ) as offer:
        limit = options.max_iterations or 1_000_000
        iterate(level, values, state, lambda now: tol, limit, h, offer)
    state.frozen = thaw(level)
    return values, state
