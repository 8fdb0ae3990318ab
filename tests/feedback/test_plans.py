"""`plan`, `verify` and `to_casadi`, against closed forms."""

import sys
from dataclasses import replace

import casadi
import numpy as np
import pytest
from accuracy.classics import CLASSICS
from features import problem_with
from grids import COARSE, NARROW, seeded
from known import PENDULUM, every_operation, least_time, scatter
from known_sets import WALL

import bellmin as bm
from bellmin.feedback.plans import symbolic

pytestmark = pytest.mark.filterwarnings(COARSE, NARROW)
QUICK = ["fishery", "double integrator", "round a disc", "be there", "capped spending"]
OTHERS = ["liquidation", "Fuller", "Zermelo", "soft landing", "behind a barrier", "interception"]


@pytest.mark.parametrize("name", QUICK + [pytest.param(n, marks=pytest.mark.slow) for n in OTHERS])
def test_a_plan_has_the_digits_that_a_coarse_grid_lacks(name):
    case = CLASSICS[name]
    x, truth = case.sample(seeded(name))
    solution = bm.solve(case.problem, 101, focus=case.focus)
    chosen = np.flatnonzero(np.isfinite(truth * solution.achieved(x[:, :120])))[:3]
    plans = solution.plan(x[:, chosen])
    assert [run.cost[-1] for run in plans] == pytest.approx(truth[chosen], rel=3e-4)
    for run, start in zip(plans, x.T[chosen], strict=True):
        assert run.states[:, 0] == pytest.approx(start) and (np.diff(run.time) > 0).all()


def test_its_zeros_and_bounds_are_exact_and_its_states_follow_its_controls():
    """It moves at full speed until |x| = 1/2, and then stays."""
    problem = bm.Problem(
        states={"x": (-2, 2)},
        controls=bm.Box({"u": (-1, 1)}),
        dynamics=lambda x, u: u,
        cost=lambda x, u: x[0] ** 2 + abs(u[0]),
        discount=1,
    )
    solution = bm.solve(problem, 41)
    run = solution.plan([1.5])
    assert run.cost[-1] == pytest.approx(2.25 - 2 * np.exp(-1), rel=1e-4)
    assert (run.controls[0, run.time < 0.9] == -1).all()
    assert (run.controls[0, (run.time > 1.1) & (run.time < 1.3)] == 0).all()
    assert np.diff(run.states[0]) == pytest.approx(
        run.controls[0, :-1] * np.diff(run.time), abs=1e-7
    )
    for duration in (0.25, 30.0):
        part = solution.plan([1.5], duration=duration)
        assert part.time[-1] == pytest.approx(duration)
        assert part.states[0, -1] == pytest.approx(max(1.5 - duration, 0.5), abs=0.01)


def test_a_finite_set_has_its_switching_times_polished():
    case = CLASSICS["double integrator"]
    solution = bm.solve(replace(case.problem, controls=bm.Finite("u", [-1, 1])), 101)
    run = solution.plan([1.0, 0.5])
    assert run.cost[-1] == pytest.approx(case.truth(np.array([1.0, 0.5])), rel=1e-5)
    assert set(run.controls[0]) == {-1, 1}


@pytest.mark.parametrize("has", [("stopping",), ("map", "time"), ("bounds that vary", "maximize")])
def test_it_pays_no_more_than_the_law_and_about_a_fine_grids_value(has):
    problem, sign = problem_with(has), -1 if "maximize" in has else 1
    solution, t = bm.solve(problem, 21), 0.2 * (problem.horizon is not None)
    run = solution.plan([-2.3], t)
    assert run.time[0] == t and sign * run.cost[-1] <= sign * solution.achieved([-2.3], t) + 1e-4
    assert run.cost[-1] == pytest.approx(bm.solve(problem, 1001).value([-2.3], t), rel=1e-3)


