"""Least time and least cost to a target, obstacles, walls and infinite values."""

import math
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, IS_VAGUE, ROUGH, assert_sharp, drawn
from known import (
    ARRIVAL_TIMES,
    DOUBLE_INTEGRATOR,
    cube,
    current,
    distance,
    dubins_to_disc,
    fitted_order,
    least_time,
    mesh,
    norm,
    point_source,
    scatter,
    time_to_origin,
    worst_miss,
)
from scipy.ndimage import distance_transform_edt

import bellmin as bm
from bellmin.cli.common import find_problem


def arrives(solution, start, within=0.01):
    run = solution.simulate(start)
    assert run.status == "reached"
    assert run.cost[-1] == pytest.approx(solution.value(start), rel=within)
    return run


def misplaced_cells(solution, feasible):
    wrong = np.isfinite(solution.values) != feasible
    depth = np.where(feasible, distance_transform_edt(feasible), distance_transform_edt(~feasible))
    return depth[wrong].max(initial=0)


@pytest.mark.parametrize(
    ("d", "nodes", "speed"), [(1, 200, 1), (2, 201, 1), (2, 200, 1e-4), (2, 201, 1e4), (3, 61, 1)]
)
def test_distance(d, nodes, speed):
    problem, exact = distance(d, speed)
    solution = bm.solve(problem, nodes)
    x = scatter(solution)
    assert solution.value(x) * speed == pytest.approx(exact(x) * speed, abs=2e-4 if d < 3 else 2e-3)
    run = arrives(solution, [0.7] * d, 0.002)
    assert norm(run.states[:, -1]) == pytest.approx(0.25)


POINTS = {
    "gradient": point_source(2),
    "between nodes": (
        least_time(target=[0.013, -0.207]),
        lambda x: np.hypot(x[0] - 0.013, x[1] + 0.207),
    ),
    "current": current(0.5, 0),
    "ellipse": (
        least_time(dynamics=lambda x, u: [u[0] + u[1], 0.5 * u[1]], target=[0, 0]),
        lambda x: np.hypot(x[0] - 2 * x[1], 2 * x[1]),
    ),
    "smaller than a cell": (
        least_time(target=lambda x: np.hypot(x[0] - 0.013, x[1] + 0.207) - 1e-3),
        lambda x: np.hypot(x[0] - 0.013, x[1] + 0.207) - 1e-3,
    ),
}


@pytest.mark.parametrize("name", POINTS)
def test_a_point_target_keeps_the_order(name):
    problem, exact = POINTS[name]
    nodes, errors = [41, 81, 161, *drawn(name, 161, 220)], []
    for count in nodes:
        solution = bm.solve(problem, count)
        x = scatter(solution, share=0.55)
        errors.append(np.abs(solution.value(x) - exact(x)).mean())
    assert fitted_order(nodes, errors) > 1.6
    assert errors[-1] < 2e-4
    arrives(solution, [0.5, -0.3])


def test_small_and_thin_targets_are_never_lost():
    two = least_time(
        target=lambda x: np.minimum(
            norm([x[0] + 0.5, x[1]]) - 0.2, norm([x[0] - 0.611, x[1] - 0.013]) - 1e-4
        )
    )
    assert bm.solve(two, 81).value([0.9, 0.013]) == pytest.approx(0.289, abs=0.004)
    line = least_time(target=lambda x: abs(x[0] - 0.011))
    solution = bm.solve(line, 81)
    assert solution.value([0.5, 0.2]) == pytest.approx(0.489, abs=0.004)
    arrives(solution, [-0.5, 0.2])


@pytest.mark.parametrize("c", [0.5, 2])
def test_current(c):
    problem, exact = current(c)
    solution = bm.solve(problem, 151)
    assert misplaced_cells(solution, np.isfinite(exact(mesh(solution)))) <= 3
    for start in ([-0.9, 0.1], [-0.8, -0.4]):
        assert solution.value(start) == pytest.approx(exact(np.array(start)), rel=0.003)
        arrives(solution, start)


def test_double_integrator():
    solution = bm.solve(DOUBLE_INTEGRATOR, 401)
    assert worst_miss(solution, ARRIVAL_TIMES) < 0.01
    for start in ARRIVAL_TIMES:
        arrives(solution, start, 0.02)


@pytest.mark.filterwarnings(ROUGH)
def test_double_integrator_to_the_origin():
    solution = bm.solve(replace(DOUBLE_INTEGRATOR, states=cube(2, 3), target=[0, 0]), 201)
    x = scatter(solution, share=0.5)
    assert np.abs(solution.value(x) - time_to_origin(x)).mean() < 0.06
    arrives(solution, [1, 0], 0.05)


