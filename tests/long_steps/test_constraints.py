"""Constraints, infinite costs and products of sets."""

import math
from dataclasses import replace

import numpy as np
import pytest
from grids import seeded
from in_c import compiled
from known_periods import CURVED_LIMIT, POWER_LIMIT, STAGED, power_limit_value, squares
from scipy.optimize import minimize

import bellmin as bm
from bellmin.model.barred import split_barred
from bellmin.model.tapes.tracing import trace

X = np.linspace(-1.9, 1.9, 39)[None]


@pytest.mark.parametrize(
    ("problem", "method"), [(POWER_LIMIT, "policy"), (CURVED_LIMIT, "semi-lagrangian")]
)
def test_a_power_limit(problem, method):
    solution, exact = bm.solve(problem), power_limit_value(X[0])
    assert solution.stats.method == method
    assert power_limit_value(1.5) == pytest.approx(4.745985)
    assert solution.value([1.5]) == pytest.approx(4.745985, 1e-3)
    assert (np.abs(solution.value(X) - exact) <= solution.error(X) + 1e-9).all()
    power = -(X * solution.control(X))[0]
    assert power.max() < 0.3 + 1e-11 and power[np.abs(X[0]) > 0.65] == pytest.approx(0.3, abs=1e-9)
    run = solution.simulate([1.5], 1, policy=lambda x, t: [-1.0])
    assert run.status == "blocked" or (-run.states * run.controls)[0, :-1] == pytest.approx(0.3)


def test_a_linear_constraint_combines_with_noise():
    """The cost is made so that x² is the value, and the constraint binds beyond x = 0.5."""

    def cost(x, u):
        best = np.maximum(-x[0], -0.25 - x[0] / 2)
        return x @ x - 0.09 - 2 * x[0] * best - best**2 + u @ u

    changes = {"constraint": lambda x, u: [-4 * u[0] - 2 * x[0] - 1, u[0] - 9, x[0] - 5]}
    problem = replace(POWER_LIMIT, **changes, cost=cost, noise=[0.3], discount=1.0)
    solution, x = bm.solve(problem), X * 0.7
    assert solution.value(x) == pytest.approx(x[0] ** 2, abs=1e-4)
    assert solution.control([1.0]) == pytest.approx(-0.75, abs=1e-12)
    with pytest.raises(bm.ProblemError, match=r"not as an infinite cost"):
        bm.solve(
            replace(problem, constraint=None, cost=lambda x, u: np.where(u @ u > 1, np.inf, x @ x))
        )


def test_a_linear_constraint_that_no_control_can_mend():
    problem = replace(POWER_LIMIT, constraint=lambda x, u: [x[0] - 1], discount=1.0)
    assert np.isinf(bm.solve(problem, 101).value([[0.9, 1.1]])).tolist() == [False, True]
    with pytest.raises(bm.ProblemError, match="No control meets the constraint"):
        bm.solve(replace(problem, constraint=lambda x, u: u[0] + 4), 101)


@pytest.mark.parametrize(
    "changes",
    [
        {"controls": bm.Finite("u", [-1, 1]), "noise": [0.3]},
        {"obstacle": lambda x: 1 - x[0], "controls": bm.Box({"u": (-1, 1)})},
    ],
)
def test_an_infinite_cost_that_the_upwind_scheme_takes_is_left_to_it(changes):
    def cost(x, u):
        return np.where((x[0] > 1.2) & (u[0] > 0), np.inf, x @ x)

    problem = replace(POWER_LIMIT, constraint=None, cost=cost, discount=1.0, **changes)
    assert np.isfinite(bm.solve(problem, 101, method="policy").value([0.5]))


def test_an_infinite_cost_forbids_a_control_in_the_same_way():
    def cost(x, u):
        return squares(x, u) if abs(x[0] * u[0]) <= 0.3 else math.inf

    solution = bm.solve(replace(POWER_LIMIT, constraint=None, cost=cost), 101)
    assert solution.values == pytest.approx(bm.solve(CURVED_LIMIT, 101).values)


