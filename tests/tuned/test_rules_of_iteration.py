"""For each tuned rule of the stationary solve, a case that goes wrong or slower without it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from accuracy.classics import CLASSICS
from grids import COARSE, NARROW, OFF_NODE, UNTRACED
from known import DOUBLE_INTEGRATOR, PENDULUM, cube, least_time, norm, on_a_line, saturated, scatter
from random_problems import random_problem
from scipy.linalg import solve_continuous_are

import bellmin as bm

pytestmark = pytest.mark.filterwarnings(COARSE, NARROW, OFF_NODE, UNTRACED)


def test_where_the_flow_does_not_circle_a_linear_solve_takes_about_one_round():
    """A weak flow must not break up the runs, and an exact round needs no second to check it."""
    stats = bm.solve(saturated(3), 65, threads=1).stats
    assert stats.sweeps < 1.75 * stats.iterations


def test_the_last_linear_solves_are_no_tighter_than_the_tolerance_needs():
    assert bm.solve(CLASSICS["shared source"].problem, 101, threads=1).stats.sweeps < 400


def test_newtons_convergence_spares_the_iteration_that_would_only_confirm_it():
    assert bm.solve(replace(PENDULUM, noise=[0, 1]), 101).stats.iterations < 20


@pytest.mark.parametrize("seed", [0, 3, 6, 11, 17, 18, 21])
def test_a_game_in_which_both_players_would_go_round_in_circles(seed):
    a = np.random.default_rng(seed).normal(size=(4, 4))
    game = bm.Problem(
        states=cube(2, 1, bm.Periodic),
        controls=bm.Finite("u", [-1, 0, 1]),
        disturbances=bm.Finite("d", [-1, 1]),
        dynamics=lambda x, u, d: [
            a[i, 0] * u[0] + a[i, 1] * d[0] + a[i, 2] * u[0] * d[0] + np.sin(np.pi * x[1]) * (1 - i)
            for i in range(2)
        ],
        cost=lambda x, u, d: (
            np.cos(np.pi * x[0]) + a[2, 0] * np.sin(np.pi * x[1]) + a[2, 1] * u[0] * d[0]
        ),
        discount=0.01,
    )
    assert bm.solve(game, 17, order=1).stats.converged


LOOSE = pytest.mark.xfail(reason="the first grid's tolerance is tightened only once", strict=True)


@pytest.mark.parametrize(
    ("most", "nodes"), [(1e8, 4), (1e16, 41), pytest.param(1e17, 4, marks=LOOSE)]
)
def test_very_wide_bounds_change_nothing(most, nodes):
    """They must loosen neither the first grid's tolerance nor the fit of a cost with no tape."""
    parts = {"cost": lambda x, u: math.fsum([x[0] ** 2, u[0] ** 2, x[0] * u[0]]), "discount": 0.5}
    narrow, wide = (
        bm.solve(on_a_line(controls=bm.Box({"u": (-end, end)}), **parts), nodes)
        for end in (10, most)
    )
    assert wide.values == pytest.approx(narrow.values, abs=1e-5)


def test_an_oscillator_that_swings_often_before_it_rests():
    """It starts from the regulator's values, and is given all the passes."""
    problem = bm.Problem(
        states=cube(2, 2),
        controls=bm.Box({"u": (-9, 9)}),
        dynamics=lambda x, u: [x[1], u[0] - 9 * x[0]],
        cost=lambda x, u: x[0] ** 2 + 3 * u[0] ** 2,
    )
    x, form = (
        np.array([0.2, 0.3]),
        solve_continuous_are([[0, 1], [-9, 0]], [[0], [1]], np.diag([1, 0]), [[3]]),
    )
    assert bm.solve(problem, 81).value(x) == pytest.approx(x @ form @ x, rel=0.03)


def test_the_passes_go_on_after_a_wild_start():
    problem = replace(PENDULUM, obstacle=lambda x: norm([x[0] - 1.5, x[1] + 3]) - 0.7)
    solution = bm.solve(problem, 101)
    x = scatter(solution, 100, 0.95)
    assert (
        solution.achieved(x[:, np.isfinite(solution.value(x)) & solution.trusted(x)]).mean() < 13.3
    )


def test_a_warm_start_is_used_for_a_small_change_alone():
    earlier = bm.solve(PENDULUM, 101)
    near, far = (replace(PENDULUM, discount=factor * PENDULUM.discount) for factor in (1.01, 8))
    assert bm.solve(near, 101, initial=earlier).stats.iterations < 8
    assert (
        np.abs(bm.solve(far, 101, initial=earlier).values - bm.solve(far, 101).values).mean() < 1e-4
    )


def test_a_maze_starts_from_its_shortest_routes():
    def walls(x):
        places = enumerate(np.linspace(-0.7, 0.7, 6))
        return np.minimum.reduce(
            [np.maximum(abs(x[0] - at) - 0.03, (-1) ** k * x[1] - 0.8) for k, at in places]
        )

    maze = least_time(target=lambda x: norm([x[0] + 0.9, x[1]]) - 0.08, obstacle=walls)
    assert bm.solve(maze, 121, method="policy").stats.sweeps < 32


@pytest.mark.parametrize("rest", [0.01, 0.03])
def test_only_the_nodes_nearest_a_smooth_rest_are_fixed(rest):
    problem = on_a_line(cost=lambda x, u: (x[0] - rest) ** 2 + 0.1 * abs(u[0]))
    assert bm.solve(problem, 21).value([rest + 0.3]) == pytest.approx(0.3**3 / 3 + 0.03, rel=0.1)


def test_a_point_at_which_the_system_cannot_rest_gets_no_focus():
    solution = bm.solve(replace(DOUBLE_INTEGRATOR, target=[0, 1]))
    assert solution.achieved([-1.5, 1]) == pytest.approx(2 * math.sqrt(2.5) - 2, rel=0.01)


def test_the_risk_settles_where_it_is_tiny_everywhere():
    assert not bm.solve(random_problem("exit", 63).problem, (105, 121)).stats.doubts
