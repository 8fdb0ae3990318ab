"""Find the states whose value is infinite: those that are doomed, or cannot reach the target.

The chain diffuses, so from almost every node it has some chance of crashing and some of arriving.
An infinite value would spread over the safe nodes, and a large penalty would pollute them. But
the true boundary is the median of that diffusion. So the feasible set is where the *risk*, the
least chance of failure, is below 1/2. The risk solves the same equation with no running cost:

    eps risk = eps [the run must arrive] + min over u of f.grad(risk),

and is 1 on obstacles and 0 on the target. The slow discount eps makes "never arrives" a failure,
and forgives a crash that only diffusion causes, after many crossings of the grid.

Two common cases need no such solve. A system that can stop anywhere is safe wherever it is not in
an obstacle. One that can move along each axis alone arrives wherever the grid is connected.
"""

import numpy as np

from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array
from bellmin.scheme.grid import Grid
from bellmin.scheme.interpolation import resample
from bellmin.scheme.rim import rounded
from bellmin.scheme.slopes import FIXED
from bellmin.solvers.level import GridTooCoarse, Level
from bellmin.solvers.routes import shorten

_STILL = 1e-5  # of an axis's top speed
_CAUTION = 0.3  # from this risk of a crash, the control puts safety first


def _block_forced_exits(level: Level) -> None:
    """Forbid the nodes on a wall where every control leaves."""
    grid, bellman = level.grid, level.bellman
    if not grid.ranks.any(level.faces()):
        return
    leaving, on_wall = np.zeros((2, grid.size), dtype=bool)
    for axis, side, face in level.faces():
        slopes, limit = np.zeros(2 * grid.dimension), _STILL * level.setup.survey.speeds[axis]
        slopes[2 * axis + side] = level.setup.barriers[axis]

        def read(
            batch: Batch, span: slice, i: int = axis, s: int = side, least: float = limit
        ) -> None:
            leaving[span] = (1 - 2 * s) * batch.flow[i, : batch.count] > least

        bellman.at_slopes(slopes, read)
        on_wall.reshape(grid.shape)[face] |= leaving.reshape(grid.shape)[face]
    grid.exchange(on_wall)
    level.blocked |= on_wall & ~level.arrived


def _moves_alone(level: Level, side: int | None) -> bool:
    """Whether every node can move to one side and no other way; for None, whether it can stop.

    The cost of such a step is left in the chain's rates, as a toll.
    """
    slopes, limit = np.repeat(level.setup.barriers, 2), _STILL * level.setup.survey.speeds
    if side is not None:
        slopes[side] *= -0.01

    def read(batch: Batch, span: slice) -> bool:
        flow = batch.flow[:, : batch.count]
        fits = np.abs(flow) <= limit[:, None]
        if side is not None:
            axis = side // 2
            speed = flow[axis] * (1 - side % 2 * 2)
            fits[axis] = speed > 1e-9 * limit[axis]
            cost = np.maximum(batch.cost[: batch.count], 0) * level.grid.spacing[axis]
            level.chain.rates[side, span] = cost / np.maximum(speed, 1e-9 * limit[axis])
        return bool((fits.all(axis=0) | level.blocked[span] | level.arrived[span]).all())

    return level.grid.ranks.all(all(level.bellman.at_slopes(slopes, read)))


def moves_freely(level: Level) -> bool:
    return all(_moves_alone(level, side) for side in range(2 * level.grid.dimension))


def may_be_doomed(level: Level) -> bool:
    """Whether states outside the obstacles can be doomed. Blocks the walls' forced exits."""
    if not level.setup.can_crash:
        return False
    _block_forced_exits(level)
    if not level.grid.count(level.blocked):
        return False
    return not (_moves_alone(level, None) or moves_freely(level))


def _solve_risk(level: Level, coarse: tuple[Grid, Array] | None) -> Array:
    grid, setup = level.grid, level.setup
    rate = (1e-4 if setup.must_arrive else 1e-2) / setup.survey.crossing_time
    given = level.blocked | level.arrived
    bellman = level.motion(np.where(given, FIXED, 0).astype(np.uint8), rate)
    bellman.source = rate if setup.must_arrive else 0.0
    if coarse is not None and len(coarse[1]):
        risk = resample(coarse[1], coarse[0], grid, setup.team, cubic=False)
    else:
        risk = np.full(grid.size, float(setup.must_arrive))
    risk[given] = level.blocked[given]
    for _ in range(50 + 4 * sum(grid.nodes)):
        setup.progress.update(f"{level.label}: feasible set", 0.0)
        bellman.linearize(risk, level.chain, cap=4.0)
        level.linear.refresh()
        before = risk[grid.own].copy()
        risk[grid.own] = np.clip(
            before + level.linear.solve(level.chain.step, 1e-2)[grid.own], 0, 1
        )
        if grid.ranks.max(np.abs(risk[grid.own] - before).max()) < 2e-3:
            break
    else:
        level.doubts.append(
            "The set of feasible states did not settle, so the border between finite and "
            "infinite values may be misplaced. Try another number of nodes."
        )
    grid.exchange(risk)
    return risk


def keep_feasible(level: Level, risk: Array) -> None:
    """Forbid the nodes of high risk, and guard the rim of the rest."""
    level.blocked = risk > 0.5
    level.caution = _CAUTION if level.setup.can_crash else 1.0
    if level.grid.count(level.blocked):
        level.risk = rounded(risk)
        level.bellman.keep_to(np.where(level.blocked, np.inf, 0.0), level.risk, level.caution)


def restrict(level: Level, coarse: tuple[Grid, Array] | None) -> tuple[Array, Array | None]:
    """Confine a stationary problem to its feasible set.

    Returns the risk, and the cost of the best route along the grid's edges where that is known.
    """
    grid, setup, routes = level.grid, level.setup, None
    doomed = may_be_doomed(level)
    arrives = setup.problem.target is not None and not doomed and moves_freely(level)
    if arrives and (coarse is None or grid.count(level.blocked)):
        start = level.impose(np.full(grid.size, np.inf))
        routes = shorten(grid, start, level.chain.rates, ~level.blocked & ~level.arrived)
    if doomed or (setup.must_arrive and not arrives):
        risk = _solve_risk(level, coarse)
    elif setup.must_arrive and routes is not None:
        risk = np.isinf(routes) * 1.0
    elif setup.can_crash:
        risk = level.blocked * 1.0
    else:
        return np.zeros(0), routes
    keep_feasible(level, risk)
    refuse_if_nothing_is_feasible(level)
    return risk, routes


def refuse_if_nothing_is_feasible(level: Level) -> None:
    if not level.grid.count(~level.blocked):
        raise GridTooCoarse(
            "No state is feasible: every path ends in an obstacle or a wall. Check the sign of "
            "the obstacle (<= 0 inside) and the controls' bounds, or use more nodes."
        )
