"""The values of problems with jumps, against closed forms."""

from dataclasses import replace

import known_jumps as known
import numpy as np
import pytest
from features import FEATURES, LATER, pairs_of, problem_with
from grids import UNCOVERED
from known_jumps import KNOWN, solved
from scipy.special import factorial

import bellmin as bm

LONG = "semi-lagrangian"
AT_THE_END = "a long step can jump only at its end, so it orders too early"


def assert_right(solution, case, within=1e-3):
    x = case.states()
    truth, size = case.value(x), np.abs(case.value(x)).mean()
    wrong = np.abs(solution.value(x) - truth)
    assert wrong.mean() < within * size and solution.trusted(x).mean() > 0.95
    assert np.mean(wrong <= solution.error(x) + 1e-8 * size) >= 0.95


@pytest.mark.parametrize("name", KNOWN)
def test_at_default_settings_it_is_right_and_covered(name):
    assert_right(solved(name), KNOWN[name])


@pytest.mark.parametrize(
    "name",
    [
        *("thermostat", "hazard", "idling", "ferry", "repair"),
        pytest.param("stock", marks=pytest.mark.xfail(reason=AT_THE_END, strict=True)),
    ],
)
def test_so_are_long_steps(name):
    assert_right(bm.solve(KNOWN[name].problem, method=LONG), KNOWN[name], 3e-3)


def test_long_steps_go_on_until_the_better_way_has_spread():
    solution = bm.solve(known.FERRY, method=LONG)
    truth = KNOWN["ferry"].value(solution.axes[0].clip(0)[None])
    assert solution.values == pytest.approx(truth, abs=0.02)


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
@pytest.mark.parametrize("name", ["thermostat", "shot noise", "trap", "repair"])
def test_value_iteration_has_the_fixed_point_of_policy_iteration(name):
    problem = KNOWN[name].problem
    nodes = {next(iter(problem.states)): 31}
    found = (bm.solve(problem, nodes, order=1, method=each).values for each in ("value", "policy"))
    assert next(found) == pytest.approx(next(found), rel=1e-3)  # the penalty's own share


def test_the_law_jumps_where_and_whither_it_should():
    temperatures = np.linspace(16, 24, 801)
    for on, switch, edge in [(0, known.SWITCH_ON, np.max), (1, known.SWITCH_OFF, np.min)]:
        after = solved("thermostat").jump([temperatures, np.full(801, on)])
        assert edge(temperatures[after[1] != on]) == pytest.approx(switch, abs=0.02)
        assert np.array_equal(after[0], temperatures)
    gaps = np.linspace(-0.3, 0.3, 601)
    (after,) = solved("menu cost").jump(gaps[None])
    assert np.abs(gaps[after == gaps]).max() == pytest.approx(known.BAND, abs=2e-3)
    assert after[after != gaps] == pytest.approx(0, abs=1e-3)
    assert solved("stock").jump([0.0]) == pytest.approx([known.ORDER.x], rel=0.01)
    assert solved("shot noise").jump([0.3]) == [0.3]


def test_a_control_sets_a_rate_or_the_discount():
    assert solved("search").control([0.2, 0]) == pytest.approx([known.EFFORT], rel=1e-4)
    assert solved("search").control([0.2, 1]) == pytest.approx([0], abs=1e-6)
    assert solved("repair").control([0.5]) == pytest.approx([1.5**0.5 - 0.5], rel=1e-4)


def test_one_may_stop_just_before_a_set_time():
    solution, day = solved("dividend"), 27 / 365
    assert solution.stops([3200], day) and not solution.stops([3200], day - 0.01)
    assert solution.value([2900], day + 1e-4) == pytest.approx(100, abs=0.1)


