"""Distributions through time, with entry and exit; their means, and their generator."""

from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, NARROW, drawn
from known import bundled
from known_periods import GROWTH
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from scipy.stats import norm

import bellmin as bm

RELAXING = bm.Problem(
    states={"x": (-3, 3)},
    dynamics=lambda x, u: [-x[0]],
    noise=[0.5],
    cost=lambda x, u: x[0] ** 2,
    discount=1,
)
FIRMS = bm.Problem(
    states={"x": (-0.5, 20)},
    dynamics=lambda x, u: [-0.5],
    noise=[1],
    target=lambda x: x[0],
    discount=0.1,
)
TIMES = np.array([0.1, 0.5, 1, 3])


def check(solution, f, exact, *asked, within=1e-3, **named):
    """The mean is right, is covered, and is that of the distribution."""
    (mean, error), masses = (
        solution.expectation(f, *asked, **named),
        solution.distribution(*asked, **named),
    )
    assert masses.min() >= 0
    np.testing.assert_allclose(mean, exact, rtol=within)
    assert np.all(np.abs(mean - exact) <= error) and np.all(error < 50 * within * np.abs(exact))
    nodal = f(np.array(np.meshgrid(*solution.axes, indexing="ij"))) + 0 * solution.values
    np.testing.assert_allclose(np.tensordot(nodal, masses, nodal.ndim), mean, rtol=1e-12)
    return masses


@pytest.fixture(scope="module")
def relaxing():
    return bm.solve(RELAXING)


def test_relaxing(relaxing):
    masses = check(relaxing, lambda x: x[0], np.exp(-TIMES), TIMES, [1])
    np.testing.assert_allclose(masses.sum(axis=0), 1, rtol=1e-12)
    for t in TIMES.tolist():
        check(relaxing, lambda x, t=t: (x[0] - np.exp(-t)) ** 2, -np.expm1(-2 * t) / 8, t, 1.0)
    check(relaxing, lambda x: x[0] ** 2, 1 / 8)
    check(relaxing, lambda x: x[0] > 0.5, norm.sf(0.5, np.exp(-1), 0.32876), 1, [1], within=0.03)


def test_times_in_any_order_and_a_start_from_an_earlier_answer(relaxing):
    late, first, early = relaxing.distribution([2, 0, 1], [1]).T
    assert np.count_nonzero(first > 1e-8) == 2 and first @ relaxing.axes[0] == pytest.approx(1)
    assert np.abs(relaxing.distribution(1, early) - late).sum() < 1e-4
    assert np.abs(relaxing.distribution(1e4, early) - relaxing.distribution()).sum() < 1e-4


def test_with_no_noise_the_mean_follows_the_path():
    solution = bm.solve(replace(RELAXING, noise=None))
    masses = check(solution, lambda x: x[0], np.exp(-TIMES), TIMES, [1.0])
    assert (masses > 1e-3).sum(axis=0).max() < 12


def test_two_states_with_correlated_noise():
    sigma, drift = np.array([[0.5, 0], [0.2, 0.4]]), np.array([[-1, 1], [-1, -1]])
    states = dict.fromkeys("xy", (-2.5, 2.5))
    solution = bm.solve(
        replace(RELAXING, states=states, dynamics=lambda x, u: drift @ x, noise=sigma), 61
    )
    both = expm(np.block([[-drift, sigma @ sigma.T], [0 * drift, drift.T]]))
    mean, covariance = both[2:, 2:].T @ [1, 0], both[2:, 2:].T @ both[:2, 2:]
    check(solution, lambda x: x[0] * x[1], covariance[0, 1] + mean.prod(), 1, [1, 0])
    rates, (x, y) = solution.generator(), np.meshgrid(*solution.axes, indexing="ij")
    assert (rates.toarray()[~np.eye(61**2, dtype=bool)] >= 0).all()
    assert (rates @ (x * y).ravel()).reshape(x.shape)[30, 30] == pytest.approx(0.1)


@pytest.mark.parametrize("lowest", [-0.5, -0.5126, 0.0])
def test_entry_and_exit(lowest):
    solution = bm.solve(replace(FIRMS, states={"x": (lowest, 20)}))
    assert check(solution, lambda x: x[0], 1.5, entry=[1]).sum() == pytest.approx(1, 1e-12)
    masses = check(solution, lambda x: x[0], 1.5, 200, [3], [1])
    assert masses.sum() == pytest.approx(1, 1e-11)
    left = norm.cdf((1 - TIMES / 2) / TIMES**0.5) - np.e * norm.sf((1 + TIMES / 2) / TIMES**0.5)
    check(solution, lambda x: 1, left, TIMES, [1])
    with pytest.raises(bm.ProblemError, match="only drains"):
        solution.distribution()


