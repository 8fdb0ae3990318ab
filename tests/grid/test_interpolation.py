"""From one grid to another, and stretched axes."""

import numpy as np
import pytest
from grids import drawn, seeded
from known import fitted_order

from bellmin.grid.grid import Grid
from bellmin.grid.interpolation import resample
from bellmin.grid.stretch import Focus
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
    return Grid({"x": Axis(-1, 3)}, [count], focus={"x": Focus(0.4, strength)})


def test_a_stretched_axis_crowds_its_nodes_smoothly():
    (count,) = drawn("stretch", 100, 300)
    grid = stretched(count)
    x, cells = grid.axes[0], np.diff(grid.axes[0])
    assert (x[0], x[-1]) == (-1, 3) and 0.4 in x[cells.argmin() :][:2]
    assert cells.min() == pytest.approx(4 / (count - 1) / 31, rel=0.01)
    assert np.abs(np.diff(np.log(cells))).max() < 12 / count
    assert grid.cells_along(0, x) == pytest.approx(np.arange(count), abs=1e-9)
    assert np.diff(stretched(count, 0).axes[0]) == pytest.approx(4 / count, rel=0.1)


def test_slopes_and_interpolation_keep_their_order_on_a_stretched_axis():
    nodes, misses = drawn("stretched order", 40, 640, 4), []
    for count in nodes:
        grid, even = stretched(count), Grid({"x": Axis(-1, 3)}, [1001])
        x = grid.axes[0]
        slopes = np.gradient(np.exp(x)) / grid.widths(x[None])[0]
        carried = resample(np.exp(x), grid, even, Team()) - np.exp(even.axes[0])
        misses.append([np.abs(slopes - np.exp(x))[1:-1].max(), np.abs(carried).max()])
    assert fitted_order(nodes, np.array(misses)[:, 0]) > 1.7
    assert fitted_order(nodes, np.array(misses)[:, 1]) > 2.6
