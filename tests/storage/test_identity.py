"""A stored file notices any change to its problem, and no change to how that is written."""

from dataclasses import replace

import numpy as np
import pytest
from grids import UNTRACED
from known import saturated
from scipy.special import erf

import bellmin as bm

BASE = saturated(2)
pytestmark = pytest.mark.filterwarnings(UNTRACED)


def plus(extra, traced=True):
    hidden = (lambda x: 0) if traced else (lambda x: 0 * erf(x[0]))
    return replace(BASE, cost=lambda x, u: BASE.cost(x, u) + extra(x, u) + hidden(x))


def at_one_node(x):
    return np.hypot(x[0] - 1.2, x[1] + 0.4) < 1e-3


CHANGES = [
    lambda x, u: 1e-3 * at_one_node(x),
    lambda x, u: 1e-3 * at_one_node(x) * u[0] ** 2,
    lambda x, u: 1.0 * (np.hypot(u[0] - 0.3, u[1]) < 0.05),
    lambda x, u: 1e-7 * x[0] ** 2,
]


@pytest.mark.parametrize("given_traced", [True, False])
@pytest.mark.parametrize("stored_traced", [True, False])
def test_values_are_compared_over_the_whole_grid(stored_traced, given_traced, tmp_path):
    stored, path, checkpoint = (
        plus(lambda x, u: 0, stored_traced),
        tmp_path / "s.nc",
        tmp_path / "c",
    )
    solution = bm.solve(stored, 41, checkpoint=checkpoint)
    solution.save(path)
    for change in CHANGES:
        with pytest.raises(bm.ProblemError, match="another problem"):
            bm.load(path, problem=plus(change, given_traced))
        with pytest.raises(bm.ProblemError, match="another problem"):
            bm.solve(plus(change, given_traced), 41, checkpoint=checkpoint)
    same = plus(lambda x, u: (x[0] + 1) ** 2 - x[0] ** 2 - 2 * x[0] - 1, given_traced)
    assert bm.load(path, problem=same).problem is same
    assert not bm.solve(same, 41, checkpoint=checkpoint).stats.inner_iterations
