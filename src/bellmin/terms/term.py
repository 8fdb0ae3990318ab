"""What a problem may have beside its flow and its running cost, as in

    discount V - dV/dt = min over u of max over d of { f.grad V + l + terms },   V <= upper.

A `Term` gives its part of the residual and of the chain, its event in a run, and its arrays in a
saved file. Each method here does nothing, so a term overrides only those that concern it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.grid.threads import Team
from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array
from bellmin.model.functions import Functions
from bellmin.model.user_function import UserFunction
from bellmin.scheme.correlation import Covariance
from bellmin.scheme.evaluation import Scratch
from bellmin.scheme.operator import Operator, TermFormula
from bellmin.scheme.scales import Scales
from bellmin.scheme.tables import Tables


class Setting(NamedTuple):
    """What a term may need to know of the solve."""

    scales: Scales
    team: Team
    time: float
    varies_edges: bool  # as in `Task`


class Ending(NamedTuple):
    price: Array  # at each node, of a run that the term ends there
    forced: Array  # the nodes at which it must, so that their values are given


class Leaving(NamedTuple):
    """What a window's edges do to a term's jumps, at each node."""

    leaps: Array  # whether the node jumps at once, so that its flow plays no part
    lost: Array  # about how far they have moved its value
    rate: Array  # and the same for the residual of its equation
    axis: int  # the one that is most to blame


class RunStep(NamedTuple):
    """One step of some runs. At their start there is one of no length, with no draws."""

    x: Array  # the states at its end, as columns
    t: float  # the time there
    dt: float
    draws: Array | None  # the term's own standard normal numbers, a column for each run
    marked: Callable[[str, Array, float], Array]  # reads one of the solution's `marks`
    # For `luck` and random jumps: the controls, and then any disturbances.
    inputs: Array = np.zeros((0, 0))


class Term:
    MARKS: tuple[str, ...] = ()  # the names of its arrays in a solution and its file
    BYTES_A_NODE = 0  # in a solve, beyond its rates in the chain

    @classmethod
    def of(cls, functions: Functions) -> Self | None:
        """The term of these functions; None if the problem does not have it."""
        raise NotImplementedError

    # ---- The equation on a grid.

    is_escape = False  # whether any state may end the run for a finite price, and so is feasible
    sigma: Tables | None = None  # its diffusion along each axis; with a `covariance`, the most
    covariance: Covariance | None = None
    links = 0  # its rates in the chain to other nodes than the neighbours; see `scheme.links`
    jumps = 0  # how many of those are jumps, and not noise
    is_far = False  # whether those may leave the band of `linear.banded`
    fades = False  # whether it adds to the discount, in the scratch's `fading`

    def placed(self, operator: Operator, setting: Setting) -> Operator:
        """The operator with this term in it, tabulated on its grid."""
        return operator

    def ending(self, operator: Operator, obstacle: Array, setting: Setting) -> Ending | None:
        return None

    def doubts(self, operator: Operator, setting: Setting) -> Mapping[str, Mapping[str, Any]]:
        """The code and the facts of each thing about it that the grid cannot hold."""
        return {}

    def bounds(self, floor: float, ceiling: float) -> tuple[float, float]:
        """What is left of the bounds that the value would have without it."""
        return floor, ceiling

    def for_chances(self) -> Self:
        """The same at no cost, for questions of where the state can go."""
        return self

    def held_at(self, operator: Operator, values: Array) -> Self:
        """The same, with whatever is not monotone in it fixed at these values, for one pass."""
        return self

    def seeing(self, operator: Operator, values: Array, at_once: bool) -> Operator:
        """The operator for one evaluation at these values, if that needs the whole of them.

        Without `at_once`, the jumps that take no time are left to `jump`.
        """
        return operator

    def jump(self, operator: Operator, values: Array) -> None:
        """Take those at the end of a step through time, in place."""

    def leaving(self, operator: Operator, values: Array) -> Leaving | None:
        return None

    def prepare(
        self, operator: Operator, values: Array, closed: Array, batch: Batch, span: slice
    ) -> None:
        """Give the minimiser what it needs, if the term depends on the control."""

    def add(self, operator: Operator, values: Array, scratch: Scratch, span: slice) -> None:
        """Add its part of the residual to the batch's cost, and write its rates to the scratch."""

    def fused(self, operator: Operator) -> tuple[TermFormula, dict[Any, Any]] | None:
        """The same as a formula for a time step's kernel, and its arguments. A GPU needs one."""
        return None

    @property
    def description(self) -> str:
        """For a message that says that it has none."""
        return type(self).__name__.lower()

    def fastest(self, grid: Grid) -> float:
        """The highest rate at which it makes the chain leave a node."""
        return 0.0

    # ---- A saved solution.

    def marks(
        self, operators: Iterable[Operator], times: Array, values: Array, setting: Setting
    ) -> dict[str, Array]:
        """For each of `MARKS`, a byte of 0 or 1 for each slice of time and each node."""
        return {}

    # ---- A run of the closed loop.

    draws = 0  # standard normal numbers, in a step
    price: UserFunction | None = None  # paid by a run that it ends

    def kicks(self, at: Callable[..., Sequence[Any]], draws: Sequence[Any]) -> list[Any] | None:
        """What it adds to each state within a step, where `at` calls a function at the start.

        This is traced with the step. The draws have been scaled by the root of its length.
        """
        return None

    def after(self, step: RunStep) -> Array | None:
        """Which runs it ends. It may also move their states, in place."""
        return None

    def luck(self, value: Callable[[Array], Array], step: RunStep, kicks: Array) -> Array | float:
        """A control variate for the cost: of mean 0, and near what chance added in this step.

        Here the step's states are those at its start.
        """
        return 0.0

    def steps_per_time(self, grid: Grid, x: Array, may_stop: bool) -> float:
        """The fewest that follow it, about these states."""
        return 0.0
