"""The closed loop's stationary distribution."""

import numpy as np
import pytest
from grids import COARSE, NARROW

import bellmin as bm

pytestmark = pytest.mark.filterwarnings(COARSE, NARROW)


def _drifting(dynamics, states, nodes, focus=None, **more):
    problem = bm.Problem(
        states=states, dynamics=dynamics, **{"cost": lambda x, u: x[0], "discount": 1} | more
    )
    return bm.solve(problem, nodes, focus=focus)


def test_a_reflected_drift_is_exponential_to_order_2():
    errors = []
    for nodes in (41, 81):
        solution = _drifting(
            lambda x, u: [-1], {"x": bm.Walls(0, 8)}, nodes, {"x": (1, 2)}, noise=[1]
        )
        assert solution.distribution().sum() == pytest.approx(1)
        errors.append(abs(solution.axes[0] @ solution.distribution() - 0.5))
    assert errors[1] < min(errors[0] / 3.3, 2e-3)


def test_a_state_that_turns_is_found_where_it_is_slow():
    solution = _drifting(lambda x, u: [2 + np.sin(x[0])], {"x": bm.Periodic(0, 2 * np.pi)}, 60)
    true = 1 / (2 + np.sin(solution.axes[0]))
    assert solution.distribution() == pytest.approx(true / true.sum(), rel=1e-4)


def test_three_states():
    solution = _drifting(lambda x, u: -x, dict.fromkeys("xyz", (-3, 3)), 23, noise=[1, 0.8, 0.9])
    variance = solution.axes[1] ** 2 @ solution.distribution().sum(axis=(0, 2))
    assert variance == pytest.approx(0.32, rel=0.01)


def test_it_says_what_is_wrong():
    with pytest.raises(bm.ProblemError, match=r"no unique.*\(x = -?1\).*\(x = -?1\)"):
        _drifting(lambda x, u: x - x**3, {"x": (-2.2, 2)}, 22).distribution()
    with pytest.warns(
        bm.AccuracyWarning, match="100.0% of the distribution piles up on an edge of 'x'"
    ):
        _drifting(lambda x, u: [1], {"x": (0, 1)}, 21).distribution()
    for key, given in {
        "horizon": 1,
        "target": lambda x: x[0],
        "stopping_cost": lambda x: -2 * (x[0] < 0),
    }.items():
        with pytest.raises(bm.ProblemError, match=r"has runs that end|only drains"):
            _drifting(lambda x, u: [-1], {"x": (-1, 1)}, 21, **{key: given}).distribution()
