"""With a horizon, later costs may count for more."""

from dataclasses import replace

import numpy as np
import pytest
from known_periods import LINE, STAGED, squares
from scipy.integrate import solve_ivp
from scipy.stats import norm

import bellmin as bm

X = np.linspace(-1, 1, 9)[None]
AGREE = pytest.mark.xfail(
    reason="the finest grid steps implicitly and the next explicitly, and both are 7e-6 off",
    raises=AssertionError,
    strict=True,
)


def test_a_put_under_a_negative_rate_is_never_exercised_early():
    """So it has Black and Scholes's price."""
    problem = bm.Problem(
        states={"s": (0, 150)},
        dynamics=lambda x, u: [-0.012 * x[0]],
        noise=lambda x: [0.2 * x[0]],
        stopping_cost=lambda x: np.maximum(40 - x[0], 0),
        discount=-0.012,
        horizon=1,
        maximize=True,
    )
    d = (np.log(36 / 40) - 0.012 + 0.02) / 0.2
    exact, solution = 40 * np.exp(0.012) * norm.cdf(0.2 - d) - 36 * norm.cdf(-d), bm.solve(problem)
    assert abs(solution.value([36]) - exact) < solution.error([36]) < 1e-3 * exact
    assert not solution.stops([20])


@pytest.mark.parametrize(
    ("discount", "sigma", "method"),
    [
        (-3, 0, "policy"),
        (-0.5, 0.3, "policy"),
        (-0.5, 0, "semi-lagrangian"),
        pytest.param(-3, 0.3, "policy", marks=AGREE),
    ],
)
def test_a_regulator(discount, sigma, method):
    def riccati(t, y):
        return [1 - y[0] ** 2 - discount * y[0], sigma**2 * y[0] - discount * y[1]]

    gain, constant = solve_ivp(riccati, (0, 2), [0, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    problem = bm.Problem(
        states=LINE["states"],
        controls=bm.Box({"u": (-12, 12)}),
        dynamics=lambda x, u: u,
        cost=squares,
        noise=[sigma],
        discount=discount,
        horizon=2,
    )
    solution, exact = bm.solve(problem, method=method), gain * X[0] ** 2 + constant
    assert (np.abs(solution.value(X) - exact) <= solution.error(X)).all()
    assert solution.value(X) == pytest.approx(exact, abs=1e-3 * exact.mean())
    assert solution.achieved([1.0]) == pytest.approx(exact[-1], 5e-3)


def test_a_factor_above_one():
    gain = 0.0
    for _ in range(5):
        gain = 1 + 1.2 * gain / (1 + 1.2 * gain)
    solution = bm.solve(replace(STAGED, discount=0.0, discount_factor=1.2, horizon=5), 101)
    assert solution.value(X) == pytest.approx(gain * X[0] ** 2, abs=1e-5)


def test_growth_that_rounding_could_not_follow_is_refused():
    with pytest.raises(bm.ProblemError, match="Shorten the horizon"):
        replace(STAGED, discount=-1.0, horizon=100)
