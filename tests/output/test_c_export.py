"""The law in C, compiled and called."""

import ctypes
import math
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from accuracy.classics import CLASSICS
from grids import COARSE, NARROW, OFF_NODE, UNTRACED
from in_c import STRICT, built, caller, compiled
from known import (
    COUPLED,
    CUBIC,
    DOUBLE_INTEGRATOR,
    PENDULUM,
    every_operation,
    growth,
    least_time,
    noisy_horizon,
    norm,
    paper,
    saturated,
    scatter,
)
from known_sets import AIR_3D, BARRIER, CATCH, WALL
from scipy.special import erf

import bellmin as bm
from bellmin.output import c_full
from bellmin.output.c_small import small_law
from bellmin.output.c_tapes import c_functions
from bellmin.output.c_text import in_single_precision, with_operations

pytestmark = pytest.mark.filterwarnings(COARSE, NARROW)
WALLS = bm.Map(np.eye(9, k=3, dtype=bool), [(-1, 1)] * 2).distance()
SPEED = bm.Map([[1, 2, 1.5], [2, 1, 1]], [(-1, 1), [-1, 0.2, 1]])
AS_ON_AVR = "-Ddouble=float -fsingle-precision-constant"


@pytest.mark.parametrize(
    ("problem", "nodes", "focus"),
    [
        (paper.eikonal(gamma1=1, half_width=4, jump=True), 31, None),
        (PENDULUM, 41, None),
        (PENDULUM, (40, 41), {"theta": (0, 2), "omega": 0}),
        (paper.car(1), 11, None),
        (replace(DOUBLE_INTEGRATOR, obstacle=lambda x: 1.5 - x[0]), 41, None),
        (CLASSICS["soft landing"].problem, 41, {"height": 0, "speed": 0}),
        (CLASSICS["liquidation"].problem, 61, None),
        (least_time(target=[0.61, 0.13], obstacle=lambda x: norm(x) - 0.3), 21, None),
        (least_time(target=[0.61, 0.13], obstacle=lambda x: norm(x) - 0.3, discount=1), 21, None),
        (least_time(3, target=[0.61, 0.13, 0], obstacle=lambda x: norm(x) - 0.3), 15, None),
        (least_time(target=[0.61, 0.13], obstacle=WALLS, speed=lambda x: SPEED(*x)), 31, None),
        (least_time(target=[0.61, 0.13]), 21, {"x": (0.5, 2)}),
        (noisy_horizon(0.2)[0], 41, None),
    ],
)
def test_c_agrees_with_control(problem, nodes, focus, tmp_path):
    solution = bm.solve(problem, nodes, focus=focus)
    x = scatter(solution, share=1.3)
    assert compiled(solution, tmp_path)(x) == pytest.approx(solution.control(x), 1e-12, 1e-9)


@pytest.mark.parametrize("target", [lambda x: 0.7 - x[0], [0.61, 0.13]], ids=["side", "point"])
def test_c_steers_round_an_obstacle_in_a_current(target, tmp_path):
    parts = {"dynamics": lambda x, u: [0.3 * x[1] - u[1], 2 * u[0]], "target": target}
    solution = bm.solve(least_time(obstacle=lambda x: norm(x) - 0.3, **parts), 41)
    x = 0.31 * np.array([np.cos(np.arange(50)), np.sin(np.arange(50))])
    assert compiled(solution, tmp_path)(x) == pytest.approx(solution.control(x), abs=0.02)
    assert solution.export(tmp_path / "law.c").excess_cost < 0.01


@pytest.mark.parametrize(
    "problem",
    [
        COUPLED,
        replace(COUPLED, controls=bm.Ball(["u", "v"], 0.4)),
        replace(CUBIC, controls=bm.Finite("u", [-1, 0, 1])),
    ],
)
def test_c_interpolates_other_problems_and_says_so(problem, tmp_path):
    solution = bm.solve(problem, 41)
    x = scatter(solution, share=1.3)
    u = compiled(solution, tmp_path)(x)
    assert problem.controls.project(u) == pytest.approx(u, abs=1e-15)
    assert np.abs(u - solution.control(x)).mean() < 0.03
    assert "interpolates" in (tmp_path / "law.c").read_text().partition("*/")[0].lower()


