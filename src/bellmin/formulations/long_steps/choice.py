"""Whether a problem can take long steps, and whether it does so by default."""

import functools

import numpy as np

from bellmin.compiler.devices import not_on_gpu
from bellmin.formulations.long_steps import horizon, stationary
from bellmin.formulations.options import LONG_STEPS
from bellmin.formulations.task import Formulation, Task
from bellmin.methods.coarse_to_fine import thinner_grids
from bellmin.minimizers.settings import Exact
from bellmin.model.controls import ControlSet, Finite, listed_inputs
from bellmin.model.errors import ProblemError
from bellmin.model.jumps import FORCED, TIMED
from bellmin.model.user_function import general_points
from bellmin.scheme.point_targets import moves_every_way

_MANY_STATES = 4
_OTHERWISE = (
    " Under chance, give one Box, Ball or Finite set, and state the limit as constraint, not as an "
    "infinite cost."
)
_MOST_INPUTS = 4  # The search's lattice and its model grow too large beyond so many.


def _continuous(inputs: ControlSet) -> int:
    return int((~listed_inputs(inputs)).sum())


def lack(task: Task) -> str:
    """In words, what long steps need and this solve lacks; empty if it lacks nothing."""
    if task.is_of_sets:
        return "a Problem, not a Reachability"
    functions, options, problem = task.functions, task.options, task.problem
    if functions.is_random and problem.period is None:
        return "a problem with no noise, no Markov state and no random jump"
    if functions.jumps_that_are(FORCED, TIMED):
        return "a problem whose jumps are all chosen"
    if untraced := functions.untraced():
        label, why = untraced[0].label, untraced[0].why_untraced
        return f"functions that can be traced, and {label} cannot ({why})"
    if max(map(_continuous, filter(None, (problem.controls, problem.disturbances)))) > _MOST_INPUTS:
        return f"at most {_MOST_INPUTS} controls, and as many disturbances"
    asked = {
        "step": options.step is not None,
        "order=1": options.order == 1,
        "minimizer": not isinstance(options.minimizer, Exact),
        'edges="clamp"': options.edges == "clamp",
    }
    return next(
        (
            f"a call without {key}, which belongs to the upwind scheme"
            for key in asked
            if asked[key]
        ),
        "",
    )


def _may_gain(task: Task) -> bool:
    """Time stepping diffuses little, and in one state nothing diffuses across a path.

    Against an opponent, a long step costs a search within a search.
    """
    problem = task.problem
    return problem.horizon is None and not problem.is_game and len(problem.states) > 1


def needs_a_trial(task: Task) -> bool:
    """Whether either method may be the better.

    In few states a fine grid may do. A control of a `Finite` set may need to chatter, which one
    that is held cannot.
    """
    is_few = len(task.problem.states) < _MANY_STATES
    return _may_gain(task) and (is_few or isinstance(task.problem.controls, Finite))


def _is_better(task: Task) -> bool:
    """A system of many states that cannot move every way, whose paths therefore swing."""
    if not _may_gain(task) or needs_a_trial(task):
        return False
    x = general_points(task.problem, 8)[0]
    with np.errstate(all="ignore"):
        return not moves_every_way(task.structure, task.scales, x)


def with_method_chosen(task: Task) -> Task:
    """Take long steps if they are asked for, or are the better. Refuse what cannot be done."""
    if not task.is_of_sets and (cause := task.functions.needs_long_steps):
        is_open = task.takes_long_steps or not task.options.names_method
        if missing := lack(task) if is_open else "a call that leaves method out":
            raise ProblemError(
                f'A problem with {cause} is solved by method="{LONG_STEPS}", which needs {missing}.'
                + _OTHERWISE * (cause == "a constraint" and task.functions.is_random)
            )
        return task.by(LONG_STEPS)
    if task.takes_long_steps:
        if missing := lack(task):
            raise ProblemError(
                f'method="{LONG_STEPS}" needs {missing}. Leave method out, and one is chosen.'
            )
        return task
    if task.is_of_sets:
        return task
    is_possible = task.options.leaves_method_open and not lack(task)
    if task.options.device == "cuda" and task.problem.horizon is None:
        if not is_possible:
            needs = lack(task) or "a call that leaves method, minimizer, edges and comm out"
            raise not_on_gpu(
                f'a Problem with no horizon but by method="{LONG_STEPS}", which needs {needs}'
            )
        return task.by(LONG_STEPS)
    return task.by(LONG_STEPS) if is_possible and _is_better(task) else task


def resumed(task: Task, stored: str) -> Task:
    """Under a checkpoint's method, which is given as its `repr`, if the call leaves that open."""
    if (
        task.is_of_sets
        or not task.options.leaves_method_open
        or stored == repr(task.options.method)
    ):
        return task
    if stored == repr(LONG_STEPS) and not lack(task):
        return task.by(LONG_STEPS)
    return task.by("policy") if stored == repr("policy") and task.options.device == "cpu" else task


def formulation_for(task: Task) -> Formulation:
    solve_grid = (stationary if task.problem.horizon is None else horizon).solve_grid
    coarser = functools.partial(thinner_grids, focus=task.options.focus)
    return Formulation(LONG_STEPS, solve_grid, coarser, starts_from_coarser=True)
