"""A classic problem, with a way to its true values that owes nothing to a grid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

import bellmin as bm


@dataclass(frozen=True)
class Case:
    problem: bm.Problem
    truth: Callable  # of one state
    region: Sequence  # a range for each state, from which no optimal path meets a window's edge
    # Bounds the median relative error at default settings, and the closed loop's excess cost.
    # None where a default grid cannot resolve the problem, so that the answer need only be honest.
    within: float | None
    doubt: float = 1e-8  # of the truth itself, as a share of its median size
    count: int = 120
    place: Callable = lambda x: x  # from the region to the states, as columns
    focus: Mapping | None = None
    misses: Mapping = field(default_factory=dict)  # known faults at default settings, and why

    def sample(self, rng):
        """States as columns, and their true values."""
        lo, hi = np.array(self.region, float).T[:, :, None]
        states = self.place(rng.uniform(lo, hi, (len(lo), self.count)))
        return states, np.array([self.truth(x) for x in states.T])
