"""`solve`: from a problem to its solution."""

import os
import time
from collections.abc import Sequence
from typing import Any

from bellmin.minimizers.settings import Settings
from bellmin.model.errors import NotConverged, PerformanceWarning, ProblemError, unknown, warn
from bellmin.model.functions import Functions
from bellmin.model.problem import Problem
from bellmin.results.solution import Solution
from bellmin.scheme.probing import Survey
from bellmin.scheme.ranks import Ranks
from bellmin.scheme.threads import Team
from bellmin.solvers.checkpoint import Checkpoint
from bellmin.solvers.ladder import Ladder, usual_nodes
from bellmin.solvers.level import Setup
from bellmin.solvers.options import checked_options
from bellmin.solvers.progress import Progress


def solve(
    problem: Problem,
    nodes: int | Sequence[int] | None = None,
    *,
    accuracy: float | None = None,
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
    with ranks.together():
        options = checked_options(problem, given, ranks)
        functions = Functions(problem)
        setup = Setup(
            Survey(functions), options, Team(options.threads), Progress(progress, ranks.rank == 0)
        )
        try:
            ladder = Ladder(setup, ranks, Checkpoint(setup, ranks), started)
            if options.accuracy is None:
                solution = ladder.solve(options.nodes or usual_nodes(setup))
            else:
                solution = ladder.refine(options.accuracy)
        finally:
            setup.progress.close()
            setup.team.close()
    if not solution.stats.converged:
        raise NotConverged(
            f"The solve did not settle in {solution.stats.iterations} iterations: the values still "
            f"change by {solution.stats.residual:.2g}. Raise max_iterations or tol, or try "
            "order=1. The last iterate is in this error's .solution.",
            solution,
        )
    if ranks.rank == 0:
        if looped := functions.looped():
            warn(
                f"{' and '.join(looped)} had to be called point by point, which is slower. To "
                "speed it up, use NumPy functions of x[i]: np.sin, np.maximum, np.where.",
                PerformanceWarning,
            )
        for doubt in solution.stats.warnings:
            warn(doubt)
    return solution
