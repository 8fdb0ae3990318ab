"""Tapes mean what their functions mean, in every evaluator, or the function is left untraced."""

import copy
import functools
import math
import numbers
import pickle
from dataclasses import replace

import numba
import numpy as np
import pytest
from grids import COARSE, NARROW, OFF_NODE, UNTRACED
from known import CUBIC, PENDULUM, every_operation, least_time, noisy_horizon, norm, saturated
from numpy.linalg import solve
from scipy.special import erf

import bellmin as bm
from bellmin.cli.common import find_problem
from bellmin.compiler.program import FIRST_INPUT, new_registers, program_of, run
from bellmin.model.functions import Functions
from bellmin.model.tapes.derivatives import derivatives
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import RULES, symbols
from bellmin.model.tapes.tracing import trace

BASE = saturated(2)
A = np.array([[2.0, -1.0], [0.5, 3.0]])
POINTS = np.hstack(
    [
        np.random.default_rng(0).normal(size=(4, 200)),
        np.random.default_rng(1).integers(-2, 3, (4, 60)) / 2,
    ]
)


def compiled(tape, points):
    program = program_of(tape)
    registers = new_registers(program, points.shape[1])
    registers[FIRST_INPUT : FIRST_INPUT + len(points), : points.shape[1]] = points
    run(program, registers, points.shape[1])
    return registers[program.outputs]


def assert_traces(function):
    with np.errstate(all="ignore"):
        expected = np.array(
            [np.ravel(function(p[:2].copy(), p[2:].copy())) for p in POINTS.T], float
        ).T
    tape = trace(function, [2, 2], len(expected))
    for found in (
        np.broadcast_arrays(*tape.evaluate(POINTS), POINTS[0])[:-1],
        compiled(tape, POINTS),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200, 0.1, np.inf])
def test_the_quick_hypot_and_remainder_are_as_exact_as_numpys(scale):
    with np.errstate(all="ignore"):
        points = np.random.default_rng(0).integers([[-40], [1]], 40, (2, 200)) * scale
        expected = [np.hypot(*points), np.remainder(*points)]
    tape = trace(lambda x: [np.hypot(*x), x[0] % x[1]], [2], 2)
    np.testing.assert_allclose(compiled(tape, points), expected, rtol=4e-16)


def test_the_kernel_runs_every_operation_as_numpy_does():
    tape, points = every_operation()
    np.testing.assert_allclose(
        compiled(tape, points), tape.evaluate(points), rtol=1e-14, atol=1e-15
    )


def test_every_derivative_matches_a_difference_quotient():
    tape, points = every_operation()
    points, recorder = points[:, :600][:, np.abs(points[:, :600]).min(axis=0) > 0.01], Recorder(3)
    values = symbols(recorder, recorder.replay(tape, range(3)))
    for i, by in enumerate(symbols(recorder, range(3))):
        slopes = recorder.tape([slope.step for slope in derivatives(recorder, values, by)])
        step = 1e-7 * np.eye(3)[i, :, None]
        with np.errstate(all="ignore"):
            here = np.array(tape.evaluate(points))
            quotient = (
                np.subtract(tape.evaluate(points + step), tape.evaluate(points - step)) / 2e-7
            )
            miss = np.abs(compiled(slopes, points) - quotient) / (
                1 + np.abs(quotient) + np.abs(here)
            )
        assert miss[np.isfinite(quotient)].max() < 1e-5


@pytest.mark.parametrize(
    "name", [name for name in RULES if "bitwise" not in name and name != "invert"]
)
def test_each_ufunc(name):
    ufunc = getattr(np, name)
    assert_traces(lambda x, u: ufunc(*(x, u + 0.25)[: ufunc.nin]))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, u: [*divmod(x[0], u[0]), *divmod(0.7, x[1]), *np.ravel(np.divmod(x, -0.5))],
        lambda x, u: [*np.modf(3 * x[0]), *np.ravel(np.modf(u))],
        lambda x, u: [np.arctan2(-0.0, x[0]), np.arctan2(-x[1], -1), np.copysign(1, -u[0])],
    ],
)
def test_whole_parts_and_the_sign_of_zero(function):
    assert_traces(function)


@pytest.mark.skipif(not hasattr(np, "matvec"), reason="They came with NumPy 2.2.")
def test_products_of_vectors():
    assert_traces(lambda x, u: np.matvec(A, x) * np.vecdot(x, u) + np.vecmat(u, A))
    assert_traces(lambda x, u: np.vecdot(np.array([x, u]), [1, 2], axis=0) + np.matvec([x, u], x))


def asks_its_helper(x):
    return type(x[0]) is np.float64


