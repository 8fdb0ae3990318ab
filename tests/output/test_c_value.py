"""`law_value`, and the law of long steps in C."""

import ctypes
from dataclasses import replace

import numpy as np
import pytest
from accuracy.classics import CLASSICS
from features import problem_with
from grids import COARSE, NARROW
from in_c import built, caller, valuer
from known import DOUBLE_INTEGRATOR, PENDULUM, least_time, norm, scatter
from known_sets import WALL

import bellmin as bm

pytestmark = pytest.mark.filterwarnings(COARSE, NARROW)
ROUND_A_DISC = least_time(target=[0.61, 0.13], obstacle=lambda x: norm(x) - 0.3)
PROBLEMS = {
    "smooth": replace(PENDULUM, discount=2),
    "doomed": replace(DOUBLE_INTEGRATOR, obstacle=lambda x: 1.5 - x[0]),
    "waypoints": replace(ROUND_A_DISC, discount=0.7),
    "regimes": problem_with(("markov", "maximize")),
    "horizon": problem_with(("time", "obstacle")),
    "set": WALL,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_is_the_value_and_infinite_where_that_is(name, tmp_path):
    solution = bm.solve(PROBLEMS[name], 41)
    solution.export(tmp_path / "law.c")
    x, value = scatter(solution, 1000, 1.05), valuer(built(tmp_path / "law.c"))
    for t in (None, 0.3) if solution.problem.horizon else (None,):
        found, expected = value(x, t), solution.value(x, t or 0.0)
        assert np.array_equal(np.isinf(found), np.isinf(expected))
        assert np.array_equal(np.isnan(found), np.isnan(expected))
        apart = np.abs(found - expected, where=np.isfinite(expected), out=0 * x[0])
        size = np.ptp(expected[np.isfinite(expected)])
        assert np.median(apart) < 1e-5 * size and apart.max() < 0.02 * size


def test_a_law_with_a_budget_has_it_only_if_asked(tmp_path):
    solution = bm.solve(replace(PROBLEMS["smooth"], obstacle=lambda x: 6 - abs(x[1])), 41)
    solution.export(tmp_path / "without.c", max_bytes=10**7)
    assert "without_value" not in (tmp_path / "without.c").read_text()
    assert solution.export(tmp_path / "law.c", 4000, "single", value=True).bytes <= 4000
    x = scatter(solution)
    found, expected = valuer(built(tmp_path / "law.c"), ctypes.c_float)(x), solution.value(x)
    assert np.isinf(found[np.isinf(expected)]).all() and np.isfinite(found).mean() > 0.5
    assert np.median(abs(found - expected)[np.isfinite(found)]) < 0.01


@pytest.mark.parametrize(
    ("problem", "nodes", "precision"),
    [
        (PENDULUM, 41, "single"),
        (
            replace(ROUND_A_DISC, obstacle=lambda x: np.maximum(abs(x[0]) - 1e-3, x[1])),
            31,
            "double",
        ),
        pytest.param(CLASSICS["soft landing"].problem, None, "double", marks=pytest.mark.slow),
        pytest.param(
            replace(
                CLASSICS["two masses"].problem, cost=lambda x, u: x @ x + abs(u[0]), discount=1
            ),
            9,
            "double",
            marks=pytest.mark.slow,
        ),
    ],
    ids=["single", "thin wall", "stretched", "four states"],
)
def test_long_steps_are_taken_in_c_as_in_python(problem, nodes, precision, tmp_path):
    solution = bm.solve(problem, nodes, method="semi-lagrangian")
    solution.export(tmp_path / "law.c", precision=precision)
    real = ctypes.c_float if precision == "single" else ctypes.c_double
    library, x = built(tmp_path / "law.c"), scatter(solution, 200)
    expected, u = solution.value(x), solution.control(x)
    assert np.mean(np.isclose(valuer(library, real)(x), expected, 1e-3, 1e-5)) > 0.98
    is_same = np.abs(caller(library, len(u), real)(x) - u).max(axis=0) < 0.01 * np.ptp(u)
    assert is_same[np.isfinite(expected)].mean() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    "size", [8000, pytest.param(4000, marks=pytest.mark.xfail(reason="it loses 2.4%", strict=True))]
)
def test_a_small_law_learns_from_long_steps(size, tmp_path):
    solution = bm.solve(PENDULUM, 101, method="semi-lagrangian")
    law = solution.export(tmp_path / "law.c", max_bytes=size)
    assert law.bytes <= size and abs(law.excess_cost) < 0.02
