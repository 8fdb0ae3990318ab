"""A problem with a horizon on one grid, at any time: its regions, its noise and its hazards."""

from dataclasses import replace

import numpy as np

from bellmin.formulations.feasible import can_crash, crashes, find_hazards
from bellmin.formulations.placing import Placed, place
from bellmin.formulations.task import Finding, Task
from bellmin.grid.grid import WALLS, Grid
from bellmin.methods.routes import continued
from bellmin.model.arrays import Array
from bellmin.scheme.evaluation import Workspace
from bellmin.scheme.operator import Operator


class Snapshots:
    """`hazards_move` says whether the places and the ways of a crash depend on the time."""

    def __init__(self, task: Task, grid: Grid) -> None:
        functions, self._task, self.grid = task.functions, task, grid
        self._first = place(task, grid, task.problem.discount, beta=1.0, cones=False)
        self.work = Workspace(self._first.operator, task.team)
        self.target_moves = functions.target is not None and functions.target.is_timed
        movers = functions.dynamics, functions.excuse, functions.target, functions.noise
        self.hazards_move = (
            can_crash(functions) and not task.has_escape and any(f.is_timed for f in movers if f)
        )
        self._hazards = None if self.hazards_move else find_hazards(task, self._first, self.work)
        self.may_force_crash = self._hazards is None or self._hazards.may_force_crash
        self._latest: dict[float, Placed] = {}

    def at(self, t: float) -> Placed:
        task, first, functions = self._task, self._first, self._task.functions
        if not (functions.has_moving_regions or functions.has_timed_terms):
            operator = first.operator.when(t)
            return first if operator is first.operator else replace(first, operator=operator)
        if t not in self._latest:
            placed = place(task.when(t), self.grid, task.problem.discount, 1.0, False, first)
            self._latest = dict([*self._latest.items()][-2:]) | {t: placed}
        return self._latest[t]

    def operator_and_obstacle(self, t: float) -> tuple[Operator, Array]:
        return self.at(t).operator, self.at(t).within_obstacle

    def crashed(self, begin: float, end: float) -> Array:
        """The nodes at which a run fails, at any time between these times left."""
        if self._hazards is not None:
            return self._hazards.crashed
        horizon = self._task.problem.horizon or 0.0
        found = self.at(horizon - begin).obstacle | self.at(horizon - end).obstacle
        if WALLS in self.grid.edges:
            placed = self.at(horizon - (begin + end) / 2)
            found |= crashes(self._task, placed)
        return found

    def findings(self, times: Array) -> list[Finding]:
        found = list(self._first.findings)
        if self._task.problem.target is not None and self._task.functions.has_moving_regions:
            snapshots = map(self.at, times.tolist())
            if not any(self.grid.count(s.operator.limits.fixed & ~s.obstacle) for s in snapshots):
                found.append(Finding("target-unseen"))
        return found


def with_freed_nodes(grid: Grid, values: Array, blocked: Array) -> Array:
    """Values for the nodes that are free now, and were not at the later time.

    The border's rule has made their neighbours flee at full effort. So a straight line from those
    prices the way out at no less than it costs.
    """
    holes = np.isinf(values) & ~blocked
    return continued(grid, values, holes) if grid.count(holes) else values
