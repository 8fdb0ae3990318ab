"""Noise that is correlated, or that the control chooses."""

import math

import numpy as np
import pytest
from accuracy import economics
from grids import COARSE, NARROW, ROUGH, seeded

import bellmin as bm
from bellmin.scheme.correlation import Covariance

JUST_OFF = pytest.mark.xfail(reason="it is 0.031 off", raises=AssertionError, strict=True)
STALLS = pytest.mark.xfail(
    reason="after (3, 1), no direction is nearer to (π, 1) until the reach is 13", strict=True
)


def _errors(case, counts, **options):
    x, truth = case.sample(seeded("orders"))
    solutions = (bm.solve(case.problem, n, **{"focus": case.focus} | options) for n in counts)
    return np.array([np.abs(each.value(x) - truth).mean() for each in solutions])


@pytest.mark.parametrize(
    ("d", "rank", "reach"), [(2, 2, 99), (3, 3, 99), (2, 1, 3), (3, 2, 3), (5, 5, 3)]
)
def test_the_directions_add_up_to_the_covariance(d, rank, reach):
    rng, entries = seeded(f"{d} {rank}"), list(zip(*np.triu_indices(d), strict=True))
    sigma = rng.standard_normal((200, d, rank))
    matrices = sigma @ sigma.swapaxes(1, 2) + 0.01 * np.eye(d) * (rank == d)
    per_length, rows = (
        rng.uniform(1, 2, (d, 200)),
        np.array([matrices[:, i, j] for i, j in entries]),
    )
    weights, e = Covariance.of(entries, None, np.full(d, reach)).decomposed(rows, per_length)
    scaled = np.einsum("nij,in,jn->nij", matrices, per_length, per_length)
    assert np.einsum("nk,nki,nkj->nij", weights, e, e) == pytest.approx(scaled, abs=1e-9)
    assert np.abs(e).max() <= reach
    assert (weights.min() > -1e-9) == (reach == 99)


@pytest.mark.parametrize("focus", [None, {"x": (1, 2), "y": (4, 1)}], ids=str)
@pytest.mark.filterwarnings(ROUGH)
def test_one_shared_source_is_of_order_2(focus):
    coarse, fine = _errors(economics.shared_source(), (40, 80), focus=focus)
    assert coarse / fine > 3.3


@pytest.mark.filterwarnings(COARSE, "ignore:The noise is too strongly correlated")
@pytest.mark.parametrize("finer", [pytest.param(64, marks=STALLS), 256])
def test_order_1_widens_its_stencil(finer):
    coarse, fine = _errors(economics.shared_source(), (16, finer), order=1)
    assert coarse / fine > 3.5


@pytest.mark.filterwarnings(COARSE, "ignore:The noise is too strongly correlated")
def test_order_1_stays_monotone():
    spike = {"cost": lambda x, u: 1.0 * (np.hypot(x[0] - 3, x[1] - 3) < 0.2)}
    values = bm.solve(economics.shared_source().problem.with_functions(spike), 40, order=1).values
    assert values.sum() == pytest.approx(
        10 * (np.hypot(*np.meshgrid(*[np.arange(40) * math.pi / 20 - 3] * 2)) < 0.2).sum()
    )


@pytest.mark.filterwarnings(COARSE)
@pytest.mark.parametrize(
    ("d", "within"),
    [(3, 0.03), pytest.param(4, 0.03, marks=JUST_OFF), (4, (math.pi / 5) ** 2 / 10)],
)
def test_many_correlated_states(d, within):
    sigma = 0.4 * np.hstack([np.ones((d, 1)), 0.6 * np.eye(d)])
    problem = bm.Problem(
        states={name: bm.Periodic(0, 2 * math.pi) for name in "abcd"[:d]},
        dynamics=lambda x, u: [0] * d,
        noise=sigma,
        cost=lambda x, u: np.cos(x[0] - x[1]) + np.cos(x[1] + x[-1]),
        discount=1,
    )
    true = 1 / (1 + 0.16 * 0.36) + 1 / (1 + 0.16 * 2.36)
    solution = bm.solve(problem, 10)
    assert abs(solution.value([0] * d) - true) < min(solution.error([0] * d), within)
    assert ("correlation-clipped" in _doubts(problem, 6, order=1)) == (d == 4)


def _doubts(*given, **options):
    with pytest.warns(bm.AccuracyWarning):
        return bm.solve(*given, **options).stats.doubts


def test_correlated_noise_before_a_horizon():
    problem, fading = economics.shared_source().problem, (0.6 - 1.2 / math.pi) ** 2 / 2
    ends = {
        "cost": None,
        "terminal_cost": lambda x: np.cos(x[0] - 2 * x[1]),
        "horizon": 5,
        "discount": 0,
    }
    solution = bm.solve(problem.with_functions(ends), 40)
    assert abs(solution.value([0, 0]) - math.exp(-5 * fading)) < min(solution.error([0, 0]), 3e-3)


