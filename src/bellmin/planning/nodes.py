"""The finest grid, where the user leaves it open."""

import math
from collections.abc import Iterator

import numpy as np

from bellmin.diagnostics.assessment import least_relative_error
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import with_discrete
from bellmin.grid.ranks import Ranks
from bellmin.methods.coarse_to_fine import Nodes
from bellmin.methods.semi_lagrangian.chance import count_of_outcomes
from bellmin.methods.semi_lagrangian.scheme import tries_in_a_period
from bellmin.model.arrays import Array
from bellmin.model.axes import discrete_axes
from bellmin.model.controls import Finite
from bellmin.model.statement import Statement
from bellmin.planning.solved import Solved

# For 1 to 6 states, so many nodes along each axis are solved in seconds at most.
_USUAL = (401, 201, 51, 21, 13, 9)
# Long steps get these; and the second where a step is dearer, or is taken anew for each time.
_LONG_STEPS, _DEAR_STEPS = (801, 401, 81, 37, 17, 10), (801, 401, 81, 27, 13, 9)
# With a period a grid has at most these. It is held to so many readings of a node's record, where a
# problem with no horizon counts as so many periods.
_PERIODS, _PERIODS_WORK, _PASSES = (1601, 401, 81, 27, 13, 9), 2e9, 12
# In so many states, long steps first solve on this share of the nodes, to see which axes need most.
# With fewer there are nodes enough. A count changes by up to the last.
_RESHAPED, _PILOT, _MOST_RESHAPED = (4, 5, 6), 0.03, 1.4
_LEAST_PILOT = 7  # Fewer nodes an axis would mislead.
# Functions that are searched and called point by point get only so many.
_WHEN_LOOPED = (201, 41, 17, 9, 7, 5)
# Sets get these, where the players enter affinely and where they do not.
_AFFINE_SETS, _LISTED_SETS = (401, 201, 61, 27, 15, 11), (401, 121, 41, 17, 11, 7)
# Under `accuracy`, the first grid has these, and takes milliseconds.
_FIRST_TRY = (33, 33, 17, 13, 9, 9)
# A default grid is halved if its median relative error is above the first of a pair, and the finer
# one's work below the second. On one core those take hundredths of a second, and seconds.
_WORTH_HALVING = ((1e-5, 5e4), (3e-4, 4e6))
# The Markov states may have so many values together, before they count as one more state.
_FEW_VALUES = 4
_LEAST_PASSES = 12  # A poor answer is taken to need so many on a finer grid.
_ITERATED, _SEARCHED = 2, 6  # Such minimisers take so many times the work of one in closed form.
# A node of fast marching is so much work, with its share of the later plots and files.
_MARCHED_NODE = 4
# By the number of states, a node near an obstacle counts as so many more of those.
_NEAR_OBSTACLE = {2: 20, 3: 400}
_CHANGING = 3  # The work is so many times greater where the feasible states change with time.


def centred(problem: Statement, count: int) -> Nodes:
    """Counts that put a node in the middle of each range, where systems tend to rest."""
    states = problem.states
    return with_discrete(states, (count - (axis.edge == "periodic") for axis in states.values()))


def _size_class(problem: Statement) -> int:
    """Which entry of the tables above. Many Markov values weigh as much as one more state."""
    jumping = discrete_axes(problem.states).values()
    is_heavy = math.prod(len(axis.values) for axis in jumping) > _FEW_VALUES
    ranged = len(problem.states) - len(jumping)
    return ranged - 1 + (is_heavy and ranged > 1)


def _for_long_steps(task: Task) -> tuple[int, ...]:
    problem = task.problem
    if problem.is_game:
        return _USUAL
    has_walls = any(axis.edge == "walls" for axis in problem.states.values())
    is_watched = has_walls or task.functions.excuse or problem.target is not None
    return (
        _DEAR_STEPS if is_watched or problem.horizon or len(problem.controls) > 2 else _LONG_STEPS
    )


def _for_periods(task: Task) -> int:
    """As many nodes an axis as take a few seconds. The work of a node varies a great deal."""
    problem, values = task.problem, discrete_axes(task.problem.states).values()
    d, searches = len(problem.states) - len(values), count_of_outcomes(problem)
    for inputs in filter(None, (problem.controls, problem.disturbances)):
        searches *= tries_in_a_period(inputs)
    passes = problem.horizon / (problem.period or 1.0) if problem.horizon else _PASSES
    work = searches * passes * 2**d * math.prod(len(axis.values) for axis in values)
    count = min(max((_PERIODS_WORK / work) ** (1 / d), _WHEN_LOOPED[d - 1]), _PERIODS[d - 1])
    return 2 * round(count / 2 - 0.5) + 1


