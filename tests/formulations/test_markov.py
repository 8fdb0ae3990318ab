"""States that jump, rewards, and bounds that vary."""

import math

import numpy as np
import pytest
from accuracy import economics
from grids import COARSE, NARROW
from scipy.linalg import expm, solve_continuous_are
from scipy.optimize import brentq

import bellmin as bm

RATES = np.array([[0, 0.5, 0.2], [2, 0, 0], [0, 1, 0]])
GENERATOR, LEVELS = RATES - np.diag(RATES.sum(axis=1)), np.array([3.0, -1.0, 0.5])
AT_THE_LIMIT = {"a": -0.15}


def waiting(first=False, **more):
    """Nothing moves, and the cost is the Markov value times 1 + x."""
    states, k = [("x", (0, 1)), ("z", bm.Markov(LEVELS, RATES))], int(first)
    return bm.Problem(
        states=dict(states[:: 1 - 2 * k]),
        dynamics=lambda x, u: [0, 0],
        cost=lambda x, u: x[1 - k] * (1 + x[k]),
        **more,
    )


@pytest.fixture(scope="module")
def huggett():
    return bm.solve(economics.huggett_problem(), focus=AT_THE_LIMIT)


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("options", [{}, {"order": 1}, {"method": "value"}], ids=str)
def test_the_jumps_are_those_of_the_generator(first, options):
    solution = bm.solve(waiting(first, discount=0.3), 9, **options)
    true = np.outer(1 + np.linspace(0, 1, 9), np.linalg.solve(0.3 * np.eye(3) - GENERATOR, LEVELS))
    assert solution.values == pytest.approx(true.T if first else true, rel=1e-6)
    assert solution.axes[not first].tolist() == LEVELS.tolist()
    assert solution.controls.shape == (0, *solution.nodes)


@pytest.mark.parametrize("horizon", [1, 300])
def test_jumps_before_a_horizon(horizon):
    solution = bm.solve(waiting(horizon=horizon, discount=0.01), 41)
    fading = 0.01 * np.eye(3) - GENERATOR
    true = np.linalg.solve(fading, (np.eye(3) - expm(-horizon * fading)) @ LEVELS)
    assert solution.values[0] == pytest.approx(true, rel=1e-3)
    assert (np.abs(solution.values[0] - true) <= solution.error([[0] * 3, LEVELS])).all()


def test_two_markov_states_beside_two_with_a_range():
    """A noisy regulator, whose target jumps: its value is a quadratic."""
    problem = bm.Problem(
        states={
            "x": (-4, 4),
            "a": bm.Markov([-1, 1], [[0, 1], [1, 0]]),
            "y": (-4, 4),
            "b": bm.Markov([0, 2], [[-3, 3], [0, 0]]),
        },
        controls=bm.Box({"u": (-9, 9), "v": (-9, 9)}),
        dynamics=lambda x, u: [u[0], 0, u[1], 0],
        noise=[0.3, 0, 0, 0],
        cost=lambda x, u: (x[0] - x[1]) ** 2 + x[2] ** 2 + x[3] + u[0] ** 2 + u[1] ** 2,
        discount=1,
    )
    p = (math.sqrt(5) - 1) / 2
    q = -2 / (3 + p)
    true = 0.25 * p + 0.5 * q + 1 - q * q / 4 + 0.09 * p + p + 1.5
    solution = bm.solve(problem, 41)
    assert solution.nodes == (41, 2, 41, 2)
    assert solution.value([0.5, 1, -1, 0]) == pytest.approx(true, rel=1e-5)


def test_huggetts_values_and_wealth(huggett):
    found = huggett.value([[-0.15, 0, 2] * 2, [0.1] * 3 + [0.2] * 3])
    assert found == pytest.approx(
        [-143.245, -135.205, -90.89, -140.488, -133.533, -90.326], rel=3e-5
    )
    assert huggett.control([-0.15, 0.1]) == pytest.approx([0.1 - 0.03 * 0.15])
    slope, jump = huggett.gradient([1, 0.2])
    assert (slope, jump) == (pytest.approx(huggett.control([1, 0.2])[0] ** -2, rel=1e-3), 0)
    assert huggett.axes[0] @ huggett.distribution().sum(axis=1) == pytest.approx(-0.02902, rel=0.01)
    assert huggett.achieved([0, 0.1]) == pytest.approx(-135.205, abs=0.05)


