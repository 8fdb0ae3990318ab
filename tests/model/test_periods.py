"""How periods, shocks, constraints and products are stated, in Python and in files."""

from dataclasses import replace

import numpy as np
import pytest
from known_periods import GEARBOX, GROWTH, HELD, LINE, POWER_LIMIT, REGIMES, STAGED, squares

import bellmin as bm
from bellmin.model.problem_file import parse_problem

RATES = {"z": bm.Markov([0, 1], [[0, 1], [1, 0]]), "x": (-3, 3)}


@pytest.mark.parametrize(
    ("problem", "changes", "words"),
    [
        (STAGED, {"dynamics": lambda x, u: u}, "both dynamics.*and a transition"),
        (STAGED, {"horizon": 2.5}, "no whole number of periods of 1; give 2 or 3"),
        (STAGED, {"period": 0}, "period"),
        (STAGED, {"discount_factor": 0.9}, "give one of them"),
        (STAGED, {"discount": 0, "discount_factor": 1.1}, "above 1.*horizon"),
        (STAGED, {"discount": 0, "discount_factor": 0}, "discount factor"),
        (POWER_LIMIT, {"discount_factor": 0.9}, "for each period, and there is none"),
        (HELD, {"noise": [1]}, "Use shocks"),
        (STAGED, {"target": [0]}, "passes over a point"),
        (STAGED, {"shocks": [1, 2]}, "must be bm.Shocks"),
        (STAGED, {"shocks": bm.Shocks([1, 2])}, "play no part"),
        (STAGED, {"transition": lambda x, u, w: x}, "asks for w, the shocks"),
        (POWER_LIMIT, {"shocks": bm.Shocks([1, 2])}, "use noise"),
        (REGIMES, {"states": RATES}, "has rates, and this problem has a period"),
        (POWER_LIMIT, {"states": REGIMES.states}, "has probabilities.*there is none"),
        (STAGED, {"controls": [bm.Box({"u": (0, 1)}), bm.Finite("u", [1])]}, "duplicate"),
        (STAGED, {"controls": [bm.Box({"u": (0, 1)}), (0, 1)]}, "or a list of them"),
        (STAGED, {"constraint": lambda x: x[0]}, "constraint.x, u."),
    ],
)
def test_what_has_no_meaning_is_refused_at_once(problem, changes, words):
    with pytest.raises(bm.ProblemError, match=words):
        replace(problem, **changes)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: bm.Shocks([1, 2], [0.5, 0.6]), "sum to 1.1, not to 1"),
        (lambda: bm.Shocks([1, 2], [1.5, -0.5]), "include -0.5"),
        (lambda: bm.Shocks([[1, 2, 3], [4, 5, 6]], [0.2, 0.3, 0.5]), "2 outcome.*one a row"),
        (lambda: bm.Shocks([]), "one number or one row"),
        (lambda: bm.Markov([0, 1], probabilities=[[0.5, 0.5], [0.3, 0.6]]), "row 1 sum to 0.9"),
        (lambda: bm.Markov([0, 1], probabilities=[[1]]), "2 × 2"),
        (lambda: bm.Markov([0, 1]), "either rates or"),
        (lambda: bm.Discrete([1, 1]), "Discrete state needs.*different values"),
    ],
)
def test_bad_chances_and_values(make, words):
    with pytest.raises(bm.ProblemError, match=words):
        make()


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (
            replace(GEARBOX, transition=lambda x, u: [x[0], x[1] + u[1]]),
            {},
            r"sends the Discrete state 'gear' to .*at state.*one of 1, 0.3",
        ),
        (
            replace(GEARBOX, transition=lambda x, u: [x[0], np.where(x[0] == 0, 7, u[1])]),
            {},
            "sends the Discrete state 'gear' to 7",
        ),
        (replace(STAGED, constraint=lambda x, u: u @ u + 1), {}, "No control meets the constraint"),
        (replace(STAGED, constraint=lambda x, u: u[0] <= x[0]), {}, "True or False.*a - b"),
        (replace(STAGED, transition=lambda x, u: x + u / x), {}, "transition is (NaN|infinite)"),
        (replace(STAGED, transition=lambda x, u: [x[0], u[0]]), {}, "returned 2 component"),
        (STAGED, {"method": "policy"}, "with a period is solved by.*leaves method out"),
        (STAGED, {"order": 1}, "without order=1"),
        (GEARBOX, {"nodes": (41, 3)}, "Discrete state, with a node for each"),
    ],
)
def test_what_the_solve_refuses(problem, options, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(problem, **{"nodes": 41} | options)


def test_a_discrete_state_does_not_flow():
    states = {"x": (-1, 1), "gear": bm.Discrete([1, 2])}
    problem = bm.Problem(**LINE | {"states": states}, dynamics=lambda x, u: [u[0], 1], cost=squares)
    with pytest.raises(bm.ProblemError, match=r"'gear' is a Discrete state.*entry in dynamics 0"):
        bm.solve(problem)


def test_what_a_run_refuses():
    solution = bm.solve(GEARBOX, 41)
    with pytest.raises(bm.ProblemError, match="leave dt out"):
        solution.simulate([1, 1], dt=0.5)
    with pytest.raises(bm.ProblemError, match="starts with a period"):
        solution.simulate([1, 1], start_time=0.5)
    with pytest.raises(bm.ProblemError, match="not a value of this Discrete state"):
        solution.simulate([1, 0.5])


FILES = {
    "growth": """
        cost = "log(c)"
        maximize = true
        discount_factor = 0.95
        constraint = "c <= output"
        [formulas]
        output = "k^0.3"
        [states]
        k = [0.02, 1]
        [controls]
        c = [0.001, 1]
        [shocks]
        harvest = ["exp(-0.1)", "exp(0.1)"]
        Probabilities = [0.5, 0.5]
        [transition]
        k = "harvest * (output - c)"
    """,
    "gearbox": """
        cost = "x^2 + u^2 + 0.3*(next != gear) + 0.1*gear"
        terminal_cost = "x^2"
        horizon = 4
        [states]
        x = [-3, 3]
        gear = { values = [1, 0.3] }
        [controls]
        u = [-3, 3]
        next = { values = [0.3, 1] }
        [transition]
        x = "x + gear*u"
        gear = "next"
    """,
    "regimes": """
        cost = "z*x^2 + u^2"
        discount_factor = 0.9
        [states]
        z.values = [2, 0.5, 1]
        z.probabilities = [[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.5, 0, 0.5]]
        x = [-3, 3]
        [controls]
        u = [-3, 3]
        [transition]
        x = "x + u"
    """,
}


@pytest.mark.parametrize(
    ("name", "problem"), [("growth", GROWTH), ("gearbox", GEARBOX), ("regimes", REGIMES)]
)
def test_a_file_says_the_same(name, problem, tmp_path):
    solution = bm.solve(parse_problem(FILES[name], name), 41)
    assert solution.values == pytest.approx(bm.solve(problem, 41).values, 1e-6, 1e-6)
    solution.save(tmp_path / "s.nc")
    assert bm.load(tmp_path / "s.nc").problem.period == 1


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"k^0.3"', '"k^0.3 + output"', "output -> output is a circle"),
        ('"k^0.3"', '"k > 0.3"', "formulas.output: This is a condition"),
        ('"c <= output"', '"c <= harvest"', "'harvest' is a shock"),
        ('"c <= output"', "[]", "constraint: Give 1 to"),
        ("[0.5, 0.5]", "[0.5, 0.4]", "shocks: .*sum to 0.9"),
        ("[0.5, 0.5]", "[0.5, 0.5]\nrain = [1]", "all of the same length"),
        ("[transition]", '[dynamics]\nk = "0"\n[transition]', "both dynamics"),
        ("c = [0.001, 1]", "c = { range = [0, 1], values = [1] }", "either a range or values"),
    ],
)
def test_a_files_faults_are_named(old, new, words):
    with pytest.raises(bm.ProblemError, match=words):
        parse_problem(FILES["growth"].replace(old, new), "growth")


def test_a_parameter_may_have_the_name_of_a_new_key():
    text = 'cost = "x^2"\ndiscount = 1\n[parameters]\nperiod = 2\nconstraint = 1\n'
    problem = parse_problem(text + '[states]\nx = [-1, 1]\n[dynamics]\nx = "-x/period"', "old")
    assert problem.period is problem.constraint is None
