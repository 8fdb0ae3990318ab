"""What a method's own rule says of the finest grid, before it is summed up."""

import math
from dataclasses import dataclass, field

import numpy as np

from bellmin.diagnostics.differences import Convergence
from bellmin.formulations.earlier import Moved
from bellmin.formulations.task import Finding
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array

COVERED = 0.95  # The summary's one figure speaks for this share of the trusted nodes.
_SAMPLES = 20_000  # So many nodes give that quantile to two digits.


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


def sampled(grid: Grid, counted: Array, *nodal: Array) -> list[Array]:
    """Each array's entries at some of the counted nodes."""
    if (chosen := grid.sample(counted, _SAMPLES)).any():
        return [grid.sample(each, _SAMPLES)[chosen] for each in nodal]
    mine = counted[grid.own]  # So few are counted that the sample missed them all.
    return [np.concatenate(grid.ranks.gather(each[grid.own][mine])) for each in nodal]


def quantile(found: Array, share: float) -> float:
    rank = math.ceil(share * (len(found) - 1))
    return float(np.partition(found, rank)[rank]) if len(found) else math.inf
