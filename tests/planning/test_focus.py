"""Nodes that are crowded round a point, by the user or by default."""

import math
from dataclasses import replace

import numpy as np
import pytest
from grids import drawn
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


def test_a_periodic_state_may_be_focused_across_its_seam():
    shifted = replace(PENDULUM, states={"theta": bm.Periodic(0, 2 * math.pi), "omega": (-8, 8)})
    one, other = (bm.solve(p, (80, 81), focus={"theta": (0, 2)}) for p in (PENDULUM, shifted))
    x = scatter(one, 200)
    assert other.value(x) == pytest.approx(one.value(x), abs=1e-3)
    assert one.value([0.2, 0]) == pytest.approx(0.26621, rel=0.02)


def test_the_answer_converges_to_the_points():
    x, misses, radii = np.random.default_rng(0).uniform(-1, 1, (2, 300)), [], []
    for nodes, focus in [(101, None), (101, {"x": 0, "v": 0}), (201, {"x": 0, "v": 0})]:
        solution = bm.solve(TO_A_POINT, nodes, focus=focus)
        wrong = np.abs(solution.value(x) - time_to_origin(x))
        assert (wrong <= solution.error(x))[solution.trusted(x)].mean() >= 0.95
        misses.append(np.median(wrong))
        radii.append(solution.stats.stand_in["x"])
    assert misses[2] < 0.8 * misses[1] < 0.5 * misses[0]
    assert radii[2] < radii[1] < radii[0] == pytest.approx(0.08)
    assert f"a ball of x ± {radii[2]:.2g}, v ± {radii[2]:.2g} stands in" in repr(solution)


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