@pytest.mark.parametrize("as_wall", [False, True])
@pytest.mark.filterwarnings(ROUGH)
def test_braking(as_wall):
    limit = (
        {"states": {"x": bm.Walls(-4, 1.5), "v": (-2, 2)}}
        if as_wall
        else {"obstacle": lambda x: 1.5 - x[0]}
    )
    solution = bm.solve(replace(DOUBLE_INTEGRATOR, **limit), (276 if as_wall else 201, 201))
    x, v = mesh(solution)
    feasible = (x + np.maximum(v, 0) ** 2 / 2 <= 1.5) & (x - np.minimum(v, 0) ** 2 / 2 >= -4)
    assert misplaced_cells(solution, feasible) <= 3
    assert worst_miss(solution, ARRIVAL_TIMES) < 0.03
    assert arrives(solution, [0, 1.68], 0.03).states[0].max() < 1.5
    assert solution.simulate([1, 1.5]).status == "blocked"


def test_round_a_disc():
    solution = bm.solve(least_time(half=3, target=[2, 0], obstacle=lambda x: norm(x) - 1), 201)
    assert solution.value([-2, 0]) == pytest.approx(2 * math.sqrt(3) + math.pi / 3, rel=0.03)
    assert solution.value([0.3, 0.2]) == math.inf
    for start in ([-2, 0], [-1.05, 0.3], [-0.2, -1.001]):
        run = solution.simulate(start)
        assert run.status == "reached" and norm(run.states).min() > 1
    arrives(solution, [-2, 0], 0.03)


@pytest.mark.filterwarnings("ignore:The obstacle is thinner")
@pytest.mark.parametrize("nodes", [200, 201])
@pytest.mark.parametrize("angle", [0, math.pi / 6])
def test_a_thin_wall_never_leaks(angle, nodes):
    cos, sin = math.cos(angle), math.sin(angle)

    def wall(height):
        return lambda x: np.hypot(
            cos * x[0] + sin * x[1], np.maximum(abs(cos * x[1] - sin * x[0]) - height, 0)
        )

    solution = bm.solve(least_time(half=2, target=[cos, sin], obstacle=wall(1)), nodes)
    assert solution.value([-cos, -sin]) == pytest.approx(math.sqrt(8), rel=0.03)
    arrives(solution, [-cos, -sin], 0.03)
    closed = bm.solve(least_time(half=2, target=[cos, sin], obstacle=wall(9)), nodes)
    x = scatter(closed)
    assert np.isinf(closed.value(x)[cos * x[0] + sin * x[1] < 0]).all()


def test_a_narrow_gap_is_warned_of():
    def wall(x):
        return np.maximum(abs(x[0]) - 0.1, 0.004 - abs(x[1] - 0.013))

    with pytest.warns(bm.AccuracyWarning, match="gap.*too narrow"):
        bm.solve(least_time(target=[0.5, 0], obstacle=wall), 61, method="policy")
    marched = bm.solve(least_time(target=[0.5, 0], obstacle=wall), 61)
    assert marched.value([-0.5, 0]) == pytest.approx(1, abs=2e-3)


def test_a_maze_of_many_turns():
    def walls(x):
        index = np.clip(np.rint(x[0] / 0.2), -4, 4)
        return np.maximum(abs(x[0] - 0.2 * index) - 0.02, np.where(index % 2, x[1], -x[1]) - 0.7)

    solution = bm.solve(least_time(target=[0.9, 0], obstacle=walls), 301)
    taut = 8 * math.hypot(0.16, 1.4) + 9 * 0.04 + 2 * math.hypot(0.08, 0.7)
    assert solution.value([-0.9, 0]) == pytest.approx(taut, rel=0.03)
    arrives(solution, [-0.9, 0], 0.03)


def test_the_seam():
    solution = bm.solve(
        least_time(1, states={"a": bm.Periodic(0, 2 * math.pi)}, target=[2 * math.pi - 0.5]), 201
    )
    for start in 0.5 + 2 * math.pi * np.arange(-1, 2):
        assert solution.value([start]) == pytest.approx(1, rel=1e-4)
        assert solution.control([start]) == pytest.approx([-1])
    arrives(solution, [0.5])


@pytest.mark.parametrize("discount", [0, 0.7])
def test_terminal_cost_is_paid_on_arrival(discount):
    problem = least_time(
        1,
        target=lambda x: 0.803 - abs(x[0]),
        terminal_cost=lambda x: 0.25 * x[0],
        discount=discount,
    )
    solution = bm.solve(problem, 201)

    def via(end, x):
        fading = np.exp(-discount * abs(x - end))
        return ((1 - fading) / discount if discount else abs(x - end)) + fading * 0.25 * end

    x = np.linspace(-0.8, 0.8, 40)
    assert solution.value(x) == pytest.approx(np.minimum(via(0.803, x), via(-0.803, x)), abs=2e-3)
    assert solution.value([0.9]) == pytest.approx(0.225)
    arrives(solution, [0.1])


