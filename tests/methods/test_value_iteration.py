"""The paper's scheme and its iteration, to nine digits."""

import math
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, NARROW, ROUGH
from known import (
    COUPLED,
    mesh,
    paper,
)

import bellmin as bm
from bellmin.methods.policy_iteration import PolicyIteration

RATIO = {2: math.sqrt(2) / 4, 3: 0.5}


# From an independent implementation: (d, k), iterations, V(1, ..., 1) stopped and converged.
PRINTED_SCHEME = [
    (2, 0.05, 206, 1.351871152797, 1.377158491670),
    (2, 0.025, 459, 1.335459338788, 1.347439336808),
    (3, 0.1, 79, 2.118131382102, 2.159729698477),
    (3, 0.05, 172, 2.049632257139, 2.068745697864),
]


def printed(problem, k, ratio, **options):
    axis = next(iter(problem.states.values()))
    return bm.solve(problem, round((axis.hi - axis.lo) / k) + 1, order=1, step=ratio * k, **options)


@pytest.mark.parametrize(("d", "k", "iterations", "stopped", "converged"), PRINTED_SCHEME)
@pytest.mark.filterwarnings(ROUGH)
def test_the_printed_scheme(d, k, iterations, stopped, converged):
    by_value = printed(paper.eikonal(d), k, RATIO[d], method="value", tol=k * k / 5)
    assert by_value.stats.iterations == iterations
    assert by_value.value([1] * d) == pytest.approx(stopped, abs=1e-10)
    assert printed(paper.eikonal(d), k, RATIO[d]).value([1] * d) == pytest.approx(
        converged, abs=2e-9
    )


@pytest.mark.filterwarnings(ROUGH)
def test_value_iteration_converges_to_the_same_fixed_point():
    solution = printed(paper.eikonal(), 0.05, RATIO[2], method="value")
    x = mesh(solution)
    assert solution.value([1, 1]) == pytest.approx(1.377158491670, abs=1e-9)
    assert np.abs(solution.values - paper.eikonal_value(x)).mean() == pytest.approx(
        3.007e-2, rel=1e-3
    )
    miss = np.linalg.norm(solution.controls - paper.eikonal_control(x), axis=0)
    assert miss.mean() == pytest.approx(3.104e-3, rel=1e-3)


@pytest.mark.filterwarnings(COARSE)
def test_one_step_is_the_papers_formula_with_clamped_arrival_points():
    """Against the obvious version: interpolate on the simplex, and compare a list of controls."""
    points, h, k = np.array([[-1.0, 0.5], [0.3, 0.0], [1.0, -1.0], [0.0, 1.0]]), 0.02, 0.5
    problem = replace(COUPLED, controls=bm.Finite(["u", "v"], points))
    solution = bm.solve(problem, 9, order=1, step=h, tol=1e-12)
    x, values = mesh(solution), solution.values
    padded, best = np.pad(values, 1, mode="edge"), np.inf
    for u in points:
        f, arrival = problem.dynamics(x, u), values.copy()
        arrival += (
            h
            / k
            * np.abs(f[0])
            * (np.where(f[0] > 0, padded[2:, 1:-1], padded[:-2, 1:-1]) - values)
        )
        arrival += (
            h
            / k
            * np.abs(f[1])
            * (np.where(f[1] > 0, padded[1:-1, 2:], padded[1:-1, :-2]) - values)
        )
        best = np.minimum(best, (1 - 0.2 * h) * arrival + h * problem.cost(x, u))
    assert best == pytest.approx(values, abs=1e-11)


PAPER_TESTS = {
    1: (paper.eikonal(jump=True), 0.125, RATIO[2]),
    2: (paper.eikonal(3), 0.25, 0.5),
    3: (paper.triple_integrator(), 0.25, 0.2),
    4: (paper.eikonal(gamma1=1), 0.125, RATIO[2]),
    5: (paper.car(1), math.pi / 4, 0.2),
}


@pytest.mark.filterwarnings(COARSE, NARROW)
@pytest.mark.parametrize("minimizer", ["chambolle-pock", "newton", "splitting"])
@pytest.mark.parametrize("test", PAPER_TESTS)
def test_each_minimizer_gives_the_exact_values_in_the_scheme(test, minimizer):
    problem, k, ratio = PAPER_TESTS[test]
    for options in ({"step": ratio * k}, {}, {"method": "value", "tol": 0.05}):
        nodes = 17 if len(problem.states) == 2 else 9
        found = bm.solve(problem, nodes, order=1, minimizer=minimizer, **options)
        exact = bm.solve(problem, nodes, order=1, **options)
        assert found.values == pytest.approx(exact.values, abs=1e-5)
        assert found.stats.minimizer.startswith(minimizer)
        assert len(found.stats.inner_iterations) == found.stats.iterations
        assert min(found.stats.inner_iterations) >= 1


@pytest.mark.filterwarnings(ROUGH)
def test_sphere_and_comparison_in_the_scheme():
    problem = replace(paper.eikonal(), cost=None, target=lambda x: np.hypot(*x) - 0.3)
    exact = bm.solve(problem, 33, order=1).values
    assert bm.solve(problem, 33, order=1, minimizer="sphere").values == pytest.approx(
        exact, abs=1e-8
    )
    compared = bm.solve(problem, 33, order=1, minimizer=bm.Comparison(points=1280)).values
    assert 1e-8 < (compared - exact).max() < 3e-3


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.filterwarnings(COARSE)
def test_value_iteration_runs_no_policy_iteration(order, monkeypatch):
    monkeypatch.delattr(PolicyIteration, "__call__")
    solution = bm.solve(paper.eikonal(), 21, method="value", order=order, tol=1e-4)
    assert solution.stats.sweeps == 0 and solution.stats.finest_seconds < solution.stats.seconds
