"""Discrete time and held controls, against closed forms and slow dynamic programmes."""

import math
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, ROUGH
from known import bundled
from known_periods import (
    GEARBOX,
    GROWTH,
    HELD,
    HELD_GAIN,
    LINE,
    REGIMES,
    STAGED,
    STAGED_GAIN,
    gearbox_value,
    growth_value,
    regime_gains,
    squares,
)
from scipy.linalg import expm, solve_discrete_are

import bellmin as bm

X = np.linspace(-1, 1, 37)[None]


def assert_right(solution, x, exact, within=1e-3, t=0.0):
    misses = np.abs(solution.value(x, t) - exact)
    assert misses.mean() < within * np.abs(exact).mean()
    assert (misses <= solution.error(x, t) + 1e-12).mean() >= 0.95 and solution.trusted(x, t).all()


def test_a_staged_regulator():
    solution = bm.solve(STAGED)
    assert solution.stats.method == "semi-lagrangian"
    assert_right(solution, X, STAGED_GAIN * X[0] ** 2, 1e-5)
    assert solution.control(X) == pytest.approx((1 - STAGED_GAIN) * X, abs=1e-4)
    run = solution.simulate([1.0], 3)
    assert run.time.tolist() == [0, 1, 2, 3]
    assert np.diff(run.states[0]) == pytest.approx(run.controls[0, :-1])
    paid = 0.9 ** run.time[:-1] * (run.states[0] ** 2 + run.controls[0] ** 2)[:-1]
    assert np.diff(run.cost) == pytest.approx(paid)
    assert solution.achieved([1.0]) == pytest.approx(STAGED_GAIN, 1e-5)


def test_the_period_only_names_the_time():
    slow = replace(STAGED, period=0.25, discount=0.0, discount_factor=0.9)
    solution = bm.solve(slow, 101)
    assert solution.values == pytest.approx(bm.solve(STAGED, 101).values, rel=1e-5, abs=1e-6)
    assert solution.simulate([1.0], 0.6).time.tolist() == [0, 0.25, 0.5, 0.75]


@pytest.mark.parametrize("nodes", [None, 200])
def test_a_held_control(nodes):
    """With an even count, no node lies at the rest."""
    solution = bm.solve(HELD, nodes)
    assert_right(solution, X, HELD_GAIN * X[0] ** 2, 1e-4)
    run = solution.simulate([1.0], 2, dt=0.07)
    assert np.diff(run.time) == pytest.approx(0.0625)
    assert run.time[1:][np.diff(run.controls[0]) != 0] == pytest.approx([0.5, 1, 1.5])
    assert solution.achieved([1.0]) == pytest.approx(HELD_GAIN, 1e-4)


def test_a_held_control_of_a_plant_that_swings_within_the_period():
    plant, period, discount = np.array([[0, 1, 0], [-4, 0, 1], [0, 0, 0.0]]), 0.6, 0.5
    problem = bm.Problem(
        states={"x": (-3, 3), "v": (-5, 5)},
        controls=bm.Box({"u": (-6, 6)}),
        dynamics=lambda x, u: [x[1], u[0] - 4 * x[0]],
        cost=squares,
        period=period,
        discount=discount,
    )
    faded = plant - discount / 2 * np.eye(3)  # Van Loan's formula gives a period's cost.
    blocks = expm(period * np.block([[-faded.T, np.eye(3)], [np.zeros((3, 3)), faded]]))
    step, weights = blocks[3:, 3:], blocks[3:, 3:].T @ blocks[:3, 3:]
    weights = (weights + weights.T) / 2
    form = solve_discrete_are(
        step[:2, :2], step[:2, 2:], weights[:2, :2], weights[2:, 2:], s=weights[:2, 2:]
    )
    x = np.random.default_rng(0).uniform(-1, 1, (2, 50))
    assert_right(bm.solve(problem, 41), x, (x * (form @ x)).sum(axis=0), 1e-4)


