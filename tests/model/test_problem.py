"""Users' functions in any style give the right answer, and bad input gets a clear error."""

import math
import traceback
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from grids import COARSE, UNTRACED
from known import CUBIC, cube, paper, saturated

import bellmin as bm

BASE = replace(paper.eikonal(), cost=lambda x, u: x[0] ** 2 + x[1] ** 2 + u[0] ** 2 + u[1] ** 2)
Q = np.array([[1.0, 0.0], [0.0, 1.0]])


def mutating(x, u):
    x *= 2
    return x @ x / 4 + u @ u


@pytest.mark.filterwarnings(UNTRACED)
@pytest.mark.parametrize(
    "parts",
    [
        {"cost": lambda x, u: np.linalg.norm(x) ** 2 + np.linalg.norm(u) ** 2},
        {"cost": lambda x, u: x @ Q @ x + u.T @ Q @ u},
        {"cost": lambda x, u: np.sum(np.square(x)) + np.sum(u**2)},
        {"cost": lambda x, u: math.hypot(*x) ** 2 + np.dot(u, u)},
        {"cost": lambda x, u: max(x[0], -x[0]) ** 2 + np.max([x[1] ** 2, -1]) + u @ u},
        {"cost": lambda x, u: 2 * np.mean(np.asarray(x, dtype=float) ** 2) + u @ u},
        {"cost": lambda x, u: np.array([x @ x + u @ u])},
        {"cost": mutating},
        {"dynamics": lambda x, u: 0 * Q @ x + Q @ u},
        {"dynamics": lambda x, u: (u[0] if x[1] > 0.5 else u[0] + math.sin(0), u[1])},
        {"dynamics": lambda x, u: np.array([u[0], u[1] + 0 * x[0]])},
        {"dynamics": lambda x, u: [u[0:1], u[1]]},
    ],
)
@pytest.mark.filterwarnings(COARSE)
def test_a_call_on_one_point_defines_a_function(parts):
    solution = bm.solve(replace(BASE, **parts), 21, order=1)
    assert solution.values == pytest.approx(bm.solve(BASE, 21, order=1).values, abs=1e-9)
    assert "ball" in solution.stats.minimizer


def test_a_loop_is_announced():
    problem = replace(
        BASE, dynamics=lambda x, u: 2 * u if float(x[1]) > 0.5 else u, cost=paper.eikonal().cost
    )
    with pytest.warns(bm.PerformanceWarning, match="dynamics had to be called point by point"):
        solution = bm.solve(problem, 21)
    assert solution.values == pytest.approx(bm.solve(paper.eikonal(jump=True), 21).values)


@pytest.mark.parametrize(
    ("parts", "path"),
    [
        ({}, "isotropic ball"),
        ({"controls": bm.Box({"u": (0.1, 1), "v": (-1, 1)}), "discount": 5}, "separable box"),
        ({"controls": bm.Box({"u": (-1e6, 1e6), "v": (0, 0)})}, "separable box"),
        ({"dynamics": lambda x, u: [u[0] - 0.1 * x[0], u[1]]}, "active sets"),
        ({"cost": lambda x, u: x @ x + u @ u + u[0] * u[1]}, "active sets"),
        ({"cost": lambda x, u: x @ x + 1 + u[0] * u[1]}, "all faces"),
        ({"cost": lambda x, u: x @ x + u @ u + 1e-4 * u[0] ** 4}, "search"),
        ({"cost": lambda x, u: x @ x + u @ u + np.maximum(u[0] - 0.97, 0)}, "search"),
        (
            {"cost": lambda x, u: x @ x + u @ u + (x[0] > 0.99) * (x[1] > 0.99) * u[0] ** 4},
            "search",
        ),
        ({"controls": bm.Finite(["u", "v"], [[1, 0], [0, 1], [-1, -1]])}, "finite set"),
    ],
)
@pytest.mark.filterwarnings(COARSE)
def test_structure_is_found_and_verified(parts, path):
    assert path in bm.solve(replace(BASE, **parts), 9, order=1).stats.minimizer


def test_very_wide_bounds_do_not_drown_small_terms():
    def solved(bound):
        controls = bm.Box({"u": (-bound, bound), "v": (-bound, bound)})
        problem = replace(
            BASE, controls=controls, cost=lambda x, u: x @ x + u @ u + 0.01 * x[0] * u[0]
        )
        return bm.solve(problem, 21).values

    assert solved(1e7) == pytest.approx(solved(5), abs=1e-7)


@pytest.mark.filterwarnings(COARSE)
def test_the_search_agrees_with_the_tables():
    disguised = replace(BASE, cost=lambda x, u: BASE.cost(x, u) + 1e-8 * u[0] ** 4)
    assert bm.solve(disguised, 13, order=1).values == pytest.approx(
        bm.solve(BASE, 13, order=1).values, abs=1e-6
    )


