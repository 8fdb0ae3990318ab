"""Finite horizons."""

import math
from dataclasses import replace

import numpy as np
import pytest
from known import (
    DOUBLE_INTEGRATOR,
    fitted_order,
    least_time,
    noisy_horizon,
    scatter,
)

import bellmin as bm

RIDGE = least_time(1, states={"x": bm.Walls(-3, 3)}, terminal_cost=lambda x: -abs(x[0]), horizon=1)


@pytest.mark.parametrize(
    ("sigma", "nodes"), [(0, (51, 101, 201)), (0.3, (51, 101, 201)), (0.7, (401, 801, 1601))]
)
def test_second_order_in_time_and_space(sigma, nodes):
    problem, exact = noisy_horizon(sigma)
    errors = []
    for count in nodes:
        solution = bm.solve(problem, count)
        x = scatter(solution, share=0.3)
        errors.append([np.abs(solution.value(x, t) - exact(x, t)).mean() for t in (0, 0.37)])
    # A GPU's steps are explicit, and under strong noise so short that only rounding is left.
    is_exact = solution.stats.device == "cuda" and np.max(errors) < 1e-10
    assert is_exact or fitted_order(nodes, np.sum(errors, axis=1)) > 1.7
    assert max(errors[-1]) < 1e-4
    assert solution.control([1.0], 0.37) == pytest.approx([-math.tanh(0.63)], abs=1e-3)
    assert solution.value([1.0], 1) == 0


def test_the_ridge():
    solution = bm.solve(RIDGE, 201)
    assert solution.values == pytest.approx(-np.minimum(np.abs(solution.axes[0]) + 1, 3), rel=0.01)
    assert abs(solution.control([0.0])[0]) == abs(bm.solve(RIDGE, 200).control([0.0])[0]) == 1
    for start in (0, 2.5):
        run = solution.simulate([start])
        assert run.status == "finished" and run.time[-1] == pytest.approx(1)
        assert run.cost[-1] == pytest.approx(solution.value([start]), rel=0.01)


def test_what_is_doomed_depends_on_the_time_left():
    problem = replace(
        DOUBLE_INTEGRATOR,
        target=None,
        cost=lambda x, u: u[0] ** 2,
        horizon=1,
        obstacle=lambda x: 1.5 - x[0],
    )
    solution = bm.solve(problem, 101)
    assert solution.value([0.6, 1.8], 0) == math.inf
    assert solution.value([0.6, 1.8], 0.8) == pytest.approx(0, abs=0.01)
    assert solution.value([-1, 0.5]) == pytest.approx(0, abs=1e-6)


def test_a_horizon_ends_early_at_a_target():
    solution = bm.solve(least_time(1, target=lambda x: abs(x[0]) - 0.103, horizon=0.5), 201)
    assert solution.value([0.4]) == pytest.approx(0.297, abs=1e-3)
    assert solution.value([0.9]) == pytest.approx(0.5, abs=1e-3)
    assert solution.simulate([0.4]).status == "reached"


def test_a_periodic_axis_with_noise_and_a_discounted_horizon():
    problem = bm.Problem(
        states={"a": bm.Periodic(0, 2 * math.pi)},
        controls=bm.Finite(["u"], [1]),
        dynamics=lambda x, u: u,
        terminal_cost=lambda x: np.sin(x[0]),
        horizon=2,
        discount=0.1,
        noise=[0.5],
    )
    solution = bm.solve(problem, 200)
    assert solution.values == pytest.approx(
        np.sin(solution.axes[0] + 2) * math.exp(-0.45), abs=3e-4
    )


def test_stored_slices_keep_to_their_memory(monkeypatch):
    monkeypatch.setattr("bellmin.formulations.slices.SLICE_BYTES", 8 * 201 * 12)
    problem, exact = noisy_horizon(0)
    solution = bm.solve(problem, 201)
    assert len(solution._law.data.times) == 12
    assert solution.value([1.0]) == pytest.approx(exact([1.0]), abs=1e-4)


def test_walls_reflect():
    problem = replace(
        RIDGE,
        states={"x": bm.Walls(0, math.pi)},
        dynamics=lambda x, u: [0],
        terminal_cost=lambda x: np.cos(x[0]),
        noise=[1],
    )
    solution = bm.solve(problem, 101)
    assert solution.values == pytest.approx(np.cos(solution.axes[0]) * math.exp(-0.5), abs=3e-4)
    assert solution.simulate([0.01], seed=0).states.min() >= 0


@pytest.mark.parametrize(
    ("parts", "options", "words"),
    [
        ({"horizon": -1}, {}, "horizon is -1"),
        ({"noise": [-1]}, {}, "noise of 'x' is negative"),
        ({"horizon": None}, {}, "terminal_cost is never paid"),
        ({"dynamics": lambda x, u: [9]}, {}, "No state is feasible"),
        ({}, {"method": "value"}, "method has no meaning"),
        ({}, {"step": 1}, "stability bound 0.15"),
    ],
)
def test_bad_input(parts, options, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(replace(RIDGE, **parts), 41, **options)
