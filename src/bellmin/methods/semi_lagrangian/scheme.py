"""The scheme on one grid: the form of its kernels, their numbers, and the device that runs them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.devices import library_of
from bellmin.compiler.kernel import Domain, Kernel
from bellmin.grid.grid import Grid
from bellmin.grid.threads import Team, spans
from bellmin.methods.semi_lagrangian.bellman import Form, blank_step, stored_rows
from bellmin.methods.semi_lagrangian.rests import Rest, numbers_of_rests
from bellmin.methods.semi_lagrangian.system import System, system_of
from bellmin.minimizers.lattice.search import numbers_for
from bellmin.model.arrays import Array
from bellmin.model.controls import ControlSet, Finite
from bellmin.model.functions import Functions
from bellmin.scheme.records import Layout, sides_of
from bellmin.terms.jumps.landings import NodalJumps

STAND_IN = 1.5  # A ball of so many cells stands in for a target that holds no node.
_BATCH = {"cpu": 2**13, "cuda": 2**24}  # So many nodes take a moment, and Ctrl-C is then heard.
_LEAST_BATCH = 64
# Single precision serves if it places a state to within this share of a cell.
_FINE_ENOUGH = 2e-4
# Rounding may leave a state so many cells beyond a wall, in single precision and in double.
SLACK = {True: _FINE_ENOUGH, False: 1e-9}


class Effort(NamedTuple):
    """How hard a search tries: its lattice's points an axis, by the inputs, and its rounds."""

    counts: tuple[int, ...]
    rounds: int


# An iteration goes on from its last choice, but the law has only one try.
SOLVING, STEERING, REPLYING = Effort((7, 3), 2), Effort((17, 7, 3), 7), Effort((5, 3), 3)
# These start from a given input, and try no lattice.
REFINING, UNCHANGED = Effort((0,), 1), Effort((0,), 0)
# A margin is held within so many cells either way, so that neither side outweighs.
CAP = 2.0


def _strictly(effort: Effort, nodes: int) -> Effort:
    """A search's own error must fall with the spacing, or no comparison of grids would see it.

    So a finer grid has a finer lattice, and more rounds: at a kink, each halves that error.
    """
    line = max(2 * math.isqrt(nodes) + 1, 17)
    counts = (2 * line + 1, 13, 7, 3) if effort.rounds > SOLVING.rounds else (line, 9, 5, 3)
    halvings = max(math.ceil(math.log2(nodes)), 5)
    rounds = halvings + 2 * (effort.rounds - SOLVING.rounds)
    return Effort(counts if effort.counts[0] else effort.counts, rounds)


def tries_in_a_period(inputs: ControlSet) -> int:
    """About how many of a player's inputs one of the solver's searches tries."""
    given = numbers_for("", inputs, *_strictly(SOLVING, 400))
    return int(
        (1 if isinstance(inputs, Finite) else 2) * given["", "count"] * given["", "searches"]
    )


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
    jumps: NodalJumps | None  # the chosen ones, at time 0
    _efforts: dict[Effort, dict[Any, Any]] = field(default_factory=dict)  # as they were asked for

    @classmethod
    def of(
        cls, functions: Functions, grid: Grid, points: Array, team: Team, device: str
    ) -> "Scheme":
        """`points` has a row for each target that holds no node. It must still be `tuned`."""
        system, given = system_of(functions, grid, points, STAND_IN)
        sizes = np.maximum(np.abs(grid.lower), np.abs(grid.upper)) / grid.spacing
        single = (
            bool(np.finfo(np.float32).eps * sizes.max() < _FINE_ENOUGH) and not system.is_strict
        )
        widths = np.transpose([grid.widths(end) for end in (grid.lower, grid.upper)])
        given |= sides_of(system.axes, grid.nodes) | {"per_wall": 1 / widths.ravel()}
        given |= {
            "discount": functions.problem.discount,
            "time": 0.0,
            "is_last": 0,
            "per_obstacle": 1,
        }
        given |= {"slack": SLACK[single], "base": 0.0, "base_rate": 0.0, "base_cost": 0.0}
        problem = functions.problem
        given |= {"factor": math.exp(-problem.discount * (problem.period or 0.0)), "may_stop": 1}
        given |= {"horizon": problem.horizon or 0.0, "is_over": 0}
        # A period may cross many cells, so its search needs a margin that tells the way from afar.
        given["cap"] = float(sum(grid.nodes)) if system.has_period else CAP
        # A constraint that holds in the middle of a step errs by no more than holding its control.
        given["constrained_at"] = 0.0 if system.has_period else 0.5
        ends = problem.target is not None and problem.horizon is None and not problem.discount
        given |= {"least_slope": -math.inf if ends else 0.0, "most_slope": math.inf, "caution": 0.0}
        jumps = NodalJumps(functions.jumps, grid, 0.0, team) if functions.jumps else None
        return cls(grid, functions, system, given, team, device, single, jumps).trying(SOLVING)

    def using(self, numbers: Mapping[Any, Any]) -> "Scheme":
        return replace(self, given={**self.given, **numbers})

    @property
    def jumps_now(self) -> NodalJumps | None:
        if self.jumps is None or not self.functions.has_timed_terms:
            return self.jumps
        return replace(self.jumps, time=self.given["time"])

    def numbers(self, effort: Effort, name: str = "controls") -> dict[Any, Any]:
        """Those of a player's search. "held" is a second one of the controls."""
        problem, (counts, rounds) = self.functions.problem, effort
        inputs = (name == "opponent" and problem.disturbances) or problem.controls
        if self.system.is_strict and rounds:
            counts, rounds = _strictly(effort, self.grid.fineness)
        looks = 1 + (self.system.controls.looks_twice and name != "opponent")
        return numbers_for(name, inputs, counts, rounds, looks)

    def trying(self, effort: Effort) -> "Scheme":
        if effort not in self._efforts:
            replying = self.numbers(REPLYING, "opponent") if self.system.opponent else {}
            self._efforts[effort] = self.numbers(effort) | replying
        return self.using(self._efforts[effort])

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
        bases["base_cost"] = base * (1 - self.given["factor"])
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
        most = _BATCH[self.device]
        if self.system.is_strict and self.device == "cpu":  # A few nodes are worth a thread.
            most = max(min(-(-self.grid.size // self.team.size), most // 8), _LEAST_BATCH)
        return spans(0, self.grid.size, most)

    @property
    def step_rows(self) -> int:
        """How many numbers a node's step is stored in."""
        return len(stored_rows(self.system, blank_step(self.system)))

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
