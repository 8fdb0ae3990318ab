"""The closed loop and plans, where the state jumps."""

import known_jumps as known
import numpy as np
import pytest
from known_jumps import KNOWN, solved

import bellmin as bm

CERTAIN = ["thermostat", "ball", "hazard", "stock", "saw", "idling", "ferry", "trap", "repair"]


@pytest.mark.parametrize("name", [*CERTAIN, "patient"])
def test_the_law_pays_the_value(name):
    x = KNOWN[name].states(4)
    assert solved(name).achieved(x) == pytest.approx(KNOWN[name].value(x), rel=4e-3)


@pytest.mark.parametrize("name", ["shot noise", "search", "setbacks", "resets", "dividend"])
def test_on_average_so_does_one_that_meets_chance(name):
    x = np.repeat(KNOWN[name].states(1), 1500, axis=1)
    duration = None if name in ("setbacks", "dividend") else 2
    runs, rate = solved(name).simulate(x, duration, seed=0), KNOWN[name].problem.discount
    ends = np.array([run.states[:, -1] for run in runs]).T
    paid = np.array([run.cost[-1] for run in runs])
    paid += np.exp(-2 * rate) * KNOWN[name].value(ends) if duration else 0
    assert paid.mean() == pytest.approx(
        KNOWN[name].value(x[:, :1])[0], abs=4 * paid.std() / 1500**0.5
    )


def test_a_jump_is_two_columns_with_one_time():
    run = solved("thermostat").simulate([20, 0], 20)
    at = np.flatnonzero(run.jumps >= 0)
    assert len(at) > 5 and np.array_equal(at, np.flatnonzero(np.diff(run.states[1])))
    assert np.array_equal(run.time[at], run.time[at + 1]) and np.diff(run.time).min() == 0
    assert run.cost[at + 1] - run.cost[at] == pytest.approx(np.exp(-0.1 * run.time[at]))
    switches = np.where(run.states[1, at], known.SWITCH_OFF, known.SWITCH_ON)
    assert run.states[0, at] == pytest.approx(switches, abs=0.05)


def test_a_ball_bounces_on_time_and_comes_to_rest():
    run = solved("ball").simulate([0.5, 0], 12)
    bounces = run.time[run.jumps >= 0]
    assert bounces[:4] == pytest.approx(np.cumsum([1, 1.6, 1.28, 1.024]), abs=2e-3)
    assert bounces[-1] == pytest.approx(9, abs=0.1) and run.time[-1] == pytest.approx(12)
    assert np.abs(run.states[:, -1]).max() < 1e-3 and run.states[0].min() > -1e-3


def test_a_set_time_is_met_exactly():
    run = solved("dividend").simulate([2700], seed=1)
    (at,) = np.flatnonzero(run.jumps >= 0)
    assert run.time[at] == pytest.approx(27 / 365, rel=1e-7)
    assert run.states[0, at] - run.states[0, at + 1] == pytest.approx(40)


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
def test_a_run_that_jumps_out_of_the_window_ends_there():
    run = solved("shot noise").simulate(np.full((1, 200), 7.99), 0.2, seed=0)
    assert "left" in {each.status for each in run}


@pytest.mark.parametrize("name", CERTAIN)
def test_a_plan_has_the_least_cost(name):
    x = KNOWN[name].states(2)
    found = [plan.cost[-1] for plan in solved(name).plan(x)]
    assert found == pytest.approx(KNOWN[name].value(x), rel=3e-3)


def test_random_jumps_have_no_plan():
    with pytest.raises(bm.ProblemError, match="random"):
        solved("shot noise").plan([0.3])
