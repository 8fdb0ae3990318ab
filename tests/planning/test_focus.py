"""Nodes that are crowded round a point, by the user or by default."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from grids import COARSE, ROUGH, drawn
from known import (
    DOUBLE_INTEGRATOR,
    PENDULUM,
    fitted_order,
    growth,
    no_discount,
    noisy_horizon,
    saturated,
    scatter,
    slow_discount,
    time_to_origin,
)

import bellmin as bm

TO_A_POINT = replace(DOUBLE_INTEGRATOR, target=[0, 0])


@pytest.mark.parametrize(
    ("known", "focus", "share"),
    [
        (growth(), {"k": (0.2, 3)}, 1),
        (noisy_horizon(0.5), {"x": (1, 2)}, 0.4),
    ],
    ids=["at an end", "noise and a horizon"],
)
def test_the_order_is_kept(known, focus, share):
    (problem, exact), nodes, errors = known, drawn("focused order", 30, 160, 3), []
    for count in nodes:
        solution = bm.solve(problem, count, focus=focus)
        x = scatter(solution, share=share)
        wrong = np.abs(solution.value(x) - exact(x))
        assert (wrong <= solution.error(x)).mean() >= 0.95
        errors.append(wrong.mean())
    assert fitted_order(nodes, errors) > 1.8


def test_noise_sees_the_true_spacing():
    problem, exact = slow_discount(0.1, 0.2)
    solution = bm.solve(problem, 151, focus={"x": 0.3})
    assert solution.value([0.1]) == pytest.approx(exact([0.1]), rel=2e-3)


@pytest.mark.filterwarnings(ROUGH, COARSE)
def test_a_periodic_state_may_be_focused_across_its_seam():
    shifted = replace(PENDULUM, states={"theta": bm.Periodic(0, 2 * math.pi), "omega": (-8, 8)})
    one, other = (bm.solve(p, (80, 81), focus={"theta": (0, 2)}) for p in (PENDULUM, shifted))
    x = scatter(one, 200)
    assert other.value(x) == pytest.approx(one.value(x), abs=1e-3)
    finer = bm.solve(shifted, (160, 161), focus={"theta": (0, 2)})
    assert finer.value([0.2, 0]) == pytest.approx(0.26621, rel=0.02)


@pytest.mark.filterwarnings(ROUGH, COARSE)
@pytest.mark.xfail(reason="the coarsest grid shows too low an order", strict=True)
def test_that_focused_pendulum_is_not_called_too_coarse():
    assert "too-coarse" not in bm.solve(PENDULUM, (160, 161), focus={"theta": (0, 2)}).stats.doubts


@pytest.mark.filterwarnings(ROUGH)
@pytest.mark.xfail(reason="the wider cells far out lose more than the focus gains", strict=True)
def test_a_focus_on_a_point_target_helps_far_from_it_too():
    even, focused = (bm.solve(TO_A_POINT, 201, focus=f) for f in (None, {"x": 0, "v": 0}))
    assert abs(focused.value([1, 0]) - 2) < abs(even.value([1, 0]) - 2)


@pytest.mark.parametrize("focus", [None, {"x": 0, "v": 0}])
@pytest.mark.filterwarnings(ROUGH)
def test_the_answer_converges_to_the_points(focus):
    x, misses, radii = np.random.default_rng(0).uniform(-1, 1, (2, 300)), [], []
    for nodes in (101, 201, 401):
        solution = bm.solve(TO_A_POINT, nodes, focus=focus)
        wrong = np.abs(solution.value(x) - time_to_origin(x))
        assert (wrong <= solution.error(x))[solution.trusted(x)].mean() >= 0.95
        misses.append(wrong.mean())
        radii.append(solution.stats.stand_in["x"])
    # The ball shrinks at order 2/3, and saves the square root of its radius in time.
    assert max(misses[1] / misses[0], misses[2] / misses[1]) < 2 ** (-1 / 3)
    assert radii[2] < radii[1] < radii[0] <= 0.1 + 1e-12
    assert f"a ball of x ± {radii[2]:.2g}, v ± {radii[2]:.2g} stands in" in repr(solution)


@pytest.mark.filterwarnings(ROUGH)
def test_a_focus_helps_most_next_to_the_point():
    x = np.random.default_rng(0).uniform(-0.1, 0.1, (2, 300))
    even, focused = (
        np.abs(bm.solve(TO_A_POINT, 101, focus=focus).value(x) - time_to_origin(x)).mean()
        for focus in (None, {"x": 0, "v": 0})
    )
    assert focused < even / 4


@pytest.mark.parametrize("nodes", [101, *drawn("creeping", 102, 300, 2)])
@pytest.mark.filterwarnings(ROUGH)
def test_no_run_creeps_beside_the_ball(nodes):
    x = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 200))
    assert (bm.solve(TO_A_POINT, nodes).achieved(x) < time_to_origin(x) + 0.02).all()


def test_a_default_grid_gets_a_node_where_the_system_rests():
    problem, _ = slow_discount(0.0)
    shifted = replace(problem, noise=None, cost=lambda x, u: (x[0] - 0.1234) ** 2 + u[0] ** 2)
    solution = bm.solve(shifted)
    assert np.abs(solution.axes[0] - 0.1234).min() < 1e-9
    assert solution.value([1.1234]) == pytest.approx(1, rel=1e-5)


def test_a_focused_solution_is_stored_and_resumed(tmp_path):
    problem, options = no_discount()[0], {"nodes": 41, "focus": {"v": (0, 2)}}
    solution = bm.solve(problem, checkpoint=tmp_path / "c", **options)
    solution.save(tmp_path / "s.nc")
    loaded, x = bm.load(tmp_path / "s.nc"), scatter(solution, 50)
    assert np.array_equal(loaded.axes[1], solution.axes[1])
    assert np.array_equal(loaded.to_xarray()["v"], solution.axes[1])
    for read in ("value", "control", "error"):
        assert np.array_equal(getattr(loaded, read)(x), getattr(solution, read)(x))
    resumed = bm.solve(problem, checkpoint=tmp_path / "c", **options)
    assert np.array_equal(resumed.values, solution.values)
    with pytest.raises(bm.ProblemError, match="another solve, with focus"):
        bm.solve(problem, 41, checkpoint=tmp_path / "c")


def test_a_default_solve_that_chose_its_own_grid_resumes(tmp_path):
    problem = replace(
        slow_discount(0.1)[0], noise=None, cost=lambda x, u: (x[0] - 0.1234) ** 2 + abs(u[0])
    )
    first, again = (bm.solve(problem, checkpoint=tmp_path / "c") for _ in range(2))
    assert np.array_equal(first.axes[0], again.axes[0]) and first.nodes[0] > 401
    assert again.values == pytest.approx(first.values, abs=1e-6)


def test_a_problem_file_has_a_focus():
    solution = bm.solve(bm.read_problem(Path(__file__).parents[1] / "data" / "version-2.toml"))
    assert np.diff(solution.axes[0]).min() == pytest.approx(0.1 / 5, rel=0.01)
    assert abs(solution.value([1]) - 1) < solution.error([1]) < 0.05


@pytest.mark.parametrize(
    ("focus", "words"),
    [
        (0, "must name a point"),
        ({"x3": 0}, "state in focus"),
        ({"x1": 5}, "outside its range"),
        ({"x1": (0, -1)}, "strength of -1"),
        ({"x1": (0, 1, 2)}, r"\(point, strength\)"),
        ({"x1": math.nan}, "The focus of 'x1'"),
    ],
)
def test_a_bad_focus_is_refused(focus, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(saturated(2), 21, focus=focus)
