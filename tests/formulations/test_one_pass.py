"""Causal problems, by fast marching."""

import math
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, ROUGH, seeded
from known import cube, distance, least_time, norm, point_source
from scipy.ndimage import gaussian_filter

import bellmin as bm


def nodes_of(solution):
    return np.array(np.meshgrid(*solution.axes, indexing="ij"))


def errors_of(problem, truth, counts, within=0.7):
    """Mean errors, each of which the estimate must cover."""
    found = []
    for count in counts:
        solution = bm.solve(problem, count)
        x = seeded("states").uniform(-within, within, (len(problem.states), 2000))
        error = np.abs(solution.value(x) - truth(x))
        assert solution.stats.method == "fast-marching"
        assert (error <= solution.error(x)).mean() > 0.95
        found.append(error.mean())
    return np.array(found)


def rod(d):
    """No cone is exact for it. In a plane it has round ends; in space it spans the window."""

    def away(x):
        return np.hypot(np.maximum(abs(x[0]) - 0.3 * (d == 2), 0), x[1]) - 0.2

    return least_time(d, target=away), lambda x: np.maximum(away(x), 0)


@pytest.mark.parametrize(("d", "counts"), [(2, (50, 200)), (3, (40, 120))])
@pytest.mark.parametrize("case", [rod, point_source])
def test_order_2(case, d, counts):
    coarse, fine = errors_of(*case(d), counts)
    assert math.log(coarse / fine, counts[1] / counts[0]) > 1.6


@pytest.mark.parametrize("d", [2, 3])
def test_a_round_target_is_factored_out_too(d):
    assert errors_of(*distance(d), [20]) < 1e-3


@pytest.mark.parametrize("d", [2, 3])
def test_a_cone_is_exact_wherever_its_tip_lies(d):
    tip, speeds = np.array([0.113, -0.37, 0.05][:d]), np.array([1, 3, 0.5][:d])
    problem = least_time(d, target=tip, dynamics=lambda x, u: speeds * u[::-1], cost=lambda x, u: 2)
    solution = bm.solve(replace(problem, terminal_cost=lambda x: 5), [31, 24, 20][:d])
    truth = 5 + 2 * np.linalg.norm((nodes_of(solution).T - tip) / speeds, axis=-1).T
    assert solution.values == pytest.approx(truth, abs=1e-9)


def drifting_time(x, current, goal):
    gap, current = (np.array(goal) - x.T).T, np.array(current)
    along, spare = np.tensordot(current, gap, 1), 1 - current @ current
    return (np.sqrt(along**2 + spare * norm(gap) ** 2) - along) / spare


@pytest.mark.parametrize("current", [(0.3, -0.5), (0, 0.85), (-0.66, 0.66)])
def test_an_even_current(current):
    problem = least_time(target=[0.11, -0.2], dynamics=lambda x, u: u + np.array(current))
    solution = bm.solve(problem, [61, 47])
    assert solution.stats.method == "fast-marching"
    truth = drifting_time(nodes_of(solution), current, [0.11, -0.2])
    assert np.abs(solution.values - truth).max() < 1e-3 * truth.max()


def test_order_2_in_a_whirl():
    """In the frame that turns with the water the boat goes straight, at a goal that circles."""

    def truth(x):
        t = np.zeros(x.shape[1])
        for _ in range(60):
            t = np.hypot(x[0] - 0.3 * np.cos(t / 2), x[1] + 0.3 * np.sin(t / 2))
        return t

    problem = least_time(target=[0.3, 0], dynamics=lambda x, u: [u[0] - x[1] / 2, u[1] + x[0] / 2])
    coarse, fine = errors_of(problem, truth, (50, 200))
    assert coarse / fine > 9 and fine < 3e-5


def test_a_rough_map_agrees_with_policy_iteration():
    noise = gaussian_filter(seeded("rough").normal(size=(81, 81)), 4)
    speed = bm.Map(np.exp(0.3 * noise / noise.std()), [(-1, 1)] * 2)
    problem = least_time(speed=lambda x: speed(*x), target=lambda x: norm(x) - 0.1)
    marched, iterated = (bm.solve(problem, 161, method=each) for each in (None, "policy"))
    assert (marched.stats.method, iterated.stats.method) == ("fast-marching", "policy")
    x = seeded("states").uniform(-0.8, 0.8, (2, 500))
    assert np.abs(marched.value(x) - iterated.value(x)).mean() < 1e-3
    assert marched.achieved(x[:, :30]) == pytest.approx(marched.value(x[:, :30]), abs=5e-3)
    assert marched.controls[:, 20, 30] == pytest.approx(marched.control([-0.75, -0.625]))