@pytest.mark.parametrize(
    "cost",
    [
        lambda z: np.where(z[0] > z[1], np.inf, z[0]),
        lambda z: -np.where((z[0] < 0.2) & (z[1] >= 0), z[1], -np.inf),
        lambda z: z[0] + 2 * np.where((z[0] > 0) | ~(z[1] > 0.3), np.inf, 0),
        lambda z: np.where(z[0] > 0, np.where(z[1] > 0, np.inf, 1), z[1] ** 2),
        lambda z: np.where(
            z[0] > 0, np.where(z[1] > 0, np.inf, 1), np.where(z[1] < -0.5, np.inf, 2)
        ),
        lambda z: np.where(z[0] == z[1], np.inf, 3),
    ],
)
def test_the_level_of_an_infinite_cost_is_positive_just_there(cost):
    z = np.hstack([seeded("barred").uniform(-1, 1, (2, 300)), [[0, 0.2, 0.5], [0, 0, 0.3]]])
    finite, level = (tape.evaluate(z)[0] + 0 * z[0] for tape in split_barred(trace(cost, [2], 1)))
    assert np.array_equal(level > 0, np.isinf(cost(z)))
    assert np.array_equal(finite[level <= 0], cost(z)[level <= 0])


def one_period(controls, cost, constraint=None):
    states, stays = {"x": (-2, 2)}, lambda x, u: x
    return bm.Problem(
        states=states,
        controls=controls,
        transition=stays,
        cost=cost,
        constraint=constraint,
        horizon=1,
    )


SQUARE = bm.Box({"a": (-1, 1), "b": (0, 1)})
LIMITS = {
    "one line": lambda x, u: [u[0] + 2 * u[1] - 0.5],
    "two lines": lambda x, u: [u[0] + 2 * u[1] - 1, u[0] - u[1] - 0.1 * x[0]],
    "a curve": lambda x, u: [u[0] ** 2 + 3 * u[1] ** 2 - 0.5],
}


@pytest.mark.parametrize("name", LIMITS)
def test_two_controls_follow_their_constraints_to_the_best_point(name):
    def cost(x, u):
        return (u[0] - x[0]) ** 2 + 3 * (u[1] - 0.6) ** 2 + u[0] * u[1]

    solution, limits = bm.solve(one_period(SQUARE, cost, LIMITS[name]), 41), LIMITS[name]
    for x in X[:, ::3].T:
        kept = {"type": "ineq", "fun": lambda u, x=x: -np.array(limits(x, u))}
        best = minimize(
            lambda u, x=x: cost(x, u), [0, 0], bounds=[(-1, 1), (0, 1)], constraints=kept, tol=1e-13
        )
        assert max(limits(x, solution.control(x))) <= 1e-11
        assert solution.value(x) == pytest.approx(best.fun, abs=1e-6)


def test_a_product_of_a_ball_a_box_and_a_list():
    def cost(x, u):
        return x[0] * u[0] + u[1] + (u[2] - x[0] * u[3]) ** 2 + abs(u[2]) + u[3] / 4

    controls = [bm.Ball(["p", "q"], 0.5), bm.Box({"r": (-1, 1)}), bm.Finite("s", [-1, 0.5, 2])]
    solution = bm.solve(one_period(controls, cost), 41)
    wanted = np.outer([-1, 0.5, 2], X)
    r = (np.sign(wanted) * (np.abs(wanted) - 0.5).clip(0)).clip(-1, 1)
    totals = (r - wanted) ** 2 + np.abs(r) + np.array([[-1], [0.5], [2]]) / 4
    assert solution.value(X) == pytest.approx(totals.min(axis=0) - np.hypot(X[0], 1) / 2, abs=1e-7)
    u, best = solution.control(X), r[totals.argmin(axis=0), np.arange(X.size)]
    assert solution.control_names == ("p", "q", "r", "s") and {*u[3]} <= {-1, 0.5, 2}
    assert np.array_equal(u[2, np.isin(best, (-1, 0, 1))], best[np.isin(best, (-1, 0, 1))])


@pytest.mark.parametrize("method", ["policy", "semi-lagrangian"])
def test_a_product_in_continuous_time(method):
    """The gear with the higher gain is the better one everywhere."""
    problem = replace(
        POWER_LIMIT,
        controls=[bm.Finite("gear", [1, 2]), bm.Box({"u": (-3, 3)})],
        dynamics=lambda x, u: [u[0] * u[1]],
        cost=lambda x, u: x @ x + u[1] ** 2,
        constraint=None,
    )
    solution = bm.solve(problem, method=method)
    assert solution.value(X) == pytest.approx(X[0] ** 2 / 2, rel=1e-3, abs=1e-5)
    assert solution.control([1.0]) == pytest.approx([2, -1], 0.05)


