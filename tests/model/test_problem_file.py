"""Problem files: forgiving of how they were saved, strict about what they mean."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bellmin as bm
from bellmin.cli.common import bundled
from bellmin.model.expressions import Formula
from bellmin.model.problem_file import parse_problem

CLEAN = """\
discount = 0.1
cost = "2*(1 - cos(theta)) + 0.1*omega^2 + 0.1*torque^2"

[parameters]
g = 9.81

[states]
theta = { range = ["-pi", "pi"], edge = "periodic" }
omega = [-8, 8]

[controls]
torque = [-3, 3]

[dynamics]
theta = "omega"
omega = "g*sin(theta) - 0.1*omega + torque"

[solve]
nodes = 21
"""
TOP, *SECTIONS = CLEAN.split("\n\n")


def meaning(problem):
    x, u = np.array([0.3, -1.1]), np.array([0.7])
    axes = [(axis.edge, *axis) for axis in problem.states.values()]
    return (
        axes,
        problem.discount,
        problem.dynamics(x, u),
        problem.cost(x, u),
        problem.source.options,
    )


def upper_keys(text):
    lines = (line.partition("=") for line in text.split("\n"))
    return "\n".join(key.upper() + equals + value for key, equals, value in lines)


def test_the_clean_file():
    axes, discount, flow, cost, options = meaning(parse_problem(CLEAN, "clean"))
    assert axes == [("periodic", -math.pi, math.pi), ("window", -8, 8)]
    assert flow == pytest.approx([-1.1, 9.81 * math.sin(0.3) + 0.81])
    assert cost == pytest.approx(2 - 2 * math.cos(0.3) + 0.17)
    assert (discount, options) == (0.1, {"nodes": 21})


@pytest.mark.parametrize(
    "data",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ),
        ("# café – “x”\n" + CLEAN.replace("-", "–")).encode("cp1252"),
        *(
            text.encode()
            for text in (
                CLEAN.replace("\n", "\r\n"),
                CLEAN.replace("\n", "\r"),
                CLEAN.replace("-", "−"),
                CLEAN.replace(" ", "\u00a0"),
                CLEAN.replace('= "', "= “").replace('"\n', "”\n").replace('" }', "” }"),
                CLEAN.replace('"omega"', "‘omega’"),
                CLEAN.replace("theta", "θ").replace("g =", "lambda =").replace('"g*', '"lambda*'),
                CLEAN.replace("^2", "²").replace("*", "·"),
                CLEAN.replace("^", "**"),
                upper_keys(CLEAN),
                CLEAN.replace("= 0.1", '= "0.1"')
                .replace("21", '"21"')
                .replace("[-8, 8]", '["-8", "8"]'),
                "\n\n".join([TOP, *SECTIONS[::-1]]),
                CLEAN.replace('theta = "omega"\n', "").replace(
                    "[solve]", 'theta = "omega"\n[solve]'
                ),
                CLEAN.replace("g = 9.81", 'g = "2*half"\nhalf = 4.905'),
            )
        ),
    ],
)
def test_a_file_as_people_save_it(data, tmp_path):
    (tmp_path / "p.toml").write_bytes(data)
    assert meaning(bm.read_problem(tmp_path / "p.toml")) == meaning(parse_problem(CLEAN, "clean"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.1*omega^2", "2omega", r"cost: .*2\*omega"),
        ("2*(1", "2(1", r"cost: .*2\*\("),
        ("0.1*omega^2", "0,1*omega", "cost: .*write a point"),
        ("cos(theta)", "cos(0,5)", "cost: .*write a point"),
        ("cos(theta)", "max(theta, 0,5)", "cost: .*ambiguous"),
        ("discount = 0.1", "discount = 0,1", "line 1.*write a point: 0.1"),
        ("discount = 0.1", 'discount = "0,1"', "discount: .*write a point"),
        ("[-8, 8]", "[-8,5, 8,5]", "states.omega: .*point in decimals"),
        ("0.1*omega +", "0.1*omgea +", "dynamics.omega: .*Did you mean 'omega'"),
        ("0.1*omega +", "G*omega +", "dynamics.omega: Unknown name 'G'"),
        ("discount", "dicsount", "Did you mean 'discount'"),
        ("edge =", "edges =", "states.theta: .*Did you mean 'edge'"),
        ("nodes", "node", "solve: .*Did you mean 'nodes'"),
        ("nodes = 21", "horizon = 2", "solve: .*top of the file"),
        ("g = 9.81", "g = 9.81\nhorizon = 2", "parameters.horizon: .*top of the file"),
        ("g = 9.81", 'g = "2*g"', "circle"),
        ("g = 9.81", "g = 9.81\nomega = 1", "both a parameter and a state"),
        ('theta = "omega"\n', "", "dynamics.theta: .*no dynamics"),
        ('theta = "omega"', "theta = omega", "line 15.*in quotes"),
        ("discount = 0.1", 'obstacle = "torque"', "obstacle: 'torque' is a control"),
        ("discount = 0.1", "format = 4", "newer bellmin"),
        ("discount = 0.1", 'discount = "9^9^9^9"', "discount: .*finite"),
        ("cos(theta)", "np.cos(theta)", "bare names"),
        ("cos(theta)", "__import__('os')", "Unknown function '__import__'"),
        ("cos(theta)", "(" * 500 + "1" + ")" * 500, "nested past the limit"),
        ("cos(theta)", "1+" * 60_000 + "1", "longer than the limit"),
        ("[-8, 8]", "[" * 5000, "nested past the limit"),
        ("g = 9.81", "a." * 5000 + "g = 1", "nested past the limit"),
        ("g = 9.81", "#" * 1_100_000, "larger than the limit"),
    ],
    ids=lambda text: text[:24],
)
def test_a_wrong_file_gets_its_name_the_key_and_a_fix(old, new, words):
    with pytest.raises(bm.ProblemError, match=f"^mine.toml: .*{words}"):
        parse_problem(CLEAN.replace(old, new), "mine.toml")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("2^-1", 0.5),
        ("2^x^2", 512),
        ("-2**2 + 1e1", 6),
        ("8/2/2 - 1 - 1", 0),
        ("7 % x", 1),
        ("1 + (x > 2)", 2),
        ("1 < x < 2", 0),
        ("1 < x <= 3 < 4", 1),
        ("not x > 2 or x == 3 and x != 4", 1),
        ("where(x > 0, min(x, 1, 2), log(-x))", 1),
        ("max(0,x) + abs(-x) + hypot(x, 4)", 11),
        ("+".join(["x"] * 20_000), 60_000),
    ],
    ids=lambda part: str(part)[:24],
)
def test_formulas(text, value):
    assert Formula(text).evaluate([np.float64(3)]) == value


def test_a_file_says_all_that_a_problem_can():
    text = """
        horizon = 2
        terminal_cost = "x + y"
        target = "x^2 + y^2 < 0.25 or x > 0.9"
        [states]
        x = { range = [-1, 1], edge = "walls" }
        y = [-1, 1]
        [controls]
        finite = { names = ["u", "v"], points = [[1, 0], [0, "-1/2"]] }
        [dynamics]
        x = "u"
        y = 1
        [noise]
        y = "0.1*abs(x)"
    """
    problem, x = parse_problem(text, "all"), np.array([0.6, 0.0])
    assert isinstance(problem.states["x"], bm.Walls) and problem.horizon == 2
    assert problem.controls.points.tolist() == [[1, 0], [0, -0.5]]
    assert (problem.target(x), problem.terminal_cost(x)) == pytest.approx((0.11, 0.6))
    assert problem.noise(x) == pytest.approx([0, 0.06])
    assert parse_problem("target = [1, 2]\n" + CLEAN, "point").target.tolist() == [1, 2]


def test_parameters_can_be_set_and_options_replaced():
    problem = parse_problem(CLEAN, "clean", {"g": "1.62"})
    assert problem.dynamics([math.pi / 2, 0], [0])[1] == 1.62
    with pytest.raises(bm.ProblemError, match="Unknown parameter 'gg'"):
        parse_problem(CLEAN, "clean", {"gg": 1})
    eikonal = parse_problem(bundled()["eikonal"], "eikonal")
    assert bm.solve(eikonal).values.shape == (81, 81) and bm.solve(eikonal, 11).values.shape == (
        11,
        11,
    )


WORDS = [
    "theta",
    "g",
    "pi",
    "sin",
    "max",
    "where",
    "not",
    "and",
    "1",
    "0.5",
    "1e999",
    "**",
    "<=",
    " ",
]
PIECES = st.sampled_from(
    [*WORDS, *"()+-*/^,<>=[]{}.\"'\n#θ−²“”", "true", "1979-05-27", "inf", "nan", "[states]"]
)
VALUES = st.sampled_from(
    [
        "[]",
        "{}",
        "true",
        "[[1]]",
        "{ a = 1 }",
        '""',
        "1979-05-27",
        "[1, 2]",
        "0",
        "-1",
        "{ names = 3 }",
    ]
)


@settings(max_examples=400)
@given(st.lists(PIECES, max_size=12).map("".join) | st.text(max_size=30))
def test_any_formula_gives_a_number_or_a_problem_error(text):
    with contextlib.suppress(bm.ProblemError):
        formula = Formula(text)
        assert np.ndim(formula.evaluate([np.float64(0.5)] * len(formula.names))) == 0


@settings(max_examples=600)
@given(st.sampled_from([CLEAN, *bundled().values()]), st.data())
def test_any_text_gives_a_problem_or_a_problem_error(text, data):
    if data.draw(st.booleans()):
        start = data.draw(st.integers(0, len(text)))
        patch = data.draw(st.lists(PIECES, max_size=4).map("".join) | st.text(max_size=8))
        text = text[:start] + patch + text[start + data.draw(st.integers(0, 12)) :]
    else:
        line = data.draw(st.sampled_from([line for line in text.split("\n") if " = " in line]))
        text = text.replace(line, f"{line.partition(' = ')[0]} = {data.draw(VALUES)}")
    with contextlib.suppress(bm.ProblemError):
        assert isinstance(parse_problem(text, "any"), bm.Problem | bm.Reachability)
