"""From one grid to another, and stretched axes."""

import pytest

from bellmin.grid.grid import Grid
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team
from bellmin.model.axes import Axis


def test_resampling_is_exact_on_quadratics():
    def quadratic(x):
        return x[0] ** 2 - 3 * x[0] * x[1] + 2 * x[1] ** 2 + x[1]

    coarse, fine = (Grid({"x": Axis(-1, 1), "y": Axis(0, 3)}, n) for n in [(5, 8), (12, 15)])
    assert resample(coarse.evaluate(quadratic), coarse, fine, Team()) == pytest.approx(
        fine.evaluate(quadratic)
    )