@pytest.mark.parametrize("nodes", [401, 1601, 102401])
def test_claims_that_land_across_a_break_in_the_value_are_covered(nodes):
    """The chance of ruin, for claims of 1 at the rate 0.6. Erlang's formula gives it."""
    problem = bm.Problem(
        states={"x": (-1.5, 15)},
        dynamics=lambda x, u: [1],
        cost=lambda x, u: 0,
        target=lambda x: min(x[0], 14 - x[0]),
        terminal_cost=lambda x: x[0] < 7,
        jumps=[bm.Jump(lambda x: x - 1, rate=0.6)],
    )
    solution = bm.solve(problem, nodes)
    for x in (0.3, 1.5, 3):
        k = np.arange(int(x) + 1)
        ruin = 1 - 0.4 * np.sum(np.exp(0.6 * (x - k)) * (0.6 * (k - x)) ** k / factorial(k))
        assert abs(solution.value([x]) - ruin) <= solution.error([x]) < 50 / nodes


@UNCOVERED
@pytest.mark.parametrize(("name", "nodes"), [("stock", 105), ("trap", 436)])
def test_two_grids_that_agree_by_luck_are_covered(name, nodes):
    assert_right(bm.solve(KNOWN[name].problem, nodes), KNOWN[name], 1e-2)


def test_a_jump_with_an_infinite_cost_is_not_chosen():
    """From x < 3 the brake can still be set, at the last moment. Beyond that, all is lost."""
    solution = bm.solve(known.BRAKE)
    x = np.array([0.5, 1.5, 2.5])
    assert solution.value([x, 0 * x]) == pytest.approx(2.1 * np.exp((x - 3) / 2), rel=0.03)
    assert solution.value([3.5, 0]) == np.inf and solution.value([3.5, 1]) == pytest.approx(2)


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
@pytest.mark.parametrize(
    "cause", [{"rate": 1}, {"when": lambda x: 1 - x[0]}, {"at": [0.5]}, {"cost": 0.1}], ids=min
)
def test_a_jump_out_of_the_window_is_not_trusted(cause):
    """Further out is cheaper, so the value that is read at the edge is wrong."""
    wide = bm.Problem(
        states={"x": (0, 2)},
        dynamics=known.still,
        cost=lambda x, u: np.exp(-x[0]),
        horizon=1,
        jumps=[bm.Jump(lambda x: [np.where(x[0] > 1, 3, x[0] / 2)], **cause)],
    )
    solution = bm.solve(wide, 41)
    assert not solution.trusted([1.5]) and solution.trusted([0.4])


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
def test_a_choice_that_the_window_holds_back_is_not_trusted():
    narrow = replace(known.MENU, states={"x": (0.1, 0.5)}, noise=None)
    assert not bm.solve(narrow).trusted([0.4])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
def test_a_small_target_crowds_no_nodes_of_a_discrete_state():
    problem = bm.Problem(
        states={"x": (-1, 1), "v": (-1, 1), "gear": bm.Discrete([-1, 1])},
        dynamics=lambda x, u: [x[1], x[2], 0],
        target=lambda x: np.hypot(x[0], x[1]) - 0.03,
        jumps=[bm.Jump(lambda x: [x[0], x[1], -x[2]], 0.1)],
    )
    solution = bm.solve(problem)
    assert list(solution.axes[2]) == [-1, 1]
    assert solution.value([0.25, 0, -1]) == pytest.approx(1.1, abs=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning", "ignore:cost had to be")
@pytest.mark.parametrize(
    "has", [has for has in pairs_of(FEATURES + LATER) if set(has) & set(LATER)], ids=" and ".join
)
def test_with_any_other_feature_a_finer_grid_lies_within_the_estimate(has):
    if known.is_refused(has):
        with pytest.raises(bm.ProblemError, match="jump"):
            bm.solve(problem_with(has), 81)
        return
    solution, finer = (bm.solve(problem_with(has), nodes, threads=1) for nodes in (101, 301))
    x = np.array([np.resize(axis, 6) for axis in solution.axes])
    x[0] = [-2.7, -1.2, -0.2, 1.1, 1.9, 2.6]
    x = x[:, solution.trusted(x) & np.isfinite(solution.value(x))]
    assert (np.abs(solution.value(x) - finer.value(x)) <= solution.error(x) + 1e-9).all()
