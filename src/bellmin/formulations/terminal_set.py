"""A set that the state must be in at the horizon.

Which states can get there is told by its function g, stepped back with no cost: the least g that
the control can end at. The value itself is stepped with the terminal cost plus K max(g, 0), and is
then infinite where that least g is above 0. Such a penalty is exact wherever K is above the
constraint's multiplier. K grows with the nodes, so a comparison of grids shows where it is not.
"""

from dataclasses import replace

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.formulations.feasible import confine
from bellmin.formulations.motion import without_cost
from bellmin.formulations.snapshots import Snapshots, with_freed_nodes
from bellmin.formulations.task import Feasible, Finding, GridTooCoarse, Outcome, Task
from bellmin.grid.grid import WINDOW
from bellmin.methods.time_stepping.costs import CostStepper, Schedule
from bellmin.model.arrays import Array
from bellmin.model.user_function import UserFunction
from bellmin.scheme.border import in_steps
from bellmin.scheme.operator import Limits, Operator, Terms
from bellmin.scheme.regions import level_at_nodes, thin_axis

# To miss by a cell costs so many times the most that a run can cost, over the root of the nodes.
_PRICE = 1.0
_AIM = 0.2  # The penalty begins so many cells inside, so that a run does not end just outside.
_DIFFUSION = 4.0  # The risk of missing goes from 0 to 1 over so many cells.
# The least g over all states should never change. If numerical diffusion has raised it by this
# share of the set's depth, the set is too small for the grid.
_WORN = 0.5


class TerminalSet:
    """The set on one grid. Its level functions are scaled to rise by about 1 across it."""

    def __init__(self, task: Task, snapshots: Snapshots) -> None:
        self._task, self._snapshots, self._grid = task, snapshots, snapshots.grid
        self._horizon = task.problem.horizon or 0.0
        assert task.functions.terminal_set is not None
        self._first = self._scaled(task.functions.terminal_set, self._horizon)
        self._depth = -self._grid.finite_range(self._first)[0]
        if self._depth < 0:
            raise GridTooCoarse(
                "No node lies in the terminal set: it is empty, off the grid, or smaller than a "
                "cell. Check that its function is <= 0 inside; then widen the ranges, use more "
                "nodes, or crowd them there with focus=."
            )
        operator, floor = self._operator(self._horizon), -self._depth - 1 / max(self._grid.nodes)
        schedule = Schedule(self._horizon, lambda left: (floor, np.inf), has_a_front=True)
        self._stepper = CostStepper(operator, task.team, schedule, task.options.device)

    def _scaled(self, region: UserFunction, t: float) -> Array:
        """A region's function, scaled by its usual first difference at its boundary."""
        grid, level = self._grid, level_at_nodes(self._grid, region.when(t))
        rim = grid.grown(level <= 0) & (level > 0)
        differences = grid.variation(level)[grid.own_nodes(rim)]
        total, count = grid.ranks.sum([differences.sum(), len(differences)])
        return level / (
            total / count * max(grid.nodes) if total else np.ptp(grid.finite_range(level)) or 1.0
        )

    def _operator(self, t: float) -> Operator:
        whole, task = self._snapshots.at(t).operator, self._task
        free = without_cost(task, whole, np.zeros(self._grid.size, bool), Terms())
        return replace(free, limits=Limits(free.limits.fixed)).at_order(task.options.order)

    def priced(self, terminal: Array) -> Array:
        task, nodes = self._task, max(self._grid.nodes)
        most = task.scales.running_cost * self._horizon + np.ptp(self._grid.finite_range(terminal))
        price = _PRICE * (most or task.scales.value) * nodes**0.5
        return terminal + price * np.maximum(self._first + min(_AIM / nodes, self._depth / 2), 0)

    def first_level(self, crashed: Array) -> Array:
        return self._or_target(np.where(crashed, np.inf, self._first), self._horizon)

    def _or_target(self, level: Array, t: float) -> Array:
        """A run that reaches a target has ended well."""
        target, fixed = self._task.functions.target, self._snapshots.at(t).operator.limits.fixed
        if self._task.problem.target is None:
            return level
        there = np.inf if target is None else self._scaled(target, t)
        there = np.where(fixed, np.minimum(there, -1 / max(self._grid.nodes)), there)
        return np.where(level < np.inf, np.minimum(level, there), np.inf)

    def __call__(self, level: Array, feasible: Feasible, begin: float, end: float) -> Array:
        """Step the level to a greater time left, among the states that need not crash."""
        operator = confine(self._operator(self._horizon - (begin + end) / 2), feasible)[0]
        start = with_freed_nodes(
            self._grid, np.where(feasible.blocked, np.inf, level), feasible.blocked
        )
        level = on_host(self._stepper(operator, start, begin, end, end - begin)[0])
        return self._or_target(level, self._horizon - end)

    def risk(self, level: Array) -> Array:
        """The chance of missing the set, which is 1/2 where the level is 0."""
        grid = self._grid
        finite = np.where(
            level < np.inf, level, grid.grown(np.where(level < np.inf, level, -np.inf))
        )
        with np.errstate(invalid="ignore"):
            cells = np.nan_to_num(level / np.maximum(grid.variation(finite), 1e-300), nan=np.inf)
        grid.exchange(risk := np.clip(0.5 + cells / _DIFFUSION, 0, 1))
        return risk

    def within_reach(self, priced: Outcome, missed: Array) -> Outcome:
        """Infinite where the set is missed. The law steers by the penalty, which is smooth."""
        risks = in_steps(np.maximum(missed, priced.risks) if priced.risks.size else missed)
        values = np.where(missed > 0.5, np.inf, priced.values)
        if not self._grid.count(values[0] < np.inf):
            raise GridTooCoarse(
                "No state can be in the terminal set at the horizon. Check its sign (<= 0 inside) "
                "and the controls' bounds; give more time, a larger set, or more nodes."
            )
        aims = priced.values, priced.risks, missed
        return replace(priced, values=values, risks=risks, aims=aims)

    def findings(self, level: Array) -> list[Finding]:
        grid, lowest = self._grid, self._grid.finite_range(level)[0]
        faces = [level.reshape(grid.shape)[face].min() for _, _, face in grid.faces(WINDOW)]
        has_left = grid.ranks.min(min(faces, default=np.inf)) <= lowest
        is_worn = lowest >= -(1 - _WORN) * self._depth and not has_left
        is_worn = is_worn or (grid.dimension > 1 and thin_axis(grid, self._first <= 0) is not None)
        boolean = self._task.functions.terminal_set.returns_booleans  # type: ignore[union-attr]
        return [Finding("thin-terminal-set")] * bool(is_worn) + [
            Finding("boolean-region", {"region": "terminal set"})
        ] * boolean
