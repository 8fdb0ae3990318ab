"""A solved `Reachability` in use: both players, the filter and the closed loop."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE
from known import least_time, norm, saturated, scatter
from known_sets import AIR_3D, BARRIER, BY_HEADING, CATCH, SPREADING, WALL
from scipy.optimize import minimize

import bellmin as bm
from bellmin.cli.common import find_problem

pytestmark = pytest.mark.filterwarnings(COARSE)


@pytest.fixture(scope="module")
def safety():
    return bm.solve(replace(AIR_3D, horizon=None), (51, 40, 50))


@pytest.fixture(scope="module")
def wall():
    return bm.solve(WALL, 81)


def at_the_pursuer(x, t):
    return [1.0 if x[1] > 0 else -1.0]


def test_the_filter_keeps_a_reckless_pilot_safe(safety):
    x = scatter(safety, 2000)
    x = x[:, safety.value(x) > 0.1][:, :500]
    runs = safety.simulate(x, 10, dt=0.01, policy=at_the_pursuer, margin=0.1)
    assert len(runs) == 500 and {run.status for run in runs} <= {"finished", "left"}
    assert 0 < min(run.cost[-1] for run in runs) < 0.3
    careless = safety.simulate(x[:, :100], 10, dt=0.01, policy=at_the_pursuer, margin=-9, rate=1e3)
    assert sum(run.status == "blocked" for run in careless) > 10


def test_well_inside_the_filter_changes_nothing(safety):
    x = scatter(safety, 2000)
    x = x[:, safety.value(x) > 4]
    u = np.random.default_rng(0).uniform(-1, 1, (1, x.shape[1]))
    assert np.array_equal(safety.filter(x, u, margin=0.1), u) and u.size > 200


def test_the_filter_at_a_wall(wall):
    """V = 1.5 - x - v^2 falls at v + 2 v (u + d), so u <= (rate V - v) / (2 v) - 1/2."""
    assert wall.filter([0, 1], [1], rate=2) == pytest.approx(-0.5, abs=0.01)
    assert wall.filter([0, 1], [1], margin=0.25, rate=2) == pytest.approx(-0.75, abs=0.01)
    assert wall.filter([0, 1], -0.9, rate=2) == -0.9 and wall.filter([1, 1], [1]) == -1
    assert wall.filter([-2, -1], [7]) == 1
    assert wall.gradient([0, 1]) == pytest.approx([-1, -2], abs=0.01)
    assert (wall.control([0, 1]), wall.disturbance([0, 1])) == (-1, 0.5)


@pytest.mark.parametrize("controls", [bm.Ball(["u", "v"]), bm.Box({"u": (-1, 0.8), "v": (-2, 1)})])
def test_the_filter_gives_the_nearest_safe_control(controls):
    solution = bm.solve(replace(CATCH, controls=controls), 61)
    x, u, t = np.array([0.6, 0.45]), np.array([0.7, -1.5]), 0.3
    p, change = solution.gradient(x, t), (solution.value(x, t + 0.01) - solution.value(x, t)) / 0.01
    room = -2 * solution.value(x, t) - change - 0.5 * np.linalg.norm(p)
    limits = [lambda w: room - p @ w] + [lambda w: 1 - w @ w] * isinstance(controls, bm.Ball)
    expected = minimize(
        lambda w: (w - u) @ (w - u),
        -p / 2,
        bounds=list(zip(controls.lower, controls.upper, strict=True)),
        constraints=[{"type": "ineq", "fun": each} for each in limits],
    ).x
    assert solution.filter(x, u, t, rate=2) == pytest.approx(expected, abs=0.02)


def test_searched_players():
    solution = bm.solve(BY_HEADING, 41)
    assert solution.control([1.5, 1]) == pytest.approx(math.atan2(-1, -1.5), abs=0.03)
    assert solution.disturbance([1.5, 1]) == pytest.approx(np.array([1.5, 1]) / 3.606, abs=0.02)
    (heading,) = solution.filter([0.7, 0], [0.5], rate=2)
    assert 0.5 < heading < math.pi and solution.filter([0.7, 0], [3], rate=2) == 3


def test_a_run_scores_what_the_value_promises(wall):
    x = np.array([[-2, 0, 0.5, 1], [1.5, 1, -1, 0.5]])
    assert wall.achieved(x) == pytest.approx(1.5 - x[0] - x[1].clip(0) ** 2, abs=0.03)
    run = wall.simulate([1, 1])
    assert run.status == "blocked" and run.time[-1] == pytest.approx(2 - math.sqrt(2), abs=1e-3)
    assert run.states[0, -1] == pytest.approx(1.5, abs=1e-4) and (run.disturbances == 0.5).all()


def test_other_disturbances_and_noise(wall):
    helped = wall.simulate([0, 1], 0.5, disturbance=lambda x, t: [-0.5])
    assert helped.states[1, -1] == pytest.approx(0.25)
    first, again = (wall.simulate([0, 1], 3, disturbance="random", seed=1) for _ in range(2))
    assert np.array_equal(first.states, again.states)
    assert first.disturbances.std() > 0.1 and np.abs(first.disturbances).max() <= 0.5
    shaken = wall.simulate([0, 1], 1, process_noise=0.05, open_loop=True, seed=1)
    assert np.array_equal(shaken.controls, wall.simulate([0, 1], 1).controls)
    with pytest.raises(bm.ProblemError, match="returned 2 component"):
        wall.simulate([0, 1], policy=lambda x, t: x)


def test_moving_sets_and_a_later_start():
    solution = bm.solve(BARRIER)
    assert solution.simulate([-0.5]).status == "reached"
    assert solution.simulate([-0.5], start_time=2).status == "finished"
    assert solution.simulate([1], start_time=0.5).status == "blocked"


def test_with_no_horizon_the_law_still_makes_its_way():
    solution = bm.solve(replace(CATCH, horizon=None), 61)
    run = solution.simulate([2, -1.5])
    assert solution.value([2, -1.5]) == pytest.approx(-0.5, abs=0.1)
    assert run.status == "reached" and run.time[-1] == pytest.approx(4, abs=0.05)


def test_a_winner_does_not_dawdle_out_of_the_window():
    """With time to spare the value is level, and only the edges' price turns the car round."""
    solution = bm.solve(replace(find_problem("crossing"), avoid=None), (61, 61, 36))
    x = scatter(solution, 400)
    x = x[:, solution.trusted(x) & (solution.value(x) < -solution.error(x))]
    assert x.shape[1] > 150 and {run.status for run in solution.simulate(x, dt=0.02)} == {"reached"}


