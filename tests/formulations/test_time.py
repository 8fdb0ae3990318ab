"""Functions of time, and terminal sets."""

import math
from dataclasses import replace

import numpy as np
import pytest
from accuracy import timed
from accuracy.scoring import score
from grids import COARSE, ROUGH, UNTRACED, drawn, seeded
from known import fitted_order
from scipy.interpolate import CubicSpline

import bellmin as bm

PRICE, THERE = timed.rising_price().problem, timed.be_there().problem
BLURRED = pytest.mark.xfail(reason="a set 12 cells wide is blurred: 27% off", strict=True)
RAMP = CubicSpline([0, 1], [0, 1])


@pytest.mark.parametrize(
    ("name", "fewest", "most", "within"),
    [
        ("rising_price", 41, 201, 1e-3),
        ("pulse", 41, 201, 1e-6),
        ("tracking", 61, 121, 1e-4),
        ("growing_noise", 41, 81, 1e-3),
        ("behind_a_barrier", 161, 201, 3e-2),
        ("swept", 201, 251, 0.15),
        ("interception", 41, 51, 1e-2),
        ("deadline", 61, 121, 1e-3),
        ("be_there", 201, 401, 3e-2),
        pytest.param("docking", 71, 81, 0.25, marks=BLURRED),
    ],
)
def test_known_answers(name, fewest, most, within):
    case = getattr(timed, name)()
    found = score(case, *case.sample(seeded(name)), *drawn(name, fewest, most))
    assert found.off < within and found.covered >= 0.95 and found.trusted > 0.9, found


def test_a_blurred_terminal_set_is_owned_up_to():
    case = timed.docking()
    assert score(case, *case.sample(seeded("docking")), 51).covered >= 0.95


def test_tracking_is_of_third_order():
    case, nodes = timed.tracking(), (41, 81, 161)
    x, truth = case.sample(seeded("order"))
    errors = [np.abs(bm.solve(case.problem, n).value(x) - truth).mean() for n in nodes]
    assert fitted_order(nodes, errors) > 2.7


def test_a_run_that_starts_late():
    solution = bm.solve(PRICE, 61)
    run = solution.simulate([1.0], start_time=0.5)
    paid = 0.375 * 1.5 - 0.875 / 3  # the integral of t (1.5 - t) from 1/2 to 1
    assert run.time[[0, -1]] == pytest.approx([0.5, 1]) and run.cost[-1] == pytest.approx(paid)
    assert solution.achieved([1.0], 0.5) == pytest.approx(paid)
    assert abs(solution.value([1.0], 0.5) - paid) <= solution.error([1.0], 0.5) < 1e-2
    assert solution.simulate([1.0], start_time=1).cost.tolist() == [0]
    with pytest.raises(bm.ProblemError, match=r"past the horizon; give at most 0\.5"):
        solution.simulate([1.0], 0.6, start_time=0.5)


def test_a_run_pays_a_pulse_that_is_shorter_than_its_step():
    assert bm.solve(timed.pulse().problem, 41).achieved([1.0]) == pytest.approx(0.385, abs=1e-6)


def test_runs_meet_the_regions_where_they_are_then():
    solution = bm.solve(timed.behind_a_barrier().problem, 121)
    run = solution.simulate([0.0])
    assert run.status == "reached" and 3 < run.time[-1] < 3.4
    assert solution.value([1.0], 0) == math.inf > solution.value([1.0], 2)
    rash = solution.simulate([0.0], policy=lambda x, t: [1])
    assert rash.status == "blocked" and rash.time[-1] == pytest.approx(1)
    chase = bm.solve(timed.interception().problem, 41)
    assert chase.simulate([1.0, 0.0]).time[-1] == pytest.approx(1.6 / 1.5, rel=1e-3)
    assert chase.value([0.0, 0.0], 2) == 0 < chase.value([-1.0, 0.0], 2)


@pytest.mark.filterwarnings(COARSE)
def test_a_door_that_shuts_dooms_those_who_cannot_get_out():
    problem = bm.Problem(
        **timed.EFFORT, obstacle=lambda x, t: abs(x[0]) - 1.5 if t > 0.5 else 1.0, horizon=1
    )
    solution = bm.solve(problem, 241)
    assert solution.value([[0.0, 0.3]]).tolist() == [math.inf] * 2
    assert abs(solution.value([1.0]) - 0.5) <= solution.error([1.0]) < 1
    assert solution.value([2.0]) == pytest.approx(0, abs=1e-6)
    assert solution.simulate([1.0]).status == "finished"


