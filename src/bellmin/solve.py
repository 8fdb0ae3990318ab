"""`solve`: from a problem to its solution.

The options and the problem's form and scales make a `Task`. The problem's formulation solves it on
a few grids, from coarse to fine. The diagnostics compare those, and the finest becomes the law.
"""

import contextlib
import math
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bellmin.diagnostics.assessment import Assessment, assess
from bellmin.diagnostics.estimate import USED
from bellmin.diagnostics.stats import Stats
from bellmin.feedback.data import SolutionData
from bellmin.feedback.law import Law
from bellmin.feedback.outline import Outline
from bellmin.formulations.kinds import formulation_of
from bellmin.formulations.motion import check_step
from bellmin.formulations.options import checked_options
from bellmin.formulations.task import GridTooCoarse, Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.grid.ranks import Ranks
from bellmin.grid.threads import Team
from bellmin.methods.coarse_to_fine import Nodes, coarser_grids
from bellmin.methods.records import Monitor
from bellmin.minimizers.settings import Settings
from bellmin.model.errors import NotConverged, PerformanceWarning, ProblemError, unknown, warn
from bellmin.model.functions import Functions, UserFunction
from bellmin.model.problem import Problem
from bellmin.planning.memory import TooLarge, check_memory
from bellmin.planning.nodes import check_ranks, ever_finer_nodes, usual_nodes
from bellmin.planning.progress import Progress
from bellmin.planning.reporter import Reporter
from bellmin.scheme.scales import find_scales
from bellmin.scheme.structure import find_structure
from bellmin.solution import Solution
from bellmin.storage.checkpoint import Checkpoint

# Under `accuracy`. A doubt about the grid, or a target that it cannot see, is not waited out beyond
# this many nodes. Three halvings of the spacing must cut the error to this share, an order of 1/6.
_PATIENT_UP_TO, _LEAST_GAIN = 100_000, 0.7


def solve(
    problem: Problem,
    nodes: int | Sequence[int] | None = None,
    *,
    accuracy: float | None = None,
    focus: Mapping[str, float | tuple[float, float]] | None = None,
    order: int | None = None,
    method: str | None = None,
    minimizer: str | Settings | None = None,
    step: float | None = None,
    edges: str | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    comm: Any = None,
    **others: Any,
) -> Solution:
    """Solve the Hamilton-Jacobi-Bellman equation of a problem on a grid.

    nodes: one number, or one a state. Left out, a size that solves in seconds.
    accuracy: instead of nodes, refine until the estimated error is below this.
    focus: crowd nodes round a point of each named state, as in {"x": 0}. With (point, strength),
        the cells there are 1 + strength times narrower than even ones; 10 by default.
    order: 2 (the default), or 1, which is monotone and the paper's.
    method: "policy" (the default), or "value" for the paper's iteration from V = 0.
    minimizer: "exact" (the default), "chambolle-pock", "newton", "splitting", "sphere",
        "comparison", or a settings object such as `Comparison(points=1280)`.
    step: the paper's h. By default, the limit h -> 0.
    edges: at a window's edge, "inward" keeps the state inside if it can, and "clamp" is the
        paper's rule. The default is "clamp" with a step, and "inward" without.
    tol, max_iterations: the largest change of a value at which to stop, and when to give up.
    threads: all cores by default.
    progress: by default a bar on a terminal only.
    checkpoint: a file to write as the solve goes, and to resume from.
    comm: an mpi4py communicator, over which the grid is cut into slabs.

    An option that is left out is taken from the [solve] section of the problem's file, if any.
    """
    given = {key: value for key, value in locals().items() if key not in ("problem", "others")}
    started = time.perf_counter()
    for key in others:
        raise unknown("option", key, given)
    if not isinstance(problem, Problem):
        raise ProblemError(f"solve takes a Problem, not {problem!r}; for a file, use read_problem.")
    if comm is not None and not hasattr(comm, "allgather"):
        raise ProblemError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD: {comm!r}")
    ranks = Ranks(comm)
    with ranks.together(), contextlib.ExitStack() as closing:
        options, functions = checked_options(problem, given, ranks), Functions(problem)
        team = closing.enter_context(contextlib.closing(Team(options.threads)))
        task = Task(
            find_structure(functions, options.minimizer), find_scales(functions), options, team
        )
        formulation_of(problem).check(task)
        bar = closing.enter_context(contextlib.closing(Progress(progress, ranks.rank == 0)))
        store = Checkpoint(options.checkpoint, task, ranks) if options.checkpoint else None
        monitor = Reporter(bar, store)
        if options.accuracy is None:
            solved = _solve_on(task, options.nodes or usual_nodes(task), [], ranks, monitor)
        else:
            solved = _refine(task, options.accuracy, ranks, monitor, started)
        solution = _solution(task, solved, started)
    if not solution.stats.converged:
        raise NotConverged(
            f"The solve did not settle in {solution.stats.iterations} iterations: the values still "
            f"change by {solution.stats.residual:.2g}. Raise max_iterations or tol, or try "
            "order=1. The last iterate is in this error's .solution.",
            solution,
        )
    if ranks.rank == 0:
        for function in functions.untraced():
            warn(_slow_path(function), PerformanceWarning)
        for doubt in solution.stats.warnings:
            warn(doubt)
    return solution


