"""What long steps promise, each against a closed form or an obvious version."""

import math
from dataclasses import replace

import numpy as np
import pytest
from accuracy.classics import CLASSICS
from grids import COARSE, seeded
from known import PENDULUM, cube, fitted_order, least_time, norm, scatter
from scipy.linalg import solve_continuous_are

import bellmin as bm
from bellmin.compiler.kernel import Domain, Kernel
from bellmin.grid.threads import Team
from bellmin.methods.semi_lagrangian.border import Border, tabulated
from bellmin.methods.semi_lagrangian.scheme import Scheme
from bellmin.scheme.records import Layout, read

pytestmark = pytest.mark.filterwarnings(COARSE)


def solve(problem, nodes=None, **options):
    return bm.solve(problem, nodes, method="semi-lagrangian", **options)


def interpolated(function, x, nodes):
    d = len(x)
    problem = bm.Problem(
        states=cube(d, 1), dynamics=lambda x, u: x, cost=lambda x, u: 1, discount=1
    )
    grid = bm.solve(problem, nodes, method="policy")._law.grid
    scheme = Scheme.of(problem.traced(), grid, np.zeros((0, d)), Team(), "cpu").using(
        {"unknown": 0}
    )
    values = scheme.moved(function(grid.positions(np.arange(grid.size))))
    table, out = tabulated(scheme, Border(Layout(d), {}), values), np.empty(x.shape[1])

    def formula(node):
        cells = [node.read("cells", row=i) for i in range(d)]
        node.write("out", read(node, scheme.system.axes, Layout(d), cells).value)

    given = {"table": table, "cells": grid.cells(x).copy(), "out": out}
    Kernel(formula, 1)(Domain(out.shape), {**scheme.given, **given})
    return out


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
def test_the_interpolant_is_exact_in_an_oblique_valley_and_never_sinks_beside_a_jump():
    x = seeded("reading").uniform(-1, 1, (3, 2000))

    def valley(x):
        return (x[0] - 0.7 * x[1] + 0.1) ** 2 + 0.1 * (x[1] + x[2]) ** 2 + x[0] * x[1] * x[2]

    assert interpolated(valley, x, 9) == pytest.approx(valley(x), abs=1e-5)
    slope = interpolated(lambda x: x[0] + 50 * (x[0] > 0.1), x, 9)
    assert (slope >= x[0] - 1e-5).all()


def test_a_bound_is_reached_exactly_and_an_absolute_cost_gives_exact_zeros():
    """With x' = u and the cost x^2 + |u|, it stays put while 2 |x| / discount <= 1."""
    problem = bm.Problem(
        states={"x": (-2, 2)},
        controls=bm.Box({"u": (-0.3, 0.7)}),
        dynamics=lambda x, u: u,
        cost=lambda x, u: x[0] ** 2 + abs(u[0]),
        discount=1,
    )
    solution, x = solve(problem, 201), np.linspace(0, 1, 50)
    assert (solution.control([0.9 * x - 0.45]) == 0).all()
    assert (solution.control([0.6 + x]) == -0.3).all() and (
        solution.control([-0.6 - x]) == 0.7
    ).all()
    assert {0.0, -0.3, 0.7} <= set(solution.controls[0])


def test_a_ball_is_met_on_its_sphere_and_a_target_lies_between_the_nodes():
    solution = solve(least_time(target=lambda x: norm(x) - 0.237), 41)
    x = scatter(solution, 300)
    x = x[:, norm(x) > 0.24]
    assert solution.value(x) == pytest.approx(norm(x) - 0.237, abs=2e-3)
    assert solution.control(x) == pytest.approx(-x / norm(x), abs=0.05)
    assert norm(solution.control(x)) == pytest.approx(1, abs=1e-9)


