"""What a formulation is given, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np

from bellmin.formulations.earlier import Earlier
from bellmin.formulations.options import LONG_STEPS, Options
from bellmin.grid.cells import bracket
from bellmin.grid.grid import Grid
from bellmin.grid.threads import Team
from bellmin.methods.fast_marching.waypoints import Waypoints
from bellmin.methods.records import Monitor, Record
from bellmin.methods.semi_lagrangian.border import Regions
from bellmin.methods.semi_lagrangian.scheme import Scheme, Tuning
from bellmin.model.arrays import Array, empty
from bellmin.model.errors import ProblemError
from bellmin.model.functions import Functions
from bellmin.model.statement import CostStatement
from bellmin.scheme.game import Game
from bellmin.scheme.operator import Operator
from bellmin.scheme.players import Players
from bellmin.scheme.scales import Scales
from bellmin.scheme.structure import Structure
from bellmin.terms.every import terms_of
from bellmin.terms.term import Setting, Term

# A step through time, and all that a solve does only once, take as long as so many passes of order
# 2.
_TIME_STEP, _SETTING_UP = 0.35, 3


class GridTooCoarse(ProblemError):
    """This grid holds no target, or no feasible state. A finer one may."""


class JumpsAmongCrashes(ProblemError):
    """The chain finds the states that cannot avoid a crash as if there were no jumps."""

    def __init__(self, remedy: str = "") -> None:
        super().__init__(
            "Some states cannot avoid a wall, an obstacle or a miss of the terminal set unless a "
            f'jump saves them. Only method="{LONG_STEPS}" tells which{remedy}. Put a penalty in '
            "the cost in place of that limit."
        )


class CostForm(NamedTuple):
    structure: Structure
    scales: Scales


@dataclass(frozen=True)
class Task:
    """What all the grids of one solve share. The last three ask for a variant of it."""

    # In the solver's terms. For sets they have only what every `Statement` and `FunctionSet` has.
    problem: CostStatement
    functions: Functions
    form: CostForm | Players
    options: Options
    team: Team
    earlier: Earlier | None = None
    checked: "Outcome | None" = None  # the finest grid's, for a coarser one to be compared with
    varies_edges: bool = False  # another boundary condition at windows, to see what that changes
    keeps_steps: bool = True  # whether long steps have the memory to keep their paths

    @property
    def is_of_sets(self) -> bool:
        return isinstance(self.form, Players)

    @property
    def takes_long_steps(self) -> bool:
        return self.options.method == LONG_STEPS

    def by(self, method: str) -> "Task":
        """The same under another method than fast marching."""
        return replace(self, options=replace(self.options, method=method, may_march=False))

    @property
    def players(self) -> Players:
        return cast(Players, self.form)

    @property
    def structure(self) -> Structure:
        return cast(CostForm, self.form).structure

    @property
    def scales(self) -> Scales:
        return cast(CostForm, self.form).scales

    @property
    def terms(self) -> list[Term]:
        return terms_of(self.functions)

    @property
    def has_escape(self) -> bool:
        """Whether a run may be ended anywhere, for a finite price."""
        return any(term.is_escape for term in self.terms)

    def bounds(self, floor: float, ceiling: float) -> tuple[float, float]:
        """What its terms leave of these bounds on the value."""
        for term in self.terms:
            floor, ceiling = term.bounds(floor, ceiling)
        return floor, ceiling

    @property
    def setting(self) -> Setting:
        return Setting(self.scales, self.team, self.structure.time, self.varies_edges)

    @property
    def maximizes(self) -> bool:
        return self.functions.stated.problem.maximize

    @property
    def gain(self) -> str:
        """A negative running cost, in the user's terms."""
        return "the reward is positive" if self.maximizes else "the cost is negative"

    def when(self, t: float) -> "Task":
        structure = self.structure.when(t)
        return replace(self, functions=structure.functions, form=CostForm(structure, self.scales))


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
    """What fast marching knows beside its values."""

    kinds: Array  # as in `SolutionData`
    waypoints: Waypoints | None
    followed: bool  # whether its paths were followed, for the next two
    edges: tuple[Array, Array, int] | None  # see `held_back`
    misplacement: Array | None
    at_the_target: float  # see `placement`, as for the one before
    whole: "Outcome | None" = None  # if this is a slab


@dataclass(frozen=True)
class LongSteps:
    """What long steps know beside their values. Only the finest grid has the last four."""

    tuning: Tuning
    margins: Array  # (slices, nodes); with no columns if no state outside an obstacle is doomed
    rates: Array  # see `step_for`
    controls: Array  # at time 0
    regions: Callable[[float], Regions]  # at a time
    edge_chances: Array = empty((0, 0))  # (slices, nodes): that the path meets a window's edge
    edge_counts: Array = empty(0)  # for each axis, the nodes whose first step does
    discrepancy: Array = empty(0)  # with no horizon: the value, less what its steps would truly pay
    holding: Array = empty(0)  # likewise: what it would cost to hold each control for one step more