def test_brock_and_mirman():
    solution, k = bm.solve(GROWTH), np.linspace(0.05, 0.5, 37)[None]
    assert_right(solution, k, growth_value(k[0]), 1e-5)
    assert solution.control(k) == pytest.approx(0.715 * k**0.3, 1e-3)
    assert solution.achieved([0.3]) == pytest.approx(growth_value(0.3), 1e-4)
    run = solution.simulate([0.3], 400, seed=1)
    drawn = np.log(run.states[0, 1:] / (run.states[0] ** 0.3 - run.controls[0])[:-1])
    assert np.abs(drawn) == pytest.approx(0.1) and abs(drawn.mean()) < 0.015


def test_shocks_of_unequal_chances_that_the_cost_sees():
    values, chances = np.array([[-0.3, 1], [0.1, 2], [5, 9]]), [0.25, 0.75, 0]
    problem = replace(
        STAGED,
        shocks=bm.Shocks(values, chances),
        transition=lambda x, u, w: x + u + w[0],
        cost=lambda x, u, w: squares(x, u) + w[1],
    )
    constant = (0.9 * STAGED_GAIN * 0.03 + 1.75) / 0.1
    solution = bm.solve(problem, 101)
    assert_right(solution, X, STAGED_GAIN * X[0] ** 2 + constant, 1e-4)
    assert solution.achieved([0.0]) == pytest.approx(constant, 2e-3)


def test_a_markov_state_with_probabilities():
    solution = bm.solve(REGIMES)
    for z, gain in zip((2.0, 0.5, 1.0), regime_gains(), strict=True):
        assert_right(solution, np.vstack([z + 0 * X, X]), gain * X[0] ** 2, 1e-5)
    z = solution.simulate([2.0, 1.0], 3000, seed=0).states[0]
    assert np.mean(z[1:][z[:-1] == 2] == 0.5) == pytest.approx(0.2, abs=0.04)
    assert not (z[1:][z[:-1] == 2] == 1).any()


def test_a_gear_beside_a_continuous_control():
    solution, x = bm.solve(GEARBOX), 2.5 * X[0]
    for gear in (0.3, 1.0):
        for t in (0, 1, 2.5, 4):
            exact = gearbox_value(x, gear, 4 - int(t))
            assert_right(solution, np.array([x, gear + 0 * x]), exact, 1e-4, t)
    run = solution.simulate([2.5, 0.3])
    assert run.states[1, 1:].tolist() == run.controls[1, :-1].tolist()
    assert run.cost[-1] == pytest.approx(gearbox_value(2.5, 0.3), 1e-6)


def slow_programme(x, controls, step, factor, sweeps=400):
    """`step` gives each outcome's cost and next state, on a mesh of the states and the controls."""
    outcomes, values = step(x[:, None], controls[None]), 0 * x
    for _ in range(sweeps):
        totals = [cost + factor * np.interp(after, x, values) for cost, after in outcomes]
        values = np.mean(totals, axis=0).min(axis=1)
    return values


def test_a_fixed_cost_of_ordering_makes_two_dips():
    demands = [0.5, 1.0, 2.0]

    def cost(x, u, w):
        left = x[0] + u[0] - w[0]
        return 3.0 * (u[0] > 0) + 0.4 * np.maximum(left, 0) + 4 * np.maximum(-left, 0)

    problem = bm.Problem(
        states={"stock": (-4, 10)},
        controls=bm.Box({"order": (0, 10)}),
        transition=lambda x, u, w: x + u - w,
        cost=cost,
        shocks=bm.Shocks(demands),
        discount_factor=0.9,
    )
    x = np.linspace(-4, 10, 561)
    exact = slow_programme(
        x,
        np.linspace(0, 10, 401),
        lambda x, u: [(cost([x], [u], [w]), x + u - w) for w in demands],
        0.9,
        150,
    )
    solution, inner = bm.solve(problem), slice(100, 450, 7)
    assert_right(solution, x[None, inner], exact[inner])
    assert solution.control([4.0])[0] == 0 and solution.control([0.0])[0] > 3


