"""Reachable sets against their known answers."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, IS_VAGUE, UNTRACED, assert_sharp, drawn
from known import cube, fitted_order, mesh, norm, scatter
from known_sets import AIR_3D, AIR_3D_VALUES, BARRIER, CALM_WALL, CATCH, KNOWN_SETS, ONE, WALL
from scipy.special import erf

import bellmin as bm

pytestmark = pytest.mark.filterwarnings(COARSE)


def compared(solution, answer, t):
    x = scatter(solution, 3000)
    exact = answer(x, t)
    counted = np.isfinite(exact) & solution.trusted(x, t)
    assert counted.sum() > 0.8 * np.isfinite(exact).sum()
    return (
        exact[counted],
        np.abs(solution.value(x, t) - exact)[counted],
        solution.error(x, t)[counted],
    )


@pytest.mark.parametrize("name", KNOWN_SETS)
def test_known_answers_at_default_settings(name, request):
    if name == "catch, by heading":
        request.applymarker(IS_VAGUE)
    problem, answer = KNOWN_SETS[name]
    solution = bm.solve(problem)
    for t in {0.4, 1.0 if problem.start else 0.0}:
        exact, errors, estimates = compared(solution, answer, t)
        assert errors.mean() < 0.01 * np.abs(exact).mean()
        assert (errors <= estimates).mean() >= 0.95
        assert_sharp(np.median(estimates), max(np.median(errors), 1e-5))


@pytest.mark.parametrize("name", KNOWN_SETS)
def test_the_error_is_covered_on_random_grids(name):
    problem, answer = KNOWN_SETS[name]
    for nodes in drawn(name, 20, 80, 4):
        t = 1.0 if problem.start else 0.0
        _, errors, estimates = compared(bm.solve(problem, nodes), answer, t)
        assert (errors <= estimates).mean() >= 0.95, nodes


def test_the_error_is_covered_on_a_very_coarse_grid():
    _, errors, estimates = compared(bm.solve(BARRIER, 15), KNOWN_SETS["behind a barrier"][1], 0.0)
    assert (errors <= estimates).mean() >= 0.95


@pytest.mark.xfail(strict=True, reason="the largest difference nearby is that of the ridges")
def test_the_estimate_is_within_ten_times_the_error_on_air_3d():
    solution, fine = bm.solve(AIR_3D, (31, 25, 30)), bm.solve(AIR_3D)
    x = scatter(solution)
    x = x[:, np.abs(fine.value(x)) < 1]
    assert np.median(solution.error(x)) < 10 * np.median(np.abs(solution.value(x) - fine.value(x)))


def test_air_3d():
    solution = bm.solve(AIR_3D, (51, 40, 50))
    for x, value in AIR_3D_VALUES.items():
        assert abs(solution.value(x) - value) <= min(solution.error(x), 0.12) and solution.trusted(
            x
        )
    assert solution.wins([8, -3, 1]) is True and solution.wins([15, 0, math.pi]) is False


SWIRL = bm.Reachability(
    states={"a": bm.Periodic(0, 2 * math.pi), "b": bm.Periodic(0, 2 * math.pi)},
    controls=bm.Box({"u": (0, 0)}),
    dynamics=lambda x, u, t: [2 * t, -0.5],
    reach=lambda x: np.sin(x[0]) * np.cos(x[1]),
    at_end=True,
    horizon=1,
)


@pytest.mark.parametrize(("order", "least"), [(1, 0.8), (2, 2.9)])
def test_the_order_where_the_value_is_smooth(order, least):
    counts, errors = (12, 24, 48), []
    for nodes in counts:
        solution = bm.solve(SWIRL, nodes, order=order, step=0.3 / nodes)
        a, b = mesh(solution)
        errors.append(np.abs(solution.values - np.sin(a + 1) * np.cos(b - 0.5)).max())
    assert fitted_order(counts, errors) > least


@pytest.mark.xfail(
    strict=True, reason="the error stalls at 6e-6; the step is the same on all three"
)
def test_the_order_at_the_default_step():
    counts, errors = (20, 40, 80), []
    for nodes in counts:
        solution = bm.solve(SWIRL, nodes)
        a, b = mesh(solution)
        errors.append(np.abs(solution.values - np.sin(a + 1) * np.cos(b - 0.5)).max())
    assert fitted_order(counts, errors) > 2.9


@pytest.mark.xfail(strict=True, reason="the ridge y = 0 lies between nodes, and is 5.1% off")
def test_air_3d_on_its_ridge_with_an_even_count():
    assert bm.solve(AIR_3D, (51, 40, 50)).value([15, 0, math.pi]) == pytest.approx(
        -2.2304, rel=0.05
    )


@pytest.mark.xfail(strict=True, reason="with reach, values rise beyond an edge, and do not go on")
def test_a_plane_wave_that_leaves_through_an_edge():
    problem = replace(BARRIER, avoid=None, reach=lambda x: x[0], horizon=0.1)
    solution = bm.solve(problem, 41)
    assert solution.values == pytest.approx(solution.axes[0] - 0.1, abs=1e-4)


@pytest.mark.parametrize(("d", "nodes"), [(1, 41), (3, (17, 9, 12)), (4, 11), (5, 9), (6, 7)])
def test_every_number_of_states(d, nodes):
    """A plane wave, which the stencil and the edges carry exactly."""
    normal = np.arange(1, d + 1) / d
    problem = bm.Reachability(
        states=cube(d, 1),
        controls=bm.Ball([f"u{j}" for j in range(d)], 0.1),
        disturbances=bm.Box({"d": (-2, 0.3)}),
        dynamics=lambda x, u, d: [u[0] + d[0], *u[1:]],
        avoid=lambda x: normal @ x,
        horizon=0.1,
    )
    solution = bm.solve(problem, nodes)
    fall = 0.1 * (2 * normal[0] - 0.1 * np.linalg.norm(normal))
    assert solution.values == pytest.approx(
        np.tensordot(normal, mesh(solution), 1) - fall, abs=1e-4
    )


def test_a_focused_grid():
    solution = bm.solve(CATCH, 61, focus={"x": (0.5, 3), "y": (0, 2)})
    _, errors, estimates = compared(solution, KNOWN_SETS["catch"][1], 0.0)
    assert errors.mean() < 2e-3 and (errors <= estimates).mean() >= 0.95


def test_a_disturbance_that_is_the_point_0_changes_nothing():
    calm = bm.solve(CALM_WALL, 41).values
    assert np.array_equal(
        bm.solve(replace(WALL, disturbances=bm.Box({"d": (0, 0)})), 41).values, calm
    )
    listed = bm.solve(replace(WALL, disturbances=bm.Finite("d", [0])), 41).values
    assert listed == pytest.approx(calm, abs=0.02)


def test_the_disturbance_sees_the_control():
    """With x' = u d, whoever chooses last sets the sign."""
    problem = bm.Reachability(
        states={"x": (-3, 3)},
        controls=bm.Finite("u", [-1, 1]),
        disturbances=bm.Box({"d": (-1, 1)}),
        dynamics=lambda x, u, d: [u[0] * d[0]],
        avoid=lambda x: abs(x[0]) - 0.5,
        horizon=1,
    )
    solution = bm.solve(problem)
    assert solution.value(2) == pytest.approx(0.5, abs=1e-3)
    assert solution.disturbance([2], u=[1]) == -1 and solution.disturbance([2], u=[-1]) == 1


