"""`load`: from a file to the solution that was saved in it."""

from bellmin.feedback.sets.winning import Winning
from bellmin.model.files import PathLike
from bellmin.model.problem import Problem
from bellmin.model.reachability import Reachability
from bellmin.set_solution import SetSolution
from bellmin.solution import Solution


def load(path: PathLike, problem: Problem | Reachability | None = None) -> Solution:
    """Read the `Solution` or the `SetSolution` that `save` wrote.

    `problem` is needed only to simulate, and only if the file lacks its functions: one could not be
    traced, or the file is of format 1. It must be the problem that was solved.
    """
    from bellmin.storage.solution_file import read_solution

    law, stats = read_solution(path, problem)
    return (SetSolution if isinstance(law, Winning) else Solution)(law, stats)
