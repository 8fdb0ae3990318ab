"""Order 2: its accuracy, and that it always ends."""

import numpy as np
import pytest
from grids import COARSE, NARROW, OFF_NODE, drawn
from known import (
    BANG_BANG,
    CART_POLE,
    DOUBLE_INTEGRATOR,
    PENDULUM,
    TRANSCRIBED,
    fitted_order,
    mesh,
    paper,
    saturated,
    scatter,
    worst_miss,
)

import bellmin as bm


@pytest.mark.parametrize(
    ("d", "nodes"), [(2, (41, 81, 161)), (3, (21, 31, 51)), (2, drawn("order 2", 40, 400, 4))]
)
def test_fitted_order_at_nodes_between_them_and_of_the_control(d, nodes):
    errors = []
    for count in nodes:
        solution = bm.solve(saturated(d), count)
        x = scatter(solution)
        misses = (
            solution.values - paper.eikonal_value(mesh(solution)),
            solution.value(x) - paper.eikonal_value(x),
            solution.control(x) - paper.eikonal_control(x),
        )
        errors.append([np.abs(miss).mean() for miss in misses])
    assert all(fitted_order(nodes, column) > 1.8 for column in np.transpose(errors))
    assert max(errors[-1]) < 5e-4


@pytest.mark.parametrize(
    ("name", "nodes", "within"),
    [
        ("triple integrator", 41, 0.005),
        ("pendulum", 417, 0.02),
        ("coupled inputs", 201, 0.005),
        ("cubic input", 101, 0.005),
    ],
)
def test_matches_direct_transcription(name, nodes, within):
    problem, values = TRANSCRIBED[name]
    solution = bm.solve(problem, nodes)
    assert worst_miss(solution, values) < within
    assert all(solution.trusted(x) for x in values)


@pytest.mark.filterwarnings(COARSE, NARROW, OFF_NODE)
@pytest.mark.parametrize(
    ("problem", "counts"),
    [
        (PENDULUM, [*range(3, 40), 52, 75, 104]),
        (CART_POLE, [3, 4, 5, 7, 8, 11, 12]),
        (paper.car(0.5), [3, 4, 6, 9, 16, 25]),
        (paper.eikonal(jump=True), [*range(3, 30), 100]),
        (BANG_BANG, [*range(3, 40), 100, 161]),
        (DOUBLE_INTEGRATOR, [*range(3, 40), 100]),
    ],
    ids=["pendulum", "cart-pole", "car", "jump", "bang-bang", "least time"],
)
def test_always_settles_and_never_undershoots(problem, counts):
    for count in [*counts, *drawn(max(counts), 3, max(counts), 3)]:
        solution = bm.solve(problem, count)
        assert solution.values.min() >= 0
        assert solution.value(scatter(solution, 300)).min() >= 0
        assert 0 <= solution.stats.fallback_share <= 1


def test_a_tight_tolerance_is_met_at_a_kink():
    assert bm.solve(BANG_BANG, 81, tol=1e-11).stats.residual <= 1e-11


@pytest.mark.filterwarnings(COARSE, NARROW, OFF_NODE)
def test_order_2_does_no_harm_on_coarse_grids():
    fine = bm.solve(PENDULUM, (300, 301))
    for count in (12, 20, 27, 40, 64, *drawn("no harm", 10, 100, 6)):
        first, second = bm.solve(PENDULUM, count, order=1), bm.solve(PENDULUM, count)
        truth = fine.value(mesh(first))
        assert np.abs(second.values - truth).mean() < 1.05 * np.abs(first.values - truth).mean()


def test_value_iteration_reaches_order_2_as_well():
    by_value = bm.solve(saturated(2), 25, method="value")
    assert by_value.values == pytest.approx(bm.solve(saturated(2), 25).values, abs=1e-3)