def catches_a_refusal(x):
    try:
        return np.isreal(x[0])
    except Exception:
        return False


@pytest.mark.filterwarnings(COARSE, UNTRACED)
@pytest.mark.parametrize(
    "holds",
    [
        lambda x: np.isscalar(x[0]),
        lambda x: isinstance(x[0], float),
        lambda x: isinstance(x[0], numbers.Real),
        lambda x: isinstance(x[0] > 0, np.bool_),
        lambda x: hasattr(x[0], "is_integer"),
        lambda x: x.dtype == float and x[0].dtype == float,
        lambda x: np.asarray(x).dtype.kind == "f",
        lambda x: np.diff([x[0] > 0, x[0] > 5])[0] > 0,
        lambda x: abs(x[0] > 0) + (x[0] > 0) == 1,
        lambda x: asks_its_helper(x),
        catches_a_refusal,
    ],
)
def test_a_symbol_answers_as_a_number_does_or_stops_the_trace(holds):
    def cost(x, u):
        return 5 if abs(x[0] - 1) < 0.05 and holds(x) else 0

    (found,) = Functions(replace(BASE, cost=cost)).cost([np.array([1.0, 0.5]), 0.0], [0.0, 0.0])
    assert found.tolist() == [5, 0]


def arm(x, u):
    mass = np.array([[np.cos(x[1]), 1 + x[0] ** 2], [2 + np.sin(x[0]), 0.1 * np.cos(x[1])]])
    return np.linalg.solve(mass, np.array([u[0] - x[0], u[1]]))


def filled_in(x, u):
    x, dx = np.asarray(x, dtype=float), np.zeros(2)
    dx[0] = x[1]
    dx[1:] = -helper(x)[:1]
    dx += A @ u
    return dx


def helper(x):
    return np.sin(np.array([x[0], 1.0]))


def gears(x, u):
    if x[0] < -0.5 and not u[0] > 0:
        return 1.0
    elif x[0] < 0.5 or x[1] == 1:
        return u[1] if abs(u[0]) < 1e-9 else -u[1]
    elif x[0] >= 0.5:
        return x[1]


def imports_for_itself(x, u):
    import numpy

    return numpy.linalg.solve(numpy.array([[2, x[0]], [-x[0], 3]]), [u[0], 1])


class Model:
    def dynamics(self, x, u):
        return np.linalg.inv(np.eye(2) * 9 + np.outer(x, u) / 9) @ x

    __call__ = dynamics


@pytest.mark.parametrize(
    "function",
    [
        arm,
        filled_in,
        gears,
        imports_for_itself,
        lambda x, u: np.min([np.hypot(x[0] - c, x[1]) for c in np.linspace(-1, 1, 15)]),
        lambda x, u: np.maximum.reduce([abs(x[0] - c) * c for c in np.linspace(-1, 1, 15)]),
        lambda x, u: np.sin([x[0], 1.0]) + np.sum([x[0] > 0, x[1] > 0]) + np.count_nonzero(u > 0),
        lambda x, u: round(x[0]) + divmod(x[1], 0.3)[1] + np.isclose(u[0], 0.5),
        Model().dynamics,
        Model(),
        numba.njit(lambda x, u: np.sin(x[0]) * u[1]),
        functools.partial(lambda k, x, u: solve([[k, x[0]], [-x[0], k]], u), 2.0),
        lambda x, u: np.linalg.solve(A, x) + np.linalg.det(np.array([x, u])),
        lambda x, u: [np.linalg.norm(x - u, order) for order in (None, 1, 2, 3, np.inf)],
        lambda x, u: np.linalg.norm([x[0] - 1, u[1]]) + np.linalg.norm(np.array([x, u])),
        lambda x, u: x @ A @ x + np.dot(A, u) + A.dot(x) + x.dot(u) + u.T @ u,
        lambda x, u: np.where(x > u, x, 0.5) + np.where((x[0] > 0) & ~(u[0] > 0), 1, u),
        lambda x, u: np.clip(x, -0.5, u[0] ** 2) + np.clip(u[0], 0, None) + x.clip(max=0.2),
        lambda x, u: np.interp(x, [-1, 0, 2], [3, 1, 2]) + np.interp(u[0], [0, 1], [1, 2], -5, 5),
        lambda x, u: max(x[0], u[0], 0.1) + min(x) + abs(u[1]) + np.max(u) + x.min(),
        lambda x, u: sum(max(x[0] - k / 9, 0) for k in range(30)),
        lambda x, u: np.sum(x > 0) + sum(u > 0) + np.any(x > 1) + 2 * (u < 0).all(),
        lambda x, u: np.concatenate([x[::-1], np.cumsum(u), np.diff(x)]) * x.mean() + u.var(),
        lambda x, u: np.select([x[0] > 1, x[0] > 0], [u[0], u[1]], 7) + np.polyval([1, 2, 3], x[0]),
        lambda x, u: np.cross([x[0], x[1], 1], [u[0], u[1], 2]),
        lambda x, u: (x[0] + np.pi) % (2 * np.pi) + u[0] // 0.3 + 2 ** x[1] + abs(u[1]) ** 1.5,
        lambda x, u: np.sinc(x[0]) + np.round(u[0], 1) + (x[1] > 0).astype(float) + x[0] ** -2,
        lambda x, u: np.hstack([np.zeros_like(x) + u[0], np.stack([x, u]).sum(axis=0)]),
    ],
)
def test_what_people_write(function):
    assert_traces(function)