def test_several_sources_smaller_than_a_cell():
    centres = np.array([[-0.51, 0.32], [0.437, -0.21]])
    problem = least_time(target=lambda x: np.minimum(*(norm(x - at) for at in centres)) - 0.003)

    def truth(x):
        return np.minimum(*(norm((x.T - at).T) for at in centres)) - 0.003

    assert errors_of(problem, truth, [60]) < 5e-4


@pytest.mark.parametrize(
    "parts",
    [
        {"target": [-0.8, 0.7], "speed": lambda x: 1.6 + 1.5 * x[1]},
        {"target": lambda x: x[0] + x[1] + 1.2},
        {"target": [0.8, 0.9], "dynamics": lambda x, u: [u[0] + 0.6 * np.tanh(4 * x[1] - 4), u[1]]},
    ],
    ids=["quicker outside", "a target that goes on", "a current"],
)
def test_what_is_trusted_stays_in_a_wider_window(parts):
    narrow = bm.solve(least_time(**parts), 101)
    wide = bm.solve(least_time(states={"x0": (-2, 2), "x1": (-1, 2)}, **parts), [201, 151])
    x = nodes_of(narrow)
    change, trusted = np.abs(narrow.values - wide.value(x)), narrow.trusted(x)
    assert 0.3 < trusted.mean() < 1 and change[~trusted].max() > 1e-3
    assert (change <= narrow.error(x) + wide.error(x))[trusted].mean() > 0.99
    assert change[trusted].max() < 5e-3 * narrow.values.max()


@pytest.mark.filterwarnings(COARSE, "ignore:A gap")
@pytest.mark.parametrize(
    ("changes", "need"),
    [
        ({"discount": 0.1, "cost": lambda x, u: 2 + x[0]}, "the same everywhere"),
        ({"discount": 0.1, "terminal_cost": lambda x: 11}, "positive cost"),
        ({"discount": 100}, "slower discount"),
        ({"controls": bm.Box({"a": (-1, 1), "b": (-1, 1)})}, "a Ball"),
        ({"cost": lambda x, u: 1 + u[0] ** 2}, "does not depend on the controls"),
        ({"dynamics": lambda x, u: [u[0] + 2 * x[1], u[1]]}, "weaker than the vehicle"),
        ({"dynamics": lambda x, u: [u[0] + u[1], u[1]]}, "one control for each state"),
        ({"terminal_cost": lambda x: x[0]}, "constant terminal cost"),
        ({"states": {"x0": bm.Periodic(-1, 1), "x1": (-1, 1)}}, "none periodic"),
        ({"obstacle": lambda x: np.where(norm(x - 0.6) < 0.2, -1.0, 1.0)}, "does not jump"),
    ],
)
def test_other_problems_are_iterated(changes, need):
    problem = replace(least_time(target=lambda x: norm(x) - 0.2), **changes)
    assert bm.solve(problem, 31).stats.method == "policy"
    with pytest.raises(bm.ProblemError, match=need):
        bm.solve(problem, 31, method="fast-marching")


def test_accuracy_checkpoints_and_threads(tmp_path):
    problem, _ = point_source(2)
    assert bm.solve(problem, accuracy=1e-4).stats.error < 1e-4
    first, again = (bm.solve(problem, 120, checkpoint=tmp_path / "c", threads=k) for k in (1, 2))
    assert (first.values == again.values).all() and (tmp_path / "c").exists()


def test_walls_keep_every_state_trusted():
    states = {name: bm.Walls(*ends) for name, ends in cube(2, 1).items()}
    solution = bm.solve(least_time(states=states, target=lambda x: x[0] + x[1] + 1.2), 81)
    assert solution.stats.trusted_share == 1
    assert solution.value([1, -1]) == pytest.approx(1.2, abs=1e-3)
    assert solution.value([0, 0]) == pytest.approx(1.2 / math.sqrt(2), abs=1e-3)


def test_a_marched_solution_starts_an_iteration():
    problem = least_time(target=lambda x: norm(x - 0.6) - 0.2, obstacle=lambda x: norm(x) - 0.3)
    discounted = replace(problem, discount=0.01, cost=lambda x, u: 1 + x[0] / 100)
    warm, cold = (bm.solve(discounted, 61, initial=each) for each in (bm.solve(problem, 61), None))
    assert warm.value([-0.6, -0.5]) == pytest.approx(cold.value([-0.6, -0.5]), rel=1e-3)


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="its curvature jumps: order 1.3")
def test_order_2_round_a_rod_with_ends_in_space():
    def away(x):
        return norm([np.maximum(abs(x[0]) - 0.3, 0), *x[1:]]) - 0.2

    coarse, fine = errors_of(least_time(3, target=away), lambda x: away(x).clip(0), (20, 80))
    assert coarse / fine > 9


