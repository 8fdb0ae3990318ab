"""`achieved` and batches of runs, against SciPy's integrator on the user's own functions."""

from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, ROUGH
from known import (
    PENDULUM,
    distance,
    least_time,
    no_discount,
    noisy_horizon,
    norm,
    scatter,
    slow_discount,
)
from scipy.integrate import solve_ivp

import bellmin as bm

SAVER = bm.Problem(
    states={"a": bm.Walls(-0.15, 5)},
    controls=bm.Box({"c": (0.001, 2)}),
    dynamics=lambda x, u: [0.2 + 0.03 * x[0] - u[0]],
    cost=lambda x, u: 1 / u[0],
    discount=0.05,
)


def integrated(solution, x0, duration):
    """The state and the cost at the end, with the law applied continuously."""
    problem = solution.problem

    def rates(t, y):
        u = solution.control(y[:-1])
        return [
            *problem.dynamics(y[:-1], u),
            np.exp(-problem.discount * t) * problem.cost(y[:-1], u),
        ]

    return solve_ivp(rates, (0, duration), [*x0, 0], rtol=1e-7, atol=1e-8).y[:, -1]


@pytest.mark.filterwarnings(ROUGH)
def test_the_pendulum_pays_what_scipy_finds():
    solution, starts = bm.solve(PENDULUM, 101), np.array([[0.2, 0], [2, 0], [-1, 3.0]])
    expected = [integrated(solution, x, 15)[-1] for x in starts]
    assert solution.achieved(starts.T) == pytest.approx(expected, rel=3e-3)
    for x, run in zip(starts, solution.simulate(starts.T, 0.5, dt=1e-4), strict=True):
        miss = integrated(solution, x, 0.5) - [*run.states[:, -1], run.cost[-1]]
        assert [np.sin(miss[0] / 2), *miss[1:]] == pytest.approx([0, 0, 0], abs=2e-3)


def test_the_saver_pays_what_scipy_finds():
    solution = bm.solve(SAVER)
    *end, paid = integrated(solution, [4], 20)
    run = solution.simulate([4], 20)
    assert [*run.states[:, -1], run.cost[-1]] == pytest.approx([*end, paid], rel=2e-4)
    assert solution.achieved(4) == pytest.approx(paid + np.exp(-1) * solution.value(end), rel=1e-4)
    assert solution.achieved(-0.15) == pytest.approx(20 / 0.1955, rel=1e-6)


@pytest.mark.parametrize("case", [slow_discount(1e-6), slow_discount(3.0), no_discount()])
def test_a_run_with_no_end_pays_the_closed_form(case):
    solution = bm.solve(case[0], 101)
    x = scatter(solution, 10, share=0.5)
    assert solution.achieved(x) == pytest.approx(case[1](x), rel=2e-3)


@pytest.mark.filterwarnings(COARSE)
def test_it_does_not_take_the_values_word():
    """At order 1 the value is far too high, and the law is nearly optimal all the same."""
    problem, exact = slow_discount(0.1)
    solution, x = bm.solve(problem, 41, order=1), np.array([[1.0]])
    assert 0 < solution.achieved(x) - exact(x) < (solution.value(x) - exact(x)) / 5


def test_under_noise_it_is_the_mean():
    problem, exact = noisy_horizon(0.5)
    solution, x = bm.solve(problem, 161), np.array([[0.0, 1.0]])
    for t in (0, 0.6, 1):
        assert solution.achieved(x, t) == pytest.approx(exact(x, t), rel=0.02, abs=1e-12)
    assert solution.achieved(1.0) == solution.achieved(x)[1]
    problem, exact = slow_discount(0.5, sigma=0.2)
    assert bm.solve(problem, 101).achieved(x) == pytest.approx(exact(x), rel=0.02)


@pytest.mark.filterwarnings(COARSE)
def test_a_failure_is_infinite_and_shapes_are_the_values():
    problem = least_time(
        target=lambda x: norm([x[0] - 0.7, x[1]]) - 0.1, obstacle=lambda x: abs(x[0]) - 0.1
    )
    solution = bm.solve(replace(problem, terminal_cost=lambda x: 2.0), 41)
    found = solution.achieved([[[0.3, 0.7], [0, -0.5], [3, 0.7]], [[0, 0], [0, 0], [0, 0.5]]])
    expected = np.array([[2.3, 2], [np.inf, np.inf], [np.nan, 2.4]])
    assert found == pytest.approx(expected, abs=1e-3, nan_ok=True)
    assert isinstance(solution.achieved([0.3, 0]), float)


def test_a_batch_is_its_runs_one_by_one():
    solution = bm.solve(distance(2)[0], 41)
    x = np.hstack([scatter(solution, 5), [[0], [0]]])
    for start, run in zip(x.T, solution.simulate(x), strict=True):
        alone = solution.simulate(start)
        assert run.status == alone.status == "reached"
        for part in ("time", "states", "controls", "cost"):
            assert getattr(run, part) == pytest.approx(getattr(alone, part), abs=1e-12)
    assert solution.simulate(np.zeros((2, 0))) == []
    with pytest.raises(bm.ProblemError, match=r"start \(.* = 5.*outside the grid"):
        solution.simulate([[0.5, 5], [0, 0]])


def test_each_run_of_a_batch_has_its_own_noise():
    solution = bm.solve(noisy_horizon(0.3)[0], 41)
    for open_loop in (False, True):
        first, second = solution.simulate([[1, 1]], seed=3, open_loop=open_loop)
        assert np.array_equal(
            first.states, solution.simulate([1], seed=3, open_loop=open_loop).states
        )
        assert abs(first.states[0, -1] - second.states[0, -1]) > 1e-3
