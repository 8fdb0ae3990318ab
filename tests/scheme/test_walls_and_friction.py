"""Where a state is held: by a wall under noise, or by dry friction."""

import numpy as np
import pytest
from grids import COARSE, drawn
from known import cube, norm

import bellmin as bm


def test_walls_reflect_noise_against_any_drift():
    """V = x - 1/2 + a exp(2x) + b exp(-x) solves V = x - V'/2 + V''/2; V' = 0 at the walls."""
    problem = bm.Problem(
        states={"x": bm.Walls(0, 2)},
        controls=bm.Box({"u": (0, 0)}),
        dynamics=lambda x, u: [u[0] - 0.5],
        cost=lambda x, u: x[0],
        noise=[1],
        discount=1,
    )
    a, b = np.linalg.solve([[2, -1], [2 * np.exp(4), -np.exp(-2)]], [-1, -1])
    solution, x = bm.solve(problem), np.linspace(0, 2, 41)
    wrong = np.abs(solution.value(x[None]) - (x - 0.5 + a * np.exp(2 * x) + b * np.exp(-x)))
    assert wrong.max() < 1e-5 and (wrong <= solution.error(x[None])).all()
    assert solution.value([0]) == pytest.approx(0.476186, abs=1e-5)


@pytest.mark.parametrize("nodes", [61, *drawn("friction", 40, 120, 2)])
@pytest.mark.parametrize("sign", [np.sign, lambda v: np.where(v > 0, 1.0, -1.0)])
@pytest.mark.filterwarnings(COARSE)
def test_friction_that_is_stronger_than_the_control_wins(nodes, sign):
    problem = bm.Problem(
        states=cube(2, 3),
        controls=bm.Box({"u": (-0.5, 0.5)}),
        dynamics=lambda x, u: [x[1], u[0] - sign(x[1])],
        target=lambda x: norm(x) - 0.2,
    )
    solution = bm.solve(problem, nodes)
    assert solution.value([-2, 0]) == np.inf and solution.error([-2, 0]) == 0
    assert 0.9 < solution.value([-2, 2]) < 2