@pytest.mark.parametrize(
    "problem",
    [
        CUBIC,
        replace(growth()[0], controls=bm.Box({"c": (0, 5)}), cost=lambda x, u: -np.log(u[0])),
        replace(
            CUBIC, cost=lambda x, u: x @ x + u @ u - np.exp(-(((u[0] - x[0] / 3) / 1e-3) ** 2))
        ),
        replace(
            COUPLED, cost=lambda x, u: COUPLED.cost(x, u) + np.cosh(u[0] * u[1]) + abs(u[1]) / 9
        ),
        replace(saturated(2), cost=lambda x, u: x @ x + u @ u + u[0] ** 4),
    ],
)
def test_c_searches_as_control_does(problem, tmp_path):
    solution = bm.solve(problem, 21)
    x = scatter(solution, 300, share=1.2)
    assert compiled(solution, tmp_path)(x) == pytest.approx(solution.control(x), abs=2e-6)


@pytest.mark.parametrize("single", [False, True])
def test_c_has_every_operation_without_a_library(single, tmp_path):
    (tape, points), real = every_operation(), np.float32 if single else float
    tables, code = c_functions({"every": tape}, (np.zeros((0, 1)), np.zeros((0, 1))))
    code = with_operations(code).replace("static void every", "void every")
    curves = "".join(table.text(single) for table in tables)
    (tmp_path / "every.c").write_text(curves + (in_single_precision(code) if single else code))
    every, points = built(tmp_path / "every.c").every, points.astype(real)
    found = np.empty((len(points.T), len(tape.outputs)), real)
    for point, out in zip(points.T.copy(), found, strict=True):
        every(point.ctypes, out.ctypes)
    expected = np.array(tape.evaluate(points.astype(float)))
    if single:  # a remainder of a large quotient, or a tangent at its pole, loses its few digits
        assert np.isclose(found.T, expected, 1e-4, 1e-6, equal_nan=True).mean(axis=1).min() > 0.99
    else:
        np.testing.assert_allclose(found.T, expected, rtol=2e-13, atol=1e-15)


X, Y = np.meshgrid(*[np.linspace(-3, 3, 300)] * 2, indexing="ij")
BUMPS = bm.Map(2 + np.sin(3 * X) * np.cos(2 * Y) / 4, [(-3, 3), np.linspace(-1, 2, 300) ** 3])
ROOM = bm.Map((np.hypot(X - 0.2, Y) < 0.5) | ((abs(X + Y + 2) < 0.1) & (Y < 0)), [(-3, 3)] * 2)


