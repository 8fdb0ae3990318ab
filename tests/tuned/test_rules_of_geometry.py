"""For each tuned rule about targets and obstacles, a case that goes wrong without it."""

import math

import numpy as np
import pytest
from grids import COARSE
from known import cube, least_time, norm, scatter

import bellmin as bm

pytestmark = pytest.mark.filterwarnings(COARSE, "ignore:A gap in the obstacle")


def test_straight_lines_to_a_point_stop_where_the_scheme_does_better():
    solution = bm.solve(
        least_time(speed=lambda x: 1 + 0.9 * x[1], target=[0, 0]), 161, method="policy"
    )
    x = scatter(solution, 500, 0.4)
    truth = np.arccosh(1 + 0.81 * (x * x).sum(axis=0) / (2 + 1.8 * x[1])) / 0.9
    assert np.abs(solution.value(x) - truth).mean() < 2.2e-5


def test_straight_lines_to_a_point_stop_at_a_slow_ring():
    ring = least_time(
        speed=lambda x: np.where(abs(norm(x) - 0.0625) < 0.006, 0.2, 1), target=[0, 0]
    )
    assert bm.solve(ring, 161, method="policy").value([0.125, 0]) < 0.125 + 0.15


def test_a_cone_that_is_far_steeper_one_way_counts_as_none():
    problem = least_time(
        target=[0, 0], dynamics=lambda x, u: [x[1] + 1e-4 * u[1], u[0]], states=cube(2, 2)
    )
    assert bm.solve(problem, 61).value([1, 0]) == pytest.approx(2, rel=0.1)


def test_a_blunt_corner_is_no_gap():
    wedge = least_time(target=[-0.7, 0], obstacle=lambda x: 0.8 * (0.613 - x[0]) - abs(x[1] - 0.01))
    assert "narrow-gap" not in bm.solve(wedge, 41, method="policy").stats.doubts


def test_a_diagonal_gap_that_the_margin_closes_is_named():
    def discs(x):
        nearer = np.minimum(norm([x[0] - 0.8, x[1] + 0.8]), norm([x[0] + 0.8, x[1] - 0.8]))
        return nearer - 0.8 * math.sqrt(2) + 0.05

    solution = bm.solve(least_time(target=[-0.7, -0.7], obstacle=discs), 41, method="policy")
    assert solution.value([0.7, 0.7]) == math.inf and "narrow-gap" in solution.stats.doubts


def slit(width, wave):
    def wall(x):
        return np.maximum(
            abs(x[0]) - 0.3, width / 2 - abs(x[1] - 0.013 - 0.1 * np.sin(wave * x[0]))
        )

    return bm.solve(least_time(target=[0.7, 0], obstacle=wall), 50)


UNSEEN = pytest.mark.xfail(reason="no point of the rim is placed in it", strict=True)


@pytest.mark.parametrize(
    ("width", "wave"), [(0.001, 7.065), pytest.param(0.001, 4.5, marks=UNSEEN)]
)
def test_a_winding_slit_that_the_march_does_not_pass_is_named(width, wave):
    solution = slit(width, wave)
    assert solution.value([-0.7, 0]) < math.inf or "narrow-gap" in solution.stats.doubts


def test_a_coarser_grid_that_misses_a_corridor_is_moved():
    corridor = least_time(target=lambda x: x[0] + 0.7, obstacle=lambda x: 0.012 - abs(x[1] - 0.025))
    assert bm.solve(corridor, 81).stats.error < 0.01


def test_a_round_targets_centre_is_fitted_between_the_nodes():
    def distance(x):
        return norm([x[0] - 0.013, x[1] - 0.007]) - 0.07

    x = scatter(solution := bm.solve(least_time(target=distance), 101))
    assert np.abs(solution.value(x) - np.maximum(distance(x), 0)).mean() < 7e-7


def test_a_seeds_line_ends_at_the_nearest_point_of_a_flat_ellipse():
    solution = bm.solve(least_time(target=lambda x: (x[0] / 0.6) ** 2 + (x[1] / 0.1) ** 2 - 1), 61)
    x, angles = scatter(solution), np.linspace(0, 2 * np.pi, 4000)[:, None]
    x = x[:, solution.value(x) > 0][:, :500]
    truth = np.hypot(x[0] - 0.6 * np.cos(angles), x[1] - 0.1 * np.sin(angles)).min(axis=0)
    assert np.abs(solution.value(x) - truth).mean() < 6e-4


def test_a_target_that_slants_into_a_wall_is_reached_along_the_wall():
    problem = least_time(
        states=cube(2, 1, bm.Walls),
        target=lambda x: (x[1] + 1 - 0.1 * (x[0] - 0.013)) / math.hypot(1, 0.1),
    )
    along = np.linspace(-0.9, -0.01, 30)
    found = bm.solve(problem, 81).value([along, -np.ones(30)])
    assert found == pytest.approx(0.013 - along, abs=1e-6)
