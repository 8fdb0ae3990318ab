"""The infeasible set, where the value is infinite: a crash is certain, or the target is cut off.

The chain diffuses, so from almost every node it has some chance of crashing and some of arriving.
An infinite value would spread over the safe nodes, and a large penalty would pollute them. But
the true boundary is the median of that diffusion. So the feasible set is where the *risk*, the
least chance of failure, is below 1/2. The risk solves the same equation with no running cost:

    eps risk = eps [the run must arrive] + min over u of f.grad(risk),

and is 1 on obstacles and 0 on the target. The slow discount eps makes "never arrives" a failure,
and forgives a crash that only diffusion causes, after many crossings of the grid.

A crash after a jump is not diffusion, and counts however rare. So that risk is found for each
Markov value alone, and what is lost to a jump is a crash in the next round.

Two common cases need no such solve. A system that can stop anywhere is safe wherever it is not in
an obstacle. One that can move along each axis alone arrives wherever the grid is connected.
"""

from dataclasses import dataclass, replace

import numpy as np

from bellmin.formulations.motion import (
    chance_of,
    forced_exits,
    halts_anywhere,
    possible_moves,
    step_costs,
)
from bellmin.formulations.placing import Placed
from bellmin.formulations.task import (
    Feasible,
    Finding,
    GridTooCoarse,
    JumpsAmongCrashes,
    Outcome,
    Task,
)
from bellmin.grid.grid import WALLS, Grid
from bellmin.grid.interpolation import resample
from bellmin.methods.policy_iteration import PolicyIteration, usual_limit
from bellmin.methods.records import Monitor
from bellmin.methods.routes import shortened
from bellmin.methods.termination import PASS_TOLERANCE, Termination
from bellmin.model.arrays import Array
from bellmin.model.functions import Functions
from bellmin.scheme.border import in_steps
from bellmin.scheme.evaluation import Workspace
from bellmin.scheme.operator import Operator, Terms
from bellmin.scheme.regions import level_at_nodes
from bellmin.terms.markov import over_reachable

_MEDIAN = 0.5 + 1e-4  # This is just above 1/2, which a symmetry can give exactly.
# From this risk on, half a standard deviation inside the border, safety comes first.
_CAUTION = 0.3
# As eps times the crossing time, this gives a path of 100 crossings a risk of 1%.
NEVER_ARRIVES = 1e-4
FORGIVES = 1e-2  # And this forgives a crash that numerical diffusion needs 100 crossings to cause.
NO_RISK = np.zeros((1, 0), np.float32)


@dataclass(frozen=True)
class Hazards:
    """What ends a run badly."""

    crashed: Array  # in obstacles, or on walls with no noise where every control leaves
    may_force_crash: bool  # whether other states may be unable to avoid them
    step_costs: Array | None  # see `motion.step_costs`; only found where they are of use


