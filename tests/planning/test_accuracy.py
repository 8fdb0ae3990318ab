"""Refining to a given accuracy."""

import numpy as np
import pytest
from known import (
    mesh,
    paper,
    saturated,
)

import bellmin as bm
from bellmin.planning import memory


def test_accuracy_picks_the_grid():
    solution = bm.solve(saturated(2), accuracy=1e-4)
    true = np.abs(solution.values - paper.eikonal_value(mesh(solution)))
    assert np.quantile(true, 0.95) < solution.stats.error <= 1e-4
    assert len(solution.axes[0]) <= 257


def test_accuracy_out_of_memory_carries_the_best_solution(monkeypatch):
    monkeypatch.setattr(memory, "bytes_available", lambda: 30e6)
    with pytest.raises(bm.NotConverged, match="memory ran out") as caught:
        bm.solve(saturated(2), accuracy=1e-12)
    assert caught.value.solution.value([1, 0]) == pytest.approx(0.6588723439, abs=1e-6)