def usual_nodes(task: Task) -> Nodes:
    if len(discrete_axes(task.problem.states)) == len(task.problem.states):
        return centred(task.problem, 0)
    if task.is_of_sets:
        counts = _LISTED_SETS if task.players.affine is None else _AFFINE_SETS
        return centred(task.problem, counts[_size_class(task.problem)])
    if task.problem.period is not None:
        return centred(task.problem, _for_periods(task))
    if task.takes_long_steps:
        return centred(task.problem, _for_long_steps(task)[_size_class(task.problem)])
    usual, fewest = (counts[_size_class(task.problem)] for counts in (_USUAL, _WHEN_LOOPED))
    controls, functions = task.problem.controls, (task.functions.dynamics, task.functions.cost)
    if task.structure.is_plain:
        quick_search = len(controls) == 1 and all(each.tape for each in functions)
        is_quick = task.structure.fits is not None or isinstance(controls, Finite) or quick_search
    else:
        minimizer = task.structure.searches.minimizer(task.options.minimizer)
        is_quick = not minimizer.is_search or (len(controls) == 1 and not minimizer.calls_functions)
    if is_quick:
        return centred(task.problem, usual)
    between = (3 * fewest + usual) // 8 * 2 + 1  # odd, and a quarter of the way up
    return centred(task.problem, fewest if any(each.is_looped for each in functions) else between)


def pilot_nodes(task: Task, nodes: Nodes) -> Nodes | None:
    """Those of a quick solve that `reshaped` learns from, if that is worth it."""
    is_open = task.options.leaves_grid_open and task.takes_long_steps and not task.problem.horizon
    if (
        not is_open
        or len(nodes) not in _RESHAPED
        or task.problem.period
        or discrete_axes(task.problem.states)
    ):
        return None
    count = 2 * round(max(nodes) * _PILOT ** (1 / len(nodes)) / 2 - 0.5) + 1
    return centred(task.problem, max(count, _LEAST_PILOT))


def _roughness(pilot: Outcome) -> Array:
    """The mean fourth difference along each axis, by which a cubic errs."""
    values = pilot.values[0].reshape(pilot.grid.nodes)
    with np.errstate(invalid="ignore"):
        differences = [np.abs(np.diff(values, 4, axis)) for axis in range(values.ndim)]
    return np.array([each.sum(where=each < np.inf) / each.size for each in differences])


def reshaped(task: Task, nodes: Nodes, pilot: Outcome | None) -> Nodes:
    """As many nodes in all. Each axis's count goes as the fourth root of its roughness."""
    wraps = np.array([axis.edge == "periodic" for axis in task.problem.states.values()])
    roughness = np.zeros(len(nodes)) if pilot is None else _roughness(pilot)
    logs = np.log(roughness) / 4 if roughness.min() > 0 else 0 * roughness
    logs = (logs - logs.mean()).clip(-math.log(_MOST_RESHAPED), math.log(_MOST_RESHAPED))
    wanted = np.multiply(nodes, np.exp(logs - logs.mean()))
    # A node stays in each range's middle.
    found = 2 * ((wanted - ~wraps) // 2).astype(int) + ~wraps
    for axis in np.argsort(found / wanted, kind="stable"):
        found[axis] += 2 * (found.prod() / found[axis] * (found[axis] + 2) <= math.prod(nodes))
    return tuple(found.tolist())


def worth_halving(task: Task, solved: Solved) -> Nodes | None:
    """The next grid, if this default one is poor and has cost little."""
    if (outcome := solved.outcomes[-1]).is_of_sets or outcome.long_steps:
        return None
    if not outcome.grid.ranged_nodes:
        return None
    grid, minimizer = outcome.grid, outcome.operator.hamiltonian.minimizer
    if minimizer.calls_functions or not outcome.record.settled:
        return None
    growth = 2 ** (len(grid.ranged_nodes) + (task.problem.horizon is not None))
    work = (
        max(outcome.work, _LEAST_PASSES * grid.total)
        * growth
        * (_SEARCHED if minimizer.is_search else 1 if minimizer.is_quick else _ITERATED)
    )
    if outcome.marched:
        near = np.count_nonzero(grid.sample(outcome.marched.kinds, grid.total))
        work = _MARCHED_NODE * (grid.total * growth + _NEAR_OBSTACLE[grid.dimension] * near)
    work *= _SEARCHED if any(jump.choices for jump in task.functions.jumps) else 1
    work *= _CHANGING if task.functions.has_moving_regions or task.functions.terminal_set else 1
    poor = min((poor for poor, small in _WORTH_HALVING if work < small), default=None)
    if poor is not None and (
        least_relative_error(task, solved.outcomes) > poor
        or solved.assessment.relative_error > poor
        or any(doubt.needs_more_nodes for doubt in solved.assessment.doubts)
    ):
        return with_discrete(grid.states, 2 * np.array(grid.nodes) - ~grid.periodic)
    return None


def ever_finer_nodes(problem: Statement, ranks: Ranks, least: Nodes) -> Iterator[Nodes]:
    """Grids that each halve the last one's spacing. The first has at least `least`."""
    periodic = [axis.edge == "periodic" for axis in problem.states.values()]
    nodes = tuple(map(max, centred(problem, _FIRST_TRY[_size_class(problem)]), least))
    while True:
        if (nodes[0] + periodic[0]) // 2 >= ranks.size or 0 in discrete_axes(problem.states):
            yield nodes
        pairs = zip(nodes, periodic, strict=True)
        nodes = with_discrete(problem.states, (2 * n - (not wraps) for n, wraps in pairs))