def test_firms_that_choose_when_to_leave():
    """They earn x - 2, and leave at 2 + 0.5 / 0.1 - 1 / k, where k solves k² + k = 0.2."""
    earning = {"cost": lambda x, u: x[0] - 2, "stopping_cost": lambda x: 0.0, "maximize": True}
    solution = bm.solve(replace(FIRMS, states={"x": (-3, 40)}, target=None, **earning))
    border = 7 - 2 / (np.sqrt(1.8) - 1)
    check(solution, lambda x: x[0], border + 1 + (4 - border) / 2, entry=[4])


@pytest.mark.filterwarnings(COARSE)
@pytest.mark.parametrize("nodes", drawn("populations", 41, 400, 4))
def test_the_error_covers_on_any_grid(nodes):
    solution, variance = bm.solve(RELAXING, nodes), -np.expm1(-2 * TIMES) / 8
    for f, exact in (
        (lambda x: x[0] ** 2, np.exp(-2 * TIMES) + variance),
        (lambda x: x[0] > 0.1, norm.sf(0.1, np.exp(-TIMES), variance**0.5)),
    ):
        mean, error = solution.expectation(f, TIMES, [1])
        assert (np.abs(mean - exact) <= error).all()


def test_a_regulator_with_a_horizon():
    """The gain is tanh of the time left."""
    problem = bm.Problem(
        states={"x": (-3, 3)},
        controls=bm.Box({"u": (-4, 4)}),
        dynamics=lambda x, u: u,
        cost=lambda x, u: x @ x + u @ u,
        noise=[0.3],
        horizon=2,
    )
    times = np.array([0.3, 1.0, 2.0])
    check(bm.solve(problem), lambda x: x[0], np.cosh(2 - times) / np.cosh(2), times, [1])


def test_those_who_survive_are_the_probability_of_winning():
    problem = bm.Reachability(
        states={"x": (-1, 5)},
        controls=bm.Box({"u": (-0.3, 0.3)}),
        dynamics=lambda x, u: u,
        noise=[0.5],
        avoid=lambda x: x[0],
        horizon=2,
    )
    check(bm.solve(problem), lambda x: 1, 0.575098, 2, [0.3])


def test_random_jumps_and_markov_states():
    problem = replace(
        RELAXING,
        states={"x": (-2, 9), "z": bm.Markov([0, 1], [[0, 1], [3, 0]])},
        dynamics=lambda x, u: [x[1] - x[0], 0],
        noise=[0.3, 0],
        jumps=[bm.Jump(lambda x: [x[0] + 0.3, x[1]], rate=2.0)],
    )
    solution = bm.solve(problem)
    check(solution, lambda x: x[0], 0.85)
    check(solution, lambda x: x[1], -np.expm1(-4 * TIMES) / 4, TIMES, [0, 0])


def test_a_jump_at_a_set_time():
    problem = replace(RELAXING, horizon=2, jumps=[bm.Jump(lambda x: x / 2, at=[1])])
    check(bm.solve(problem), lambda x: x[0], np.exp([-1, -2]) * [1, 0.5], [1, 2], [1])


def test_a_stock_that_is_filled_up_when_it_runs_out():
    problem = replace(
        RELAXING,
        states={"x": (-0.33, 3)},
        dynamics=lambda x, u: [-1],
        noise=None,
        jumps=[bm.Jump(lambda x: [2.0], when=lambda x: x[0])],
    )
    check(solution := bm.solve(problem), lambda x: x[0], 1.0, within=3e-3)
    check(solution, lambda x: x[0], 1.5, 1.5, [1], within=3e-3)
    rates, x = solution.generator().toarray(), solution.axes[0]
    assert np.abs(rates.sum(axis=1)).max() < 1e-9 and not rates[:, x <= 0].any()
    assert rates[np.argmax(x > 0)][np.abs(x - 2) < 0.01].sum() > 0


def test_prices_with_a_menu_cost_lie_in_a_triangle():
    problem = replace(RELAXING, dynamics=lambda x, u: [0], jumps=[bm.Jump(lambda x: [0.0], 0.3)])
    solution = bm.solve(problem)
    from scipy.optimize import brentq

    k = np.sqrt(8)
    border = brentq(lambda b: b * b - 2 * b / k * np.tanh(k * b / 2) - 0.3, 0.1, 3)
    check(solution, lambda x: x[0] ** 2, border**2 / 6)


