"""`solve`: from a problem to its solution.

The options and the problem's form and scales make a `Task`. The problem's formulation solves it on
a few grids, from coarse to fine. The finest becomes the law, and the diagnostics check it.
"""

import contextlib
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bellmin.compiler.devices import gpu_in_use
from bellmin.diagnostics.stats import Stats
from bellmin.feedback.as_stated import true_controls
from bellmin.feedback.law import Law
from bellmin.feedback.sets.winning import Winning
from bellmin.formulations.earlier import Earlier
from bellmin.formulations.kinds import task_of
from bellmin.formulations.options import checked_options
from bellmin.formulations.task import Task
from bellmin.grid.ranks import Ranks
from bellmin.grid.threads import Team
from bellmin.minimizers.settings import Settings
from bellmin.model.arrays import Array
from bellmin.model.axes import Axis, Discrete
from bellmin.model.errors import NotConverged, PerformanceWarning, ProblemError, unknown, warn
from bellmin.model.problem import Problem
from bellmin.model.reachability import Reachability
from bellmin.model.user_function import UserFunction
from bellmin.planning.functions import doubts_about_arguments, doubts_about_values
from bellmin.planning.maps import doubts_about_maps
from bellmin.planning.patience import Patience
from bellmin.planning.progress import Progress
from bellmin.planning.refinement import solve_as_planned
from bellmin.planning.reporter import Reporter
from bellmin.planning.solved import Solved
from bellmin.set_solution import SetSolution
from bellmin.solution import Solution
from bellmin.storage.checkpoint import Checkpoint


def solve(
    problem: Problem | Reachability,
    nodes: int | Sequence[int] | None = None,
    *,
    accuracy: float | None = None,
    focus: Mapping[str, float | tuple[float, float]] | None = None,
    initial: Solution | None = None,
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
    device: str | None = None,
    **others: Any,
) -> Any:
    """Solve the Hamilton-Jacobi-Bellman equation of a problem on a grid.

    Returns a `Solution`; for a `Reachability`, a `SetSolution`.

    nodes: one number, or one a state. Left out, a grid is chosen that solves in seconds.
    accuracy: instead of nodes, refine until the estimated error is below this.
    focus: crowd nodes round a point of each named state, as in {"x": 0}. With (point, strength),
        the cells there are 1 + strength times narrower than even ones; 10 by default.
    initial: the solution of a similar problem with the same states, to start from. It changes the
        time taken, and the answer by less than its error.
    order: 2 (the default), or 1, which is monotone and the paper's.
    method: "fast-marching", "policy", "semi-lagrangian" for long steps, or "value" for the paper's
        iteration from V = 0. By default it is the best for the problem, and `stats.method` tells.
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
    device: "cpu" (the default), or "cuda" for a GPU, which needs CuPy.

    An option that is left out is taken from the [solve] section of the problem's file, if any.
    """
    given = {key: value for key, value in locals().items() if key not in ("problem", "others")}
    started = time.perf_counter()
    for key in others:
        raise unknown("option", key, given)
    if not isinstance(problem, Problem | Reachability):
        raise ProblemError(
            f"solve takes a Problem or a Reachability, not {problem!r}; "
            "for a file, use read_problem."
        )
    if comm is not None and not hasattr(comm, "allgather"):
        raise ProblemError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD: {comm!r}")
    ranks = Ranks(comm)
    with ranks.together(), contextlib.ExitStack() as closing:
        options = checked_options(problem, given, ranks)
        team = closing.enter_context(contextlib.closing(Team(options.threads)))
        if options.device == "cuda":
            closing.enter_context(gpu_in_use())
        task = task_of(problem, options, team, _earlier(initial, problem))
        bar = closing.enter_context(contextlib.closing(Progress(progress, ranks.rank == 0)))
        store = Checkpoint(options.checkpoint, task, ranks) if options.checkpoint else None
        task = store.task if store else task
        patience = Patience(options.leaves_grid_open and ranks.size == 1)
        solved, shortfall = solve_as_planned(task, ranks, Reporter(bar, patience, store))
        solution = _solution(task, solved, started)
    if shortfall is not None:
        raise NotConverged(
            f"The estimated error is {solution.stats.error:.2g}, not yet {options.accuracy:g}, and "
            f"{shortfall} The best solution so far is in this error's .solution.",
            solution,
        )
    if not solution.stats.converged and (causes := doubts_about_values(task.functions)):
        raise NotConverged(
            f"The solve did not settle. {causes[0].message} The last iterate is in this error's "
            ".solution.",
            solution,
        )
    if not solution.stats.converged and task.is_of_sets:
        raise NotConverged(
            f"The set did not settle in {solution.stats.iterations} time steps. Give a horizon, or "
            "raise max_iterations or tol. The last iterate is in this error's .solution.",
            solution,
        )
    if not solution.stats.converged:
        raise NotConverged(
            f"The solve did not settle in {solution.stats.iterations} iterations: the values still "
            f"change by {solution.stats.residual:.2g}. Raise max_iterations or tol, or try "
            "order=1. The last iterate is in this error's .solution.",
            solution,
        )
    if ranks.rank == 0:
        for function in task.functions.untraced():
            warn(_slow_path(function), PerformanceWarning)
        for doubt in solution.stats.warnings:
            warn(doubt)
    return solution


