"""Functions that are not what they seem, and inputs that only seem wrong."""

import functools
import warnings
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, UNTRACED
from scipy.special import j0

import bellmin as bm

pytestmark = pytest.mark.filterwarnings(COARSE, UNTRACED)
LINE = bm.Problem(
    states={"x": (-2, 2)},
    controls=bm.Box({"u": (-1, 1)}),
    dynamics=lambda x, u: u,
    cost=lambda x, u: x @ x + u @ u,
    discount=1,
)
PUSHED = {"disturbances": bm.Box({"d": (-0.1, 0.1)}), "cost": lambda x, u, d: x @ x + u @ u + d[0]}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"horizon": 1, "dynamics": lambda x, u, t=0: u + t}, "dynamics has a default for t"),
        ({"horizon": 1, "terminal_cost": lambda x, *, t=0: t * x[0]}, "terminal_cost .* the time"),
        (PUSHED | {"dynamics": lambda x, u, d=(0,): u + d[0]}, "not given the disturbance"),
        ({"noise": lambda x, u=(0,): [u[0]]}, "noise has a default for u"),
    ],
)
def test_a_default_keeps_its_meaning_and_is_pointed_out(changes, words):
    with pytest.warns(bm.AccuracyWarning, match=words):
        solution = bm.solve(replace(LINE, **changes), 41)
    assert solution.stats.doubts == ["frozen-argument"]
    if "d" not in changes.get("disturbances", LINE.controls).names:
        plain = bm.solve(replace(LINE, horizon=changes.get("horizon")), 41)
        assert solution.values == pytest.approx(plain.values, abs=2e-3)


def test_other_defaults_are_left_alone():
    def dynamics(x, u, t=0, d=2):
        return d * u / 2

    for problem in (
        replace(LINE, dynamics=dynamics),
        replace(LINE, dynamics=functools.partial(dynamics, t=3), horizon=1),
        replace(LINE, dynamics=lambda x, t=None: t, horizon=1),
    ):
        assert bm.solve(problem, 41).stats.doubts == []


def test_a_function_that_changes_after_the_solve_is_noticed(tmp_path):
    weights = {"far": 1.0}

    def cost(x, u):
        return x @ x * (weights["far"] if x[0] > 1.7 else 1) + j0(u[0]) * u @ u

    solution = bm.solve(problem := replace(LINE, cost=cost), 21)
    solution.save(tmp_path / "s.nc")
    for each in (solution, bm.load(tmp_path / "s.nc", problem)):
        doors = [
            functools.partial(each.achieved, 1.9),
            functools.partial(each.control, 1.9),
            functools.partial(each.simulate, 1.9, 0.1),
            functools.partial(each.save, tmp_path / "again.nc"),
        ]
        weights["far"] = 4.0
        for door in doors:
            with pytest.warns(bm.AccuracyWarning, match="cost has changed since the solve"):
                door()
        weights["far"] = 1.0
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert np.isfinite(doors[0]())


def test_random_numbers_are_named():
    random = np.random.default_rng(0)
    problem = replace(LINE, cost=lambda x, u: x @ x + u @ u + random.random() / 10)
    with pytest.raises(bm.NotConverged, match=r"cost gives different values.*random numbers"):
        bm.solve(problem, 11, max_iterations=3)
    with pytest.warns(bm.AccuracyWarning, match="random numbers"):
        bm.solve(replace(problem, horizon=0.1), 11)


def test_single_precision_is_named():
    with pytest.warns(bm.AccuracyWarning, match="dynamics computes in single precision"):
        bm.solve(replace(LINE, dynamics=lambda x, u: float(np.float32(u[0]))), 21)
    steps = replace(LINE, cost=lambda x, u: np.floor(4000 * float(x @ x + u @ u)) / 4096)
    assert not steps.traced().probes["cost"].is_single


@pytest.mark.parametrize("more", [{}, {"stopping_cost": lambda x: 0.5}, {"horizon": 1}])
def test_the_sign_of_a_diffusion_means_nothing(more):
    signed, plain = (
        bm.solve(replace(LINE, noise=noise, **more), 41)
        for noise in (lambda x: [0.2 * x[0]], lambda x: [0.2 * abs(x[0])])
    )
    assert signed.values == pytest.approx(plain.values, rel=1e-9)
    assert signed.achieved(-1) == pytest.approx(plain.achieved(-1), rel=0.02)


def test_a_markov_value_in_single_precision():
    states = {"x": (-2, 2), "z": bm.Markov([0.1, 0.7], [[0, 1], [1, 0]])}
    solution = bm.solve(replace(LINE, states=states, dynamics=lambda x, u: [u[0], 0]), 41)
    assert solution.value(np.float32([0.5, 0.7])) == solution.value([0.5, 0.7])
    with pytest.raises(bm.ProblemError, match="not a value"):
        solution.value([0.5, 0.70001])
