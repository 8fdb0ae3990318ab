"""The grids of a solve, from coarse to fine. Each starts the next and gauges its error."""

import math

from bellmin.model.axes import Axis
from bellmin.model.controls import Finite
from bellmin.model.errors import NotConverged, ProblemError
from bellmin.results.solution import Solution
from bellmin.scheme.grid import Grid
from bellmin.scheme.ranks import ALONE, Ranks
from bellmin.solvers.checkpoint import Checkpoint
from bellmin.solvers.conclusion import conclude
from bellmin.solvers.horizon import solve_horizon
from bellmin.solvers.level import GridTooCoarse, Level, Setup
from bellmin.solvers.memory import TooLarge, check_memory
from bellmin.solvers.stationary import Stage, check_step, solve_stationary

Nodes = tuple[int, ...]
_COARSEST = 18  # nodes on the longest axis
_SHARED_FROM = 20_000  # nodes; every rank solves a smaller coarse grid whole, by itself
_USUAL = (401, 201, 51, 21, 13, 9)
_WHEN_SLOW = (201, 41, 17, 9, 7, 5)  # for functions that are searched, or called point by point
_FIRST_TRY = (33, 33, 17, 13, 9, 9)


def usual_nodes(setup: Setup) -> Nodes:
    d, functions = len(setup.problem.states), setup.functions
    searched = setup.survey.fits is None and not isinstance(setup.problem.controls, Finite)
    count = _WHEN_SLOW[d - 1] if searched and functions.looped() else _USUAL[d - 1]
    if searched and not functions.looped():
        count = (3 * _WHEN_SLOW[d - 1] + count) // 8 * 2 + 1
    return _centred(setup, count)


def _centred(setup: Setup, count: int) -> Nodes:
    """Counts that put a node in the middle of each range, where systems tend to rest."""
    return tuple(count - (axis.edge == "periodic") for axis in setup.problem.states.values())


def _halved(count: int, axis: Axis) -> int:
    """About half the nodes, and where that changes the spacing little, one in the middle."""
    half = (count + 1) // 2 if count >= 5 else count
    return half + (half >= 8 and half % 2 == (axis.edge == "periodic"))


def check_ranks(names: list[str], nodes: Nodes, ranks: Ranks) -> None:
    if ranks.size > max(1, nodes[0] // 2):
        raise ProblemError(
            f"There are more ranks ({ranks.size}) than slabs: the {nodes[0]} nodes of "
            f"{names[0]!r}, the first state, make {nodes[0] // 2} slabs of two planes. Use "
            "fewer ranks, or put the state with the most nodes first."
        )


class Ladder:
    def __init__(self, setup: Setup, ranks: Ranks, checkpoint: Checkpoint, started: float) -> None:
        self.setup, self.ranks, self.checkpoint, self.started = setup, ranks, checkpoint, started
        self._stage: Stage | None = None

    def _coarser(self, nodes: Nodes) -> list[Nodes]:
        found, timed = [nodes], self.setup.problem.horizon is not None
        while max(found[0]) >= 5 and (len(found) < 3 or (max(found[0]) > _COARSEST and not timed)):
            halved = list(map(_halved, found[0], self.setup.problem.states.values()))
            if math.prod(halved) >= _SHARED_FROM:
                halved[0] = max(halved[0], self.ranks.size)
            if tuple(halved) == found[0]:
                break
            found.insert(0, tuple(halved))
        return found[:-1]

    def _climb(self, nodes: Nodes, final: bool) -> Level:
        setup = self.setup
        ranks = self.ranks if final or math.prod(nodes) >= _SHARED_FROM else ALONE
        level = Level(setup, Grid(setup.problem.states, nodes, ranks))
        solver = solve_stationary if setup.problem.horizon is None else solve_horizon
        self._stage = solver(level, self._stage, final, self.checkpoint)
        return level

    def solve(self, nodes: Nodes) -> Solution:
        """The solution on one grid. Coarser grids are solved first, unless one just was."""
        check_ranks(list(self.setup.problem.states), nodes, self.ranks)
        check_memory(self.setup.problem, nodes, self.ranks)
        if self.setup.options.step is not None:
            check_step(Level(self.setup, Grid(self.setup.problem.states, nodes, self.ranks)))
        for coarse in self._coarser(nodes) if self._stage is None else []:
            try:
                self._climb(coarse, final=False)
                if self._stage is not None and not self._stage.state.settled:
                    self._stage = None  # it would mislead the next grid, and the estimate
            except GridTooCoarse:
                self._stage = None
        level = self._climb(nodes, final=True)
        assert self._stage is not None
        return conclude(level, self._stage, self.started)

    def refine(self, accuracy: float) -> Solution:
        """Halve the spacing until the estimated error is below `accuracy`."""
        states = self.setup.problem.states.values()
        count, best, errors = _FIRST_TRY[len(states) - 1], None, []
        while count // 2 <= self.ranks.size - 1:
            count = 2 * count - 1
        while True:
            try:
                solution = self.solve(_centred(self.setup, count))
            except (TooLarge, MemoryError) as error:
                if best is None:
                    raise
                reason = f"memory ran out. {error}"
                break
            except GridTooCoarse:
                if count ** len(states) > 1e6 or count > 1000:
                    raise
                self._stage, count = None, 2 * count - 1
                continue
            best, stats = solution, solution.stats
            doubtful = any("too coarse" in text or "too narrow" in text for text in stats.warnings)
            doubtful &= count ** len(states) < 1e5  # on a large grid such a doubt may never lift
            if not stats.converged or (stats.error <= accuracy and not doubtful):
                return best
            errors.append(stats.error)
            if len(errors) > 4 and stats.error > 0.7 * errors[-4]:
                reason = "finer grids have stopped helping. Ask for less."
                break
            count = 2 * count - 1
        raise NotConverged(
            f"The estimated error is {best.stats.error:.2g}, not yet {accuracy:g}, and {reason} "
            "The best solution so far is in this error's .solution.",
            best,
        )