def _earlier(initial: Any, problem: Problem | Reachability) -> Earlier | None:
    if initial is None:
        return None
    if not isinstance(initial, Solution):
        raise ProblemError(
            f"initial must be a Solution, not {initial!r:.60}; for a file, use load."
        )
    law = initial._law

    def described(states: Mapping[str, Axis]) -> str:
        return ", ".join(
            f"{name} ({len(axis.values)} values)" if isinstance(axis, Discrete) else name
            for name, axis in states.items()
        )

    if (theirs := described(law.outline.states)) != (ours := described(problem.states)):
        raise ProblemError(
            f"initial has the states {theirs}, and this problem has {ours}. Give a solution with "
            "the same states, or leave it out."
        )
    # Values of another kind would be no guess at all.
    asks_of_sets = isinstance(problem, Reachability) and not problem.is_random
    if law.outline.is_of_sets != asks_of_sets:
        return None
    return initial._earlier or Earlier(((law.grid, law.data.values[0]),))


def _with_function_doubts(stats: Stats, law: Law) -> Stats:
    assert law.functions is not None
    doubts = doubts_about_maps(law.functions, law.grid)
    doubts += doubts_about_arguments(law.functions) + doubts_about_values(law.functions)
    return replace(
        stats,
        warnings=stats.warnings + [doubt.message for doubt in doubts],
        doubts=stats.doubts + [doubt.code for doubt in doubts],
    )


def _slow_path(function: UserFunction) -> str:
    how = "point by point" if function.is_looped else "from Python"
    return (
        f"{function.label} had to be called {how}, which is slower, and it cannot be saved with "
        f"the solution. It could not be traced: {function.why_untraced}. Use NumPy's functions "
        "of x[i] and u[j], such as np.sin, np.where and np.interp."
    )


def _stated_controls(law: Law, controls: Array) -> Array:
    if law.outline.stated_controls is None:
        return np.zeros((0, 0))
    return true_controls(
        law, law.grid.positions(np.arange(law.grid.size)), controls, law.users_time(0.0)
    )


def _solution(task: Task, solved: Solved, started: float) -> Solution:
    outcome, found, options = solved.outcomes[-1], solved.assessment, task.options
    grid, record, law = outcome.grid, outcome.record, solved.assessed_law
    data = replace(law.data, stated_controls=_stated_controls(law, found.controls))
    radii = grid.widths(outcome.points[0, :-1]) * outcome.stand_in if outcome.stand_in else ()
    seconds, finest_seconds = grid.ranks.of_first(
        (time.perf_counter() - started, solved.finest_seconds)
    )
    is_open = options.leaves_grid_open and options.accuracy is None
    stats = Stats(
        iterations=record.iterations,
        residual=record.change,
        seconds=seconds,
        inner_iterations=list(record.inner_iterations),
        minimizer=outcome.minimizer,
        method=solved.method,
        order=options.order,
        sweeps=record.sweeps,
        fallback_share=record.fallback_nodes / found.finite_nodes,
        frozen_share=record.moving_nodes / found.finite_nodes,
        error=found.usual_error,
        trusted_share=found.trusted_share,
        widen=found.widen,
        warnings=[doubt.message for doubt in found.doubts],
        converged=record.settled,
        device=options.device,
        finest_seconds=finest_seconds,
        doubts=[doubt.code for doubt in found.doubts],
        undecided_share=found.undecided_share,
        stand_in=dict(zip(grid.names, map(float, radii), strict=False)),
    )
    return (SetSolution if isinstance(law, Winning) else Solution)(
        replace(law, data=data), _with_function_doubts(stats, law), solved.for_later(is_open)
    )
