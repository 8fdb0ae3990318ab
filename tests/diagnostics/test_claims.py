"""What `error` and `trusted` claim where comparing grids is not enough."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from accuracy.classics import CLOSED_FORMS
from grids import COARSE, IS_VAGUE, ROUGH, assert_sharp, seeded
from known import PENDULUM, TRANSCRIBED, no_discount, noisy_horizon, scatter

import bellmin as bm
from bellmin.diagnostics.doubts import MESSAGES, code_of


@pytest.mark.parametrize("nodes", [120, pytest.param(193, marks=IS_VAGUE)])
@pytest.mark.filterwarnings(ROUGH)
def test_the_error_covers_what_the_closed_loop_disproves(nodes):
    """A run that pays less than the value shows an error of at least the difference."""
    solution = bm.solve(PENDULUM, nodes)
    x = scatter(solution, 300) * [[1], [0.6]]
    proven, error = solution.value(x) - solution.achieved(x), solution.error(x)
    assert (proven <= error).mean() >= 0.95
    assert np.quantile(proven, 0.95) < solution.stats.error
    assert_sharp(np.median(error), np.median(np.abs(proven)))


@pytest.mark.slow
def test_accuracy_is_delivered_on_the_pendulum():
    solution = bm.solve(PENDULUM, accuracy=0.5)
    assert solution.stats.error <= 0.5
    for x, value in TRANSCRIBED["pendulum"][1].items():
        assert abs(solution.value(x) - value) <= solution.error(x)


def test_a_regulator_with_no_discount_is_trusted():
    problem, exact = no_discount()
    solution = bm.solve(problem, 61)
    x = scatter(solution, share=0.4)
    assert solution.trusted(x).all()
    assert (np.abs(solution.value(x) - exact(x)) <= solution.error(x)).mean() >= 0.95


def test_inf_at_rest_is_not_certain():
    """The speed is 0 there, but rises as a square root, so the true time is finite."""
    solution = bm.solve(CLOSED_FORMS["brachistochrone"].problem, 61)
    assert solution.value([1, 0]) == solution.error([1, 0]) == np.inf
    assert solution.error([1, 1]) < 0.01 and "undecided" in repr(solution)


@pytest.mark.filterwarnings(COARSE)
def test_only_the_border_of_the_doomed_states_is_undecided():
    case = CLOSED_FORMS["soft landing"]
    solution = bm.solve(case.problem, 101, focus={"height": 0, "speed": 0})
    x = seeded("doomed").uniform([[0], [-100]], [[1500], [0]], (2, 500))
    doomed, decided = np.isinf([case.truth(each) for each in x.T]), solution.error(x) < np.inf
    assert np.array_equal(np.isinf(solution.value(x))[decided], doomed[decided])
    assert decided[doomed].mean() > 0.5 and decided[~doomed].mean() > 0.5


def test_a_penalty_that_no_path_pays_is_not_in_the_error():
    problem = bm.Problem(
        states={"x": (-2, 2)},
        controls=bm.Box({"u": (-1, 1)}),
        dynamics=lambda x, u: u,
        cost=lambda x, u: (x[0] - 1.5) ** 2 + 1e8 * (x[0] > 1),
        discount=1,
    )
    solution, exact = bm.solve(problem, 200), 1.25 - np.exp(-1)
    assert abs(solution.value([0]) - exact) <= solution.error([0]) < 0.012


@pytest.mark.parametrize("t", [0.3, 0.77, 0.98])
def test_the_error_at_a_later_time(t):
    problem, exact = noisy_horizon(0.5)
    solution = bm.solve(problem, 101)
    x = scatter(solution, share=0.6)
    wrong, error = np.abs(solution.value(x, t) - exact(x, t)), solution.error(x, t)
    assert (wrong <= error).mean() >= 0.95 and np.median(error) < 2e-3


def test_trust_at_a_later_time(tmp_path):
    """Nothing holds the state back: it meets the edge if it has the time."""
    problem = replace(
        noisy_horizon(0)[0], noise=None, dynamics=lambda x, u: [2 + u[0] / 50], horizon=2
    )
    bm.solve(problem, 101).save(tmp_path / "s.nc")
    solution = bm.load(tmp_path / "s.nc")
    assert solution.trusted([-3]) and not solution.trusted([1.5]) and solution.trusted([1.5], 1.8)
    assert solution.error([1.5], 1.8) < solution.error([1.5]) / 10


def test_each_warning_has_a_code():
    with pytest.warns(bm.AccuracyWarning):
        stats = bm.solve(PENDULUM, 4).stats
    assert "too-coarse" in stats.doubts and stats.doubts == list(map(code_of, stats.warnings))


def test_each_code_has_a_row_in_the_docs():
    page = Path(__file__).parents[2] / "docs" / "is-my-answer-right.md"
    assert set(re.findall(r"^\| `([a-z-]+)` \|", page.read_text(), re.MULTILINE)) == set(MESSAGES)
    assert [code_of(message) for message in MESSAGES.values()] == list(MESSAGES)