def test_the_equilibrium_rate_by_warm_starts(huggett):
    latest = [huggett]

    def wealth(r):
        latest.append(
            bm.solve(economics.huggett_problem(r), focus=AT_THE_LIMIT, initial=latest[-1])
        )
        return latest[-1].axes[0] @ latest[-1].distribution().sum(axis=1)

    assert brentq(wealth, 0.01, 0.045, xtol=1e-6) == pytest.approx(0.0361, abs=5e-5)
    assert latest[-1].stats.iterations < huggett.stats.iterations / 2


@pytest.mark.parametrize(("r", "nodes"), [(0.0303, None), (-0.2, None), (0.031, 150)])
def test_a_start_changes_the_answer_by_less_than_its_error(huggett, r, nodes, tmp_path):
    problem = economics.huggett_problem(r)
    cold = bm.solve(problem, nodes, focus=AT_THE_LIMIT)
    huggett.save(tmp_path / "old.nc")
    x = np.meshgrid(*cold.axes, indexing="ij")
    for initial in huggett, bm.load(tmp_path / "old.nc"):
        warm = bm.solve(problem, nodes, focus=AT_THE_LIMIT, initial=initial)
        assert (np.abs(warm.value(x) - cold.values) <= cold.error(x)).all()
        assert cold.stats.error / 3 < warm.stats.error < 3 * cold.stats.error


def test_a_start_needs_the_same_states(huggett):
    with pytest.raises(bm.ProblemError, match=r"a, z \(2 values\).*x, z \(3 values\)"):
        bm.solve(waiting(discount=1), initial=huggett)
    with pytest.raises(bm.ProblemError, match="use load"):
        bm.solve(waiting(discount=1), initial="old.nc")


def test_runs_jump_as_often_as_they_should():
    solution = bm.solve(waiting(discount=1), 9)
    runs = solution.simulate([[0.5] * 2000, [3.0] * 2000], 0.8, dt=0.1, seed=0)
    shares = np.mean([run.states[1, -1] == LEVELS for run in runs], axis=0)
    assert shares == pytest.approx(expm(0.8 * GENERATOR)[0], abs=0.03)
    blurred = solution.simulate([0.5, 3], 1, process_noise=0.01, measurement_noise=0.5, seed=0)
    assert set(blurred.states[1]) <= set(LEVELS)


def test_a_target_that_only_one_value_can_reach():
    """The motor is out at first, comes back at rate 2, and fails at rate 1."""
    problem = bm.Problem(
        states={"x": (0, 2), "on": bm.Markov([0, 1], [[0, 2], [1, 0]])},
        controls=bm.Box({"u": (-1, 1)}),
        dynamics=lambda x, u: [x[1] * u[0], 0],
        target=lambda x: x[0] - 0.21,
    )
    solution = bm.solve(problem, 81)
    assert solution.value([[1.21, 1.21], [0, 1]]) == pytest.approx([2, 1.5], rel=1e-4)
    assert solution.simulate([1.21, 0], seed=1).status == "reached"
    fails_for_good = {**problem.states, "on": bm.Markov([0, 1], [[0, 0], [0.01, 0]])}
    doomed = bm.solve(problem.with_functions({"states": fails_for_good}), 81)
    assert doomed.value([[1, 1, 0.1], [0, 1, 1]]).tolist() == [np.inf, np.inf, 0]


