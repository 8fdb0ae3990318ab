"""Which grids to solve on: the one that is given, the usual one and finer, or until accurate."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace

from bellmin.formulations.causal import seems_causal
from bellmin.formulations.long_steps.choice import lack
from bellmin.formulations.options import LONG_STEPS
from bellmin.formulations.task import GridTooCoarse, JumpsAmongCrashes, Task
from bellmin.formulations.undiscounted import SomeNeverRest
from bellmin.grid.ranks import Ranks
from bellmin.grid.stretch import Focus
from bellmin.methods.coarse_to_fine import Nodes
from bellmin.model.errors import ProblemError
from bellmin.planning.focus import on_the_rest, usual_focus
from bellmin.planning.maps import lacks_nodes, resolving
from bellmin.planning.memory import TooLarge
from bellmin.planning.nodes import (
    centred,
    ever_finer_nodes,
    pilot_nodes,
    reshaped,
    usual_nodes,
    worth_halving,
)
from bellmin.planning.reporter import Reporter
from bellmin.planning.second_opinion import has_a_choice, is_better, is_worth_it
from bellmin.planning.sequence import pilot_on, solve_on
from bellmin.planning.solved import Solved

# Under `accuracy`, a grid that is in doubt or misses the target is refined up to so many nodes.
_PATIENT_UP_TO = 100_000
# Three halvings of the spacing must cut the error to this share, which is an order of 1/6.
_LEAST_GAIN = 0.7


def solve_as_planned(task: Task, ranks: Ranks, monitor: Reporter) -> tuple[Solved, str | None]:
    """The best solve, and why it falls short of the accuracy that was asked for, if it does."""
    try:
        return _as_planned(task, ranks, monitor)
    except JumpsAmongCrashes:
        if missing := lack(task):
            raise JumpsAmongCrashes(f", and it needs {missing}") from None
        if not task.options.leaves_method_open:
            raise
    return _as_planned(task.by(LONG_STEPS), ranks, monitor.without_memory())


def _as_planned(task: Task, ranks: Ranks, monitor: Reporter) -> tuple[Solved, str | None]:
    if task.options.accuracy is not None:
        return _until_accurate(_first_grid(task)[0], task.options.accuracy, ranks, monitor)
    try:
        solved = _by_one_method(task, ranks, monitor)
    except SomeNeverRest:
        if has_a_choice(task) and (rescued := _if_all_rest(task, ranks, monitor)):
            return rescued, None
        raise
    if task.options.leaves_grid_open and is_worth_it(task, solved):
        # It takes seconds, so it leaves the checkpoint to the first method.
        with contextlib.suppress(ProblemError):
            other = _by_one_method(task.by(LONG_STEPS), ranks, monitor.without_memory())
            return other if is_better(other, solved) else solved, None
    return solved, None


def _if_all_rest(task: Task, ranks: Ranks, monitor: Reporter) -> Solved | None:
    """The solve by long steps, if every state that it trusts gets to rest.

    A window's corner may hold the chain for ever, whereas a long step may leave for a toll.
    """
    with contextlib.suppress(ProblemError):
        solved = _by_one_method(task.by(LONG_STEPS), ranks, monitor.without_memory())
        outcome, found = solved.outcomes[-1], solved.assessment
        is_infinite = (outcome.feasible.blocked & ~outcome.obstacle & found.trusted[0]).any()
        if outcome.record.settled and not (is_infinite or found.doubts):
            return solved
    return None


def _first_grid(task: Task) -> tuple[Task, Nodes]:
    """The task with its focus, and the nodes."""
    options = task.options
    nodes = options.nodes or _for_its_maps(task, usual_nodes(task))
    if options.leaves_grid_open and not options.focus:
        task = _focused(task, usual_focus(task, nodes))
    if options.leaves_grid_open and task.earlier and task.earlier.chose_its_grid:
        nodes = max(nodes, task.earlier.levels[-1][0].nodes)
    return task, nodes


def _by_one_method(task: Task, ranks: Ranks, monitor: Reporter) -> Solved:
    task, nodes = _first_grid(task)
    if few := pilot_nodes(task, nodes):
        pilot = pilot_on(task, few, ranks, monitor)
        nodes = reshaped(task, _for_its_maps(task, usual_nodes(task)), pilot)
    solved = solve_on(task, nodes, [], ranks, monitor)
    if not task.options.leaves_grid_open:
        return solved
    if not task.options.focus and (focus := on_the_rest(solved.outcomes[-1])):
        task = _focused(task, focus)
        solved = solve_on(task, nodes, [], ranks, monitor)
    while finer := worth_halving(task, solved):
        attempt = solve_on(task, finer, solved.outcomes, ranks, monitor)
        if not attempt.outcomes[-1].record.settled:
            break
        solved = attempt
    return solved


def _for_its_maps(task: Task, nodes: Nodes) -> Nodes:
    if not lacks_nodes(task.functions, nodes):
        return nodes
    # Under a discount, only the march itself can tell whether the problem is causal.
    return resolving(task.functions, nodes, seems_causal(task) and not task.problem.discount)


def _focused(task: Task, focus: Mapping[str, Focus]) -> Task:
    return replace(task, options=replace(task.options, focus=focus))


def _until_accurate(
    task: Task, accuracy: float, ranks: Ranks, monitor: Reporter
) -> tuple[Solved, str | None]:
    """Halve the spacing until the estimated error is below `accuracy`."""
    best: Solved | None = None
    errors, afresh = [], True
    for nodes in ever_finer_nodes(
        task.problem, ranks, _for_its_maps(task, centred(task.problem, 3))
    ):
        patient = math.prod(nodes) < _PATIENT_UP_TO
        try:
            before = [] if afresh or not best else best.outcomes
            solved = solve_on(task, nodes, before, ranks, monitor)
            found, best = solved.assessment, solved
        except (TooLarge, MemoryError) as error:
            if best is None:
                raise
            return best, f"memory ran out. {error}"
        except GridTooCoarse:
            if not patient:
                raise
            afresh = True
            continue
        outcome, afresh = best.outcomes[-1], False
        if not task.options.focus and (focus := on_the_rest(outcome)):
            task, afresh = _focused(task, focus), True
        doubtful = afresh or (patient and any(doubt.needs_more_nodes for doubt in found.doubts))
        if not outcome.record.settled or (found.usual_error <= accuracy and not doubtful):
            break
        errors.append(found.usual_error)
        if not outcome.grid.ranged_nodes:
            return best, "no state has a range that could be refined. Ask for less."
        if len(errors) > 4 and errors[-1] > _LEAST_GAIN * errors[-4]:
            return best, "finer grids have stopped helping. Ask for less."
    assert best is not None
    return best, None
