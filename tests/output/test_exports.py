"""Each export, read back by an independent reader."""

import ctypes
import subprocess
from dataclasses import replace

import control
import numpy as np
import pytest
from accuracy.classics import CLASSICS
from grids import COARSE, NARROW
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
from scipy.io import loadmat
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import bellmin as bm
from bellmin.output.c_text import c_function, with_operations

NAMED = bm.Ball(['<u & "v">', "value"])


@pytest.fixture(scope="module")
def solution():
    return bm.solve(
        replace(saturated(2), states={"x": (-4, 4), "θ": (-2, 3)}, controls=NAMED), (21, 31)
    )


def test_xarray(solution):
    dataset = solution.to_xarray()
    assert dataset["value"].sel(x=2, θ=1, method="nearest") == pytest.approx(solution.value([2, 1]))
    assert dataset["control"].dims == ("control_name", "x", "θ")


def test_mat(solution, tmp_path):
    solution.export(tmp_path / "s.mat")
    found = loadmat(tmp_path / "s.mat", simplify_cells=True)
    assert np.array_equal(found["value"], solution.values)
    assert np.array_equal(found["control"], solution.controls)
    assert np.array_equal(found["axes"][1], solution.axes[1])
    assert list(found["state_names"]) == ["x", "θ"]


def test_vti(solution, tmp_path):
    solution.export(tmp_path / "s.vti")
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(tmp_path / "s.vti"))
    reader.Update()
    image = reader.GetOutput()
    x = np.array([image.GetPoint(k)[:2] for k in range(image.GetNumberOfPoints())]).T
    assert vtk_to_numpy(image.GetPointData().GetArray("value")) == pytest.approx(solution.value(x))
    first = vtk_to_numpy(image.GetPointData().GetArray('<u & "v">'))
    assert first == pytest.approx(solution.control(x)[0], abs=1e-9)


def test_vti_reads_a_focused_solution_on_even_nodes(tmp_path):
    test_vti(bm.solve(replace(saturated(2), controls=NAMED), (21, 31), focus={"x1": 1}), tmp_path)


def test_an_unknown_suffix(solution, tmp_path):
    with pytest.raises(bm.ProblemError, match=r"\.mat, \.vti, \.c"):
        solution.export(tmp_path / "s.xlsx")


def test_python_control_closes_the_loop():
    solution = bm.solve(saturated(2), 41)
    plant = control.nlsys(
        lambda t, x, u, p: u, None, inputs=["u1", "u2"], outputs=["x1", "x2"], states=2
    )
    loop = control.interconnect([plant, solution.to_control()], inputs=[], outputs=["x1", "x2"])
    response = control.input_output_response(loop, np.linspace(0, 2, 21), 0, [1, 0.5])
    assert response.outputs[:, -1] == pytest.approx(
        np.array([1, 0.5]) * np.exp(-2 * 0.65887), rel=0.01
    )


def built(source):
    flags = "-std=c99 -pedantic -Wall -Wextra -Werror -O1 -shared -fPIC -nostdlib"
    flags += " -Wl,--no-undefined -fno-stack-protector"
    subprocess.run(["cc", *flags.split(), source, "-o", source.with_suffix(".so")], check=True)
    return ctypes.CDLL(str(source.with_suffix(".so")))


def compiled(solution, folder, stem="law", function="law_control"):
    solution.export(folder / f"{stem}.c")
    law = getattr(built(folder / f"{stem}.c"), function)

    def call(x):
        x, u = np.ascontiguousarray(x), np.empty(len(solution.controls))
        law(x.ctypes, u.ctypes)
        return u

    return lambda x: np.transpose([call(point) for point in x.T])


@pytest.mark.filterwarnings(COARSE, NARROW)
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
        (least_time(target=[0.61, 0.13]), 21, {"x": (0.5, 2)}),
        (noisy_horizon(0.2)[0], 41, None),
    ],
)
def test_c_agrees_with_control(problem, nodes, focus, tmp_path):
    solution = bm.solve(problem, nodes, focus=focus)
    x = scatter(solution, share=1.3)
    assert compiled(solution, tmp_path)(x) == pytest.approx(solution.control(x), 1e-12, 1e-9)


@pytest.mark.filterwarnings(COARSE, NARROW)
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


@pytest.mark.filterwarnings(COARSE, NARROW)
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


def test_c_has_every_operation_without_a_library(tmp_path):
    tape, points = every_operation()
    code = with_operations(c_function("every", tape)).replace("static void every", "void every")
    (tmp_path / "every.c").write_text(code)
    every, found = built(tmp_path / "every.c").every, np.empty((len(points.T), len(tape.outputs)))
    for point, out in zip(points.T.copy(), found, strict=True):
        every(point.ctypes, out.ctypes)
    np.testing.assert_allclose(found.T, tape.evaluate(points), rtol=2e-13, atol=1e-15)


def test_names_cannot_escape_a_c_comment(tmp_path):
    problem = replace(saturated(1), name="*/ #error ??/", states={"x\n*\\\n/ /* é": (-1, 1)})
    law = compiled(bm.solve(problem, 21), tmp_path, "2 my-law", "law_2_my_law_control")
    assert law(np.array([[0.5]])) == pytest.approx(-0.3294, abs=1e-3)
