"""Diffusion."""

import math
from dataclasses import replace

import numpy as np
import pytest
from known import (
    least_time,
    mesh,
    paper,
    scatter,
    slow_discount,
)

import bellmin as bm


def test_the_noisy_regulator():
    problem, exact = slow_discount(0.1, 0.2)
    solution = bm.solve(problem, 201)
    assert solution.values == pytest.approx(exact(mesh(solution)), rel=3e-4)


def test_state_dependent_noise():
    """dx = u dt + s x dW: the value is p x^2, with p^2 + (discount - s^2) p = 1."""
    solution = bm.solve(replace(slow_discount(0.1)[0], noise=lambda x: [0.3 * abs(x[0])]), 201)
    assert solution.value([0.7]) == pytest.approx(0.49 * (math.sqrt(4.0001) - 0.01) / 2, rel=1e-4)


def test_the_mean_time_to_leave_a_disc():
    problem = least_time(speed=lambda x: 0.0, target=lambda x: 0.9 - np.hypot(*x), noise=[1, 1])
    solution = bm.solve(problem, 81)
    x = scatter(solution, share=0.6)
    assert solution.value(x) == pytest.approx((0.81 - x[0] ** 2 - x[1] ** 2) / 2, abs=2e-4)


def test_work_hardly_grows_when_diffusion_dominates():
    problem = replace(
        paper.eikonal(), states={"x": bm.Walls(-1, 1), "y": bm.Walls(-1, 1)}, noise=[3, 3]
    )
    coarse, fine = (bm.solve(problem, count).stats for count in (51, 201))
    assert fine.sweeps < 2.5 * coarse.sweeps < 600


def test_simulate_draws_the_problems_noise():
    problem, exact = slow_discount(1.0, 0.5)
    solution = bm.solve(replace(problem, states={"x": (-3, 3)}), 61)
    costs = [solution.simulate([0], 6, dt=0.03, seed=seed).cost[-1] for seed in range(150)]
    assert np.mean(costs) == pytest.approx(exact([0]), abs=3 * np.std(costs) / math.sqrt(150))
    assert solution.simulate([0], 1, process_noise=0).cost[-1] == pytest.approx(0, abs=1e-12)
