"""From one grid to another, and stretched axes."""

import numpy as np
import pytest
from grids import drawn, seeded
from known import fitted_order

import bellmin as bm
from bellmin.grid.grid import Grid
from bellmin.grid.interpolation import resample
from bellmin.grid.stretch import Stretch
from bellmin.grid.threads import Team
from bellmin.model.axes import Axis


def test_resampling_is_exact_on_quadratics():
    def quadratic(x):
        return x[0] ** 2 - 3 * x[0] * x[1] + 2 * x[1] ** 2 + x[1]

    coarse, fine = (Grid({"x": Axis(-1, 1), "y": Axis(0, 3)}, n) for n in [(5, 8), (12, 15)])
    assert resample(coarse.evaluate(quadratic), coarse, fine, Team()) == pytest.approx(
        fine.evaluate(quadratic)
    )


def test_resampling_does_not_depend_on_the_order_of_the_axes():
    states, rough = dict.fromkeys("xyz", Axis(0, 1)), seeded("rough").random((5, 6, 7))
    rough[2, 3, 3] = np.inf
    found = resample(rough, Grid(states, (5, 6, 7)), Grid(states, (9, 10, 12)), Team())
    turned = resample(rough.T.copy(), Grid(states, (7, 6, 5)), Grid(states, (12, 10, 9)), Team())
    assert pytest.approx(found.reshape(9, 10, 12)) == turned.reshape(12, 10, 9).T


def stretched(count, strength=30.0):
    axis = Axis(-1, 3)
    return Grid({"x": axis}, [count], stretches={"x": Stretch(axis, 0.4, strength)})


def test_a_stretched_axis_crowds_its_nodes_smoothly():
    (count,) = drawn("stretch", 100, 300)
    grid = stretched(count)
    x, cells = grid.axes[0], np.diff(grid.axes[0])
    assert (x[0], x[-1]) == (-1, 3) and abs(x[cells.argmin()] - 0.4) < cells.min()
    assert cells.max() > 15 * cells.min() and np.abs(np.diff(np.log(cells))).max() < 7 / count
    assert grid.cells_along(0, x) == pytest.approx(np.arange(count), abs=1e-9)
    assert stretched(count, 1e-6).axes[0] == pytest.approx(np.linspace(-1, 3, count), abs=1e-9)


def test_slopes_and_interpolation_keep_their_order_on_a_stretched_axis():
    nodes, misses = drawn("stretched order", 40, 640, 4), []
    for count in nodes:
        grid, even = stretched(count), Grid({"x": Axis(-1, 3)}, [1001])
        x = grid.axes[0]
        slopes = np.gradient(np.exp(x), grid.spacing[0]) / grid.stretches[0].derivative(x)
        carried = resample(np.exp(x), grid, even, Team()) - np.exp(even.axes[0])
        misses.append([np.abs(slopes - np.exp(x))[1:-1].max(), np.abs(carried).max()])
    assert fitted_order(nodes, np.array(misses)[:, 0]) > 1.7
    assert fitted_order(nodes, np.array(misses)[:, 1]) > 2.6


@pytest.mark.parametrize(
    ("axis", "centre", "strength", "words"),
    [
        (bm.Periodic(0, 1), 0.5, 5, "periodic"),
        (Axis(0, 1), 2, 5, "outside"),
        (Axis(0, 1), 0, 0, "positive"),
    ],
)
def test_a_bad_stretch_is_refused(axis, centre, strength, words):
    with pytest.raises(bm.ProblemError, match=words):
        Stretch(axis, centre, strength)
