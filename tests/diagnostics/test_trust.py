"""What a window's edges do, against a larger window."""

from dataclasses import replace

import numpy as np
import pytest
from grids import ROUGH
from known import (
    DOUBLE_INTEGRATOR,
    mesh,
    no_discount,
    noisy_horizon,
    paper,
    slow_discount,
)

import bellmin as bm
from bellmin.diagnostics import edges


@pytest.mark.parametrize(
    ("problem", "nodes"),
    [
        (paper.triple_integrator(), 25),
        (no_discount()[0], 61),
        (DOUBLE_INTEGRATOR, 101),
        (slow_discount(0.1, 0.6)[0], 101),
        (replace(slow_discount(3.0)[0], cost=lambda x, u: (x[0] - 3) ** 2 + u[0] ** 2), 101),
        (noisy_horizon(1.0)[0], 101),
    ],
    ids=["triple integrator", "no discount", "least time", "noise", "goal outside", "horizon"],
)
@pytest.mark.filterwarnings(ROUGH)
def test_trust_against_a_larger_window(problem, nodes):
    small = bm.solve(problem, nodes)
    wider = {name: (2 * axis.lo, 2 * axis.hi) for name, axis in problem.states.items()}
    x, spread = mesh(small), np.ptp(small.values)
    change = np.abs(bm.solve(replace(problem, states=wider), 2 * nodes - 1).value(x) - small.values)
    trusted = small.trusted(x)
    assert 0.1 < trusted.mean() < 1
    assert change[trusted].max() < 0.005 * spread
    assert change[~trusted].max() > 2 * change[trusted].max()


@pytest.mark.filterwarnings(ROUGH)
def test_the_summary_names_the_state_to_widen():
    problem = replace(no_discount()[0], states={"x": (-0.5, 0.5), "v": (-3, 3)}, discount=0.1)
    text = repr(bm.solve(problem, 41))
    assert "widen the range of x" in text
    assert all(word in text for word in ("41 × 41", "time", "estimated error", "trusted"))


def test_a_great_error_at_an_edge_does_not_blur_the_small_ones_inside(monkeypatch):
    problem = bm.Problem(
        states={"x": (-4, 4), "y": (-4, 4)},
        controls=bm.Box({"u": (-5, 5)}),
        dynamics=lambda x, u: [u[0], -x[1]],
        noise=lambda x, u: [u[0], 0.5],
        cost=lambda x, u: x @ x + u @ u,
        discount=0.5,
    )
    solution, x = bm.solve(problem, 65), np.random.default_rng(0).uniform(-1, 1, (2, 200))
    monkeypatch.setattr(edges, "_TOLERANCE", 1e-10)
    assert solution.error(x) == pytest.approx(bm.solve(problem, 65).error(x), rel=0.05)
