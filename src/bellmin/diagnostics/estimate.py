"""What a method's evidence says of the finest grid, and how its parts make one error."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from bellmin.compiler.devices import library_for
from bellmin.diagnostics.richardson import Convergence, Part
from bellmin.formulations.earlier import Moved
from bellmin.formulations.task import Finding, Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.tolerances import LAST_PLACES
from bellmin.model.weights import WEIGHTS

COVERED = 0.95  # The summary's one figure speaks for this share of the trusted nodes.
_SAMPLES = 20_000  # So many nodes give that quantile to two digits.


class SolveAgain(Protocol):
    def __call__(self, variants: Sequence[tuple[Task, Grid]]) -> list[Outcome | None]:
        """Solve each variant. One gives None if its grid is too coarse, or does not settle."""


@dataclass(frozen=True)
class Estimate:
    moments: list[int]  # the slices at which it is made
    errors: Array  # with a row for each of them, as has the next; both may be on the device
    trusted: Array
    convergence: Convergence | None
    controls: Array = field(default_factory=lambda: np.zeros((0, 0)))  # at the nodes, if known
    widen: str | None = None  # the state whose window matters the most
    by_edges: Array | None = None  # the part of the error at time 0 that more nodes would not lower
    moved: Moved | None = None  # see `variants`
    findings: tuple[Finding, ...] = ()
    foresight: float = 1.0  # see `Tuning`


def weighted(parts: Iterable[Part], error: Array) -> None:
    """Add the parts to what is known of the `error`, one at a time, since memory may be short."""
    for name, size in parts:
        size *= WEIGHTS[name]
        error += size


def error_of(fine: Outcome, k: int, parts: Iterable[Part], known: Array | float = 0.0) -> Array:
    """At the slice k. The `parts` are used up, and what is `known` counts in full."""
    values = fine.values[k]
    error = library_for(values).zeros(fine.grid.size, np.float32)
    for each in (known, fine.known_error, fine.record.remaining, LAST_PLACES * np.abs(values)):
        error += each
    weighted(parts, error)
    error[np.isinf(values)] = 0.0
    return error


def sampled(grid: Grid, counted: Array, *nodal: Array) -> list[Array]:
    """Each array's entries at some of the counted nodes."""
    if (chosen := grid.sample(counted, _SAMPLES)).any():
        return [grid.sample(each, _SAMPLES)[chosen] for each in nodal]
    mine = counted[grid.own]  # So few are counted that the sample missed them all.
    return [np.concatenate(grid.ranks.gather(each[grid.own][mine])) for each in nodal]


def quantile(found: Array, share: float) -> float:
    rank = math.ceil(share * (len(found) - 1))
    return float(np.partition(found, rank)[rank]) if len(found) else math.inf