@dataclass(frozen=True)
class Outcome:
    """One grid's answer. A problem with no horizon has one slice of time."""

    scheme: Operator | Game | Scheme  # at time 0, with no state forbidden; see `operator_at`
    times: Array  # of the slices, rising from 0
    values: Array  # (slices, nodes)
    bounds: Array  # (slices, 2): the floor and the ceiling
    record: Record
    findings: tuple[Finding, ...] = ()
    duration: float = 0.0  # for which a game has been stepped
    feasible: Feasible = field(default_factory=lambda: Feasible(np.zeros(0, bool), np.zeros(0)))
    risks: Array = empty((1, 0), np.float32)  # in steps: (1 or slices, nodes), if any can fail
    points: Array = empty(0)  # a row for each target smaller than a cell: where, then its cost
    conical: bool = False  # whether the value is a cone at those points
    stand_in: tuple[float, ...] = ()  # as in `Pins`
    obstacle: Array = empty(0, bool)  # the nodes that truly lie in one
    known_error: float = 0.0  # of any value, from a cause that a comparison of grids may miss
    has_thin_layer: bool = False  # a steep terminal cost was paid off within a cell
    aims: tuple[Array, Array, Array] | None = None  # `steering`, if there is a terminal set
    snapshots: Callable[[float], tuple[Operator, Array]] | None = None  # see `snapshot_at`
    marched: Marched | None = None
    long_steps: LongSteps | None = None

    @property
    def grid(self) -> Grid:
        return self.scheme.grid

    @property
    def is_of_sets(self) -> bool:
        return isinstance(self.scheme, Game)

    @property
    def operator(self) -> Operator:
        return cast(Operator, self.scheme)

    @property
    def game(self) -> Game:
        return cast(Game, self.scheme)

    @property
    def minimizer(self) -> str:
        if self.long_steps is not None:
            return "search along each step"
        return (self.game.players if self.is_of_sets else self.operator.hamiltonian.minimizer).name

    @property
    def whole(self) -> "Outcome":
        """Fast marching gives each rank the whole grid, of which this may be a slab."""
        return (self.marched and self.marched.whole) or self

    @property
    def work(self) -> float:
        """What the solve took, in nodes times passes, whatever the machine and its threads."""
        rounds = _TIME_STEP * self.record.iterations if len(self.times) > 1 else self.record.passes
        return self.grid.total * (rounds + _SETTING_UP)

    def values_at(self, t: float) -> Array:
        """Read between the slices."""
        k, share = bracket(self.times, t)
        return (
            (1 - share) * self.values[k] + share * self.values[k + 1] if share else self.values[k]
        )

    @property
    def steering(self) -> tuple[Array, Array, Array]:
        """The `values`, `risk` and `missed` of `SolutionData`."""
        return self.aims or (self.values, self.risks, np.zeros((1, 0), np.float32))

    def snapshot_at(self, k: int) -> tuple[Operator, Array]:
        """`operator` and `obstacle` as they are at slice k."""
        return (
            self.snapshots(self.times[k])
            if self.snapshots and k
            else (self.operator, self.obstacle)
        )

    def regions_at(self, k: int) -> tuple[Array, Array]:
        """The nodes at which the run ends at slice k, and those that lie in an obstacle."""
        if self.long_steps is not None:
            regions = self.long_steps.regions(self.times[k])
            return regions.reached, regions.blocked
        operator, obstacle = self.snapshot_at(k)
        return operator.limits.fixed, obstacle

    def operator_at(self, k: int) -> Operator:
        """The operator that slice k solves, or is moving under."""
        operator = self.snapshot_at(k)[0]
        if not self.risks.size:
            return operator
        risk = self.risks[min(k, len(self.risks) - 1)]
        return operator.confined(np.isinf(self.values[k]), risk, self.feasible.caution)


@dataclass(frozen=True)
class Formulation:
    """All that the way through a solve needs to know of one kind of problem and its method."""

    method: str
    # From the task, the grid, a coarser outcome to start from, and whether it is the finest grid.
    solve_grid: Callable[[Task, Grid, Outcome | None, bool, Monitor], Outcome]
    coarser: Callable[[Grid], list[Grid]]  # those to be solved too, the coarsest first
    starts_from_coarser: bool = False
    is_concurrent: bool = False  # whether another thread may take them meanwhile
