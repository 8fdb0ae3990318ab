"""The error estimate, against closed forms."""

import itertools

import numpy as np
import pytest
from grids import COARSE, IS_VAGUE, ROUGH, assert_sharp, drawn
from known import (
    PENDULUM,
    current,
    distance,
    growth,
    mesh,
    noisy_horizon,
    paper,
    point_source,
    saturated,
    scatter,
)

import bellmin as bm

ESTIMATED = {
    "saturated": ((saturated(2), paper.eikonal_value), (30, 41, 64, 101), 1),
    "saturated 3-D": ((saturated(3), paper.eikonal_value), (24, 33), 1),
    "sparse": (
        (paper.eikonal(gamma1=1), lambda x: paper.sparse_value(x, 1)),
        (41, 60, 100, 101, 161),
        1,
    ),
    "growth": (growth(), (41, 81, 160), 1),
    "distance": (distance(2), (60, 101, 150), 1),
    "point source": (point_source(2), (41, 100, 151), 0.55),
    "current": (current(0.5), (60, 81), 1),
    "noisy horizon": (noisy_horizon(0.5), (100, 161), 1),
}


# The grids on which the estimate at order 2 covers, but is over ten times the true error.
VAGUE = {"point source": (41, 65)}


def each_grid():
    for (name, (_, counts, _)), order in itertools.product(ESTIMATED.items(), (1, 2)):
        for count in sorted({*counts, *drawn(name, min(counts), max(counts), 4)}):
            marks = IS_VAGUE if order == 2 and count in VAGUE.get(name, ()) else ()
            yield pytest.param(name, order, count, marks=marks)


@pytest.mark.parametrize(("name", "order", "count"), list(each_grid()))
@pytest.mark.filterwarnings(ROUGH)
def test_the_error_estimate_covers_without_being_wild(name, order, count):
    (problem, exact), _, share = ESTIMATED[name]
    solution = bm.solve(problem, count, order=order)
    x = scatter(solution, share=share)
    true, estimated = np.abs(solution.value(x) - exact(x)), solution.error(x)
    assert (estimated >= true).mean() >= 0.95
    assert_sharp(estimated.mean(), true.mean())


@pytest.mark.filterwarnings(COARSE)
def test_the_estimate_includes_an_early_stop():
    solution = bm.solve(saturated(2), 41, method="value", order=1, tol=0.3)
    x = mesh(solution)
    assert (solution.error(x) >= np.abs(solution.values - paper.eikonal_value(x))).mean() >= 0.95


@pytest.mark.parametrize("nodes", [4, 27])
def test_a_coarse_grid_is_warned_of(nodes):
    with pytest.warns(bm.AccuracyWarning) as caught:
        bm.solve(PENDULUM, nodes)
    assert any("too coarse" in str(warning.message) for warning in caught)


def test_a_linear_reading_between_exact_nodes_is_in_the_error():
    still = bm.Problem(
        states={"x": (-1, 1)}, dynamics=lambda x, u: [0], cost=lambda x, u: x @ x, discount=1
    )
    solution, x = bm.solve(still, 101, order=1), np.linspace(-0.99, 0.99, 77)[None]
    wrong = np.abs(solution.value(x) - x[0] ** 2)
    assert (wrong <= solution.error(x) * 1.001).all() and solution.error(x).max() < 3 * wrong.max()
