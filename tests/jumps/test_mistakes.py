"""Each mistake in a problem with jumps gets an error that names it."""

from dataclasses import replace

import numpy as np
import pytest
from known_jumps import BALL, HAZARD, MENU, SEARCH, SHOTS, STOCK, THERMOSTAT, solved
from scipy.special import j0

import bellmin as bm


def switch(x):
    return [x[0], 1 - x[1]]


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"to": [0, 1]}, "as a function"),
        ({"to": switch, "when": 0.5}, "at=\\[time\\]"),
        ({"to": switch, "rate": 1, "at": [1]}, "both rate and at"),
        ({"to": switch, "rate": -1}, "negative"),
        ({"to": switch, "at": [1, 1]}, "different times"),
        ({"to": switch, "cost": np.nan}, "cost of a jump"),
        ({"to": switch, "costs": 1}, "cost"),
    ],
)
def test_in_a_jump_itself(parts, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.Jump(**parts)


@pytest.mark.parametrize(
    ("problem", "jump", "words"),
    [
        (THERMOSTAT, switch, "list of bm.Jump"),
        (THERMOSTAT, bm.Jump(lambda x: [x[0], x[1] + 1], 1), "'on' to 2"),
        (THERMOSTAT, bm.Jump(lambda x: [x[0]], 1), "2"),
        (THERMOSTAT, bm.Jump(switch), "circle of jumps that is free"),
        (THERMOSTAT, bm.Jump(switch, lambda x: 3 * x[1] - 2), "circle of jumps that pays"),
        (THERMOSTAT, bm.Jump(switch, 1, when=lambda x: x[0] - 17), "for ever"),
        (THERMOSTAT, bm.Jump(switch, when=lambda x: x[0] - 17), "for ever"),
        (THERMOSTAT, bm.Jump(switch, at=[1]), "needs a horizon"),
        (replace(THERMOSTAT, horizon=1), bm.Jump(switch, at=[2]), "outside the horizon"),
        (replace(THERMOSTAT, period=1), bm.Jump(switch, rate=1), "needs continuous time"),
        (MENU, bm.Jump(lambda x, u: u, -0.1, bm.Box({"p": (-1, 1)})), "circle"),
        (MENU, bm.Jump(lambda x, u: [j0(u[0])], 1, bm.Box({"p": (-1, 1)})), "traced"),
        (SHOTS, bm.Jump(lambda x: x / 2, rate=lambda x: x[0]), "rate of jumps\\[0\\] is -"),
        (SHOTS, bm.Jump(lambda x: np.sqrt(x), rate=1), "not finite"),
        (STOCK, bm.Jump(lambda x: x + 5, rate=1), "jump"),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_in_its_problem(problem, jump, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(replace(problem, jumps=[jump]), {next(iter(problem.states)): 21})


@pytest.mark.parametrize(
    ("problem", "changes", "words"),
    [
        (THERMOSTAT, {"discount": 0}, "discount, a target or a horizon"),
        (THERMOSTAT, {"dynamics": lambda x, u: [0, 1]}, "'on'"),
        (HAZARD, {"discount": lambda x, u: x[0] - 1}, "discount"),
        (SEARCH, {"controls": bm.Box({"effort": (-1, 5)})}, "rate"),
    ],
)
def test_in_the_other_parts(problem, changes, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(replace(problem, **changes), {next(iter(problem.states)): 21})


def test_a_jump_may_pay_if_every_circle_loses():
    paying = replace(THERMOSTAT, jumps=[bm.Jump(switch, lambda x: 1 + 3 * (2 * x[1] - 1))])
    shifted = bm.solve(replace(paying, cost=lambda x, u: (x[0] - 20) ** 2 + 1.3 * x[1]))
    x = np.array([[17, 20, 20, 23], [0, 0, 1, 1]])
    assert shifted.value(x) == pytest.approx(solved("thermostat").value(x) + 3 * x[1], rel=1e-3)


def test_what_cannot_be_done_with_jumps_says_so():
    with pytest.raises(bm.ProblemError, match="jump"):
        bm.solve(BALL, method="semi-lagrangian")
    with pytest.raises(bm.ProblemError, match="no jumps"):
        solved("hazard").jump([1.0])
    with pytest.raises(bm.ProblemError, match="NaN"):
        solved("thermostat").jump([np.nan, 0])
