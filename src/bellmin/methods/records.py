"""What methods return beside their arrays, and how they report while they run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array


@dataclass(frozen=True)
class Record:
    """How a method went."""

    iterations: int = 0  # or time steps
    sweeps: int = 0
    change: float = 0.0  # the largest, in the last iteration
    settled: bool = True
    inner_iterations: tuple[float, ...] = ()  # the minimiser's mean, in each iteration
    unsettled_nodes: int = 0  # where the minimiser gave up, in the last iteration
    remaining: Array | float = field(default=0.0, repr=False)  # how far more iterations would go
    fallback_nodes: int = 0  # where order 2 had to drop most of its added part
    moving_nodes: int = 0  # where the last pass of order 2 still moved the value
    passes: int = 0  # of order 2; unlike the iterations, the same on any ranks and threads

    def then(self, later: "Record") -> "Record":
        """This run, and then another from where it ended."""
        return Record(
            self.iterations + later.iterations,
            self.sweeps + later.sweeps,
            later.change,
            later.settled,
            self.inner_iterations + later.inner_iterations,
            later.unsettled_nodes,
            later.remaining,
        )


@dataclass(frozen=True)
class IterationState:
    """Enough to take up a stationary solve. The arrays are the method's own: do not keep them."""

    values: Array
    iterations: int
    reference: Array | None = None  # of the pass under way; None at order 1
    passes: int = 0  # that are done
    first_move: float = 0.0  # the mean, in the first pass
    last_move: float = 0.0  # and in the latest
    last_change: float | None = None  # only if the solve is finished


@dataclass(frozen=True)
class HorizonState:
    """Enough to take up the stepping of a horizon."""

    moments: Array  # the times left at which the intervals end, from 0
    values: Array
    slices: Array
    risk: Array
    risks: Array
    intervals: int  # of time, that are done
    steps: int
    step: float  # the length that the next step may have
    level: Array = field(default_factory=lambda: np.zeros(0))  # of a terminal set, at best play
    missed: Array = field(default_factory=lambda: np.zeros((1, 0), np.float32))  # at each slice


@dataclass(frozen=True)
class SetState:
    """Enough to take up the stepping of a set. The first two are in the `Game`'s own units."""

    values: Array
    other: Array  # the least values so far; with no horizon, those of the look before
    slices: Array
    looks: int = 0  # intervals of time that are done
    steps: int = 0
    changes: list[list[float]] = field(default_factory=list)  # at each look, with no horizon


@dataclass(frozen=True)
class LongStepState:
    """Enough to take up a semi-Lagrangian solve. Its formulation gives the names their meaning."""

    numbers: Mapping[str, Any]  # plain ones, or lists of them
    arrays: Mapping[str, Array]  # each has a column for each node, or no entries


State = IterationState | HorizonState | SetState | LongStepState


class Monitor:
    """Hears how a solve goes, and may know where an earlier one stopped. This one does neither."""

    def progress(self, label: str, share: float) -> None:
        pass

    def without_memory(self) -> "Monitor":
        """One that hears the same, but neither keeps a state nor offers one."""
        return self

    def stored(self, grid: Grid) -> State | None:
        return None

    def offer(self, grid: Grid, state: State, last: bool = False) -> None:
        """A state that could be taken up again. `last`: the grid is done."""