def test_runs_and_the_distribution_have_the_stationary_covariance():
    solution, true = (
        bm.solve(economics.correlated().problem, 61),
        [[0.11434, 0.04437], [0.04437, 0.03104]],
    )
    x = np.reshape(np.meshgrid(*solution.axes, indexing="ij"), (2, -1))
    found = np.cov(x, aweights=solution.distribution().ravel(), ddof=0)
    assert found == pytest.approx(np.array(true), rel=0.01)
    ends = [run.states[:, -1] for run in solution.simulate(np.zeros((2, 2000)), 3, dt=0.02, seed=0)]
    assert np.cov(np.transpose(ends)) == pytest.approx(np.array(true), rel=0.12)


def test_mertons_rule():
    solution, wealth = (
        bm.solve(economics.merton().problem, focus={"w": 0.01}),
        np.linspace(0.5, 5, 19),
    )
    assert pytest.approx(np.tile([0.1, 0.32653], (19, 1)), rel=0.01) == solution.control(wealth).T
    assert solution.trusted(wealth).all() and not solution.trusted([0.011, 19.9]).any()


@pytest.mark.parametrize("name", ["merton", "capped_spending"])
def test_smooth_values_are_of_order_2(name):
    coarse, fine = _errors(getattr(economics, name)(), (41, 81))
    assert coarse / fine > 3.3


def test_a_noisy_hand_is_gentle():
    solution = bm.solve(economics.noisy_hand().problem, 101)
    assert solution.control([0.1, -0.5])[0] == pytest.approx([-0.05, 0.25], rel=0.01)


@pytest.mark.filterwarnings(NARROW)
def test_merton_with_a_horizon():
    """With the utility 2 sqrt(w) at the end, hold premium / (variance / 2) in shares."""
    problem = bm.Problem(
        states={"w": (0, 30)},
        controls=bm.Box({"s": (0, 2)}),
        dynamics=lambda x, u: [0.04 * u[0] * x[0]],
        noise=lambda x, u: [0.35 * u[0] * x[0]],
        terminal_cost=lambda x: 2 * np.sqrt(x[0]),
        horizon=2,
        maximize=True,
    )
    solution = bm.solve(problem, 81, focus={"w": 0})
    assert solution.value(4, t=1) == pytest.approx(4 * math.exp(0.04**2 / 0.35**2 / 2), rel=1e-4)
    assert solution.control(4, t=0.3) == pytest.approx([0.08 / 0.35**2], rel=0.01)


@pytest.mark.parametrize(
    "controls", [bm.Box({"u": (-1, 1)}), bm.Finite(["u"], [[-1], [1]])], ids=str
)
def test_the_control_chooses_the_correlation(controls):
    """The cost is cos(x + y), and u turns the noise along x + y on or off; as in one state."""
    turn = bm.Periodic(0, 2 * math.pi)
    given = {"controls": controls, "discount": 1}
    plane = bm.Problem(
        **given,
        states={"x": turn, "y": turn},
        dynamics=lambda x, u: [0, 0],
        noise=lambda x, u: [[0.5, 0.3], [0.5 * u[0], 0]],
        cost=lambda x, u: np.cos(x[0] + x[1]),
    )
    line = bm.Problem(
        **given,
        states={"s": turn},
        dynamics=lambda x, u: [0],
        noise=lambda x, u: [np.hypot(0.5 + 0.5 * u[0], 0.3)],
        cost=lambda x, u: np.cos(x[0]),
    )
    x, solution = np.array([[0, 1, 2.0], [0, 1, 1]]), bm.solve(plane, 32)
    assert solution.value(x) == pytest.approx(bm.solve(line, 200).value(x.sum(axis=0)), abs=6e-3)


def test_controlled_noise_in_a_game():
    """p = 1 solves 3p/4 = 1 - p^2/(1 + p) + p^2/4."""
    game = {
        "disturbances": bm.Box({"d": (-2, 2)}),
        "dynamics": lambda x, u, d: [u[0] + d[0]],
        "cost": lambda x, u, d: x[0] ** 2 + u[0] ** 2 - 4 * d[0] ** 2,
        "discount": 0.75,
    }
    solution = bm.solve(economics.noisy_hand().problem.with_functions(game), 101)
    assert solution.value(0.4) == pytest.approx(0.16, rel=0.01)
    assert solution.disturbance(0.4) == pytest.approx([0.1], rel=0.02)


@pytest.mark.parametrize(
    "noise", [np.ones((3, 2)), lambda x: np.ones((2, 2, 2)), lambda x: [[1, 0], [1]]]
)
def test_a_noise_matrix_of_the_wrong_shape(noise):
    with pytest.raises(bm.ProblemError, match="matrix of 2 rows"):
        bm.solve(bm.Problem(**economics.PLANE, noise=noise), 11)