def test_a_finite_set_is_called_at_its_points_alone():
    speed = {-1.0: -2.0, 0.0: 0.0, 1.0: 0.5}
    problem = bm.Problem(
        states={"x": (-1, 1)},
        controls=bm.Finite(["gear"], list(speed)),
        dynamics=lambda x, u: [speed[u[0]]],
        target=lambda x: abs(x[0]) - 0.2,
    )
    with pytest.warns(bm.PerformanceWarning):
        solution = bm.solve(problem, 51)
    assert solution.value([[-0.8, 0.8]]) == pytest.approx([1.2, 0.3])


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        (
            {"cost": lambda x, u: np.sqrt(x[0]) + u @ u},
            r"cost is NaN at state \(x1 = -.*control \(u1 = ",
        ),
        ({"cost": lambda x, u: 1 / (x[0] - 1) ** 2}, r"cost is infinite at state \(x1 = 1,"),
        ({"dynamics": lambda x, u: [u[0], np.inf]}, "dynamics is infinite"),
        ({"dynamics": lambda x, u: [u[0]]}, r"1 component.*2, one for each of x1, x2"),
        ({"cost": lambda x, u: x}, "one number"),
        ({"cost": lambda x, u: None}, "real numbers"),
        ({"obstacle": lambda x, z: x[0]}, r"obstacle\(x, z\) has the wrong .* as obstacle\(x\)"),
        ({"dynamics": lambda t, x, u: u}, r"called as dynamics\(x, u\)"),
        ({"cost": lambda x: x[0]}, r"called as cost\(x, u\)"),
        ({"noise": lambda x, *, size: x}, r"called as noise\(x\)"),
        ({"cost": lambda x, u: np.log(u[0])}, r"cost is (NaN|infinite)"),
        (
            {"cost": lambda x, u: u[0] ** 4 + np.sqrt(x[0] + 0.99)},
            r"cost is NaN at state \(x1 = -1",
        ),
        ({"cost": lambda x, u: u[0] ** 4 + np.sqrt(x[0] + u[0] + 1.5)}, r"cost is NaN at state"),
        ({"cost": 3}, "must be a function"),
        ({"cost": None}, "nothing to minimise"),
        ({"states": {"x": (1, -1), "y": (0, 1)}}, "'x' are reversed"),
        ({"states": {"x": (0, math.inf), "y": (0, 1)}}, "'x' is inf"),
        ({"states": {"u1": (0, 1), "y": (0, 1)}}, "'u1' is a duplicate"),
        ({"states": cube(6, 1) | {"w": (0, 1)}}, "7 states"),
        ({"controls": (-1, 1)}, "Box, a Ball or a Finite"),
        ({"discount": -0.1}, "discount is negative"),
        ({"discont": 0.1}, "Did you mean 'discount'"),
    ],
)
def test_a_bad_problem(parts, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(replace(BASE, **parts), 11)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: bm.Box({"u": (1, 0)}), "reversed"),
        (lambda: bm.Box({"u": (0, math.inf)}), "finite"),
        (lambda: bm.Ball(["u", "u"]), "duplicate"),
        (lambda: bm.Ball(["u"], radius=0), "positive"),
        (lambda: bm.Finite(["u", "v"], [1, 2, 3]), "one row a point"),
    ],
)
def test_a_bad_control_set(build, words):
    with pytest.raises(bm.ProblemError, match=words):
        build()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"nodes": 2}, "at least 3"),
        ({"nodes": 10.5}, "whole number"),
        ({"nodes": [5, 5, 5]}, "one for each of the 2 states"),
        ({"nodes": 21, "step": 0.08}, "stability bound 0.0707107"),
        ({"nodes": 21, "step": 100}, "stability bound 0.0707107"),
        ({"node": 21}, "Did you mean 'nodes'.*valid ones.*accuracy"),
        ({"method": "newton"}, "policy, value"),
        ({"order": 3}, "2, 1"),
        ({"minimizer": "sphere"}, "least-time"),
        ({"nodes": 21, "accuracy": 1e-3}, "give one of them"),
        ({"nodes": 10**6}, r"needs about [\d,.]+ GB"),
        ({"tol": -1}, "positive"),
        ({"comm": 4}, "communicator"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(BASE, **options)


def test_a_general_problem_names_the_minimizers_that_fit():
    with pytest.raises(bm.ProblemError, match='"exact" or "comparison"'):
        bm.solve(CUBIC, 11, minimizer="newton")


def test_an_exception_in_a_users_function_keeps_its_traceback():
    def faulty(x, u):
        return {}["mass"]

    with pytest.raises(KeyError) as caught:
        bm.solve(replace(BASE, cost=faulty), 11)
    assert traceback.extract_tb(caught.tb)[-1].name == "faulty"


@pytest.mark.parametrize("method", ["policy", "value"])
def test_not_converged_carries_the_last_iterate(method):
    with pytest.raises(bm.NotConverged, match="did not settle in 2 iterations") as caught:
        bm.solve(saturated(2), 41, method=method, max_iterations=2)
    assert caught.value.solution.values.shape == (41, 41)


def test_a_problem_is_immutable():
    with pytest.raises(FrozenInstanceError):
        BASE.discount = 1
    with pytest.raises(TypeError):
        BASE.states["x1"] = (0, 1)
