"""Runs that may be ended at any time, for a price."""

import math

import numpy as np
import pytest
from accuracy import economics
from grids import COARSE, NARROW
from scipy.special import ndtr

import bellmin as bm

WALK = {"states": {"x": (-2, 2)}, "controls": bm.Box({"u": (-1, 1)}), "dynamics": lambda x, u: u}


def black_scholes(spot, left, strike=40, r=0.06, sigma=0.2):
    """A European put."""
    d = (np.log(spot / strike) + (r - sigma**2 / 2) * left) / (sigma * left**0.5)
    return strike * math.exp(-r * left) * ndtr(-d) - spot * ndtr(-d - sigma * left**0.5)


def test_the_american_put():
    solution = bm.solve(economics.american_put().problem)
    assert abs(solution.value(36) - 4.4867) < solution.error(36) < 4.4867e-3
    assert solution.stops([20, 32.5, 33.3, 50, 119]).tolist() == [True, True, False, False, False]
    assert solution.stops([36, 39], t=0.95).tolist() == [True, False]
    assert not solution.stops(119, t=0.99)
    assert solution.achieved(36) == pytest.approx(4.4867, rel=0.01)
    run = solution.simulate(33.5, seed=1)
    assert run.status == "stopped"
    assert run.cost[-1] == pytest.approx(math.exp(-0.06 * run.time[-1]) * (40 - run.states[0, -1]))
    assert (run.controls.shape, solution.control(36).shape) == ((0, len(run.time)), (0,))


def test_a_right_that_lasts_only_at_the_end_is_european():
    problem = economics.american_put().problem
    late = {
        "stopping_cost": lambda x, t: np.maximum(40 - x[0], 0) * (t > 0.999),
        "terminal_cost": None,
    }
    solution, spots = bm.solve(problem.with_functions(late), 201), np.array([25.0, 36, 44])
    assert solution.value(spots) == pytest.approx(black_scholes(spots, 1), abs=6e-3)
    assert not solution.stops(spots, t=0.5).any()


@pytest.mark.parametrize("options", [{}, {"order": 1}], ids=str)
def test_the_perpetual_put_stops_at_a_half(options):
    solution = bm.solve(economics.perpetual_put().problem, focus={"S": 0.5}, **options)
    assert solution.stops([0, 0.47, 0.53, 3, 100]).tolist() == [True, True, False, False, False]
    assert abs(solution.value(50) - 0.25 / 50) <= solution.error(50)


@pytest.mark.parametrize("options", [{}, {"method": "value", "order": 1}], ids=str)
def test_walking_towards_a_lower_price_with_no_discount(options):
    """Walk while the price x^2 falls faster than time costs: to |x| = 1/2."""
    problem = bm.Problem(**WALK, cost=lambda x, u: 1, stopping_cost=lambda x: x[0] ** 2)
    solution = bm.solve(problem, 81, **options)
    assert solution.value([0.2, -1.5]) == pytest.approx([0.04, 1.25], abs=1e-3)
    run = solution.simulate([1.5])
    assert (run.status, run.cost[-1]) == ("stopped", pytest.approx(1.25, abs=1e-3))
    assert solution.achieved([0.2, -1.5]) == pytest.approx([0.04, 1.25], abs=1e-3)


def test_a_fair_game_is_worth_the_least_concave_function_above_its_prize():
    problem = bm.Problem(
        states={"x": (0, 1)},
        dynamics=lambda x, u: [0],
        noise=lambda x: [x[0] * (1 - x[0])],
        stopping_cost=lambda x: 1 + x[0] - np.sin(np.pi * x[0]),
        maximize=True,
    )
    assert bm.solve(problem, 51).values == pytest.approx(1 + np.linspace(0, 1, 51), abs=1e-4)


def test_giving_up_on_a_target():
    problem = bm.Problem(
        **WALK | {"controls": bm.Box({"u": (0, 1)})},
        cost=lambda x, u: 1,
        target=lambda x: abs(x[0]) - 0.1,
        stopping_cost=lambda x: 1.2,
    )
    solution = bm.solve(problem, 81)
    assert solution.value([-1.9, -1, 0, 1]) == pytest.approx([1.2, 0.9, 0, 1.2], abs=1e-6)
    assert [run.status for run in solution.simulate([[-1.9, -1, 1]])] == [
        "stopped",
        "reached",
        "stopped",
    ]


@pytest.mark.filterwarnings(NARROW)
@pytest.mark.parametrize("end", [{"discount": 0.1}, {"horizon": 9, "discount": 0.1}], ids=str)
@pytest.mark.parametrize("barrier", ["wall", "obstacle"])
def test_a_state_that_is_carried_into_a_wall_must_stop(barrier, end):
    place = {"states": {"x": bm.Walls(0, 2)}}
    place = (
        place if barrier == "wall" else {"states": {"x": (0, 3)}, "obstacle": lambda x: 2 - x[0]}
    )
    problem = bm.Problem(**place, **end, dynamics=lambda x, u: [1], stopping_cost=lambda x: 5)
    solution = bm.solve(problem, 201)
    assert solution.value([1.0]) == pytest.approx(5 * math.exp(-0.1), rel=3e-3)
    assert solution.simulate([1.0]).status == "stopped"


@pytest.mark.filterwarnings(COARSE)
def test_outside_a_terminal_set_the_run_must_stop():
    given = {"terminal_set": lambda x: abs(x[0]) - 0.2, "stopping_cost": lambda x: 3, "horizon": 1}
    solution = bm.solve(bm.Problem(**WALK, **given), 201)
    assert solution.value([0.5, 1.9]) == pytest.approx([0, 3], abs=1e-2)
    assert solution.achieved([0.5, 1.9]) == pytest.approx([0, 3])


def test_stopping_in_one_regime_only():
    """Wait for the price to fall from 3 to 1, at rate 2 and a cost of 1 a unit of time."""
    problem = bm.Problem(
        states={"x": (0, 1), "price": bm.Markov([3, 1], [[0, 2], [1, 0]])},
        dynamics=lambda x, u: [0, 0],
        cost=lambda x, u: 1,
        stopping_cost=lambda x: x[1],
    )
    solution = bm.solve(problem, 9)
    assert solution.values[4] == pytest.approx([1.5, 1])
    assert solution.stops([[0.5, 0.5], [3, 1]]).tolist() == [False, True]


def test_a_gain_that_never_ends_is_refused():
    problem = bm.Problem(**WALK, cost=lambda x, u: 1, stopping_cost=lambda x: x[0], maximize=True)
    with pytest.raises(bm.ProblemError, match="value is infinite"):
        bm.solve(problem, 41)
