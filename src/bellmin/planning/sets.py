"""The solve of a `Reachability`: its grid, the coarse marches that check it, and its law."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from bellmin.diagnostics.sets import Checks, SetAssessment, assess_sets
from bellmin.diagnostics.stats import Stats
from bellmin.feedback.data import SolutionData
from bellmin.feedback.outline import Outline
from bellmin.feedback.sets.law import SetLaw
from bellmin.formulations.reachability import (
    Front,
    SetTask,
    intervals_for,
    march_for,
    march_until_settled,
    stored_slices,
)
from bellmin.grid.grid import BLOCK, Grid
from bellmin.grid.ranks import Ranks
from bellmin.grid.threads import Team, spans
from bellmin.methods.coarse_to_fine import Nodes, coarser_grids
from bellmin.methods.records import Monitor
from bellmin.minimizers.settings import Exact
from bellmin.model.arrays import Array
from bellmin.planning.maps import resolving
from bellmin.planning.memory import TooLarge, check_set_memory
from bellmin.planning.nodes import centred, ever_finer_nodes
from bellmin.planning.reporter import Reporter
from bellmin.planning.sequence import check_ranks
from bellmin.scheme.game import LEVEL, STRAIGHT

# Nodes an axis, for 1 to 6 states, that take a few seconds: for affine players, and for lists.
_USUAL, _WHEN_LISTED = (401, 201, 61, 27, 15, 11), (401, 121, 41, 17, 11, 7)
_APART_BELOW = 50_000  # nodes
_MOMENTS = 5  # at which the error is found
_LEAST_GAIN = 0.7  # of the error, in three halvings of the spacing


@dataclass(frozen=True)
class SolvedSets:
    front: Front
    assessment: SetAssessment
    finest_seconds: float


def _solve_on(task: SetTask, nodes: Nodes, ranks: Ranks, monitor: Reporter) -> SolvedSets:
    problem, focus = task.problem, task.options.focus
    check_ranks(list(problem.states), nodes, ranks)
    check_set_memory(task, nodes, ranks)
    grid, began = Grid(problem.states, nodes, ranks, focus), time.perf_counter()
    game, intervals = task.game(grid, grid, 0), intervals_for(nodes)
    slices, quiet = stored_slices(nodes, ranks.size), replace(monitor, checkpoint=None)
    monitor.progress(grid.label, 0.0)
    if problem.horizon is None:
        front = march_until_settled(task, game, monitor)
        if problem.reach is not None:  # the settled value is level, and shows no way there
            again = march_for(task, game, front.duration, intervals, slices, quiet)
            front = replace(front, times=again.times, values=again.values)
    else:
        front = march_for(task, game, problem.horizon, intervals, slices, monitor)
    seconds = time.perf_counter() - began
    grids = coarser_grids(grid, focus, False)[::-1] or [grid]

    half, quarter = grids[0], grids[:2][-1]
    shifted = Grid(problem.states, [count + 1 for count in half.nodes], half.ranks, focus)

    own, other_edge = game.edge, LEVEL if game.edge == STRAIGHT else STRAIGHT
    plans = [(half, 1, own), (shifted, 1, own), (quarter, 2, own), (half, 1, other_edge)]
    # A small grid cannot keep threads busy, but each can take a march of its own.
    apart = ranks.size == 1 and not task.functions.untraced() and half.total < _APART_BELOW
    each, moments = replace(task, team=Team()) if apart else task, min(slices, _MOMENTS)

    def check(plan: tuple[Grid, int, tuple[float, float]], thread: int) -> Front:
        small, halvings, edge = plan
        other = replace(task.game(small, grid, halvings), edge=edge)
        counts = intervals >> halvings, moments if problem.horizon else 2
        return march_for(each, other, front.duration, *counts, Monitor() if apart else quiet)

    checks = Checks(*(task.team if apart else Team()).map(check, plans[: 4 - grid.periodic.all()]))
    return SolvedSets(front, assess_sets(front, checks, task.team), seconds)


def solve_sets(task: SetTask, ranks: Ranks, monitor: Reporter) -> tuple[SolvedSets, str | None]:
    """The best solve, and why it falls short of the accuracy that was asked for, if it does."""
    options, d = task.options, len(task.problem.states)
    if options.accuracy is None:
        usual = (_WHEN_LISTED if task.players.affine is None else _USUAL)[d - 1]
        nodes = options.nodes or resolving(task.functions, centred(task.problem, usual))
        return _solve_on(task, nodes, ranks, monitor), None
    best, errors = None, []
    for nodes in ever_finer_nodes(
        task.problem, ranks, resolving(task.functions, centred(task.problem, 3))
    ):
        try:
            best = _solve_on(task, nodes, ranks, monitor)
        except (TooLarge, MemoryError) as error:
            if best is None:
                raise
            return best, f"memory ran out. {error}"
        errors.append(best.assessment.usual_error)
        coarse = any(doubt.needs_more_nodes for doubt in best.assessment.doubts) and len(errors) < 3
        if not best.front.settled or (errors[-1] <= options.accuracy and not coarse):
            break
        if len(errors) > 3 and errors[-1] > _LEAST_GAIN * errors[-4]:
            return best, "finer grids have stopped helping. Ask for less."
    assert best is not None
    return best, None


def _nodal_controls(law: SetLaw, team: Team) -> Array:
    grid = law.grid
    found = np.zeros((len(law.outline.controls), grid.size))

    def fill(part: slice, thread: int) -> None:
        found[:, part] = law.own_controls(grid.positions(np.arange(part.start, part.stop)).T.copy())

    (Team() if law.functions.untraced() else team).map(
        fill, spans(grid.own.start, grid.own.stop, BLOCK // 16)
    )
    return found


def set_law(task: SetTask, solved: SolvedSets) -> SetLaw:
    front, found, grid = solved.front, solved.assessment, solved.front.grid
    none, flat = np.zeros(0), np.zeros(grid.dimension)
    data = SolutionData(
        grid=grid,
        order=task.options.order,
        beta=1.0,
        caution=1.0,
        barriers=flat,
        edge_slopes=flat,
        points=np.zeros((0, grid.dimension + 1)),
        conical=False,
        stand_in=none,
        times=front.times,
        bounds=np.tile([-math.inf, math.inf], (len(front.times), 1)),
        values=front.values,
        risk=np.zeros((1, 0), np.float32),
        kinds=np.zeros(grid.size, np.uint8),
        level=none[None],
        terminal=none[None],
        controls=np.zeros((0, 0)),
        error_times=found.error_times,
        error=found.error,
        trusted=found.trusted,
    )
    law = SetLaw(data, Outline.of(task.problem), task.functions, None, Exact())
    return replace(law, data=replace(data, controls=_nodal_controls(law, task.team)))


def set_stats(task: SetTask, solved: SolvedSets, started: float) -> Stats:
    front, found, ranks = solved.front, solved.assessment, solved.front.grid.ranks
    seconds, finest = ranks.of_first((time.perf_counter() - started, solved.finest_seconds))
    return Stats(
        iterations=front.steps,
        residual=float(ranks.max(np.max(front.remaining))),
        seconds=seconds,
        inner_iterations=[],
        minimizer=task.players.name,
        method="marching",
        order=task.options.order,
        sweeps=0,
        fallback_share=0.0,
        frozen_share=0.0,
        error=found.usual_error,
        trusted_share=found.trusted_share,
        widen=found.widen,
        warnings=[doubt.message for doubt in found.doubts],
        converged=front.settled,
        finest_seconds=finest,
        doubts=[doubt.code for doubt in found.doubts],
    )
