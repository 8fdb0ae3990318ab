"""Constraints that no bounds can say, under noise."""

import numpy as np
import pytest
from scipy.optimize import minimize

import bellmin as bm

GAINS, RISKS, POWER = np.array([0.06, 0.09]), np.array([0.2, 0.25]), 0.5
REGULATOR = {
    "states": {"x": (-3, 3)},
    "dynamics": lambda x, u: [u[0]],
    "cost": lambda x, u: x[0] ** 2 + 0.1 * u[0] ** 2,
    "noise": [0.3],
    "discount": 0.5,
}


def variance(u):
    return (RISKS[0] * u[0]) ** 2 + (RISKS[1] * u[1]) ** 2


@pytest.mark.parametrize("limit", [lambda u: u[0] + u[1] - 1, lambda u: variance(u) - 0.04])
def test_a_portfolio_with_a_limit_on_its_leverage_or_its_risk(limit):
    best = minimize(
        lambda u: (1 - POWER) * variance(u) / 2 - GAINS @ u,
        [0, 0],
        constraints={"type": "ineq", "fun": lambda u: -limit(u)},
        tol=1e-14,
    )
    problem = bm.Problem(
        states={"log_wealth": (-3, 3)},
        controls=bm.Box({"a": (-1, 3), "b": (-1, 3)}),
        dynamics=lambda x, u: [GAINS[0] * u[0] + GAINS[1] * u[1] - variance(u) / 2],
        noise=lambda x, u: [[RISKS[0] * u[0], RISKS[1] * u[1]]],
        terminal_cost=lambda x: np.exp(POWER * x[0]),
        constraint=lambda x, u: limit(u),
        maximize=True,
        horizon=1,
    )
    solution = bm.solve(problem, 41)
    assert abs(solution.value([0]) - np.exp(-POWER * best.fun)) < solution.error([0]) < 1e-4
    np.testing.assert_allclose(solution.control([0]), best.x, atol=2e-3)
    assert abs(limit(solution.control([0]))) < 1e-7


def test_a_limit_that_varies_is_the_same_as_its_bounds(tmp_path):
    def most(x):
        return 1 / np.sqrt(1 + x[0] ** 2)

    bounded = bm.Problem(controls=bm.Box({"u": (lambda x: -most(x), most)}), **REGULATOR)
    limited = bm.Problem(
        controls=bm.Box({"u": (-2, 2)}),
        constraint=lambda x, u: u[0] ** 2 * (1 + x[0] ** 2) - 1,
        **REGULATOR,
    )
    expected, solution = bm.solve(bounded, 101), bm.solve(limited, 101)
    np.testing.assert_allclose(solution.values, expected.values, rtol=1e-5)
    solution.save(tmp_path / "limited.nc")
    assert bm.load(tmp_path / "limited.nc").control([1]) == pytest.approx(-most([1]))
    for wanted, held in ((0.5, 0.5), (2, most([1]))):
        run = solution.simulate([1], 0.1, policy=lambda x, t, wanted=wanted: [wanted])
        assert run.controls[0, 0] == pytest.approx(held)


@pytest.mark.parametrize("controls", [bm.Box({"u": (-1, 1)}), bm.Finite("u", [-1, 0, 1])])
def test_allowed_controls_in_two_pieces(controls):
    """Only the two ends are allowed."""
    ends = bm.solve(bm.Problem(controls=bm.Finite("u", [-1, 1]), **REGULATOR), 61)
    problem = bm.Problem(controls=controls, constraint=lambda x, u: 1 - u[0] ** 2, **REGULATOR)
    np.testing.assert_allclose(bm.solve(problem, 61).values, ends.values, rtol=1e-4)


def test_a_state_with_no_allowed_control_is_refused():
    problem = bm.Problem(
        controls=bm.Box({"u": (-1, 1)}), constraint=lambda x, u: u[0] ** 2 + x[0] - 2, **REGULATOR
    )
    with pytest.raises(bm.ProblemError, match=r"No control was found .* at \(x = 3"):
        bm.solve(problem, 21)
