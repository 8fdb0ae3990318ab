"""The scheme on one grid: the form of its kernels, their numbers, and the device that runs them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.devices import library_of
from bellmin.compiler.kernel import Domain, Kernel
from bellmin.grid.grid import Grid
from bellmin.grid.threads import Team, spans
from bellmin.methods.semi_lagrangian.bellman import Form
from bellmin.methods.semi_lagrangian.reading import Layout, sides_of
from bellmin.methods.semi_lagrangian.rests import Rest, numbers_of_rests
from bellmin.methods.semi_lagrangian.search import numbers_for
from bellmin.methods.semi_lagrangian.system import System, system_of
from bellmin.model.arrays import Array
from bellmin.model.functions import Functions

STAND_IN = 1.5  # A ball of so many cells stands in for a target that holds no node.
_BATCH = {"cpu": 2**13, "cuda": 2**24}  # So many nodes take a moment, and Ctrl-C is then heard.
# Single precision serves if it places a state to within this share of a cell.
_FINE_ENOUGH = 2e-4
# Rounding may leave a state so many cells beyond a wall, in single precision and in double.
SLACK = {True: _FINE_ENOUGH, False: 1e-9}


class Effort(NamedTuple):
    """How hard a search tries: its lattice's points an axis, by the inputs, and its rounds."""

    counts: tuple[int, ...]
    rounds: int

    def numbers(self, name: str, inputs: Any) -> dict[Any, Any]:
        return numbers_for(
            name, inputs, self.counts[min(len(inputs), len(self.counts)) - 1], self.rounds
        )


# An iteration goes on from its last choice, but the law has only one try.
SOLVING, STEERING, REPLYING = Effort((7, 3), 2), Effort((17, 7, 3), 7), Effort((5, 3), 3)
# These start from a given input, and try no lattice.
REFINING, UNCHANGED = Effort((0,), 1), Effort((0,), 0)


class Tuning(NamedTuple):
    """What a solve has chosen, and its law must go on using. These are stored in its file."""

    step: float
    substeps: int
    checks: int  # of the regions, in each substep
    toll: float  # for leaving a window by its whole length
    per_obstacle: float  # cells for a unit of its function, and likewise the next
    per_terminal_set: float
    rests: tuple[Rest, ...] = ()
    may_be_doomed: bool = False  # whether its margins are of states that cannot avoid a crash
    foresight: float = 1.0  # the share of a step by which the law chooses its control


@dataclass(frozen=True)
class Scheme:
    """Its nodal arrays are of the type `real`, and on its device."""

    grid: Grid
    functions: Functions
    system: System
    given: Mapping[Any, Any]
    team: Team
    device: str
    single: bool

    @classmethod
    def of(
        cls, functions: Functions, grid: Grid, points: Array, team: Team, device: str
    ) -> "Scheme":
        """`points` has a row for each target that holds no node. It must still be `tuned`."""
        system, given = system_of(functions, grid, points, STAND_IN)
        sizes = np.maximum(np.abs(grid.lower), np.abs(grid.upper)) / grid.spacing
        single = bool(np.finfo(np.float32).eps * sizes.max() < _FINE_ENOUGH)
        widths = np.transpose([grid.widths(end) for end in (grid.lower, grid.upper)])
        given |= sides_of(system.axes, grid.nodes) | {"per_wall": 1 / widths.ravel()}
        given |= {
            "discount": functions.problem.discount,
            "time": 0.0,
            "is_last": 0,
            "per_obstacle": 1,
        }
        given |= {"slack": SLACK[single], "base": 0.0, "base_rate": 0.0}
        problem = functions.problem
        ends = problem.target is not None and problem.horizon is None and not problem.discount
        given |= {"least_slope": -math.inf if ends else 0.0, "most_slope": math.inf, "caution": 0.0}
        return cls(grid, functions, system, given, team, device, single).trying(SOLVING)

    def using(self, numbers: Mapping[Any, Any]) -> "Scheme":
        return replace(self, given={**self.given, **numbers})

    def trying(self, effort: Effort) -> "Scheme":
        problem = self.functions.problem
        numbers = effort.numbers("controls", problem.controls)
        if problem.disturbances is not None:
            numbers |= REPLYING.numbers("opponent", problem.disturbances)
        return self.using(numbers)

    def tuned(self, tuning: Tuning, floor: float, ceiling: float) -> "Scheme":
        """With no horizon the values are measured from their floor, which saves their digits."""
        problem, floor, ceiling = self.functions.problem, float(floor), float(ceiling)
        base = floor if problem.horizon is None and math.isfinite(floor) else 0.0
        limits = {
            "floor": floor - base,
            "ceiling": ceiling - base,
            "unknown": max(floor - base, 0.0),
        }
        bases = {"base": base, "base_rate": base * problem.discount}
        return self.using(tuning._asdict() | numbers_of_rests(tuning.rests, base) | limits | bases)

    def form(self, layout: Layout) -> Form:
        return Form(self.system, layout, self.functions.problem.horizon is not None, self.single)

    @property
    def real(self) -> Any:
        return np.float32 if self.single else np.float64

    @property
    def library(self) -> Any:
        return library_of(self.device)

    def new(self, *rows: int, dtype: Any = None) -> Array:
        return self.library.zeros((*rows, self.grid.size), dtype or self.real)

    def moved(self, array: Array, dtype: Any = None) -> Array:
        """From the host."""
        return self.library.asarray(array.astype(dtype or self.real, copy=False))

    @property
    def batches(self) -> list[slice]:
        return spans(0, self.grid.size, _BATCH[self.device])

    def in_batches(self, work: Any) -> list[Any]:
        """work(span) for each batch. A GPU needs no threads."""
        return (self.team if self.device == "cpu" else Team()).map(
            lambda span, _: work(span), self.batches
        )

    def call(self, kernel: Kernel, arrays: Mapping[Any, Any], span: slice) -> float:
        """Run a kernel that takes the nodes as one flat array."""
        return kernel(
            Domain((self.grid.size,), self.grid.domain.wraps & 1), {**self.given, **arrays}, span
        )

    def run(self, kernel: Kernel, arrays: Mapping[Any, Any]) -> None:
        if kernel.plan.dimension == 1:
            self.in_batches(lambda span: self.call(kernel, arrays, span))
        else:
            self.grid.run(kernel, {**self.given, **arrays}, self.team)