def test_it_converges_on_a_limit_cycle_where_the_upwind_scheme_diffuses():
    case, counts = CLASSICS["circling"], (51, 101, 201)
    x, truth = case.sample(seeded("cycle"))
    errors = [np.median(abs(solve(case.problem, n).value(x) / truth - 1)) for n in counts]
    assert errors[1] < 1e-3 and fitted_order(counts, errors) > 4 / 3


def test_it_digs_no_trough_at_the_foot_of_a_jump():
    """Runs would follow one, and pay a sixth more."""
    solution, fine = solve(PENDULUM, 201), bm.solve(PENDULUM)
    x = scatter(solution, 16, 0.6)
    assert np.median(abs(solution.value(x) / fine.value(x) - 1)) < 2e-3
    assert np.median(solution.achieved(x) / fine.value(x)) < 1.003


def test_its_error_covers_a_coarse_pendulum():
    solution, fine = solve(PENDULUM, 61), bm.solve(PENDULUM)
    x = scatter(solution, 400, 0.6)
    assert np.mean(abs(solution.value(x) - fine.value(x)) <= solution.error(x)) >= 0.95


@pytest.mark.parametrize("turn", [0.0, 0.4])
def test_a_wall_far_thinner_than_a_cell_holds_for_any_dynamics(turn):
    """The speeds along the wall and across it differ, and the way leads round its end."""
    frame = np.array([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]])
    problem = least_time(
        controls=bm.Box({"u": (-1, 1), "v": (-0.5, 0.5)}),
        dynamics=lambda x, u: frame.T @ u,
        target=lambda x: 0.5 - frame[0] @ x,
        obstacle=lambda x: np.maximum(abs(frame[0] @ x - 0.013) - 1e-3, frame[1] @ x - 0.31),
    )
    solution, start = solve(problem, 61), frame.T @ [-0.15, -0.2]
    truth = 0.51 / 0.5 + 0.5 - 0.012
    assert solution.value(start) == pytest.approx(truth, abs=min(0.05, solution.error(start)))
    run = solution.simulate(start)
    assert run.status == "reached" and run.cost[-1] < 1.1 * truth


def test_the_border_of_the_doomed_states_lies_between_the_nodes():
    problem = bm.Problem(
        states={"x": bm.Walls(-3, 1), "v": (-2, 2)},
        controls=bm.Box({"u": (-1, 1)}),
        dynamics=lambda x, u: [x[1], u[0]],
        cost=lambda x, u: x @ x + u @ u,
        discount=1,
    )
    solution, v = solve(problem, 81), np.linspace(0.5, 1.7, 40)
    assert np.isfinite(solution.value([1 - v**2 / 2 - 0.04, v])).all()
    assert np.isinf(solution.value([1 - v**2 / 2 + 0.04, v])).all()
    assert {run.status for run in solution.simulate([0.9 - v**2 / 2, v], 3)} == {"finished"}


def test_a_slow_flow_still_arrives():
    """No step crosses a cell next to the target."""
    problem = least_time(
        states={"x": (0, 3)}, controls=None, dynamics=lambda x, u: -x, target=lambda x: x[0] - 0.1
    )
    solution, x = solve(problem, 301), np.linspace(0.2, 2.9, 20)
    assert solution.value([x]) == pytest.approx(np.log(x / 0.1), abs=0.12)
    assert (abs(solution.value([x]) - np.log(x / 0.1)) <= solution.error([x])).all()


_JUMPS = (
    "the regulator's rim is within two cells of a jump in the value, where the grid's law jumps"
)


