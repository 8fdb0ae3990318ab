"""The least chance of a crash in the time left, by steps that are monotone for every control."""

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.formulations.feasible import feasible_where
from bellmin.formulations.motion import chance_of, step_bound
from bellmin.formulations.snapshots import Snapshots
from bellmin.formulations.task import Feasible, Task
from bellmin.methods.time_stepping.costs import CostStepper, Schedule
from bellmin.model.arrays import Array
from bellmin.scheme.cost_stage import why_unfused
from bellmin.scheme.operator import Operator, Terms

_SETTLED = 1e-3  # The risk has settled if it would change by less over the whole horizon.
_STEPS_UNWATCHED = 4  # That is checked after so many steps for each node of the longest axis.


class RiskStepper:
    def __init__(self, task: Task, snapshots: Snapshots) -> None:
        self._task, self._snapshots, self._settled = task, snapshots, not snapshots.may_force_crash
        self._horizon = task.problem.horizon or 0.0
        self._lasting: tuple[Operator, CostStepper, float] | None = None

    def _prepared(self, t: float, crashed: Array) -> tuple[Operator, CostStepper, float]:
        operator = self._snapshots.at(t).operator
        chance = chance_of(self._task, operator, operator.limits.fixed | crashed, Terms())
        step = step_bound(self._task, chance)
        schedule = Schedule(self._horizon, lambda left: (0.0, 1.0), step)
        # A game's risk needs each node's last choices, and so is found on the CPU.
        device = "cpu" if why_unfused(chance) else self._task.options.device
        return chance, CostStepper(chance, self._task.team, schedule, device), step

    def __call__(self, feasible: Feasible, begin: float, end: float) -> Feasible:
        """Step the feasible set from one time left to a greater one."""
        stepper = self._moving if self._snapshots.hazards_move else self._until_settled
        risk = stepper(feasible.risk, begin, end)
        return (
            feasible
            if risk is feasible.risk
            else feasible_where(self._task, self._snapshots.grid, risk)
        )

    def _moving(self, risk: Array, begin: float, end: float) -> Array:
        crashed, grid = self._snapshots.crashed(begin, end), self._snapshots.grid
        if not grid.count(crashed | (risk > 0)):
            return risk
        chance, stepper, _ = self._prepared(self._horizon - (begin + end) / 2, crashed)
        start = np.where(chance.limits.fixed, crashed, risk)
        return on_host(stepper(chance, start, begin, end, end - begin)[0])

    def _until_settled(self, risk: Array, begin: float, end: float) -> Array:
        """Once the risk has settled it stays so, since the system does not change with time."""
        while begin < end and not self._settled:
            self._lasting = self._lasting or self._prepared(
                0.0, self._snapshots.crashed(begin, end)
            )
            chance, stepper, step = self._lasting
            until = min(begin + _STEPS_UNWATCHED * max(chance.grid.nodes) * step, end)
            later = on_host(stepper(chance, risk, begin, until, until - begin)[0])
            rate = chance.grid.finite_range(later - risk)[1] / (until - begin)
            self._settled = rate * self._horizon < _SETTLED
            risk, begin = risk if self._settled else np.maximum(later, risk), until
        return risk