@pytest.mark.filterwarnings(ROUGH)
def test_runs_end_in_the_terminal_set():
    solution, starts = bm.solve(THERE, 201), np.linspace(-2, 2, 9)
    runs = solution.simulate([starts])
    assert {run.status for run in runs} == {"finished"}
    assert max(abs(run.states[0, -1]) for run in runs) <= 0.1
    assert solution.achieved([[1.1, 2.3]]) == pytest.approx([1, math.inf], rel=0.05)
    assert solution.simulate([2.3]).status == "blocked"
    assert solution.value([1.0], 0.7) == math.inf == solution.values[0]
    assert solution.value([[0.05, 0.2]], 1).tolist() == [0, math.inf]


@pytest.mark.filterwarnings(ROUGH)
def test_a_terminal_set_beside_a_target_and_an_obstacle():
    problem = replace(THERE, target=lambda x: 2.8 - x[0], obstacle=lambda x: abs(x[0] + 1) - 0.1)
    value = bm.solve(problem, 301).value([[-1.5, -0.6, 2.3]])
    assert value == pytest.approx([math.inf, 0.25, 0.25], rel=0.1)


@pytest.mark.filterwarnings(ROUGH)
def test_a_terminal_set_against_an_opponent():
    """The gap closes at 2 - 1/2."""
    game = replace(THERE, disturbances=bm.Box({"d": (-0.5, 0.5)}), dynamics=lambda x, u, d: u + d)
    solution = bm.solve(game, 301)
    assert solution.value([[1.1, 1.7]]) == pytest.approx([1.5**2, math.inf], rel=0.08)
    assert solution.simulate([1.1]).status == "finished"


@pytest.mark.filterwarnings(COARSE)
def test_sets_that_the_grid_does_not_see():
    small = replace(timed.docking().problem, terminal_set=lambda x: np.hypot(*x) - 0.01)
    with pytest.warns(bm.AccuracyWarning, match="terminal set is too small"):
        bm.solve(small, 21)
    with pytest.warns(bm.AccuracyWarning, match="At no time is a node in the target"):
        bm.solve(replace(PRICE, target=lambda x, t: 9 + t - x[0]), 21)


@pytest.mark.filterwarnings(UNTRACED)
@pytest.mark.parametrize(
    "parts",
    [
        {"cost": lambda x, u, t: RAMP(t) * x[0]},
        {"controls": bm.Finite(["u"], [-1, 0, 1])},
        {"dynamics": lambda x, u: u**3},
        {"dynamics": lambda x, u, t: 2 * t * u, "cost": lambda x, u, t: x[0] * 2 * t**3},
    ],
    ids=["no tape", "finite", "searched", "a slower clock"],
)
def test_every_form_takes_the_time(parts):
    solution = bm.solve(replace(PRICE, **parts), 25)
    assert solution.value([1.0]) == pytest.approx(1 / 6, abs=1e-3)
    assert solution.control([1.0], 0.5) == pytest.approx([-1])


def test_a_cost_that_turns_concave():
    """Before t = 1/2 the best control is at a bound, and after it 0."""
    solution = bm.solve(replace(PRICE, cost=lambda x, u, t: (t - 0.5) * u[0] ** 2), 21)
    assert solution.value([0.0]) == pytest.approx(-0.125, abs=1e-6)
    assert [abs(solution.control([0.0], t)[0]) for t in (0.2, 0.8)] == pytest.approx(
        [1, 0], abs=1e-6
    )


def test_a_default_is_left_alone():
    problem = replace(PRICE, cost=lambda x, u, t=2: t + 0 * x[0])
    with pytest.warns(bm.AccuracyWarning, match="default for t"):
        assert bm.solve(problem, 11).value([0.0]) == pytest.approx(2)


@pytest.mark.parametrize(
    ("problem", "parts", "words"),
    [
        (PRICE, {"horizon": None, "discount": 1}, "asks for t, the time, which needs a horizon"),
        (PRICE, {"cost": lambda x, u, s: s}, r"cost\(x, u, d\) or cost\(x, u, t\)"),
        (PRICE, {"cost": lambda x, u, t: np.sqrt(t - 0.5)}, r"cost is NaN at .* time"),
        (THERE, {"horizon": None}, "terminal_set must be met at the horizon"),
        (THERE, {"noise": [0.1]}, "noise and terminal_set do not combine"),
        (THERE, {"terminal_set": lambda x: 1 + x[0] ** 2}, "No node lies in the terminal set"),
        (THERE, {"terminal_set": [0]}, "terminal_set must be a function"),
    ],
)
def test_bad_input(problem, parts, words):
    with pytest.raises(bm.ProblemError, match=words), np.errstate(all="ignore"):
        bm.solve(replace(problem, **parts), 21)