def test_where_no_path_keeps_within_the_window_it_warns_and_gives_the_laws_run():
    solution, start = bm.solve(CLASSICS["reactor"].problem, 101), [-0.048, 0.053]
    with pytest.warns(bm.AccuracyWarning, match="could not be polished"):
        assert solution.plan(start).status == "left"


def test_what_has_no_plan_says_why(monkeypatch):
    for has, words in [
        (("noise",), "no noise"),
        (("game",), "opponent"),
        (("obstacle",), "infinite"),
    ]:
        with pytest.raises(bm.ProblemError, match=words):
            bm.solve(problem_with(has), 41).plan([-2.0])
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match=r"bellmin\[plan\]"):
        bm.solve(problem_with(()), 21).plan([1.0])


def test_casadi_has_every_operation():
    tape, points = every_operation()
    points = points[:, (np.abs(points) < 1e3).all(axis=0) & (points % 0.5 != 0).all(axis=0)]
    inputs = casadi.MX.sym("x", tape.inputs)
    steps = symbolic._steps(casadi, tape, casadi.vertsplit(inputs), {})
    function = casadi.Function(
        "every", [inputs], [casadi.vertcat(*(steps[k] for k in tape.outputs))]
    )
    expected = np.array(np.broadcast_arrays(*tape.evaluate(points)))
    is_plain = np.isfinite(expected)
    assert function(points).full()[is_plain] == pytest.approx(
        expected[is_plain], rel=1e-7, abs=1e-9
    )


def test_verify_measures_the_true_error():
    case = CLASSICS["tracking"]
    solution = bm.solve(case.problem, 21)
    found = solution.verify(5, seed=3)
    truth = np.array([case.truth(x) for x in found.states.T])
    assert found.errors == pytest.approx(
        solution.value(found.states) - truth, abs=2e-5 * truth.max()
    )
    assert found.covered == np.mean(abs(found.errors) <= solution.error(found.states))
    assert "5 states, by plans" in str(found) and found.margin is None
    assert solution.verify(found.states[:, :2]).errors == pytest.approx(found.errors[:2])


def test_under_an_opponent_and_for_a_set_it_uses_runs():
    game = bm.solve(problem_with(("game",)), 41)
    found = game.verify(8)
    assert found.errors == pytest.approx(game.value(found.states) - game.achieved(found.states))
    safe = bm.solve(WALL, 15)
    found = safe.verify(300)
    values, scores = safe.value(found.states), safe.achieved(found.states)
    assert (scores[values > found.margin] > 0).all()
    assert found.margin == 0 or scores[values == found.margin] <= 0


def test_to_casadi_is_the_value_with_its_slopes():
    solution = bm.solve(replace(PENDULUM, discount=3), 101, focus={"omega": (0, 1)})
    function, x = solution.to_casadi(), scatter(solution, 200, 0.9)
    assert np.median(abs(function(x).full()[0] / solution.value(x) - 1)) < 1e-4
    assert function(x + np.array([[4 * np.pi], [0]])).full() == pytest.approx(function(x).full())
    z = casadi.MX.sym("z", 2)
    slopes = casadi.Function("slopes", [z], [casadi.gradient(function(z), z)])
    assert np.median(abs(slopes(x).full() - solution.gradient(x))) < 1e-3
    assert float(function([1, 9])) > float(function([1, 8]))


def test_it_is_finite_in_an_obstacle_and_knows_rewards_and_markov_states():
    problem = least_time(target=[0.8, 0], obstacle=lambda x: np.hypot(x[0], x[1]) - 0.3)
    function = bm.solve(problem, 41, method="policy").to_casadi()
    assert float(function([0.5, 0])) == pytest.approx(0.3, abs=0.01) and np.isfinite(
        float(function([0, 0]))
    )
    solution = bm.solve(problem_with(("markov", "maximize")), 81)
    x = scatter(solution, 20)
    assert solution.to_casadi()(x).full()[0] == pytest.approx(solution.value(x), rel=1e-3)
