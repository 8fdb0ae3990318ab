"""Sets with a discount, terminal values, limits on the controls, jumps and a warm start."""

from dataclasses import replace

import numpy as np
import pytest

import bellmin as bm

X = np.linspace(-2, 2, 41)
DRIFT = bm.Reachability(
    states={"x": (-3, 5)},
    controls=bm.Box({"u": (-0.5, 0.5)}),
    dynamics=lambda x, u: [u[0] + 1],
    avoid=lambda x: 2 - x[0],
    horizon=1,
)
BRAKING = bm.Reachability(
    states={"x": (-4, 3), "v": (-2, 2)},
    controls=bm.Box({"u": (-1, 1)}),
    dynamics=lambda x, u: [x[1], u[0]],
    avoid=lambda x: 1 - x[0],
)
PLANE = np.array(np.meshgrid(*[np.linspace(-1, 1, 15)] * 2)).reshape(2, -1)


def check(solution, x, exact, within=1e-3, t=None):
    errors = np.abs(solution.value(x, t) - exact)
    assert errors.max() <= within * np.abs(exact).max()
    assert (errors <= solution.error(x, t)).all()


def braking(x, most=1.0):
    return 1 - x[0] - x[1].clip(0) ** 2 / 2 / most


@pytest.mark.parametrize("discount", [-1.0, 0.7])
def test_a_barrier_value(discount):
    s = np.linspace(0, 1, 4001)[:, None]
    exact = (np.exp(-discount * s) * (2 - X - s / 2)).min(axis=0)
    check(solution := bm.solve(replace(DRIFT, discount=discount)), X, exact)
    np.testing.assert_allclose(solution.achieved(X), exact, atol=1e-4)


def test_a_discounted_reach_at_the_end():
    problem = replace(DRIFT, avoid=None, reach=lambda x: 4 - x[0], at_end=True, discount=0.5)
    check(bm.solve(problem), X, np.exp(-0.5) * (2.5 - X))


@pytest.mark.parametrize("last", [lambda x: 1 - x[0], bm.Map([4, -4], [(-3, 5)])])
def test_the_terminal_value_has_the_last_word(last):
    check(solution := bm.solve(replace(DRIFT, terminal_value=last)), X, 0.5 - X)
    assert solution.achieved([0.0]) == pytest.approx(0.5)


def test_a_terminal_value_cannot_promise_more_than_the_set():
    check(bm.solve(replace(DRIFT, terminal_value=lambda x: 9.0)), X, 1.5 - X)


def test_two_solves_in_a_row_are_one():
    """On a circle, so that the seam is crossed."""
    turning = replace(DRIFT, states={"x": bm.Periodic(0, 2 * np.pi)}, avoid=lambda x: np.sin(x[0]))
    twice = bm.solve(replace(turning, terminal_value=bm.solve(turning)))
    np.testing.assert_allclose(
        twice.values, bm.solve(replace(turning, horizon=2)).values, atol=1e-4
    )


def test_a_barrier_that_is_too_bold_is_refined():
    bold = replace(BRAKING, terminal_value=lambda x: 1 - x[0] - np.maximum(x[1], 0) ** 2 / 8)
    check(bm.solve(bold), PLANE, braking(PLANE))


def test_no_controls(tmp_path):
    solution = bm.solve(replace(DRIFT, controls=None, dynamics=lambda x, u: [0.5]))
    check(solution, X, 1.5 - X)
    assert solution.control([0]).shape == (0,) and solution.simulate([1.8]).status == "blocked"
    solution.save(tmp_path / "free.nc")
    assert bm.load(tmp_path / "free.nc").controls.shape == (0, 401)
    with pytest.raises(bm.ProblemError, match="none to filter"):
        solution.filter([0], [])


@pytest.mark.parametrize(
    "limits",
    [
        {"controls": bm.Box({"u": (lambda x: -1 - x[0] / 4, 1)})},
        {"controls": bm.Box({"u": (-3, 1)}), "constraint": lambda x, u: -u[0] - 1 - x[0] / 4},
        {
            "controls": bm.Box({"u": (-3, 1)}),
            "constraint": lambda x, u: u[0] ** 2 - (1 + x[0] / 4) ** 2,
        },
    ],
)
def test_limits_that_vary(limits, tmp_path):
    """At best x' = 1 - x / 4."""
    solution = bm.solve(replace(DRIFT, dynamics=lambda x, u: [u[0] + 2], **limits))
    check(solution, X, 2 - (4 + (X - 4) * np.exp(-0.25)))
    solution.save(tmp_path / "limited.nc")
    solution = bm.load(tmp_path / "limited.nc")
    assert solution.control([1.0]) == pytest.approx(-1.25)
    assert solution.filter([-2.0], [0.3]) == pytest.approx(0.3)
    assert solution.filter([1.9], [0.3]) == pytest.approx(-1.475)
    run = solution.simulate([0.0], policy=lambda x, t: [0.9], margin=0.01)
    assert run.status == "finished" and run.controls[0, 0] == pytest.approx(0.9)