def _slow_path(function: UserFunction) -> str:
    how = "point by point" if function.is_looped else "from Python"
    return (
        f"{function.label} had to be called {how}, which is slower, and it cannot be saved with "
        f"the solution. It could not be traced: {function.why_untraced}. Use NumPy's functions "
        "of x[i] and u[j], such as np.sin, np.where and np.interp."
    )


@dataclass(frozen=True)
class _Solved:
    outcomes: list[Outcome]  # of successive grids, the finest last
    assessment: Assessment
    finest_seconds: float


def _solve_on(
    task: Task, nodes: Nodes, before: list[Outcome], ranks: Ranks, monitor: Reporter
) -> _Solved:
    """On one grid, and on coarser ones unless their outcomes are given."""
    problem, formulation = task.problem, formulation_of(task.problem)
    check_ranks(list(problem.states), nodes, ranks)
    check_memory(problem, nodes, ranks)
    grid = Grid(problem.states, nodes, ranks, task.options.focus)
    check_step(task, grid)
    as_starts = formulation.STARTS_FROM_COARSER and task.options.method != "value"
    coarser = [] if before else coarser_grids(grid, task.options.focus, as_starts)
    if as_starts:
        before = before or _solve_coarse(task, coarser, monitor)
    monitor.progress(grid.label, 0.0)
    began = time.perf_counter()
    finest = formulation.solve_grid(
        task, grid, before[-1] if as_starts and before else None, True, monitor
    )
    seconds = time.perf_counter() - began
    if not as_starts:  # they serve the error estimate alone
        before = before or _solve_coarse(task, coarser, replace(monitor, checkpoint=None))
    outcomes = [*before[1 - USED :], finest]
    return _Solved(outcomes, assess(outcomes, task.team), seconds)


def _solve_coarse(task: Task, grids: list[Grid], monitor: Monitor) -> list[Outcome]:
    """The last few outcomes. A grid that fails would mislead the next, so it starts them afresh."""
    outcomes: list[Outcome] = []
    for grid in grids:
        monitor.progress(grid.label, 0.0)
        try:
            outcome = formulation_of(task.problem).solve_grid(
                task, grid, outcomes[-1] if outcomes else None, False, monitor
            )
        except GridTooCoarse:
            outcome = None
        outcomes = [*outcomes[2 - USED :], outcome] if outcome and outcome.record.settled else []
    return outcomes


def _refine(
    task: Task, accuracy: float, ranks: Ranks, monitor: Reporter, started: float
) -> _Solved:
    """Halve the spacing until the estimated error is below `accuracy`."""
    best, errors = None, []
    before: list[Outcome] = []
    for nodes in ever_finer_nodes(task, ranks):
        patient = math.prod(nodes) < _PATIENT_UP_TO
        try:
            best = _solve_on(task, nodes, before, ranks, monitor)
        except (TooLarge, MemoryError) as error:
            if best is None:
                raise
            reason = f"memory ran out. {error}"
            break
        except GridTooCoarse:
            if not patient:
                raise
            before = []
            continue
        before, found = best.outcomes, best.assessment
        doubtful = patient and any(doubt.needs_more_nodes for doubt in found.doubts)
        if not before[-1].record.settled or (found.usual_error <= accuracy and not doubtful):
            return best
        errors.append(found.usual_error)
        if len(errors) > 4 and errors[-1] > _LEAST_GAIN * errors[-4]:
            reason = "finer grids have stopped helping. Ask for less."
            break
    assert best is not None
    raise NotConverged(
        f"The estimated error is {best.assessment.usual_error:.2g}, not yet {accuracy:g}, and "
        f"{reason} The best solution so far is in this error's .solution.",
        _solution(task, best, started),
    )


def _solution(task: Task, solved: _Solved, started: float) -> Solution:
    outcome, found, options = solved.outcomes[-1], solved.assessment, task.options
    grid, stencil, model = outcome.grid, outcome.operator.stencil, outcome.operator.hamiltonian
    data = SolutionData(
        grid=grid,
        order=options.order,
        beta=stencil.beta,
        caution=outcome.feasible.caution,
        barriers=stencil.barriers,
        edge_slopes=stencil.edge_slopes,
        points=outcome.points,
        conical=outcome.conical,
        times=outcome.times,
        bounds=outcome.bounds,
        values=outcome.values,
        risk=outcome.risks,
        kinds=np.zeros(grid.size, np.uint8),
        level=stencil.cuts.level if stencil.cuts else np.zeros(0),
        terminal=stencil.cuts.terminal if stencil.cuts else np.zeros(0),
        controls=found.controls,
        error=found.error,
        trusted=found.trusted,
    )
    record = outcome.record
    seconds, finest_seconds = grid.ranks.of_first(
        (time.perf_counter() - started, solved.finest_seconds)
    )
    stats = Stats(
        iterations=record.iterations,
        residual=record.change,
        seconds=seconds,
        inner_iterations=list(record.inner_iterations),
        minimizer=model.minimizer.name,
        method=options.method,
        order=options.order,
        sweeps=record.sweeps,
        fallback_share=record.fallback_nodes / found.finite_nodes,
        frozen_share=record.moving_nodes / found.finite_nodes,
        error=found.usual_error,
        trusted_share=found.trusted_share,
        widen=found.widen,
        warnings=[doubt.message for doubt in found.doubts],
        converged=record.settled,
        finest_seconds=finest_seconds,
    )
    return Solution(
        Law(data, Outline.of(task.problem), task.functions, model, options.minimizer), stats
    )
