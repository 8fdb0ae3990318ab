"""The probability of winning, against closed forms and Monte Carlo."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import bellmin as bm

X = np.linspace(0.05, 2, 40)
KEEP_CLEAR = bm.Reachability(
    states={"x": (-1, 5)},
    controls=bm.Box({"u": (-0.3, 0.3)}),
    dynamics=lambda x, u: [u[0]],
    noise=[0.5],
    avoid=lambda x: x[0],
    horizon=2,
)


def survives(x, drift=0.3, time=2.0):
    spread = 0.5 * np.sqrt(time)
    mirrored = np.exp(-8 * drift * x) * norm.cdf((drift * time - x) / spread)
    return norm.cdf((x + drift * time) / spread) - mirrored


def check(solution, x, exact, t=None, within=2e-4):
    errors = np.abs(solution.value(x, t) - exact)
    assert errors.max() < within and (errors <= solution.error(x, t) + 1e-9).all()
    assert 0 <= solution.values.min() <= solution.values.max() <= 1


@pytest.fixture(scope="module")
def clear():
    return bm.solve(KEEP_CLEAR)


def test_keeping_clear(clear):
    assert clear.value([0.3]) == pytest.approx(0.575098, 1e-3) == survives(0.3)
    check(clear, X, survives(X))
    check(clear, X, survives(X, time=1), t=1, within=1e-3)
    assert clear.value([-0.5]) == 0 and clear.control([0.3]) == 0.3 and clear.gradient([0.3]) > 0
    assert (clear.wins(X) == (survives(X) >= 0.95)).all() and not clear.wins([9])
    assert clear.wins([0.3], confidence=0.57) and not clear.wins([0.3], confidence=0.58)


def test_against_its_own_runs(clear):
    runs = clear.simulate(np.full((1, 8000), 0.3), seed=0, dt=0.02)
    won = np.array([run.status == "finished" for run in runs])
    assert {run.status for run in runs} == {"finished", "blocked"}
    assert [run.cost[-1] for run in runs] == won.tolist()
    assert won.mean() == pytest.approx(survives(0.3), abs=3 * 0.5 / np.sqrt(8000))
    assert clear.achieved([0.3]) == pytest.approx(survives(0.3), abs=0.02)


@pytest.mark.parametrize(
    ("changes", "exact"),
    [
        ({"avoid": None, "reach": lambda x: x[0]}, 1 - survives(X, -0.3)),
        ({"controls": None, "dynamics": lambda x, u: [0.1]}, survives(X, 0.1)),
        ({"at_end": True, "states": {"x": (-3.01, 5)}}, norm.cdf((X + 0.6) / 0.5**0.5)),
        ({"horizon": None}, 1 - np.exp(-2.4 * X)),
        ({"horizon": None, "discount": 0.4}, 1 - np.exp(-(1.2 + np.sqrt(4.64)) * X)),
        (
            {"horizon": None, "reach": lambda x: 2.5 - x[0]},
            np.expm1(-2.4 * X) / np.expm1(-6),
        ),
        (
            {"disturbances": bm.Box({"d": (-0.1, 0.1)}), "dynamics": lambda x, u, d: u + d},
            survives(X, 0.2),
        ),
        (
            {
                "avoid": lambda x, t: x[0] - 0.1 * t,
                "constraint": lambda x, u: u[0] - 0.2,
            },
            survives(X, 0.1),
        ),
        ({"terminal_value": lambda x: survives_a_while(x[0]), "horizon": 1}, survives(X)),
        (
            {"jumps": [bm.Jump(lambda x: [-0.5], rate=0.2)]},
            np.exp(-0.4) * survives(X),
        ),
    ],
)
def test_other_questions(changes, exact, tmp_path):
    bm.solve(replace(KEEP_CLEAR, **changes)).save(tmp_path / "chance.nc")
    solution = bm.load(tmp_path / "chance.nc")
    check(solution, X, exact, within=1e-3)
    assert solution.trusted(X).all() and solution.error(X).max() < 0.05


def test_a_set_that_returns_booleans():
    with pytest.warns(bm.AccuracyWarning, match="returns booleans"):
        solution = bm.solve(replace(KEEP_CLEAR, avoid=lambda x: x[0] <= 0), 401)
    check(solution, X, survives(X), within=0.02)


def test_a_problem_whose_reward_jumps_at_a_target_that_moves():
    problem = bm.Problem(
        states={"x": (-1, 5)},
        dynamics=lambda x, u: [0.2],
        noise=[0.5],
        target=lambda x, t: x[0] - 0.1 * t,
        terminal_cost=lambda x, t: np.where(x[0] - 0.1 * t <= 0, 0.0, 1.0),
        cost=lambda x, u: 0,
        horizon=2,
    )
    np.testing.assert_allclose(bm.solve(problem, 201).value(X), survives(X, 0.1), atol=3e-3)


def survives_a_while(x):
    line = np.linspace(-1, 5, 3001)
    return np.interp(x, line, survives(line.clip(0), time=1))


def test_a_window_is_not_taken_for_safety():
    """With no drift every run fails in the end, however far off it starts."""
    drifting = replace(KEEP_CLEAR, controls=None, dynamics=lambda x, u: [0], horizon=None)
    with pytest.warns(bm.AccuracyWarning, match="edges of the grid"):
        solution = bm.solve(drifting)
    assert (solution.value(X) <= solution.error(X)).all() and not solution.trusted(X[10:]).any()


def test_a_car_that_must_stop_in_time_against_monte_carlo():
    problem = bm.Reachability(
        states={"x": (-2, 1.5), "v": (-3, 2.5)},
        controls=bm.Box({"u": (-1, 1)}),
        dynamics=lambda x, u: [x[1], u[0]],
        noise=[0, 0.5],
        avoid=lambda x: 1 - x[0],
        horizon=1.5,
    )
    random, (x, v), dt = np.random.default_rng(0), np.full((2, 100_000), [[0.4], [1.0]]), 0.01
    farthest = x
    for _ in range(150):
        v, before = v - dt + 0.5 * dt**0.5 * random.standard_normal(len(v)), v
        farthest = np.maximum(farthest, x := x + dt * (v + before) / 2)
    assert bm.solve(problem, 101).value([0.4, 1]) == pytest.approx((farthest < 1).mean(), abs=6e-3)


def test_a_motor_that_may_fail_for_good():
    """The state drifts in at the speed 1 once it has, which happens at the rate 0.5."""
    problem = replace(
        KEEP_CLEAR,
        states={"x": (-1, 5), "works": bm.Markov([1, 0], [[0, 0.5], [0, 0]])},
        dynamics=lambda x, u: [x[1] * (u[0] + 0.7) - 1, 0],
        noise=None,
    )
    solution, x = bm.solve(problem), X[5:-10]
    check(solution, [x, 1 + 0 * x], np.exp(-0.5 * (2 - x)), within=2e-3)


def test_a_choice_of_mode():
    problem = replace(
        KEEP_CLEAR,
        states={"x": (-1, 5), "mode": bm.Discrete([-0.3, 0.3])},
        controls=None,
        dynamics=lambda x, u: [x[1], 0],
        noise=[0.5, 0],
        jumps=[bm.Jump(lambda x: [x[0], -x[1]])],
    )
    solution = bm.solve(problem, 201)
    check(solution, [X, -0.3 + 0 * X], survives(X), within=2e-3)
    assert solution.jump([0.5, -0.3]).tolist() == solution.jump([0.5, 0.3]).tolist() == [0.5, 0.3]


def test_the_filter(clear):
    assert clear.filter([[3.0, 0.3]], [-0.3], margin=0.95).tolist() == [[-0.3, 0.3]]
    # Each unit of control that is given up loses the gradient.
    spare = survives(0.3) - 0.55
    expected = 0.3 - 2 * spare / ((survives(0.3001) - survives(0.2999)) / 2e-4)
    assert clear.filter([0.3], [-0.3], margin=0.55, rate=2) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("confidence", [0, 1, 95, -0.1, "high"])
def test_a_confidence_must_be_a_probability(clear, confidence):
    with pytest.raises(bm.ProblemError, match="confidence"):
        clear.wins([1.0], confidence=confidence)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"discount": -1}, "would pass 1"),
        ({"terminal_value": lambda x: x[0]}, "between 0 and 1"),
        ({"terminal_value": lambda x: 0.5, "horizon": None}, "give a horizon"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(replace(KEEP_CLEAR, **changes), 21)


def test_a_file_says_the_same(clear, tmp_path):
    path = tmp_path / "clear.toml"
    path.write_text("""
        avoid = "x <= 0"
        horizon = 2
        [states]
        x = [-1, 5]
        [controls]
        u = [-0.3, 0.3]
        [dynamics]
        x = "u"
        [noise]
        x = 0.5
    """)
    np.testing.assert_allclose(bm.solve(bm.read_problem(path)).values, clear.values, atol=1e-12)


def survival(reach=None):
    """Cramér and Lundberg's insurer, who earns 1 and pays claims of 1 at the rate 0.6."""
    claims = bm.Jump(lambda x: [np.maximum(x[0] - 1, -2.5)], rate=0.6)
    return bm.Reachability(
        states={"x": (-3, 25 if reach else 10)},
        dynamics=lambda x, u: [1.0],
        jumps=[claims],
        avoid=lambda x: x[0],
        reach=reach,
    )


@pytest.fixture(scope="module")
def insurer():
    """The errors against the closed form, and their estimates."""
    solution, x = bm.solve(survival(lambda x: 24 - x[0]), 5601), np.linspace(0.1, 0.9, 9)
    return np.abs(solution.value(x[None]) - 0.4 * np.exp(0.6 * x)), solution.error(x[None])


def test_an_insurer_survives_as_the_closed_form_says(insurer):
    errors, estimates = insurer
    assert (errors <= estimates).all()
    assert errors.max() < 28 / 5600  # The value jumps at 0, so the error is of a cell's order.


@pytest.mark.xfail(strict=True, reason="claims land across the value's jump at 0; it is 2.05e-3")
def test_an_insurers_chance_is_right_to_two_in_a_thousand(insurer):
    assert insurer[0].max() < 2e-3


@pytest.mark.filterwarnings("ignore:The grid of 401 nodes is too coarse")
def test_the_edges_are_warned_of_although_the_nodes_in_a_set_are_trusted():
    with pytest.warns(bm.AccuracyWarning, match="edges of the grid"):
        solution = bm.solve(survival(), 401)
    assert solution.stats.trusted_share > 0.2 and not solution.trusted([3.0])