def test_boxes_make_a_box_and_lists_a_list():
    boxes = [bm.Box({"a": (0, lambda x: 1 + x @ x)}), bm.Ball("b", 2)]
    lists = [bm.Finite("a", [1, 2]), bm.Finite(["b", "c"], [[0, 0], [1, 5]])]
    one, other = (one_period(each, lambda x, u: u[0]).controls for each in (boxes, lists))
    assert isinstance(one, bm.Box) and one.upper[1] == 2 and one.names == ("a", "b")
    assert other.points.tolist() == [[1, 0, 0], [1, 1, 5], [2, 0, 0], [2, 1, 5]]


def geared(shaken, timed=False):
    """The cost is made so that x² is the value. The high gear costs 0.3."""

    def running(x, u, t=0):
        pulls = [2 * x[0] * gear for gear in (1, 2)]
        pushes = [np.clip(-pull / 2, -1, 1) for pull in pulls]
        low, high = (pull * push + push**2 for pull, push in zip(pulls, pushes, strict=True))
        sigma = shaken(x, [np.where(low < high + 0.3, 1, 2)])[0]
        best = np.minimum(low, high + 0.3)
        return x[0] ** 2 - best - sigma**2 + u[1] ** 2 + 0.3 * (u[0] - 1) + 0 * t

    ending = {"cost": lambda x, u, t: running(x, u, t), "terminal_cost": lambda x: x[0] ** 2}
    problem = bm.Problem(
        states={"x": (-3, 3)},
        controls=[bm.Finite("gear", [1, 2]), bm.Box({"push": (-1, 1)})],
        dynamics=lambda x, u: [u[0] * u[1]],
        cost=lambda x, u: running(x, u),
        noise=shaken,
        discount=1,
    )
    return replace(problem, horizon=1, **ending) if timed else problem


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("shaken", [lambda x, u: [0.3], lambda x, u: [0.3 + 1e-3 * u[0]]])
def test_a_product_combines_with_noise(shaken, timed, tmp_path):
    solution, x = bm.solve(geared(shaken, timed)), np.array([[-1.2, -0.2, 0.1, 0.4, 0.9]])
    assert solution.value(x) == pytest.approx(x[0] ** 2, abs=1e-4)
    assert (np.abs(solution.value(x) - x[0] ** 2) <= solution.error(x) + 1e-8).all()
    best = np.array([[2, 1, 1, 2, 2], [1, 0.2, -0.1, -0.8, -1]])
    assert solution.control(x) == pytest.approx(best, abs=2e-3)
    assert set(solution.simulate([0.9], 1, seed=0).controls[0]) == {1, 2}
    solution.save(tmp_path / "s.nc")
    assert np.array_equal(bm.load(tmp_path / "s.nc").control(x), solution.control(x))
    assert compiled(solution, tmp_path)(x) == pytest.approx(best, abs=0.02)


def test_a_bound_that_varies_within_a_product():
    controls = [bm.Finite("s", [-1, 1]), bm.Box({"u": (0, lambda x: 1 + x @ x)})]
    solution = bm.solve(one_period(controls, lambda x, u: x[0] * u[0] * u[1]), 41)
    assert solution.control([1.5]).tolist() == [-1, 3.25]


def test_where_no_control_is_allowed_the_state_is_infeasible():
    """The control must be at least x, and at most 1.03. That border lies between the nodes."""
    problem = replace(
        STAGED,
        transition=lambda x, u: 0.5 * x + 0.5 * u,
        cost=lambda x, u: (u[0] - 3) ** 2 - x[0],
        constraint=lambda x, u: [x[0] - u[0], u[0] + x[0] - 2.06],
    )
    solution, x = bm.solve(problem, 61), np.linspace(-2, 2, 4001)[None]
    assert x[0, np.isfinite(solution.value(x))].max() == pytest.approx(1.03, abs=0.002)
    assert solution.simulate([0.0], 30).status == "finished"
    assert solution.simulate([1.5], 30).status == "blocked"


def test_the_functions_may_be_undefined_where_the_constraint_is_broken():
    problem = bm.Problem(
        states={"k": (0.02, 1)},
        controls=bm.Box({"saved": (0.02, 1)}),
        transition=lambda x, u: u,
        cost=lambda x, u: math.log(x[0] ** 0.3 - u[0]),
        constraint=lambda x, u: u[0] - x[0] ** 0.3,
        discount_factor=0.95,
        maximize=True,
    )
    assert bm.solve(problem, 201).control([0.3]) == pytest.approx(0.285 * 0.3**0.3, 1e-3)
    with pytest.raises(bm.ProblemError, match="cost is NaN"):
        bm.solve(replace(problem, constraint=None, cost=lambda x, u: np.log(x[0] ** 0.3 - u[0])))