@pytest.mark.parametrize(
    ("controls", "exact"),
    [
        (bm.Box({"u": (-1, 1), "v": (-1, 1)}), 0.5),
        (bm.Finite(["u", "v"], [[1, 0], [-1, 0], [0, 1], [0, -1]]), 0.7),
    ],
)
def test_other_control_sets(controls, exact):
    problem = least_time(controls=controls, target=lambda x: np.maximum(*np.abs(x)) - 0.2)
    solution = bm.solve(problem, 101)
    assert solution.value([0.7, 0.4]) == pytest.approx(exact, rel=0.01)
    arrives(solution, [0.7, 0.4], 0.02)


def test_a_target_an_obstacle_and_an_l1_cost_combine():
    problem = least_time(
        controls=bm.Box({"u": (-1, 1), "v": (-1, 1)}),
        cost=lambda x, u: 1 + abs(u[0]) + abs(u[1]),
        target=lambda x: 0.8 - x[0],
        obstacle=lambda x: np.maximum(abs(x[0]) - 0.1, abs(x[1]) - 0.3),
    )
    solution = bm.solve(problem, 201)
    assert solution.value([-0.8, 0]) == pytest.approx(2 * 1.6 + 0.3, rel=0.01)
    assert solution.control([-0.8, 0.6]).tolist() == [1, 0]
    arrives(solution, [-0.8, 0])


@pytest.mark.filterwarnings(COARSE)
def test_a_dubins_car_between_obstacles():
    solution = bm.solve(find_problem("dubins"), (61, 61, 40))
    for start in np.array([(-2, 0, 0), (-2, 0, 0.8), (1.5, -1.8, 1.0)]):
        assert solution.value(start) == pytest.approx(
            dubins_to_disc(start, (2, 0), 0.35, 0.5), rel=0.02
        )
        arrives(solution, start, 0.02)
    behind = np.array([-1.5, 1.3, 0])
    assert solution.value(behind) > 1.02 * dubins_to_disc(behind, (2, 0), 0.35, 0.5)
    arrives(solution, behind, 0.05)
    assert solution.value([-0.4, 1.1, 0]) == math.inf


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.filterwarnings(ROUGH)
def test_value_iteration_with_no_discount(order):
    by_value = bm.solve(distance(2)[0], 31, method="value", order=order)
    assert by_value.values == pytest.approx(
        bm.solve(distance(2)[0], 31, method="policy", order=order).values, abs=1e-4
    )


@pytest.mark.parametrize(
    ("method", "jump"), [("policy", 0.25), pytest.param(None, 0.243, marks=IS_VAGUE)]
)
def test_the_error_covers_a_misplaced_jump_in_speed(method, jump):
    """One pass places a jump half way between two nodes."""
    problem = least_time(speed=lambda x: np.where(x[0] > jump, 0.01, 1), target=[0, 0])
    solution = bm.solve(problem, 101, method=method)
    miss = abs(solution.value([0.75, 0]) - jump - 100 * (0.75 - jump))
    assert miss < solution.error([0.75, 0])
    assert_sharp(solution.error([0.75, 0]), miss)


def test_booleans_are_taken_as_inside_with_a_warning():
    with pytest.warns(bm.AccuracyWarning, match="returns booleans.*distance"):
        solution = bm.solve(least_time(target=lambda x: norm(x) < 0.25), 101)
    assert solution.value([0.75, 0]) == pytest.approx(0.5, abs=0.02)
    arrives(solution, [0.75, 0], 0.04)


def test_functions_may_be_undefined_inside_an_obstacle():
    problem = least_time(
        speed=lambda x: 1 + 0 / np.sqrt(np.maximum(norm(x) - 0.2, 0)),
        target=[0.8, 0],
        obstacle=lambda x: norm(x) - 0.3,
    )
    assert bm.solve(problem, 81).value([0.8, 0.5]) == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"target": lambda x: norm(x) + 1}, "target is empty"),
        ({"target": lambda x: norm([x[0] - 3, x[1]]) - 0.5}, "off the grid.*'x'"),
        ({"target": [3, 0]}, "off the grid"),
        ({"target": [0, 0], "obstacle": lambda x: norm(x) - 0.3}, "inside an obstacle"),
        (
            {"target": lambda x: norm(x) - 0.1, "obstacle": lambda x: norm(x) - 0.3},
            "inside an obstacle",
        ),
        ({"target": [0, 0], "cost": lambda x, u: x[0] + 0.5}, "-inf"),
        ({"target": [0, 0], "noise": [1, 1]}, "noise and a point target"),
        (
            {"cost": lambda x, u: 1, "discount": 1, "obstacle": lambda x: -1.0},
            "No state is feasible",
        ),
        ({"target": [0, 0], "obstacle": norm, "noise": [1, 0]}, "noise and obstacle"),
    ],
)
def test_bad_targets(parts, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(least_time(**parts), 41)


def test_a_start_inside_an_obstacle_is_refused():
    solution = bm.solve(least_time(target=[0.8, 0], obstacle=lambda x: norm(x) - 0.3), 61)
    with pytest.raises(bm.ProblemError, match="inside an obstacle"):
        solution.simulate([0.1, 0])
