"""Obstacles whose boundaries lie between the nodes."""

import math
import pickle

import numpy as np
import pytest
from grids import COARSE, seeded
from known import least_time, norm
from polygons import Rectangles

import bellmin as bm


def arrive(solution, x):
    return [run.status for run in solution.simulate(x)] == ["reached"] * x.shape[1]


@pytest.mark.parametrize("nodes", [201, 200, (163, 222)])
@pytest.mark.parametrize("obstacle", [lambda x: norm(x) - 1, lambda x: x @ x - 1])
def test_round_a_disc(obstacle, nodes):
    solution = bm.solve(least_time(half=3, target=[2, 0], obstacle=obstacle), nodes)
    truth, run = 2 * math.sqrt(3) + math.pi / 3, solution.simulate([-2, 0])
    assert abs(solution.value([-2, 0]) - truth) < min(2e-3 * truth, solution.error([-2, 0]))
    assert run.status == "reached" and truth < run.cost[-1] < 1.002 * truth


@pytest.mark.parametrize("nodes", [201, 601])
def test_the_error_is_small_where_no_obstacle_is_in_the_way(nodes):
    solution = bm.solve(least_time(half=3, target=[2, 0], obstacle=lambda x: norm(x) - 1), nodes)
    assert solution.error([2.5, 2]) < solution.error([-2, 0.5]) / 10


def test_round_a_ball():
    problem = least_time(3, half=2.5, target=[2, 0, 0], obstacle=lambda x: norm(x) - 1)
    solution, truth = bm.solve(problem, 41), 2 * math.sqrt(3) + math.pi / 3
    assert abs(solution.value([-2, 0, 0]) - truth) < min(5e-3 * truth, solution.error([-2, 0, 0]))
    assert arrive(solution, np.array([[-2, 0, 0], [-1.1, 0.1, 0.2]]).T)


@pytest.mark.parametrize("cells", [2, pytest.param(1.1, marks=pytest.mark.filterwarnings(COARSE))])
@pytest.mark.parametrize("degrees", [0, 7, 26.565, 45, 61, 90])
def test_a_corridor_stays_open_at_any_angle(degrees, cells):
    c, s = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    problem = least_time(
        target=lambda x: c * x[0] + s * x[1] + 0.7,
        obstacle=lambda x: cells / 80 - abs(c * x[1] - s * x[0] - 0.011),
    )
    solution, x = bm.solve(problem, 81), [0.8 * c - 0.011 * s, 0.8 * s + 0.011 * c]
    assert abs(solution.value(x) - 1.5) < min(3e-3, solution.error(x))
    assert solution.simulate(x).cost[-1] == pytest.approx(1.5, abs=5e-3)


@pytest.mark.parametrize("half_width", [0, 0.004])
@pytest.mark.parametrize("nodes", [100, 101])
def test_a_wall_thinner_than_a_cell_holds(nodes, half_width):
    wall = Rectangles([(0, 0, 1, half_width, math.pi / 2)], [1, 0], 3)
    solution = bm.solve(least_time(half=3, target=[1, 0], obstacle=wall.by_sides), nodes)
    x = np.array([[-1, 0.3], [-0.005, 0], [0.005, 0], [-0.01, 0.9]]).T
    assert solution.value(x) == pytest.approx(wall.value(x), abs=8e-3)
    assert arrive(solution, x)


def test_a_thin_wall_that_meets_a_thick_one_leaves_no_way_through():
    room = Rectangles([(0, -0.5, 2, 0.1, 0), (0.013, 0.5, 1, 0, 1.3)], [-0.7, 0])
    solution = bm.solve(least_time(target=room.goal, obstacle=room.distance), 64)
    assert solution.value([0.7, 0]) == math.inf and solution.error([0.7, 0]) == 0


def test_a_gap_too_narrow_to_enter_is_named():
    slit = Rectangles([(0, 1.0001, 1, 0.2, math.pi / 2), (0, -1, 1, 0.2, math.pi / 2)], [0.7, 0])
    with pytest.warns(bm.AccuracyWarning, match="gap"):
        solution = bm.solve(least_time(target=slit.goal, obstacle=slit.distance), 50)
    assert solution.error([-0.7, 0.1]) == math.inf


@pytest.mark.parametrize("seed", range(6))
def test_among_rectangles(seed):
    rng = seeded(f"rectangles {seed}")
    scene, nodes = Rectangles.random(rng), rng.integers(60, 130, 2)
    obstacle = scene.distance if seed % 2 else scene.by_sides
    solution, cell = (
        bm.solve(least_time(target=scene.goal, obstacle=obstacle), nodes),
        2 / min(nodes),
    )
    x = rng.uniform(-1, 1, (2, 3000))
    assert np.isinf(solution.value(x[:, scene.distance(x) <= 0])).all()
    x = x[:, np.isfinite(scene.value(x))]
    error = np.abs(solution.value(x) - scene.value(x))
    assert error.mean() < 0.06 * cell and error.max() < 0.5 * cell
    assert (error <= solution.error(x)).mean() > 0.95
    assert arrive(solution, x[:, np.argsort(scene.distance(x))[:40]])