@pytest.mark.parametrize(
    ("problem", "samples"),
    [
        (least_time(half=3, target=[2, 0], obstacle=lambda x: ROOM.distance()(*x)), 601**2),
        (replace(saturated(2), dynamics=lambda x, u: BUMPS(x[1] / 3, -x[0]) * np.sin(u)), 300**2),
        (
            replace(
                saturated(2),
                controls=bm.Box(
                    {"a": (-1, lambda x: BUMPS(x[0] / 4, x[1] ** 2) / 4), "b": (-1, 1)}
                ),
            ),
            300**2,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:A map has details")
def test_only_the_samples_that_the_law_reads_are_written(problem, samples, tmp_path):
    solution = bm.solve(problem, 61)
    x = scatter(solution, 20_000 if problem.obstacle else 500, share=1.2)
    assert compiled(solution, tmp_path)(x) == pytest.approx(solution.control(x), abs=2e-6)
    tables = re.findall(r"_DATA_\d\w*\[\] = \{([^}]*)", (tmp_path / "law.c").read_text())
    assert 0 < sum(table.count(",") for table in tables) < samples / 2


def test_a_large_law_says_its_size(tmp_path):
    with pytest.warns(UserWarning, match=r"large: \d\d MB of text.*max_bytes"):
        bm.solve(least_time(target=[0.3, 0.1]), 451).export(tmp_path / "law.c")


def test_names_cannot_escape_a_c_comment(tmp_path):
    problem = replace(saturated(1), name="*/ #error ??/", states={"x\n*\\\n/ /* é": (-1, 1)})
    law = compiled(bm.solve(problem, 21), tmp_path, "2 my-law", "law_2_my_law_control")
    assert law(np.array([[0.5]])) == pytest.approx(-0.3294, abs=1e-3)


TENTH = bm.Box({"u": (-0.1, 0.3)})  # the nearest floats lie outside it
THREE = replace(CUBIC, controls=bm.Finite("u", [-1, 0.25, 1]))
FORMS = {
    "ball": least_time(target=[0.61, 0.13], obstacle=lambda x: norm(x) - 0.3),
    "box": replace(PENDULUM, controls=TENTH),
    "search": replace(CUBIC, cost=lambda x, u: CUBIC.cost(x, u) + np.interp(u[0], [0, 1], [0, 1])),
    "searched ball": replace(saturated(2), cost=lambda x, u: x @ x + u @ u + u[0] ** 4),
    "interpolated": replace(COUPLED, controls=bm.Ball(["u", "v"], 0.4)),
    "finite": THREE,
}


def assert_admissible(controls, u):
    assert controls.project(u) == pytest.approx(u, rel=0, abs=1e-15)


@pytest.mark.filterwarnings(OFF_NODE)
@pytest.mark.parametrize("form", FORMS)
def test_32_bits_give_the_same_law_and_nan_the_smallest_control(form, tmp_path):
    problem = FORMS[form]
    solution, m = bm.solve(problem, 21), len(problem.controls)
    x = scatter(solution, 300, share=1.2)
    wild = np.array([[np.inf, -1e38, 0], [0.5, 1e30, -np.inf]])
    lost = np.array([[np.nan, 0.5, np.nan], [0.5, np.nan, np.nan]])
    double = compiled(solution, tmp_path)
    on_avr = caller(built(tmp_path / "law.c", AS_ON_AVR), m, ctypes.c_float)
    single = compiled(solution, tmp_path, precision="single")
    assert "double" not in (tmp_path / "law.c").read_text()
    for law in (on_avr, single):
        assert np.quantile(np.abs(law(x) - double(x)), 0.99) < (2e-3 if "search" in form else 2e-5)
    for law in (double, single):
        assert_admissible(problem.controls, law(np.hstack([x, wild])))
    for law in (double, on_avr, single):
        assert law(lost) == pytest.approx(problem.controls.project(np.zeros((m, 3))))


def test_units_that_a_float_cannot_hold_are_refused(tmp_path):
    solution = bm.solve(replace(saturated(1), cost=lambda x, u: 1e30 * (x @ x + u @ u)), 21)
    with pytest.raises(bm.ProblemError, match="out of range for single"):
        solution.export(tmp_path / "law.c", precision="single")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("problem", "tolerance"),
    [
        (noisy_horizon(0.2)[0], 1e-9),
        (
            replace(DOUBLE_INTEGRATOR, states={"x": bm.Walls(-2, 1.5), "v": (-2, 2)}, horizon=2),
            1e-9,
        ),
        (least_time(target=[0.61, 0.13], horizon=1), 1e-9),
        (replace(CUBIC, horizon=1), 2e-6),
    ],
)
def test_a_horizons_law_follows_time(problem, tolerance, tmp_path):
    solution = bm.solve(problem, 21)
    law, x = compiled(solution, tmp_path), scatter(solution, 200, share=1.2)
    for t in np.array([0, 0.013, 0.5, 0.987, 1]) * problem.horizon:
        assert law(x, t) == pytest.approx(solution.control(x, t), abs=tolerance)
    assert np.array_equal(law(x), law(x, -1)) and np.array_equal(law(x), law(x, math.nan))
    assert np.array_equal(law(x, 1e9), law(x, problem.horizon))


def test_too_many_slices_are_thinned_and_the_loss_is_measured(tmp_path, monkeypatch):
    solution = bm.solve(replace(noisy_horizon(0)[0], noise=None), 41)
    assert solution.export(tmp_path / "law.c").excess_cost == 0
    monkeypatch.setattr(c_full, "MOST_NUMBERS", 2 * 41 * 2)
    law, x = compiled(solution, tmp_path), scatter(solution, 50, share=0.8)
    assert law(x) == pytest.approx(solution.control(x), abs=1e-9)
    assert law(x, 0.5) == pytest.approx(-math.tanh(1) / 2 * x, abs=0.01)
    assert 1e-4 < solution.export(tmp_path / "law.c").excess_cost < 0.01


@pytest.mark.parametrize("problem", [COUPLED, THREE])
def test_what_is_measured_of_an_interpolated_law_is_what_c_does(problem, tmp_path):
    solution = bm.solve(replace(problem, horizon=1), 15)
    law, x = compiled(solution, tmp_path), scatter(solution, 200, share=1.2)
    policy = c_full.full_law(solution._law, False).policy
    for t in (0, 0.41, 1):
        assert law(x, t) == pytest.approx(policy(x, t), abs=1e-12)


PENDULUM_IN_C = """
#include <math.h>
#include "law.c"
void run(double *end); /* from end[0], end[1]; the cost goes to end[2] */
void run(double *end)
{
    for (double t = 0, dt = 0.001; t < 30; t += dt) {
        float x[2] = {(float)end[0], (float)end[1]}, u[1];
        law_control(x, u);
        double torque = (double)u[0], half = end[0] + dt / 2 * end[1], speed = end[1];
        end[1] += dt * (9.81 * sin(half) - 0.1 * speed + torque);
        end[0] = half + dt / 2 * end[1];
        double effort = speed * speed + torque * torque;
        end[2] += dt * exp(-0.1 * t) * (2 - 2 * cos(half) + 0.1 * effort);
    }
}
"""


@pytest.mark.parametrize(
    ("nodes", "limit"), [(150, 4000), pytest.param(None, 32_000, marks=pytest.mark.slow)]
)
def test_the_pendulums_law_fits_a_chip_and_swings_up(nodes, limit, tmp_path):
    solution = bm.solve(PENDULUM, nodes)
    exported = solution.export(tmp_path / "law.c", max_bytes=limit, precision="single")
    assert exported.bytes <= limit and exported.excess_cost < 0.02 and not exported.failures
    subprocess.run(["cc", *STRICT.split(), "-c", "law.c"], cwd=tmp_path, check=True)
    sections = subprocess.check_output(["size", "-A", "law.o"], cwd=tmp_path, text=True)
    assert int(re.search(r"\.rodata +(\d+)", sections)[1]) == pytest.approx(exported.bytes, abs=150)

    (tmp_path / "loop.c").write_text(PENDULUM_IN_C)
    subprocess.run(
        ["cc", "-O2", "-shared", "-fPIC", "loop.c", "-o", "loop.so", "-lm"],
        cwd=tmp_path,
        check=True,
    )
    x = np.hstack([[[math.pi, -math.pi], [0, 0]], scatter(solution, 100) * [[1], [0.7]]])
    ends = np.vstack([x, 0 * x[0]]).T.copy()
    for end in ends:
        ctypes.CDLL(str(tmp_path / "loop.so")).run(end.ctypes)
    assert np.abs([np.sin(ends[:, 0] / 2), ends[:, 1]]).max() < 0.01
    assert ends[0, 2] == pytest.approx(14.652, rel=0.03)  # by direct transcription
    rise = np.mean(ends[:, 2] / solution.achieved(x) - 1)
    assert rise < 0.02 and rise == pytest.approx(exported.excess_cost, abs=0.005)


@pytest.mark.filterwarnings(UNTRACED)
@pytest.mark.parametrize(
    ("problem", "limit"),
    [
        (replace(paper.eikonal(gamma1=1), discount=1), 1500),
        (replace(THREE, horizon=1), 1500),
        pytest.param(
            replace(saturated(1), discount=1, cost=lambda x, u: x[0] ** 2 + erf(u[0] ** 2)),
            350,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_what_is_measured_of_a_small_law_is_what_c_does(problem, limit, tmp_path):
    solution = bm.solve(problem, 41)
    law, x = compiled(solution, tmp_path, max_bytes=limit), scatter(solution, 300, share=1.2)
    written = small_law(solution._law, limit, False)
    assert "affine pieces" in (tmp_path / "law.c").read_text().replace("\n * ", " ")
    for t in [None, 0.3, 1][: 3 if problem.horizon else 1]:
        assert law(x, t) == pytest.approx(written.policy(x, t or 0.0), abs=1e-12)
        assert_admissible(problem.controls, law(x, t))


def test_a_dead_zone_survives_in_a_small_law(tmp_path):
    """Halving it gains nothing at first, since the law is odd; and a drift through it is costly."""
    solution = bm.solve(replace(paper.eikonal(gamma1=0.5), discount=0.5), 61)
    law = compiled(solution, tmp_path, max_bytes=8000)
    assert (law(scatter(solution, 200, share=0.2)) == 0).mean() > 0.9


def test_a_law_that_fits_is_exported_whole(tmp_path):
    solution = bm.solve(saturated(1), 41)
    whole = solution.export(tmp_path / "law.c")
    law, x = compiled(solution, tmp_path, max_bytes=whole.bytes), scatter(solution, 50)
    assert law(x) == pytest.approx(solution.control(x), abs=1e-9) and whole.excess_cost == 0


def test_a_law_that_is_too_small_says_so(tmp_path):
    solution = bm.solve(FORMS["ball"], 41)
    with pytest.warns(bm.AccuracyWarning, match="runs FAIL.*Raise max_bytes"):
        exported = solution.export(tmp_path / "law.c", max_bytes=350)
    assert exported.excess_cost == math.inf and 0 < exported.failures <= 1
    for name, options, words in [
        ("law.c", {"max_bytes": 50}, "smallest law .* takes"),
        ("law.c", {"max_bytes": "32kB"}, "must be a number"),
        ("law.c", {"precision": "float"}, "double, single"),
        ("law.mat", {"precision": "single"}, "for a .c file"),
    ]:
        with pytest.raises(bm.ProblemError, match=words):
            solution.export(tmp_path / name, **options)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize(
    "problem",
    [
        WALL,
        CATCH,
        BARRIER,
        replace(WALL, controls=bm.Box({"u": (lambda x: -1 - x[1] ** 2 / 9, 0.8)})),
        replace(WALL, noise=[0, 0.5], horizon=1),
        pytest.param(AIR_3D, marks=pytest.mark.slow),
    ],
)
def test_the_filter_in_c(problem, precision, tmp_path):
    solution, m = bm.solve(problem, 15), len(problem.controls)
    solution.export(tmp_path / "law.c", precision=precision)
    library, real = (
        built(tmp_path / "law.c"),
        ctypes.c_float if precision == "single" else ctypes.c_double,
    )
    x, t = scatter(solution, 300, share=1.1), 0.37 if problem.horizon else None
    wanted = np.random.default_rng(1).uniform(-1.2, 1.2, (m, 300))
    found = np.empty((300, m), real)
    for state, own, out in zip(
        x.T.astype(real, "C"), wanted.T.astype(real, "C"), found, strict=True
    ):
        if t is None:
            library.law_filter(state.ctypes, own.ctypes, real(0.1), out.ctypes)
        else:
            library.law_filter_at(state.ctypes, real(t), own.ctypes, real(0.1), out.ctypes)
    misses = [
        found.T - solution.filter(x, wanted, t, 0.1),
        caller(library, m, real)(x, t) - solution.control(x, t),
    ]
    for miss in misses:  # where the value is level, rounding decides
        assert np.quantile(np.abs(miss), 0.9) < (1e-4 if precision == "single" else 1e-9)
    assert 0.05 < (np.abs(found.T - wanted) > 1e-3).mean(where=np.abs(wanted) < 0.5) < 1
