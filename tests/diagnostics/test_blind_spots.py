"""Errors that successive grids share, or that hide in a comparison of two of them."""

import math

import numpy as np
import pytest
from grids import COARSE, OFF_NODE, ROUGH, drawn, seeded
from known import cube, least_time
from scipy.integrate import quad
from scipy.optimize import brentq

import bellmin as bm

SIGNED = bm.Box({"u": (-1, 1)})


def covered(problem, nodes, region, truth, **options):
    solution = bm.solve(problem, nodes, **options)
    x = seeded("blind spots").uniform(*np.transpose(region), (300, len(region))).T
    wrong = np.abs(solution.value(x) - [truth(*each) for each in x.T])
    return (wrong <= solution.error(x)).mean() >= 0.95


@pytest.mark.parametrize("nodes", [221, *drawn("square", 60, 200, 2)])
def test_two_grids_may_grow_an_obstacle_to_the_same_place(nodes):
    problem = least_time(
        states=cube(2, 3), target=[2, 0], obstacle=lambda x: np.maximum(abs(x[0]), abs(x[1])) - 1
    )
    region = [(-2.8, -1.2), (-0.9, 0.9)]
    assert covered(problem, nodes, region, lambda x, y: math.hypot(x + 1, 1 - abs(y)) + 2 + 2**0.5)


@pytest.mark.parametrize("nodes", [72, 116, 668, *drawn("Beneš", 60, 2000, 4)])
def test_a_switch_between_nodes_under_noise(nodes):
    """Beneš's problem: V / 2 = x^2 - |V'| + V'' / 2."""
    problem = bm.Problem(
        states={"x": (-8, 8)},
        controls=SIGNED,
        dynamics=lambda x, u: u,
        cost=lambda x, u: x[0] ** 2,
        noise=[1],
        discount=0.5,
    )
    rate = 1 - 2**0.5
    assert covered(
        problem,
        nodes,
        [(-3, 3)],
        lambda x: 2 * x * x - 8 * abs(x) + 20 + 8 * math.exp(rate * abs(x)) / rate,
    )


@pytest.mark.filterwarnings(OFF_NODE)
@pytest.mark.parametrize("nodes", [611, *drawn("turnpike", 100, 2000, 4)])
@pytest.mark.filterwarnings(ROUGH)
def test_a_rest_at_a_corner_of_the_cost(nodes):
    goal = 0.4567
    problem = bm.Problem(
        states={"k": (0, 2)},
        controls=bm.Box({"u": (0, 1)}),
        dynamics=lambda x, u: [u[0] - x[0] / 2],
        cost=lambda x, u: abs(x[0] - goal),
        discount=0.2,
    )

    def truth(k):
        end = 2 * (k < goal)
        time = 2 * math.log((k - end) / (goal - end))
        return quad(
            lambda t: abs(end + (k - end) * np.exp(-t / 2) - goal) / np.exp(t / 5), 0, time
        )[0]

    assert covered(problem, nodes, [(0.05, 1.9)], truth)


@pytest.mark.parametrize("nodes", [72, *drawn("Hopf", 41, 120, 2)])
def test_kinks_in_a_terminal_cost(nodes):
    problem = bm.Problem(
        states=cube(2, 3),
        controls=bm.Box({"u": (-4, 4), "v": (-4, 4)}),
        dynamics=lambda x, u: u,
        cost=lambda x, u: u @ u / 2,
        horizon=0.7,
        terminal_cost=lambda x: 2 + abs(x[0]) - abs(x[1]) / 2,
    )

    def truth(x, y):
        return 2 + (x * x / 1.4 if abs(x) < 0.7 else abs(x) - 0.35) - abs(y) / 2 - 0.7 / 8

    assert covered(problem, nodes, [(-1.5, 1.5)] * 2, truth)


@pytest.mark.parametrize("nodes", [100, *drawn("Manhattan", 41, 200, 2)])
def test_all_paths_end_at_one_place_on_the_target(nodes):
    problem = least_time(
        states=cube(2, 2),
        controls=bm.Finite(["u", "v"], [[1, 0], [-1, 0], [0, 1], [0, -1]]),
        target=lambda x: np.hypot(x[0] - 0.2, x[1]) - 0.3,
    )
    assert covered(problem, nodes, [(0.7, 1.9)] * 2, lambda x, y: x + y - 0.2 - 0.3 * 2**0.5)


@pytest.mark.parametrize("nodes", drawn("reinvestment", 200, 900, 3))
def test_no_time_step_outruns_a_sudden_switch(nodes):
    """Reinvest all, and for the last unit of time consume all: nothing moves then."""
    problem = bm.Problem(
        states={"x": (0, 12)},
        controls=bm.Box({"u": (0, 1)}),
        dynamics=lambda x, u: u[0] * x,
        cost=lambda x, u: (u[0] - 1) * x[0],
        horizon=2.5,
    )
    assert bm.solve(problem, nodes).value([1.5]) == pytest.approx(-1.5 * math.exp(1.5), rel=5e-4)


@pytest.mark.filterwarnings(COARSE)
def test_brocketts_integrator_arrives_from_everywhere():
    """Most policies circle for ever here. The geodesics are arcs that enclose the area z / 2."""
    problem = least_time(
        3,
        states=cube(3, 2),
        controls=bm.Ball(["u", "v"]),
        dynamics=lambda x, u: [u[0], u[1], x[0] * u[1] - x[1] * u[0]],
        target=[0, 0, 0],
    )
    solution = bm.solve(problem, 46, focus=dict.fromkeys(problem.states, 0))
    turn = brentq(lambda t: (t - math.sin(t)) / (4 * math.sin(t / 2) ** 2) - 0.5, 0.1, 6)
    assert np.isfinite(solution.values).all()
    assert solution.value([1, 0, 0.5]) == pytest.approx(turn / 2 / math.sin(turn / 2), rel=0.04)


@pytest.mark.parametrize("method", [None, "policy"])
def test_a_point_source_on_an_edge_where_the_speed_rises_steeply(method):
    problem = least_time(
        states={"x": (-3, 3), "y": (0, 3)}, dynamics=lambda x, u: u * (1 + x[1]), target=[0, 0]
    )
    region = [(-2, 2), (0, 2)]
    assert covered(
        problem,
        56,
        region,
        lambda x, y: math.acosh(1 + (x * x + y * y) / (2 + 2 * y)),
        method=method,
    )


@pytest.mark.parametrize(
    ("sigma", "kink", "nodes"),
    [(0.3, 0.31, 401), (0.5, -0.47, 586), (0.3, 0.31, 271)],
)
def test_a_kink_in_a_terminal_cost_under_weak_noise(sigma, kink, nodes):
    """By the transform of Cole and Hopf."""
    problem = bm.Problem(
        states={"x": (-5, 5)},
        controls=bm.Box({"u": (-4, 4)}),
        dynamics=lambda x, u: u,
        cost=lambda x, u: u @ u / 2,
        noise=[sigma],
        horizon=1,
        terminal_cost=lambda x: 1 + abs(x[0] - kink),
    )

    def truth(x):
        def weight(y):
            return math.exp(-(abs(y - kink) + (y - x) ** 2 / 2) / sigma**2)

        total = quad(weight, -6, 6, points=[kink, x - 1, x + 1], epsabs=0)[0]
        return 1 - sigma**2 * math.log(total / sigma / math.sqrt(2 * math.pi))

    assert covered(problem, nodes, [(-2, 2)], truth)
