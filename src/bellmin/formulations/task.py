"""What a formulation is given, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from bellmin.formulations.earlier import Earlier
from bellmin.formulations.options import Options
from bellmin.grid.grid import Grid
from bellmin.grid.threads import Team
from bellmin.methods.records import Monitor, Record
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.functions import Functions
from bellmin.model.problem import Problem
from bellmin.scheme.operator import Operator
from bellmin.scheme.scales import Scales
from bellmin.scheme.structure import Structure
from bellmin.scheme.travel.waypoints import Waypoints

# In passes of order 2, as timed: a step through time, and all that a solve does once.
_TIME_STEP, _SETTING_UP = 0.35, 3


class GridTooCoarse(ProblemError):
    """This grid holds no target, or no feasible state. A finer one may."""


@dataclass(frozen=True)
class Task:
    """What all the grids of one solve share."""

    structure: Structure
    scales: Scales
    options: Options
    team: Team
    swells_obstacles: bool = False  # by one more cell, to see what their margin costs
    frees_noise: bool = False  # at a window's edge, to see what barring it there costs
    earlier: Earlier | None = None

    @property
    def functions(self) -> Functions:
        return self.structure.functions

    @property
    def problem(self) -> Problem:
        return self.structure.functions.problem

    @property
    def gain(self) -> str:
        """A negative running cost, in the user's terms."""
        return (
            "the reward is positive" if self.functions.original.maximize else "the cost is negative"
        )

    def when(self, t: float) -> "Task":
        return replace(self, structure=self.structure.when(t))


@dataclass(frozen=True)
class Finding:
    """Something that a grid could not do. `diagnostics.doubts` has the words for each code."""

    code: str
    facts: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Feasible:
    """The states whose value is finite."""

    blocked: Array  # the others
    risk: Array  # each node's least chance of failure; empty if nothing can fail
    caution: float = 1.0  # from this risk on, the control puts safety first
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Marched:
    """What a solve by one pass knows beside its values."""

    kinds: Array  # as in `SolutionData`
    waypoints: Waypoints | None
    followed: bool  # whether its paths were followed, for the next two
    edges: tuple[Array, Array, int] | None  # see `held_back`
    misplacement: Array | None
    whole: "Outcome | None" = None  # if this is a slab


@dataclass(frozen=True)
class Outcome:
    """One grid's answer. A problem with no horizon has one slice of time."""

    operator: Operator  # at time 0, with no state forbidden; see `operator_at`
    times: Array  # of the slices, rising from 0
    values: Array  # (slices, nodes)
    bounds: Array  # (slices, 2): the floor and the ceiling
    feasible: Feasible  # at time 0
    risks: Array  # in steps: (1 or slices, nodes), or (1, 0) if no value is infinite
    points: Array  # a row for each target smaller than a cell: where, then its terminal cost
    conical: bool  # whether the value is a cone at those points
    stand_in: tuple[float, ...]  # as in `Pins`
    obstacle: Array  # the nodes that truly lie in one
    record: Record
    findings: tuple[Finding, ...]
    known_error: float = 0.0  # of any value, from a cause that a comparison of grids may miss
    has_thin_layer: bool = False  # a steep terminal cost was paid off within a cell
    aims: tuple[Array, Array, Array] | None = None  # `steering`, if there is a terminal set
    scenes: Callable[[float], tuple[Operator, Array]] | None = None  # see `scene_at`
    marched: Marched | None = None

    @property
    def grid(self) -> Grid:
        return self.operator.grid

    @property
    def work(self) -> float:
        """In nodes times passes, whatever the machine, the ranks and the threads."""
        rounds = _TIME_STEP * self.record.iterations if len(self.times) > 1 else self.record.passes
        return self.grid.total * (rounds + _SETTING_UP)

    def values_at(self, t: float) -> Array:
        """Read between the slices."""
        k = int(np.searchsorted(self.times, t, side="right")) - 1
        if t == self.times[k]:
            return self.values[k]
        share = (t - self.times[k]) / (self.times[k + 1] - self.times[k])
        return (1 - share) * self.values[k] + share * self.values[k + 1]

    @property
    def steering(self) -> tuple[Array, Array, Array]:
        """The `values`, `risk` and `missed` of `SolutionData`."""
        return self.aims or (self.values, self.risks, np.zeros((1, 0), np.float32))

    def scene_at(self, k: int) -> tuple[Operator, Array]:
        """`operator` and `obstacle` as they are at slice k."""
        return self.scenes(self.times[k]) if self.scenes and k else (self.operator, self.obstacle)

    def operator_at(self, k: int) -> Operator:
        """The operator that slice k solves, or is moving under."""
        operator = self.scene_at(k)[0]
        if not self.risks.size:
            return operator
        risk = self.risks[min(k, len(self.risks) - 1)]
        return operator.confined(np.isinf(self.values[k]), risk, self.feasible.caution)


class Formulation(Protocol):
    """All that is particular to one kind of problem. Each is a module."""

    STARTS_FROM_COARSER: bool

    def check(self, task: Task) -> None:
        """Refuse the options that have no meaning for this kind."""

    def solve_grid(
        self, task: Task, grid: Grid, coarser: Outcome | None, final: bool, monitor: Monitor
    ) -> Outcome: ...