@pytest.mark.filterwarnings(COARSE)
@pytest.mark.parametrize("horizon", [None, 400])
def test_debt_past_the_natural_limit_is_infeasible_however_rare_the_ruin(horizon):
    problem = economics.huggett_problem(0.1)
    states = {**problem.states, "a": bm.Walls(-2, 2)}
    solution = bm.solve(problem.with_functions({"states": states, "horizon": horizon}), 101)
    found = solution.value([[-1.2, -1.2, -0.8, -0.8], [0.1, 0.2] * 2])
    assert np.isneginf(found).tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("values", "rates", "words"),
    [
        ([0, 1], [[0, -1], [1, 0]], r"rates\[0\]\[1\] is negative"),
        ([0, 1], [0, 1], r"shape \(2,\); give a 2 × 2"),
        ([0, 1], [[0.9, 0.1], [0.1, 0.9]], "give 0, or minus the sum"),
        ([1, 1], [[0, 1], [1, 0]], "different values"),
    ],
)
def test_bad_markov_states(values, rates, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.Markov(values, rates)


def test_bad_uses_of_a_markov_state(huggett):
    problem = huggett.problem
    for words, call in {
        "z = 0.15 is not a value.*one of 0.1, 0.2": lambda: huggett.value([0, 0.15]),
        "entry in nodes 2": lambda: bm.solve(problem, [41, 41]),
        "no nodes to crowd": lambda: bm.solve(problem, focus={"z": 0.1}),
        "entry in dynamics 0": lambda: bm.solve(
            problem.with_functions({"dynamics": lambda x, u: x})
        ),
        "no stopping": lambda: huggett.stops([0, 0.1]),
    }.items():
        with pytest.raises(bm.ProblemError, match=words):
            call()


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.filterwarnings("ignore::bellmin.PerformanceWarning")
def test_a_bound_that_varies_is_met_exactly(traced):
    bound = (lambda x: x[0] / 4) if traced else (lambda x: math.fsum([x[0]]) / 4)
    problem = economics.capped_spending().problem
    solution = bm.solve(
        problem.with_functions({"controls": bm.Box({"c": (0, bound)})}), 41, focus={"x": 0}
    )
    assert solution.value([1.0]) == pytest.approx(1.6, rel=1e-4)
    assert solution.control([[0.3, 2, 9]])[0].tolist() == [0.075, 0.5, 1]
    assert solution.controls[0] == pytest.approx(solution.axes[0] / 4)
    greedy = solution.simulate([2.0], 1, dt=0.1, policy=lambda x, t: [0.45])
    assert greedy.controls[0, :-1] == pytest.approx(np.minimum(0.45, greedy.states[0, :-1] / 4))


@pytest.mark.filterwarnings(NARROW)
def test_an_empty_interval_is_infeasible_and_so_is_all_that_must_come_to_it():
    def solved(least, **more):
        controls = bm.Box({"u": (least, lambda x: 2 - x[0] ** 2)})
        given = {"dynamics": lambda x, u: u, "cost": lambda x, u: x[0] ** 2, "discount": 1}
        return bm.solve(bm.Problem(states={"x": (-3, 3)}, controls=controls, **given, **more), 121)

    assert np.isinf(solved(-1).value([-2, -1.6, -1, 1.6, 2])).tolist() == [1, 1, 0, 0, 1]
    with pytest.raises(bm.ProblemError, match="no room"):
        solved(-1).simulate([2.5])
    with pytest.raises(bm.ProblemError, match="No state is feasible"):
        solved(0.5)
    with pytest.raises(bm.ProblemError, match="bounds are reversed at"):
        solved(-1, noise=[0.1])


def test_rewards_mirror_costs():
    given = {"states": {"x": bm.Walls(-2, 2)}, "controls": bm.Box({"u": (-9, 9)}), "discount": 0.5}
    given |= {"dynamics": lambda x, u: u, "obstacle": lambda x: 1.5 - x[0]}
    solution = bm.solve(
        bm.Problem(**given, cost=lambda x, u: -(x[0] ** 2) - u[0] ** 2, maximize=True), 81
    )
    p = solve_continuous_are([[-0.25]], [[1]], [[1]], [[1]])[0, 0]
    assert solution.value([1, 1.8]) == pytest.approx([-p, -np.inf], rel=1e-4)
    assert solution.achieved([1, 1.8]) == pytest.approx([-p, -np.inf], rel=1e-3)
    assert solution.gradient([1.0]) == pytest.approx([-2 * p], rel=1e-3)
    assert solution.simulate([1.0]).cost[-1] == pytest.approx(-p, rel=1e-3)


@pytest.mark.filterwarnings(COARSE)
def test_an_unbounded_value_is_named():
    given = {"states": {"x": (0.1, 10)}, "cost": lambda x, u: x[0], "maximize": True}
    with pytest.raises(bm.ProblemError, match=r"value is infinite.*reward"):
        bm.solve(bm.Problem(**given, dynamics=lambda x, u: [1 - x[0]]))
    for noise in (None, lambda x: [0.2 * x[0]]):
        outgrows = bm.Problem(
            **given, dynamics=lambda x, u: [0.1 * x[0]], discount=0.05, noise=noise
        )
        with pytest.warns(bm.AccuracyWarning, match="may be unbounded"):
            bm.solve(outgrows, 101)