@pytest.mark.filterwarnings(UNTRACED)
def test_functions_with_no_tape():
    problem = replace(
        BARRIER,
        dynamics=lambda x, u, *, t: [u[0] + 0 * erf(t)],
        avoid=lambda x, t: 0.5 + t / 2 - x[0] + 0 * erf(x[0]),
    )
    assert bm.solve(problem, 61).values == pytest.approx(bm.solve(BARRIER, 61).values, abs=0.06)


def test_threads_do_not_change_the_answer():
    assert np.array_equal(*(bm.solve(AIR_3D, (31, 28, 26), threads=n).values for n in (1, 3)))


def test_accuracy_picks_the_grid():
    solution = bm.solve(CATCH, accuracy=3e-3)
    assert solution.stats.error <= 3e-3 and solution.nodes[0] < 600


def test_a_set_is_not_trusted_at_an_edge_nor_where_an_edge_decides():
    solution = bm.solve(WALL, 61)
    assert not solution.trusted([3, -1]) and solution.trusted([2, -1])
    assert not solution.trusted([2.5, 1.8])  # it stops far beyond the window


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"reach": lambda x: norm(x) + 1}, "No node lies in the reach set.*empty"),
        ({"reach": lambda x: norm([x[0] - 0.07, x[1]]) - 0.01}, "smaller than a cell"),
        ({"reach": None, "avoid": lambda x: norm(x) - 9}, "safe set is empty"),
        ({"reach": lambda x: norm(x) < 0.5}, "reach set returns booleans"),
    ],
)
def test_an_empty_or_unseen_set_is_named(change, words):
    with pytest.warns(bm.AccuracyWarning) as caught:
        bm.solve(replace(CATCH, **change), 41)
    assert any(re.search(words, str(each.message)) for each in caught)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"avoid": None}, "Give avoid, reach or both"),
        ({"start": norm}, "start alone"),
        ({"at_end": True}, "give a horizon"),
        ({"avoid": lambda x, t: x[0]}, "needs a horizon"),
        ({"disturbances": None}, "needs disturbances="),
        ({"dynamics": lambda x, u: x}, "play no part"),
        ({"dynamics": lambda x, u, w: x}, r"dynamics\(x, u, d\) or dynamics\(x, u, t\)"),
        ({"disturbances": ONE}, "duplicate"),
        ({"states": {"x": bm.Walls(0, 1), "v": (0, 1)}}, "a part of avoid"),
    ],
)
def test_a_wrong_statement_is_refused(change, words):
    with pytest.raises(bm.ProblemError, match=words):
        replace(WALL, **change)


@pytest.mark.parametrize("options", [{"method": "value"}, {"minimizer": "newton"}, {"tol": 1e-3}])
def test_an_option_with_no_meaning_is_refused(options):
    with pytest.raises(bm.ProblemError, match="no meaning"):
        bm.solve(CATCH, 11, **options)


def test_what_cannot_fit_or_end_is_refused():
    with pytest.raises(bm.ProblemError, match=r"GB is available|GB free"):
        bm.solve(AIR_3D, 10_000)
    with pytest.raises(bm.ProblemError, match="limit of 5,000,000"):
        bm.solve(replace(AIR_3D, horizon=1e6))
    with pytest.raises(bm.NotConverged, match="did not settle"):
        bm.solve(WALL, 41, max_iterations=5)