def crashes(task: Task, placed: Placed) -> Array:
    operator, arrived = placed.operator, placed.operator.limits.fixed
    crashed = placed.obstacle.copy()
    if operator.limits.upper is not None:
        return crashed
    for side, leaving in enumerate(forced_exits(task, operator, WALLS)):
        if len(leaving):
            crashed |= leaving & ~arrived & ~operator.shaken(side // 2)
    if operator.limits.leaping is not None:
        crashed &= placed.obstacle | ~operator.limits.leaping
    return crashed | (over_reachable(operator.grid, crashed) & ~arrived)


def find_hazards(task: Task, placed: Placed, work: Workspace) -> Hazards:
    operator, crashed = placed.operator, crashes(task, placed)
    idle = crashed | operator.limits.fixed
    may_force_crash = operator.limits.upper is None and operator.grid.count(crashed) > 0
    may_force_crash = may_force_crash and not halts_anywhere(task, operator, work, idle)
    wanted = (may_force_crash or task.problem.target is not None) and not task.functions.jumps
    arrived_cost = operator.terms.discount * placed.paid[0] if placed.paid[0] < np.inf else 0.0
    costs = step_costs(task, operator, work, idle, arrived_cost) if wanted else None
    return Hazards(crashed, may_force_crash and costs is None, costs)


def can_crash(functions: Functions) -> bool:
    walls = any(axis.edge == "walls" for axis in functions.problem.states.values())
    return walls or functions.excuse is not None


def feasible_where(task: Task, grid: Grid, risk: Array, *findings: Finding) -> Feasible:
    """A state is no safer than any that its Markov states can jump to before it arrives."""
    if task.functions.has_markov and not task.has_escape:
        target = task.functions.target
        arrived = False if target is None else level_at_nodes(grid, target) <= 0
        risk = np.where(arrived, risk, over_reachable(grid, risk))
    return Feasible(risk > _MEDIAN, risk, _CAUTION if can_crash(task.functions) else 1.0, findings)


def outside_of(task: Task, grid: Grid, blocked: Array) -> Feasible:
    """Every other state is feasible."""
    return (
        feasible_where(task, grid, blocked.astype(float))
        if grid.count(blocked)
        else Feasible(blocked, np.zeros(0))
    )


def solve_risk(
    task: Task,
    operator: Operator,
    crashed: Array,
    terms: Terms,
    coarser: Outcome | None,
    monitor: Monitor,
) -> Feasible:
    """`terms` has eps as its discount, and as its source too if the run must arrive."""
    grid = operator.grid
    chance = chance_of(task, operator, operator.limits.fixed | crashed, terms)
    if coarser is not None and len(coarser.feasible.risk):
        start = resample(coarser.feasible.risk, coarser.grid, grid, task.team, cubic=False)
    else:
        start = np.full(grid.size, terms.source / terms.discount)
    np.copyto(start, crashed, where=chance.limits.fixed)
    # Where all is feasible the risk is of the order of eps, and a step of 1 would drown its slopes.
    span = max(grid.finite_range(start)[1], terms.discount * task.scales.crossing_time)
    risk, record = PolicyIteration(chance, Workspace(chance, task.team))(
        chance,
        start,
        Termination(PASS_TOLERANCE, usual_limit(grid), span),
        lambda values, count, share: monitor.progress(f"{grid.label}: feasible set", share),
    )
    unsettled = [] if record.settled else [Finding("feasible-set-unsettled")]
    found = feasible_where(task, grid, risk.clip(0, 1), *unsettled)
    if grid.count(by_a_jump := found.blocked & (risk <= _MEDIAN) & ~chance.limits.fixed):
        return solve_risk(task, operator, crashed | by_a_jump, terms, coarser, monitor)
    return found


def safe_states(
    task: Task, placed: Placed, hazards: Hazards, coarser: Outcome | None, monitor: Monitor
) -> Feasible:
    """The states that can keep clear of every hazard for ever."""
    if not hazards.may_force_crash:
        return outside_of(task, placed.operator.grid, hazards.crashed)
    terms = Terms(FORGIVES / task.scales.crossing_time)
    found = solve_risk(task, placed.operator, hazards.crashed, terms, coarser, monitor)
    return despite_jumps(task, found, placed.obstacle)


def despite_jumps(task: Task, feasible: Feasible, obstacle: Array) -> Feasible:
    if task.functions.jumps and (feasible.blocked & ~obstacle).any():
        raise JumpsAmongCrashes()
    return feasible


def confine(operator: Operator, feasible: Feasible) -> tuple[Operator, Array]:
    """The operator on the feasible states, and its risk in steps as one row."""
    blocked = operator.grid.count(feasible.blocked) if len(feasible.risk) else 0
    if blocked == operator.grid.total:
        raise GridTooCoarse(
            "No state is feasible: every path ends in an obstacle or a wall. Check the sign of "
            "the obstacle (<= 0 inside) and the controls' bounds, or use more nodes."
        )
    if not blocked:
        return operator, NO_RISK
    risk = in_steps(feasible.risk)
    return operator.confined(feasible.blocked, risk, feasible.caution), risk[None]


def without_dead_ends(task: Task, operator: Operator, blocked: Array) -> Operator:
    """Lift the border's rule at the states from which it leaves no way to where the run ends.

    Each feasible node has a neighbour of lower risk that it can jump to. So some policy then
    arrives for certain from every one of them, and their values are finite.
    """
    grid, stencil, fixed = operator.grid, operator.stencil, operator.limits.fixed
    if stencil.border is None:
        return operator
    costs = np.where(possible_moves(task, operator, blocked), np.float32(0), np.float32(np.inf))
    dead = (
        np.isinf(shortened(grid, np.where(fixed & ~blocked, 0.0, np.inf), costs, ~fixed)) & ~blocked
    )
    border = replace(stencil.border, nodes=stencil.border.nodes[~dead[stencil.border.nodes]])
    clamped = (
        np.union1d(nodes, grid.own_nodes(dead & grid.shifted(blocked, side // 2, 1 - side % 2 * 2)))
        for side, nodes in enumerate(
            stencil.clamped or [np.zeros(0, np.int64)] * (2 * grid.dimension)
        )
    )
    return replace(operator, stencil=replace(stencil, border=border, clamped=tuple(clamped)))
