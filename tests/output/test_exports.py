"""Each export, read back by an independent reader."""

from dataclasses import replace

import control
import numpy as np
import pytest
from grids import ROUGH
from known import (
    saturated,
)
from scipy.io import loadmat
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import bellmin as bm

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


@pytest.mark.filterwarnings(ROUGH)
def test_vti_reads_a_focused_solution_on_even_nodes(tmp_path):
    test_vti(bm.solve(replace(saturated(2), controls=NAMED), (21, 31), focus={"x1": 1}), tmp_path)


def test_an_unknown_suffix(solution, tmp_path):
    with pytest.raises(bm.ProblemError, match=r"\.mat, \.vti, \.c"):
        solution.export(tmp_path / "s.xlsx")


def test_python_control_joins_the_law_to_a_sampled_plant():
    solution = bm.solve(saturated(2), 41)
    names = {"inputs": ["u1", "u2"], "outputs": ["x1", "x2"], "states": 2}
    plant = control.nlsys(lambda t, x, u, p: x + 0.1 * u, None, dt=0.1, **names)
    loop = control.interconnect([plant, solution.to_control()], inputs=[], outputs=["x1", "x2"])
    response = control.input_output_response(loop, np.linspace(0, 2, 21), 0, [1, 0.5])
    assert response.outputs[0, -1] == pytest.approx((1 - 0.1 * 0.65887) ** 20, rel=0.01)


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