@pytest.mark.parametrize("kind", ["rough", "current"])
def test_runs_keep_clear_in_any_medium(kind):
    rng = seeded(kind)
    scene, speed = Rectangles.random(rng), bm.Map(rng.uniform(0.4, 2, (25, 25)), [(-1, 1)] * 2)
    dynamics = {
        "rough": lambda x, u: speed(*x) * u,
        "current": lambda x, u: [u[0] + 0.5 * np.sin(3 * x[1]), u[1] + 0.4 * np.cos(2 * x[0])],
    }
    problem = least_time(target=scene.goal, obstacle=scene.distance, dynamics=dynamics[kind])
    solution, x = bm.solve(problem, 121), rng.uniform(-1, 1, (2, 3000))
    x = x[:, np.isfinite(solution.value(x)) & solution.trusted(x)]
    x = x[:, np.argsort(scene.distance(x))[:40]]
    assert solution.achieved(x) == pytest.approx(solution.value(x), abs=0.02)


@pytest.mark.parametrize("seed", [7, 12, 33, 58, 60, 79])
@pytest.mark.filterwarnings(COARSE)
def test_runs_round_the_tips_of_thin_walls(seed):
    """Scenes in which a run meets a tip square on, within a step of the waypoint behind it."""
    rng = np.random.default_rng(seed)
    scene, nodes = Rectangles.random(rng), rng.integers(40, 110, 2)
    speed = bm.Map(np.exp(0.5 * rng.normal(size=(30, 30))), [(-1, 1)] * 2)
    problem = least_time(
        target=scene.goal
        if seed % 4 < 2
        else lambda x: norm([x[0] - scene.goal[0], x[1] - scene.goal[1]]) - 0.06,
        obstacle=scene.distance if seed % 2 else scene.by_sides,
        dynamics=lambda x, u: speed(*x) * u if seed % 3 else u,
    )
    solution, x = bm.solve(problem, nodes), rng.uniform(-1, 1, (2, 4000))
    x = x[:, scene.distance(x) > 0]
    assert arrive(
        solution, np.hstack([x[:, :60], x[:, scene.distance(x) < 1 / min(nodes)][:, :60]])
    )


def test_an_occupancy_grid(tmp_path):
    cells = np.zeros((20, 10), bool)
    cells[6, :7] = cells[13, 3:] = True
    cells[17, :2] = cells[18:, 2] = True  # a closed corner, whose walls meet only at a point
    walls = bm.Map(cells, [(0.5, 19.5), (0.5, 9.5)]).distance()
    states = {"x": bm.Walls(0, 20), "y": bm.Walls(0, 10)}
    solution = bm.solve(least_time(states=states, target=[2, 1], obstacle=walls), 83)
    truth = math.hypot(4, 6) + 1 + math.hypot(6, 4) + 1 + math.hypot(3, 5)
    assert solution.value([17, 8]) == pytest.approx(truth, rel=2e-3)
    assert solution.value([19, 1]) == math.inf
    solution.save(tmp_path / "a.nc")
    x = seeded("floor").uniform(0, [20, 10], (300, 2)).T
    for copy in (bm.load(tmp_path / "a.nc"), pickle.loads(pickle.dumps(solution))):
        assert (copy.value(x) == solution.value(x)).all()
        assert (copy.control(x) == solution.control(x)).all()
    assert solution.simulate([17, 8]).cost[-1] == pytest.approx(truth, rel=3e-3)


@pytest.mark.filterwarnings(COARSE)
@pytest.mark.parametrize("nodes", [21, 41])
def test_a_source_just_behind_a_wall_does_not_shorten_a_maze(nodes):
    maze = Rectangles([(0.2 * i, 0.8 * (-1) ** i, 0.02, 1.5, 0) for i in range(-4, 5)], [0.9, 0])
    solution = bm.solve(least_time(target=maze.goal, obstacle=maze.by_sides), nodes)
    assert solution.value([-0.9, 0]) == pytest.approx(maze.value(np.array([-0.9, 0])), rel=4e-3)


def test_cells_that_touch_at_a_corner_are_no_gap():
    walls = bm.Map(np.eye(10, dtype=bool), [(-0.9, 0.9)] * 2).distance()
    solution = bm.solve(least_time(target=[0.7, -0.5], obstacle=walls), 81)
    assert solution.value([-0.5, 0.7]) == math.inf and solution.error([-0.5, 0.7]) == 0


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="a ridge between nodes is read low")
def test_the_ridge_behind_a_thin_wall():
    wall = Rectangles([(0, 0, 1, 0, math.pi / 2)], [1, 0], 3)
    solution = bm.solve(least_time(half=3, target=[1, 0], obstacle=wall.by_sides), 100)
    assert solution.value([-1, 0]) == pytest.approx(2 * math.sqrt(2), abs=8e-3)


@pytest.mark.xfail(strict=True, raises=bm.ProblemError, reason="no node is free, so it is refused")
def test_a_corridor_between_two_rows_of_nodes():
    problem = least_time(
        target=lambda x: x[0] + 0.7, obstacle=lambda x: 0.5 / 80 - abs(x[1] - 0.011)
    )
    assert bm.solve(problem, 81).value([0.8, 0.011]) == pytest.approx(1.5, abs=3e-3)


def test_a_grid_with_no_free_node_is_told_so():
    with pytest.raises(bm.ProblemError, match=r"Every node is inside the obstacle.*more nodes"):
        bm.solve(
            least_time(target=lambda x: x[0], obstacle=lambda x: 0.005 - abs(x[1] - 0.011)), 81
        )


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_error_behind_a_disc_scales_with_the_cost(unit):
    disc = {"half": 3, "target": [2, 0], "obstacle": lambda x: norm(x) - 1}
    usual, scaled = (bm.solve(least_time(cost=lambda x, u, c=c: c, **disc), 101) for c in (1, unit))
    x = np.array([[-2.0] * 21, np.linspace(0, 2, 21)])
    assert scaled.error(x) / unit == pytest.approx(usual.error(x), rel=1e-3)
