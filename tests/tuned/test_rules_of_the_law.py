"""For each tuned rule of the law and its runs, a case that goes wrong without it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, NARROW
from known import DOUBLE_INTEGRATOR, cube, least_time, norm, on_a_line, scatter
from polygons import Rectangles

import bellmin as bm

pytestmark = pytest.mark.filterwarnings(COARSE, NARROW)


def test_a_run_comes_right_up_to_a_wall_where_the_value_bottoms_out_and_stays():
    problem = on_a_line(
        states={"x": bm.Walls(-1, 1)},
        cost=lambda x, u: (x[0] - 1) ** 2 + 0.01 * u[0] ** 2,
        discount=0.5,
    )
    run = bm.solve(problem, 41).simulate([0])
    assert run.status == "finished" and run.states[0, -1] == pytest.approx(1, abs=1e-3)


def test_a_mass_that_is_drawn_to_a_wall_brakes_in_time():
    problem = replace(
        DOUBLE_INTEGRATOR,
        states={"x": bm.Walls(-1, 1), "v": (-2.5, 2.5)},
        target=None,
        cost=lambda x, u: (x[0] - 2) ** 2 + 0.01 * u[0] ** 2,
        discount=0.5,
    )
    solution = bm.solve(problem, 61)
    assert solution.achieved([0, 0]) == pytest.approx(solution.value([0, 0]), rel=0.01)


def test_steps_are_short_where_the_cells_are():
    problem = replace(DOUBLE_INTEGRATOR, target=None, cost=lambda x, u: abs(x[0]), discount=0.5)
    solution = bm.solve(problem, 61, focus=dict.fromkeys(problem.states, (0, 300)))
    x = scatter(solution, 20, 0.02)
    assert np.median(solution.achieved(x)) == pytest.approx(np.median(solution.value(x)), rel=0.04)


def test_steps_are_short_enough_for_a_quick_spot_beside_an_obstacle():
    wall = Rectangles([(0, 0, 0.5, 0, math.pi / 2)], [0.5, 0])

    def speed(x):
        return 1 + 60 * np.exp(-(x[0] ** 2 + (x[1] - 0.45) ** 2) / 0.03**2)

    solution = bm.solve(least_time(target=wall.goal, obstacle=wall.distance, speed=speed), 201)
    assert solution.simulate([-0.05, 0.45]).status == "reached"


def test_a_run_that_is_still_paying_at_the_last_has_no_finite_cost():
    problem = on_a_line(
        states=cube(2, 1),
        dynamics=lambda x, u: [u[0], -1e-6 * x[1]],
        cost=lambda x, u: x @ x + u @ u,
    )
    solution = bm.solve(problem, 21)
    assert solution.achieved([0, 0.5]) >= 0.99 * solution.value([0, 0.5])


def test_a_random_disturbance_is_held_long_enough_to_move_the_state():
    problem = on_a_line(
        disturbances=bm.Box({"d": (-0.5, 0.5)}),
        dynamics=lambda x, u, d: [u[0] + d[0]],
        cost=lambda x, u: x[0] ** 2 + u[0] ** 2,
        discount=0.5,
    )
    run = bm.solve(problem, 201).simulate([0], disturbance="random", seed=0, duration=2, dt=1e-3)
    assert 0 < np.mean(np.diff(run.disturbances[0]) != 0) < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*runs FAIL")
def test_a_small_law_round_an_obstacle(tmp_path):
    """It needs points on and off the runs, none in the obstacle, and planes that saturate."""
    regions = {"target": lambda x: norm([x[0] - 2, x[1]]) - 0.5, "obstacle": lambda x: norm(x) - 1}
    solution = bm.solve(least_time(half=3, **regions), 61, method="policy")
    loss = solution.export(tmp_path / "law.c", max_bytes=3000)._loss()
    assert loss.mean_rise < 0.028 and loss.failures < 0.006