def swallows(x, u):
    try:
        return math.sqrt(x[0] - 0.999) + x @ x + u @ u
    except Exception:
        return x @ x + u @ u


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (lambda x, u: x @ x + u @ u + math.sin(x[0]) ** 2, r"`math.sin\(x\[0\]\)` on line \d+"),
        (eval("lambda x, u: x @ x + u @ u + math.cos(x[0])"), "`math.cos`"),
        (lambda x, u: x @ x + u @ u + erf(x[0]) ** 2, r"`erf\(x\[0\]\)`"),
        (lambda x, u: x @ x + u @ u + np.nan_to_num(x[0]) ** 2, "nan_to_num is not among"),
        (lambda x, u: x @ x + u @ u + ((x[0] > 3) + (x[1] > 3)), "ambiguous"),
        (lambda x, u: x @ x + u @ u + sum(1 for k in range(20) if np.sin(k * x[0]) > 2), "paths"),
        (lambda x, u: x @ x + u @ u + ("Symbol" in repr(x[0])), "disagree"),
        (swallows, "plain number"),
    ],
)
@pytest.mark.filterwarnings(COARSE)
def test_what_has_no_tape_is_named_and_still_solved(cost, words):
    with pytest.warns(bm.PerformanceWarning, match=f"cost had to be called .*{words}"):
        solution = bm.solve(replace(BASE, cost=cost), 11)
    assert "ball" in solution.stats.minimizer


@pytest.mark.filterwarnings(UNTRACED, COARSE, NARROW, OFF_NODE)
@pytest.mark.parametrize("problem", [PENDULUM, CUBIC])
def test_with_and_without_a_tape_the_answer_is_the_same(problem):
    hidden = replace(problem, dynamics=lambda x, u: problem.dynamics(x, u + 0 * erf(x[0])))
    traced, called = (bm.solve(each, (16, 15), order=1) for each in (problem, hidden))
    assert traced.values == pytest.approx(called.values, rel=1e-6, abs=1e-6)
    runs = [each.simulate([1, 0.5], 0.5, dt=0.05) for each in (traced, called)]
    assert runs[0].states == pytest.approx(runs[1].states, abs=1e-5)


def test_each_solve_traces_afresh():
    weights = {"x": 1.0}
    problem = replace(saturated(1), cost=lambda x, u: weights["x"] * (x @ x + u @ u))
    first = bm.solve(problem, 41)
    weights["x"] = 3.0
    assert bm.solve(problem, 41).values == pytest.approx(3 * first.values, abs=1e-6)


def test_tracing_leaves_numpy_and_the_function_alone():
    zeros, names = np.zeros, dict(filled_in.__globals__)
    assert Functions(replace(BASE, dynamics=filled_in)).dynamics.tape is not None
    assert np.zeros is zeros and filled_in.__globals__ == names


@pytest.mark.filterwarnings(COARSE)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
@pytest.mark.parametrize(
    "problem",
    [
        CUBIC,
        noisy_horizon(0.3)[0],
        least_time(target=[0.7, 0.1], obstacle=lambda x: norm(x) - 0.3),
        find_problem("sparse-eikonal"),
    ],
)
def test_problems_and_solutions_can_be_copied(problem, clone):
    solution, twin = bm.solve(problem, 21), clone(problem)
    assert np.array_equal(bm.solve(twin, 21).values, solution.values)
    assert twin.source == problem.source and not twin.controls.lower.flags.writeable
    x = [0.9, 0.4][: len(problem.states)]
    control, cost = solution.control(x), solution.simulate(x, 0.2, seed=0).cost
    twin = clone(solution)
    assert twin.stats == solution.stats and not twin.values.flags.writeable
    assert np.array_equal(twin.control(x), control)
    assert np.array_equal(twin.simulate(x, 0.2, seed=0).cost, cost)