@pytest.mark.parametrize(
    "nodes", [201, pytest.param(61, marks=pytest.mark.xfail(reason=_JUMPS, strict=True))]
)
def test_near_a_rest_it_is_the_regulator_and_joins_it_without_a_jump(nodes):
    solution = solve(PENDULUM, nodes)
    a = np.array([[0, 1], [9.81, -0.1]]) - PENDULUM.discount / 2 * np.eye(2)
    p = solve_continuous_are(a, [[0], [1]], np.diag([1, 0.1]), [[0.1]])
    x = 0.01 * seeded("rest").uniform(-1, 1, (2, 20))
    assert solution.value(x) == pytest.approx(np.einsum("in,ij,jn->n", x, p, x), rel=1e-4)
    assert solution.control(x)[0] == pytest.approx(-10 * p[1] @ x, rel=1e-4)
    ray = np.outer([0.1, -0.1], np.linspace(0, 2.5, 2000))
    assert np.abs(np.diff(solution.value(ray))).max() < 2e-3
    assert np.abs(np.diff(solution.control(ray)[0])).max() < 0.1
    run = solution.simulate([3, 0], 20, dt=0.02)
    assert np.abs(run.controls[:, -100:]).max() < 1e-8


def test_a_rest_at_which_the_cost_is_not_least_is_found_too():
    """The modified golden rule: the marginal product equals the discount and the decay."""
    problem = bm.Problem(
        states={"k": (1, 10)},
        controls=bm.Box({"c": (0.1, 3)}),
        dynamics=lambda x, u: [x[0] ** 0.3 - 0.05 * x[0] - u[0]],
        cost=lambda x, u: 1 / u[0],
        discount=0.05,
    )
    end = solve(problem, 101).simulate([2.0], 300).states[0, -1]
    assert end == pytest.approx(3 ** (1 / 0.7), rel=1e-5)


def test_states_that_cannot_arrive_are_infinite():
    problem = least_time(
        states={"x": (-2, 2)},
        controls=bm.Box({"u": (-1, 1)}),
        dynamics=lambda x, u: x + u,
        target=lambda x: abs(x[0]) - 0.1,
    )
    solution = solve(problem, 201)
    x = np.linspace(0.2, 0.9, 8)
    assert solution.value([x]) == pytest.approx(np.log(0.9 / (1 - x)), rel=0.02)
    assert np.isinf(solution.value([[-1.1, 1.1, 1.9]])).all()


def test_a_value_that_is_unbounded_is_refused():
    with pytest.raises(bm.ProblemError, match="never dies away"):
        solve(replace(PENDULUM, discount=0, cost=lambda x, u: 1 + PENDULUM.cost(x, u)), 31)


def test_a_game_settles_on_riccatis_value():
    case = CLASSICS["quadratic game"]
    x, truth = case.sample(seeded("game"))
    assert np.median(abs(solve(case.problem, 41).value(x) / truth - 1)) < 2e-3


@pytest.fixture(scope="module")
def behind_an_obstacle():
    problem = least_time(
        states=cube(4, 2),
        controls=bm.Box({"a": (-1, 1), "b": (-1, 1)}),
        dynamics=lambda x, u: [x[2], x[3], u[0], u[1]],
        target=lambda x: np.hypot(x[0] - 1.2, x[1]) - 0.3,
        obstacle=lambda x: np.hypot(x[0], x[1]) - 0.5,
    )
    return solve(problem, 25), np.array([[-0.39, -0.5, 0, 0], [-1, 0.02, 0, 0]]).T


@pytest.mark.slow
def test_a_mass_is_not_drawn_to_an_obstacle_that_hides_its_target(behind_an_obstacle):
    """Its rim grazes some cells, whose corners in it must not promise a way through."""
    solution, x = behind_an_obstacle
    straight = np.sqrt(2 * (0.9 - x[0]))  # No way is quicker than that with no obstacle.
    assert (solution.value(x) > straight - 0.02).all()
    assert [run.status for run in solution.simulate(x, 4)] == ["reached"] * 2


@pytest.mark.slow
@pytest.mark.xfail(reason="the obstacle's radius is three cells; a run pays 25% more", strict=True)
def test_a_mass_loses_little_on_its_way_round_an_obstacle(behind_an_obstacle):
    solution, x = behind_an_obstacle
    assert (solution.achieved(x) < [1.15 * plan.cost[-1] for plan in solution.plan(x)]).all()
