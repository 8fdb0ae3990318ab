"""Order 2: its accuracy, its safeguards, and the estimate of its own error."""

from dataclasses import replace

import numpy as np
import pytest
from known import (
    BANG_BANG,
    CART_POLE,
    DOUBLE_INTEGRATOR,
    PENDULUM,
    TRANSCRIBED,
    current,
    distance,
    fitted_order,
    growth,
    mesh,
    no_discount,
    noisy_horizon,
    paper,
    point_source,
    saturated,
    scatter,
    slow_discount,
    worst_miss,
)

import bellmin as bm
from bellmin.solvers import memory


@pytest.mark.parametrize(("d", "nodes"), [(2, (41, 81, 161)), (3, (21, 31, 51))])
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


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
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
    for count in counts:
        solution = bm.solve(problem, count)
        assert solution.values.min() >= 0
        assert solution.value(scatter(solution, 300)).min() >= 0
        assert 0 <= solution.stats.fallback_share <= 1


def test_a_tight_tolerance_is_met_at_a_kink():
    assert bm.solve(BANG_BANG, 81, tol=1e-11).stats.residual <= 1e-11


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
def test_order_2_does_no_harm_on_coarse_grids():
    fine = bm.solve(PENDULUM, (300, 301))
    for count in (12, 20, 27, 40, 64):
        first, second = bm.solve(PENDULUM, count, order=1), bm.solve(PENDULUM, count)
        truth = fine.value(mesh(first))
        assert np.abs(second.values - truth).mean() < 1.05 * np.abs(first.values - truth).mean()


def test_value_iteration_reaches_order_2_as_well():
    by_value = bm.solve(saturated(2), 25, method="value")
    assert by_value.values == pytest.approx(bm.solve(saturated(2), 25).values, abs=1e-3)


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


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", ESTIMATED)
def test_the_error_estimate_covers_without_being_wild(name, order):
    (problem, exact), counts, share = ESTIMATED[name]
    for count in counts:
        solution = bm.solve(problem, count, order=order)
        x = scatter(solution, share=share)
        true, estimated = np.abs(solution.value(x) - exact(x)), solution.error(x)
        assert (estimated >= true).mean() >= 0.9, count
        assert estimated.mean() <= 10 * true.mean(), count


def test_the_estimate_includes_an_early_stop():
    solution = bm.solve(saturated(2), 41, method="value", order=1, tol=0.3)
    x = mesh(solution)
    assert (solution.error(x) >= np.abs(solution.values - paper.eikonal_value(x))).mean() > 0.9


@pytest.mark.parametrize("nodes", [4, 27])
def test_a_coarse_grid_is_warned_of(nodes):
    with pytest.warns(bm.AccuracyWarning) as caught:
        bm.solve(PENDULUM, nodes)
    assert any("too coarse" in str(warning.message) for warning in caught)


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
def test_trust_against_a_larger_window(problem, nodes):
    small = bm.solve(problem, nodes)
    wider = {name: (2 * axis.lo, 2 * axis.hi) for name, axis in problem.states.items()}
    x, spread = mesh(small), np.ptp(small.values)
    change = np.abs(bm.solve(replace(problem, states=wider), 2 * nodes - 1).value(x) - small.values)
    trusted = small.trusted(x)
    assert 0.1 < trusted.mean() < 1
    assert change[trusted].max() < 0.005 * spread
    assert change[~trusted].max() > 2 * change[trusted].max()


def test_the_summary_names_the_state_to_widen():
    problem = replace(no_discount()[0], states={"x": (-0.5, 0.5), "v": (-3, 3)}, discount=0.1)
    text = repr(bm.solve(problem, 41))
    assert "widen the range of x" in text
    assert all(word in text for word in ("41 × 41", "time", "estimated error", "trusted"))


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