@pytest.mark.parametrize("nodes", [50, 71, 96, 133, 162])
@pytest.mark.filterwarnings(ROUGH)
def test_a_head_wave_is_covered(nodes):
    """The quickest way dips to a fast layer, and runs along it at Snell's critical angle."""
    states, depth = {"x": bm.Walls(-1, 1), "y": bm.Walls(-1, 1)}, 0.243
    speed = lambda x: np.where(x[1] < -depth, 2.5, 1.0)  # noqa: E731
    solution = bm.solve(least_time(states=states, target=[-0.8, 0], speed=speed), nodes)
    x = seeded("states").uniform([0, -depth], [1, 0.6], (2000, 2)).T
    by_layer = (x[0] + 0.8) / 2.5 + (2 * depth + x[1]) * math.sqrt(1 - 1 / 2.5**2)
    truth = np.minimum(np.hypot(x[0] + 0.8, x[1]), by_layer)
    assert (abs(solution.value(x) - truth) <= solution.error(x)).mean() > 0.95


def blocks(seed):
    speed = bm.Map(
        np.exp(0.4 * seeded(f"blocks {seed}").normal(size=(6, 6))), [(-1, 1)] * 2, "nearest"
    )
    states = {"x": bm.Walls(-1, 1), "y": bm.Walls(-1, 1)}
    return least_time(states=states, target=[0.11, -0.3], speed=lambda x: speed(*x))


@pytest.mark.filterwarnings(COARSE)
@pytest.mark.parametrize("seed", range(3))
def test_a_map_of_blocks_is_covered(seed):
    x = seeded("states").uniform(-1, 1, (2, 2000))
    truth = bm.solve(blocks(seed), 900).value(x)
    for solution in (bm.solve(blocks(seed), nodes) for nodes in (61, 72, 91, 96, 117)):
        assert (abs(solution.value(x) - truth) <= solution.error(x)).mean() > 0.95


@pytest.mark.parametrize(("cost", "paid"), [(1, 0), (3, 0.5), (0, -2)])
def test_a_discount_with_an_even_cost(cost, paid, request):
    """The best path is still the quickest."""
    problem = least_time(half=3, target=[2, 0], obstacle=lambda x: norm(x) - 1, discount=0.7)
    problem = replace(problem, cost=lambda x, u: cost, terminal_cost=lambda x: paid)
    solution, x = bm.solve(problem, 201), seeded("states").uniform(-2, 2, (2, 2000))
    x = x[:, norm(x) > 1]
    hidden = abs(np.arctan2(x[1], x[0])) - np.arccos(1 / norm(x)) - math.pi / 3
    round_it = np.sqrt(norm(x) ** 2 - 1) + hidden + math.sqrt(3)
    left = np.exp(-0.7 * np.where(hidden > 0, round_it, np.hypot(x[0] - 2, x[1])))
    truth = cost / 0.7 * (1 - left) + paid * left
    error, near = abs(solution.value(x) - truth), np.argsort(norm(x))[:10]
    assert solution.stats.method == "fast-marching" and solution.value([0, 0.99]) == math.inf
    assert error.max() < 2e-3 * np.ptp(truth) and (error <= solution.error(x)).mean() > 0.95
    assert solution.achieved(x[:, near]) == pytest.approx(truth[near], abs=2e-3 * np.ptp(truth))
    request.applymarker(
        pytest.mark.xfail(reason="the estimate is 2.6e-4 of the range", strict=True)
    )
    assert np.median(solution.error(x)) < 2e-4 * np.ptp(truth)


def test_with_a_discount_a_closed_room_has_a_finite_value():
    problem = least_time(target=[0.7, 0], obstacle=lambda x: abs(x[0]) - 0.1, discount=0.5)
    assert bm.solve(problem, 61).value([-0.7, 0]) == pytest.approx(2)


@pytest.mark.parametrize("cost", [1e-4, 1e4])
def test_a_run_takes_the_same_steps_whatever_the_unit_of_cost(cost):
    problem = least_time(
        target=[0.7, 0], obstacle=lambda x: norm(x) - 0.3, speed=lambda x: 2 + x[1]
    )
    scaled = replace(problem, cost=lambda x, u: cost)
    usual, run = (bm.solve(each, 61).simulate([-0.7, 0]) for each in (problem, scaled))
    assert run.status == "reached" and run.time[1] == pytest.approx(usual.time[1])
