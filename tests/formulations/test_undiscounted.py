"""No discount, and a discount so slow that it matters where the system rests."""

import math
from dataclasses import replace

import pytest
from grids import OFF_NODE, ROUGH, drawn
from known import (
    PENDULUM,
    no_discount,
    scatter,
    slow_discount,
)

import bellmin as bm


@pytest.mark.filterwarnings("ignore:The resting point")
@pytest.mark.parametrize("upper", [2, 2.1])
def test_no_discount_with_two_resting_points(upper):
    problem = replace(
        slow_discount(1)[0],
        states={"x": (-2, upper)},
        discount=0,
        cost=lambda x, u: (x[0] ** 2 - 1) ** 2 + u[0] ** 2 / 4,
    )
    assert bm.solve(problem, 201).value([[-1, 0.5, 1]]) == pytest.approx([0, 5 / 24, 0], abs=1e-3)


@pytest.mark.filterwarnings(ROUGH)
def test_the_pendulum_with_no_discount_is_the_limit_of_a_slow_one():
    none, slow = (bm.solve(replace(PENDULUM, discount=rate), (200, 201)) for rate in (0, 1e-5))
    assert none.value([math.pi, 0]) == pytest.approx(slow.value([math.pi, 0]), rel=0.01)
    assert max(none.stats.fallback_share, slow.stats.fallback_share) < 0.05


@pytest.mark.parametrize("discount", [1e-3, 1e-6, 0])
@pytest.mark.parametrize("order", [1, 2])
def test_a_resting_point_between_nodes_is_right_or_warned_of(discount, order, recwarn):
    problem, exact = slow_discount(discount) if discount else no_discount()
    solution = bm.solve(problem, 100, order=order)
    x = scatter(solution, share=0.5)
    if order == 2:
        assert solution.value(x) == pytest.approx(exact(x), abs=5e-3)
    else:
        assert any("between nodes" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize(
    ("extra", "words"),
    [(1, "value is infinite"), (0.01, "value is infinite"), (-1, "minus infinite")],
)
def test_no_discount_is_refused_where_the_value_is_not_finite(extra, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(no_discount(extra)[0], 61)


@pytest.mark.filterwarnings(OFF_NODE)
@pytest.mark.parametrize("nodes", drawn("jump", 100, 400, 3))
def test_the_low_side_of_a_jump_in_the_cost_is_no_resting_point(nodes):
    """V is twice the integral of the root of the state's cost."""
    problem = replace(
        slow_discount(1)[0],
        controls=bm.Box({"u": (-20, 20)}),
        discount=0,
        cost=lambda x, u: x[0] ** 2 * (1 + 15 * (x[0] > 1.3)) + u[0] ** 2,
    )
    assert bm.solve(problem, 2 * nodes).value([[1, 1.25]]) == pytest.approx([1, 1.25**2], rel=0.01)