def test_growth_in_periods():
    """Its logarithm is an autoregression."""
    solution, periods = bm.solve(GROWTH), np.array([0, 1, 2, 9])
    rest = np.log(0.3 * 0.95) / 0.7
    check(solution, lambda x: np.log(x[0]), rest)
    check(
        solution, lambda x: np.log(x[0]), rest + 0.3**periods * (np.log(0.4) - rest), periods, 0.4
    )
    chances = solution.generator().toarray() + np.eye(solution.nodes[0])
    assert chances.min() > -1e-15 and np.allclose(chances.sum(axis=1), 1)
    with pytest.raises(bm.ProblemError, match="multiple of 1"):
        solution.distribution(0.5, 0.4)


def test_a_held_control_and_a_chain_in_periods():
    problem = replace(
        RELAXING,
        states={"x": (-3, 3), "z": bm.Markov([0, 1], probabilities=[[0.5, 0.5], [0.25, 0.75]])},
        dynamics=lambda x, u, w: [x[1] + w[0] - x[0], 0],
        shocks=bm.Shocks([-0.1, 0.3]),
        noise=None,
        period=0.5,
    )
    check(solution := bm.solve(problem, [201, 2]), lambda x: x[0], 0.1 + 2 / 3)
    check(solution, lambda x: x[0], 1.1 * -np.expm1(-0.5), 0.5, [0, 1])


@pytest.mark.filterwarnings(COARSE, NARROW)
def test_the_generator_is_that_of_the_scheme_of_order_1():
    solution = bm.solve(bundled("huggett"), 201, order=1)
    rates, values = solution.generator(), solution.values.ravel()
    reward = -1 / solution.controls.ravel()
    np.testing.assert_allclose(0.05 * values, reward + rates @ values, rtol=2e-3)
    assert np.abs(rates.sum(axis=1)).max() < 1e-9
    start = np.full(solution.nodes, 1 / values.size)
    plain = expm_multiply(5 * rates.T, start.ravel()).reshape(start.shape)
    means = [solution.axes[0] @ p.sum(axis=1) for p in (plain, solution.distribution(5, start))]
    assert means[0] == pytest.approx(means[1], 1e-2)


def test_mass_that_a_window_holds_back_counts_as_error():
    solution = bm.solve(replace(RELAXING, dynamics=lambda x, u: [0], discount=9), 101)
    with pytest.warns(bm.AccuracyWarning, match="piles up"):
        mean, error = solution.expectation(lambda x: x[0] ** 2, 16, [0])
    assert 0.1 < 4 - mean < error


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ((1, [4]), "outside the grid"),
        ((1, [1, 2]), "has shape"),
        ((1, "minus"), "negative mass"),
        ((1, "density"), "not a density"),
        ((-1, [1]), "time >= 0"),
        ((1, None), "go together"),
        ((None, [1]), "go together"),
    ],
)
def test_bad_input(relaxing, asked, words):
    ones = np.ones(relaxing.nodes)
    arrays = {"density": ones, "minus": np.append(-0.1, ones[1:] / len(ones))}
    with pytest.raises(bm.ProblemError, match=words):
        relaxing.distribution(asked[0], arrays.get(str(asked[1]), asked[1]))


def test_a_loaded_solution_gives_the_same(relaxing, tmp_path):
    relaxing.save(tmp_path / "relaxing.nc")
    asked = lambda x: x[0] if x[0] > 0 else 0.0, 1, [1]
    assert bm.load(tmp_path / "relaxing.nc").expectation(*asked) == relaxing.expectation(*asked)


def test_every_kept_time_as_a_dataset(relaxing):
    problem = replace(RELAXING, controls=bm.Box({"u": (-9, 9)}), horizon=1)
    problem = replace(problem, dynamics=lambda x, u: u, cost=lambda x, u: x @ x + u @ u)
    solution = bm.solve(problem, 41)
    found = solution.to_xarray(times=True)
    assert found.control.dims == ("time", "control_name", "x") and found.time[-1] == 1
    assert found.isel(time=0).drop_vars("time").equals(solution.to_xarray())
    t = float(found.time[7])
    np.testing.assert_allclose(found.value[7], solution.value(solution.axes, t))
    np.testing.assert_allclose(found.control[7], solution.control(solution.axes, t))
    with pytest.raises(bm.ProblemError, match="with a horizon"):
        relaxing.to_xarray(times=True)