def test_on_a_ridge_the_law_takes_a_side():
    problem = replace(CATCH, reach=lambda x: norm([x[0] - 1.5, x[1]]) - 0.5, horizon=9)
    solution = bm.solve(replace(problem, avoid=lambda x: norm(x) - 0.6), 61)
    assert solution.wins([-1.5, 0]) and solution.simulate([-1.5, 0]).status == "reached"


def test_a_forward_set_is_read_at_its_horizon():
    solution = bm.solve(SPREADING, 61)
    assert solution.wins([1.5, 0]) and not solution.wins([1.5, 0], 0.5)
    assert solution.values[45, 30] == pytest.approx(solution.value([1.5, 0]))
    assert solution.control([0.5, 2]) == pytest.approx([0, 1], abs=0.01)
    with pytest.raises(bm.ProblemError, match="forward set"):
        solution.simulate([0, 0])


def test_an_ordinary_solution_has_a_gradient():
    assert bm.solve(saturated(2), 41).gradient([1, -0.5]) == pytest.approx([1.3177, -0.6589], 1e-3)
    problem = least_time(target=[0.7, 0.0], obstacle=lambda x: norm(x) - 0.3)
    found = bm.solve(problem, 61).gradient([[0.7, 0], [0.6, 0]])
    assert found[:, 0] == pytest.approx([0, 1], abs=0.02) and np.isnan(found[:, 1]).all()


@pytest.mark.parametrize("problem", [WALL, BARRIER, SPREADING, BY_HEADING])
def test_it_is_saved_and_copied_whole(problem, tmp_path):
    solution = bm.solve(problem, 21)
    solution.save(tmp_path / "s.nc")
    x, path = scatter(solution, 50), tmp_path / "s.nc"
    for other in (bm.load(path), bm.load(path, problem), pickle.loads(pickle.dumps(solution))):
        for name in ("value", "control", "error", "wins"):
            assert np.array_equal(getattr(other, name)(x, 0.4), getattr(solution, name)(x, 0.4))
    assert np.array_equal(bm.solve(bm.load(path).problem, 21).values, solution.values)
    with pytest.raises(bm.ProblemError, match="another problem"):
        bm.load(path, replace(problem, horizon=2.5))


def test_a_change_at_a_later_time_is_another_problem(tmp_path):
    bm.solve(BARRIER, 21).save(tmp_path / "s.nc")
    bm.load(tmp_path / "s.nc", replace(BARRIER, avoid=lambda x, t: (1 + t) / 2 - x[0]))
    with pytest.raises(bm.ProblemError, match="another problem"):
        bm.load(tmp_path / "s.nc", replace(BARRIER, avoid=lambda x, t: 0.5 + min(t, 3) / 2 - x[0]))


def test_the_filter_in_python_control(wall):
    system = wall.to_control(margin=0.25, rate=2)
    assert system.input_labels == ["x", "v", "u_wanted"]
    assert system([0, 1, 1]) == pytest.approx(wall.filter([0, 1], [1], margin=0.25, rate=2))
    assert wall.to_control()([0, 1]) == -1


@pytest.mark.parametrize(("problem", "panels"), [(WALL, 2), (BARRIER, 3), (AIR_3D, 4)])
def test_plots(problem, panels):
    solution = bm.solve(problem, 15)
    assert sum(bool(panel.get_title()) for panel in solution.plot().axes) == panels
    legend = solution.simulate([axis[2] for axis in solution.axes], 0.2).plot().axes[1].get_legend()
    assert len(legend.texts) == 1 + (problem.disturbances is not None)