def test_a_gear_that_must_be_changed(tmp_path):
    """Only the low gear brakes well, and it cannot be chosen above a speed of 0.5."""
    problem = replace(
        BRAKING,
        states={**BRAKING.states, "gear": bm.Discrete([1.0, 0.5])},
        dynamics=lambda x, u: [x[1], x[2] * u[0], 0],
        jumps=[
            bm.Jump(lambda x: [x[0], x[1], 1.5 - x[2]], lambda x: np.where(x[1] > 0.5, np.inf, 0.0))
        ],
        horizon=3,
    )
    bm.solve(problem, 101).save(tmp_path / "gears.nc")
    solution, (x, v) = bm.load(tmp_path / "gears.nc"), PLANE
    check(solution, [x, v, 1 + 0 * x], braking(PLANE), 5e-3)
    exact = braking(PLANE) - (v.clip(0.5) ** 2 - 0.25) / 2
    check(solution, [x, v, 0.5 + 0 * x], exact, 2e-2)
    assert solution.jump([[0, 0], [0.3, 0.8], [0.5, 0.5]])[2].tolist() == [1.0, 0.5]
    assert len(solution.plot(at={"gear": 0.5}).axes) >= 3
    run = solution.simulate([-1, 1, 0.5])
    assert run.cost[-1] == pytest.approx(1.125, abs=0.01) and run.states[2, -1] == 1


def test_a_ball_that_bounces_towards_a_ceiling():
    """It keeps 0.8 of its speed, so from a fall it rises to 0.64 of its energy."""
    problem = bm.Reachability(
        states={"height": (-0.3, 3), "speed": (-3, 3)},
        dynamics=lambda x, u: [x[1], -1],
        jumps=[bm.Jump(lambda x: [x[0], -0.8 * x[1]], when=lambda x: np.maximum(x[0], x[1]))],
        avoid=lambda x: 1 - x[0],
        horizon=4,
    )
    x = np.array([[0.2, 0.5, 0.3], [-1.8, -1.5, 1.0]])
    energy = x[0] + x[1] ** 2 / 2
    check(solution := bm.solve(problem), x, 1 - energy * [0.64, 0.64, 1], 0.1)
    assert solution.simulate(x[:, 0]).status == "blocked"


def test_a_jump_at_a_set_time():
    solution = bm.solve(replace(DRIFT, jumps=[bm.Jump(lambda x: x + 0.4, at=[0.3])]))
    for t, shift in ((0, 0.4), (0.3, 0.4), (0.301, 0.0)):
        check(solution, X, 2 - X - (1 - t) / 2 - shift, t=t)
    assert solution.achieved([0.0]) == pytest.approx(1.1)
    assert solution.trusted([[0.0, 4.4]]).tolist() == [True, False]


@pytest.mark.parametrize(("most", "is_quicker"), [(1.0, True), (0.9, None), (1.5, None)])
def test_a_warm_start_changes_only_the_time(most, is_quicker):
    problem = replace(BRAKING, controls=bm.Box({"u": (-most, most)}))
    cold, warm = bm.solve(problem, 101), bm.solve(problem, 101, initial=bm.solve(BRAKING, 101))
    check(warm, PLANE, braking(PLANE, most), 5e-3)
    assert not is_quicker or warm.stats.iterations < cold.stats.iterations / 2


def test_a_warm_start_that_is_too_timid_is_not_believed():
    timid = bm.solve(replace(BRAKING, avoid=lambda x: np.minimum(1 - x[0], 0.2)), 101)
    check(bm.solve(BRAKING, 101, initial=timid), PLANE, braking(PLANE), 5e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"discount": -1, "horizon": None}, "grow for ever"),
        ({"discount": lambda x, u: 1}, "discount"),
        ({"avoid": None, "start": lambda x: x[0], "discount": 1}, "takes no discount"),
        ({"avoid": None, "start": lambda x: x[0], "noise": [1]}, "takes no chance"),
        ({"terminal_value": bm.Map(np.eye(2), [(0, 1)] * 2)}, "map of 2"),
        ({"jumps": [bm.Jump(lambda x: x - 1, 1.0)]}, "counts none"),
        ({"controls": bm.Box({"u": (lambda x: x[0], 1)})}, "No control was found"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(replace(DRIFT, **changes), 21)


def test_a_file_says_the_same(tmp_path):
    path = tmp_path / "barrier.toml"
    path.write_text("""
        avoid = "x >= 2"
        terminal_value = "1 - x"
        discount = -1
        horizon = 1
        constraint = "u >= -0.5"
        [states]
        x = [-3, 5]
        [controls]
        u = [-2, 0.5]
        [dynamics]
        x = "u + 1"
    """)
    bm.solve(bm.read_problem(path)).save(tmp_path / "barrier.nc")
    check(bm.load(tmp_path / "barrier.nc"), X, np.minimum(np.e * (0.5 - X), 2 - X), 3e-3)