def test_a_borrowing_limit_is_met_exactly():
    """An impatient saver with a steady income runs the wealth down to the wall, and stays."""
    problem = bm.Problem(
        states={"a": bm.Walls(0, 10)},
        controls=bm.Box({"c": (0.01, 50)}),
        transition=lambda x, u: x + 1 - u,
        cost=lambda x, u: np.log(u[0]),
        discount_factor=0.8,
        maximize=True,
    )
    solution = bm.solve(problem)
    # Consumption falls by the factor each period, until it is the income.
    spent = 1.1 / 0.8 ** np.arange(5)[::-1]
    wealth, exact = (spent - 1).sum(), 0.8 ** np.arange(5) @ np.log(spent)
    assert_right(solution, np.array([[wealth]]), exact, 1e-5)
    assert solution.control([0.05]) == pytest.approx(1.05, 1e-8)
    assert solution.value([0.0]) == pytest.approx(0, abs=1e-5) and solution.error([0.0]) < 1e-3
    run = solution.simulate([wealth], 12)
    assert run.status == "finished" and run.states[0, 5:] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("half_width", [0.3, 0.02])
@pytest.mark.filterwarnings(ROUGH)
def test_the_feasible_set_does_not_creep(half_width):
    """Over 200 periods, a cell in each would wear it away many times."""
    problem = bm.Problem(
        states={"x": (-3, 3)},
        controls=bm.Box({"u": (-0.002, 0.007)}),
        transition=lambda x, u: x + u,
        cost=lambda x, u: u @ u,
        terminal_set=lambda x: abs(x[0]) - half_width,
        horizon=200,
    )
    solution, x = bm.solve(problem, 401), np.linspace(-3, 3, 6001)[None]
    finite = x[0, np.isfinite(solution.value(x))]
    assert [finite[0], finite[-1]] == pytest.approx(
        [-half_width - 1.4, half_width + 0.4], abs=0.002
    )
    run = solution.simulate([-half_width - 1.37])
    assert run.status == "finished" and run.cost[-1] == pytest.approx(1.37**2 / 200, 0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings(COARSE)
def test_a_feasible_disc_that_turns_and_grows_keeps_its_border():
    turn = np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    problem = bm.Problem(
        states={"x": (-2, 2), "y": (-2, 2)},
        controls=bm.Ball(["u", "v"], 0.008),
        transition=lambda x, u: turn @ x + u,
        cost=lambda x, u: 1 + u @ u,
        terminal_set=lambda x: np.hypot(x[0] - 1, x[1]) - 0.15,
        horizon=60,
    )
    solution, ways = bm.solve(problem, 61), np.exp(1j * np.arange(12))
    for radius, is_feasible in ((0.63 - 0.066, True), (0.63 + 0.033, False)):
        z = np.exp(-18j) + radius * ways
        assert (np.isfinite(solution.value([z.real, z.imag])) == is_feasible).all()


def test_every_shock_must_keep_within_the_walls():
    """The plant is unstable. Beyond 0.6 the worst shock outweighs the whole control."""
    problem = bm.Problem(
        states={"x": bm.Walls(-1, 1)},
        controls=bm.Box({"u": (-0.4, 0.4)}),
        transition=lambda x, u, w: 1.5 * x + u + w,
        cost=lambda x, u: u @ u,
        shocks=bm.Shocks([-0.1, 0, 0.1], [0.01, 0.98, 0.01]),
        discount_factor=0.9,
    )
    solution, x = bm.solve(problem, 200), np.linspace(-1, 1, 2001)[None]
    assert np.abs(x[0, np.isfinite(solution.value(x))]).max() == pytest.approx(0.6, abs=0.002)
    assert {run.status for run in solution.simulate([[0.59] * 20], 500, seed=0)} == {"finished"}


def test_a_transition_leaps_an_obstacle_and_lands_in_a_target():
    problem = bm.Problem(
        states={"x": (-1, 5)},
        controls=bm.Box({"u": (-1, 1)}),
        transition=lambda x, u: x + u,
        obstacle=lambda x: abs(x[0] - 2) - 0.3,
        target=lambda x: x[0],
    )
    solution = bm.solve(problem)
    x = np.array([[0.5, 1.5, 2.0, 2.5, 2.85, 3.5]])
    assert solution.value(x) == pytest.approx([1, 2, np.inf, 3, 4, 4], abs=1e-3)
    run = solution.simulate([2.85])
    assert (run.status, run.time[-1]) == ("reached", 4) and (abs(run.states[0] - 2) > 0.3).all()


def test_stopping_with_a_period_is_a_binomial_tree():
    up, factor = 1.1, 0.98
    chance = (1 / factor - 1 / up) / (up - 1 / up)
    problem = bm.Problem(
        states={"s": (0.2, 4)},
        transition=lambda x, u, w: x * w,
        shocks=bm.Shocks([up, 1 / up], [chance, 1 - chance]),
        stopping_cost=lambda x: np.maximum(1 - x[0], 0),
        discount_factor=factor,
        horizon=8,
        maximize=True,
    )
    s, values = np.linspace(0.7, 1.3, 25), np.zeros((10, 25))
    for k in range(8, -1, -1):
        going_on = factor * (chance * values[1:] + (1 - chance) * values[:-1])
        values = np.maximum(going_on, np.maximum(1 - s * up ** np.arange(-k, k + 1, 2)[:, None], 0))
    solution = bm.solve(problem)
    assert_right(solution, s[None], values[0])
    assert np.array_equal(solution.stops(s[None]), 1 - s > going_on[0])
    assert not solution.stops([3.0])


def test_a_model_may_read_its_data_by_the_period():
    prices = np.array([3.0, 1.0, 4.0, 1.5])
    problem = replace(
        STAGED,
        cost=lambda x, u, t: prices[int(t)] * math.pow(u[0], 2),
        terminal_set=lambda x: 1 - x[0],
        discount=0.0,
        horizon=4,
    )
    solution = bm.solve(problem)
    assert solution.value([0.0]) == pytest.approx(1 / (1 / prices).sum(), 1e-3)
    spent = solution.simulate([0.0]).controls[0, :-1] * prices
    assert spent == pytest.approx(spent[0], 1e-3)


def test_a_game_in_periods():
    problem = replace(
        STAGED,
        disturbances=bm.Box({"d": (-2, 2)}),
        transition=lambda x, u, d: x + u + d,
        cost=lambda x, u, d: squares(x, u) - 5 * d @ d,
    )
    gain = 1.0
    for _ in range(200):
        gain = 1 + 1 / (1 / (0.9 * gain) + 1 - 1 / 5)
    assert_right(bm.solve(problem, 101), X, gain * X[0] ** 2, 1e-4)


@pytest.mark.slow
def test_a_game_under_shocks():
    problem = replace(
        STAGED,
        disturbances=bm.Box({"d": (-2, 2)}),
        shocks=bm.Shocks([-0.1, 0.1]),
        transition=lambda x, u, d, w: x + u + d + w,
        cost=lambda x, u, d: squares(x, u) - 5 * d @ d,
    )
    gain = 1.0
    for _ in range(200):
        gain = 1 + 1 / (1 / (0.9 * gain) + 1 - 1 / 5)
    assert_right(bm.solve(problem, 101), X, gain * (X[0] ** 2 + 0.09), 1e-4)


def test_the_mean_count_of_tries_to_reach_a_target():
    problem = bm.Problem(
        states={"x": (-1, 6)},
        controls=bm.Finite("tries", [0, 1]),
        transition=lambda x, u, w: x - u * w,
        shocks=bm.Shocks([0, 1]),
        target=lambda x: x[0],
    )
    assert_right(bm.solve(problem), np.array([[0.5, 1.5, 2.5]]), np.array([2, 4, 6]), 1e-5)


def test_a_terminal_set_is_met_under_every_shock():
    problem = replace(
        STAGED,
        shocks=bm.Shocks([-0.1, 0.1]),
        transition=lambda x, u, w: x + u + w,
        terminal_set=lambda x: abs(x[0] - 1) - 0.15,
        horizon=1,
    )
    solution = bm.solve(problem)
    assert solution.control([0.0]) == pytest.approx(0.95, abs=1e-3)
    assert {run.status for run in solution.simulate(np.zeros((1, 20)), seed=0)} == {"finished"}


@pytest.mark.parametrize("method", ["policy", "semi-lagrangian"])
def test_in_continuous_time_a_discrete_state_keeps_its_value(method):
    problem = bm.Problem(
        **LINE | {"states": {"x": (-2, 2), "gain": bm.Discrete([1, 2])}},
        dynamics=lambda x, u: [x[1] * u[0], 0],
        cost=lambda x, u: x[0] ** 2 + u @ u,
    )
    solution = bm.solve(problem, method=method)
    assert_right(solution, np.array([[1.0, 1.0], [1, 2]]), np.array([1, 0.5]))
    assert (solution.simulate([1, 2], 3).states[1] == 2).all() and solution.plot().axes


def test_a_state_that_wants_to_leave_the_window_is_not_trusted():
    problem = replace(STAGED, transition=lambda x, u: 3 * x + u)
    solution = bm.solve(problem, 201)
    assert solution.trusted([0.5]) and not solution.trusted([2.0])
    assert solution.simulate([2.5]).status == "left"


def test_shocks_that_carry_the_state_out_are_not_trusted():
    problem = bm.Problem(
        states={"x": (-3, 3)},
        transition=lambda x, u, w: 0.5 * x + w * x**2,
        cost=lambda x, u: x @ x,
        shocks=bm.Shocks([-0.5, 0, 0.5], [0.1, 0.8, 0.1]),
        discount_factor=0.9,
    )
    solution = bm.solve(problem, 201)
    assert solution.trusted([0.9]) and not solution.trusted([2.2])


def test_what_an_edge_gives_to_a_cake_that_runs_out_is_in_the_error():
    problem = bm.Problem(
        states={"cake": (1e-4, 1)},
        controls=bm.Box({"eaten": (0, lambda x: x[0])}),
        transition=lambda x, u: x - u,
        cost=lambda x, u: np.log(u[0]),
        discount_factor=0.9,
        maximize=True,
    )
    x = np.linspace(0.4, 1, 13)[None]
    assert_right(bm.solve(problem), x, 10 * np.log(0.1 * x[0]) + 90 * np.log(0.9), 2e-3)


def test_a_search_for_a_wage_stops_at_the_reservation_wage():
    wages, waiting = np.linspace(1, 3, 21), 0.0
    for _ in range(900):
        waiting = 1.2 + 0.95 * np.maximum(20 * wages, waiting).mean()
    problem = bm.Problem(
        states={"offer": (1, 3)},
        transition=lambda x, u, w: w,
        shocks=bm.Shocks(wages),
        cost=lambda x, u: 1.2,
        stopping_cost=lambda x: 20 * x[0],
        discount_factor=0.95,
        maximize=True,
    )
    solution = bm.solve(problem, 201)
    assert_right(solution, X + 2, np.maximum(20 * (X[0] + 2), waiting), 1e-4)
    assert solution.stops([[waiting / 20 - 0.002, waiting / 20 + 0.002]]).tolist() == [False, True]


def test_a_factor_near_one():
    noisy = {"shocks": bm.Shocks([-0.2, 0.2]), "transition": lambda x, u, w: x + u + w}
    problem, gain = bm.Problem(**LINE, **noisy, cost=squares, discount_factor=0.999), 1.0
    for _ in range(200):
        gain = 1 + 0.999 * gain / (1 + 0.999 * gain)
    assert_right(bm.solve(problem, 101), X, gain * (X[0] ** 2 + 0.04 * 999))


def test_with_no_discount_shocks_make_the_value_infinite():
    noisy = {"shocks": bm.Shocks([-0.2, 0.2]), "transition": lambda x, u, w: x + u + w}
    with pytest.raises(bm.ProblemError, match="never dies away"):
        bm.solve(bm.Problem(**LINE, **noisy, cost=squares), 41)


@pytest.mark.slow
def test_the_hybrid_car():
    """The least fuel is 232.47 grams, to within 0.03."""
    solution = bm.solve(bundled("hybrid-car"))
    assert solution.value([0.55]) == pytest.approx(232.47, 1e-3)
    assert abs(solution.value([0.55]) - 232.47) < solution.error([0.55])
    run = solution.simulate([0.55])
    assert run.status == "finished" and run.states[0, -1] >= 0.55
    assert run.cost[-1] == pytest.approx(232.47, 1e-3)


def test_a_focus_does_not_shorten_a_period():
    problem, x = replace(HELD, discount=0.3), np.linspace(0.5, 2, 9)[None]
    focused = bm.solve(problem, 201, focus={"x": (1.5, 3)})
    assert focused.value(x) == pytest.approx(bm.solve(problem, 201).value(x), rel=2e-4)
