"""The quick part of `make accuracy`: no transcription, and few or small grids."""

import numpy as np
import pytest
from accuracy.classics import CLASSICS, CLOSED_FORMS, ECONOMICS
from accuracy.scoring import score
from grids import IS_VAGUE, VagueError, assert_sharp, drawn, seeded

import bellmin as bm

SMALL = {1: (60, 300), 2: (41, 101), 3: (21, 27), 4: (11, 15)}  # nodes an axis
BY_DEFAULT = ["fishery", "liquidation", "saver", "leaving an interval", "Fuller", "corridor"]


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_no_answer_is_silently_wrong(name):
    case = CLOSED_FORMS[name]
    (nodes,) = drawn(name, *SMALL[len(case.region)])
    found = score(case, *case.sample(seeded(name)), nodes)
    assert found.faults(case, by_default=False) == [], found


@pytest.mark.parametrize("name", [*BY_DEFAULT, "brachistochrone"])
def test_the_default_answer_is_right_and_says_so(name):
    case = CLOSED_FORMS[name]
    found = score(case, *case.sample(seeded(name)))
    faults = found.faults(case, by_default=True)
    assert set(faults) <= {"vague"}, found
    if faults:
        raise VagueError(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "nodes"),
    [
        ("chase", 65),
        ("correlated", 256),
        ("circling", 149),
        ("liquidation", 1101),
        ("soft landing", 116),
        ("pendulum", 201),
    ],
)
def test_grids_that_agree_by_luck_are_covered(name, nodes):
    case = CLASSICS[name]
    assert score(case, *case.sample(seeded(name, 0)), nodes).faults(case, by_default=False) == []


@pytest.mark.slow
@pytest.mark.parametrize(("name", "nodes"), [("American put", 328), ("soft landing", 178)])
def test_a_stretch_where_the_grids_agree_is_covered(name, nodes):
    case = CLASSICS[name]
    assert score(case, *case.sample(seeded(name, 1)), nodes).faults(case, by_default=False) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "nodes", "seed"),
    [
        ("fishery", 280, 3),  # The control switches, so the grids' order of 3 is luck.
        ("fishery", 594, 2),
        ("soft landing", 94, 3),  # What the target's stand-in saves hides the diffusion.
        ("soft landing", 123, 2),
        ("American put", 82, 4),  # The border's place in its cell hides the diffusion's error.
        ("American put", 96, 5),
    ],
)
def test_an_error_that_the_grids_understate_is_covered(name, nodes, seed):
    case = CLASSICS[name]
    assert score(case, *case.sample(seeded(name, seed)), nodes).faults(case, by_default=False) == []


@pytest.mark.slow
@pytest.mark.xfail(reason="it is 2.1% off at these states", raises=AssertionError, strict=True)
def test_the_car_is_right_to_two_percent():
    case = CLASSICS["car to a pose"]
    assert score(case, *case.sample(seeded("car to a pose", 2))).off <= case.within


def test_long_implicit_steps_of_a_flow_grow_no_waves():
    """What the steep start leaves is of order 1, and is smooth."""
    case, x = CLASSICS["liquidation"], np.linspace(6e5, 1e6, 200)[None]
    coarse, fine = (bm.solve(case.problem, n).value(x) - case.truth(x) for n in (735, 1470))
    assert fine == pytest.approx(coarse / 2, rel=0.15)


@pytest.mark.slow
@IS_VAGUE
@pytest.mark.parametrize("name", ["Zermelo", "round a disc", "turn at a wall", "behind a barrier"])
def test_the_default_estimate_is_sharp(name):
    case = CLASSICS[name]
    found = score(case, *case.sample(seeded(name, 0)))
    assert set(found.faults(case, by_default=True)) <= {"vague"}
    assert_sharp(found.says, found.wrong)


def test_a_path_that_leaves_a_disc_along_an_axis_is_covered():
    case = CLASSICS["round a disc"]
    assert score(case, *case.sample(seeded("round a disc", 0)), 255).covered >= 0.95


@pytest.mark.xfail(
    reason=CLASSICS["reactor"].misses["drives badly"], raises=AssertionError, strict=True
)
def test_a_run_from_a_trusted_state_stays_in_the_window():
    """The best path from here takes the concentration to 0.202, and the window ends at 0.2."""
    solution, start = bm.solve(CLASSICS["reactor"].problem), [-0.048, 0.053]
    assert not solution.trusted(start) or solution.simulate(start).status == "finished"


@pytest.mark.parametrize("name", ECONOMICS)
def test_the_economists_models_are_right_and_say_so(name):
    case = ECONOMICS[name]
    sample = case.sample(seeded(name))
    assert set(score(case, *sample).faults(case, by_default=True)) <= set(case.misses)
    (nodes,) = drawn(name, *SMALL[1 + (name in ("correlated", "shared source"))])
    assert score(case, *sample, nodes).faults(case, by_default=False) == []


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.xfail(reason=case.misses["vague"], strict=True))
        for name, case in ECONOMICS.items()
        if case.misses
    ],
)
def test_their_estimates_are_sharp(name):
    case = ECONOMICS[name]
    assert "vague" not in score(case, *case.sample(seeded(name))).faults(case, by_default=True)
