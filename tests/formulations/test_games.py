"""A `Problem` with an opponent."""

import math
from dataclasses import replace

import numpy as np
import pytest
from accuracy import games
from accuracy.games import CHASE
from accuracy.scoring import score
from grids import COARSE, NARROW, OFF_NODE, ROUGH, UNTRACED, drawn, seeded
from known import cube, fitted_order, norm, scatter

import bellmin as bm
from bellmin.methods import policy_iteration

QUADRATIC = games.quadratic().problem


@pytest.mark.parametrize(
    ("name", "fewest", "most", "within"),
    [
        ("chase", 41, 71, 1e-2),
        ("chase_by_heading", 31, 41, 1e-2),
        ("crosswind", 41, 71, 1e-2),
        ("chase_round_a_disc", 51, 71, 0.1),
        ("quadratic", 31, 61, 1e-3),
        ("quadratic_to_a_horizon", 41, 101, 1e-3),
        ("weak_motor", 41, 101, 1e-3),
        ("outguessed", 81, 101, 1e-2),
        ("pinned_to_a_wall", 201, 301, 3e-2),
    ],
)
def test_known_answers(name, fewest, most, within, request):
    case = getattr(games, name)()
    found = score(case, *case.sample(seeded(name)), *drawn(name, fewest, most))
    assert found.off < within and found.covered >= 0.95 and found.trusted > 0.9, found
    if name == "chase_round_a_disc":
        request.applymarker(pytest.mark.xfail(reason="it is 4% off, and says 30%", strict=True))
    assert not found.doubts, found


def test_the_chase_is_of_second_order():
    nodes, errors = (31, 61, 121), []
    for count in nodes:
        solution = bm.solve(CHASE, count)
        x = scatter(solution, share=0.8)
        errors.append(np.abs(solution.value(x) - 2 * np.maximum(norm(x) - 0.5, 0)).mean())
    assert fitted_order(nodes, errors) > 1.8
    assert solution.stats.minimizer.count("exact") == 2


@pytest.mark.parametrize("radius", [1, 1.2, 2])
def test_an_opponent_who_is_no_weaker_is_never_caught(radius):
    solution = bm.solve(replace(CHASE, disturbances=bm.Ball(["a", "b"], radius)), 61)
    x = scatter(solution, share=0.95)
    value, outside = solution.value(x), norm(x) > 0.5
    assert np.isinf(value[norm(x) > 0.7]).all()
    assert (np.isinf(value) | np.isinf(solution.error(x)))[outside & (norm(x) > 0.6)].all()


@pytest.mark.parametrize("ending", [{"discount": 0.5}, {"horizon": 4}])
@pytest.mark.filterwarnings(ROUGH)
def test_braking_against_an_opponent(ending):
    """Half of the force is left, so the car stops within v^2."""
    problem = bm.Problem(
        states={"x": (-3, 2), "v": (-2, 2)},
        controls=bm.Box({"u": (-1, 1)}),
        disturbances=bm.Box({"d": (-0.5, 0.5)}),
        dynamics=lambda x, u, d: [x[1], u[0] + d[0]],
        cost=lambda x, u: x @ x,
        obstacle=lambda x: 1.5 - x[0],
        **ending,
    )
    solution = bm.solve(problem, 61)
    x = scatter(solution, share=0.9)
    room = 1.5 - x[0] - np.maximum(x[1], 0) ** 2
    wrong = np.isfinite(solution.value(x)) != (room > 0)
    assert wrong.mean() < 0.06 and np.isinf(solution.error(x)[wrong]).mean() > 0.95
    assert solution.simulate([0.0, 1.0], 3).status == "finished"


@pytest.mark.filterwarnings(NARROW)
def test_where_the_opponent_forces_an_edge_is_not_trusted():
    """Beyond x = 1 it is the stronger."""
    problem = bm.Problem(
        states={"x": (-0.8, 3)},
        controls=bm.Box({"u": (-1, 1)}),
        disturbances=bm.Box({"d": (-1, 1)}),
        dynamics=lambda x, u, d: u + x * d,
        cost=lambda x, u: x[0] ** 2,
        discount=0.2,
    )
    solution = bm.solve(problem, 201)
    assert solution.trusted([[-0.5, 0, 0.5, 1.5, 2.5]]).tolist() == [True] * 3 + [False] * 2


@pytest.mark.parametrize("point", [bm.Box({"d": (0, 0)}), bm.Finite(["d"], [0])])
@pytest.mark.parametrize("ending", [{}, {"horizon": 1}])
def test_a_disturbance_of_one_point_changes_nothing(point, ending):
    given = replace(QUADRATIC, disturbances=point, **ending)
    calm = {"dynamics": lambda x, u: [x[1], u[0]], "cost": lambda x, u: x @ x + u[0] ** 2}
    one, other = (bm.solve(p, 31) for p in (given, replace(given, disturbances=None, **calm)))
    assert np.array_equal(one.values, other.values)
    assert one.disturbance([1, 1]).tolist() == [0]
    assert not one.simulate([1, 1], 0.1).disturbances.any()


@pytest.mark.filterwarnings(UNTRACED)
def test_other_forms_of_one_game_agree():
    """Two points hold all of a box's worst cases, and a function with no tape is sampled."""
    box = replace(games.weak_motor().problem, dynamics=lambda x, u, d: u + d, discount=0.5)
    others = [
        replace(box, disturbances=bm.Finite(["d"], [-0.5, 0.5])),
        replace(
            box,
            dynamics=lambda x, u, d: (
                u + np.frombuffer(np.asarray(d).tobytes()).reshape(np.shape(d))
            ),
        ),
    ]
    first, *rest = (bm.solve(problem, 81) for problem in (box, *others))
    assert rest[0].values == pytest.approx(first.values, abs=1e-7)
    assert "sampled" in rest[1].stats.minimizer
    x = scatter(first, share=0.9)
    assert (np.abs(rest[1].value(x) - first.value(x)) <= first.error(x) + rest[1].error(x)).all()


def _random_game(seed):
    rng = seeded("game", seed)
    a, b, c = rng.normal(size=(3, 2, 2))
    sets = [bm.Ball(["u", "v"]), bm.Box({"u": (-1, 1), "v": (-1, 0.5)})]
    opposed = [bm.Ball(["a", "b"], 0.6), bm.Box({"a": (-0.5, 0.8), "b": (-0.3, 0.3)})]
    effort, waves = rng.choice([0, 0.3]), rng.uniform(1, 3, 2)
    return bm.Problem(
        states={"x": bm.Periodic(-math.pi, math.pi), "y": (-2, 2)},
        controls=sets[seed % 2],
        disturbances=opposed[seed // 2 % 2],
        dynamics=lambda x, u, d: a @ [np.sin(x[0]), x[1]] / 2 + b @ u + c @ d,
        cost=lambda x, u, d: (
            2 + np.cos(x[0]) * np.sin(waves @ [np.sin(x[0]), x[1]]) + effort * (u @ u - d @ d)
        ),
        discount=0.1,
    )


@pytest.mark.filterwarnings(COARSE, NARROW, OFF_NODE)
@pytest.mark.parametrize("seed", range(8))
def test_policy_iteration_ends_where_the_slow_iteration_does(seed):
    quick, slow = (
        bm.solve(_random_game(seed), [16, 13], order=1, method=method, tol=1e-8)
        for method in ("policy", "value")
    )
    assert quick.values == pytest.approx(slow.values, abs=1e-4)


def test_the_players_take_turns_once_the_iteration_stalls():
    turns = policy_iteration._Turns(is_game=True)
    held = [turns.after(change, False) or turns.holds for change in [1.0] * 9 + [0.01, 0.5]]
    assert held == [False] * 7 + [True, True, False, True]


def test_both_players_in_closed_loop():
    solution, start = bm.solve(CHASE, 61), [2.0, 1.5]
    assert solution.disturbance(start) == pytest.approx([0.4, 0.3], abs=5e-3)
    assert solution.disturbance([[2.0], [1.5]], u=[0, 0]).shape == (2, 1)
    worst = solution.simulate(start)
    assert worst.status == "reached" and worst.cost[-1] == pytest.approx(4, rel=1e-3)
    assert worst.disturbances.shape == worst.controls.shape
    assert solution.achieved(start) == pytest.approx(4, rel=1e-3)
    lucky = solution.simulate(start, disturbance="random", seed=0)
    assert lucky.cost[-1] < 3 and 0 < norm(lucky.disturbances).max() <= 0.5
    calm = solution.simulate(start, disturbance=lambda x, t: [0, 0])
    assert calm.cost[-1] == pytest.approx(2, rel=1e-3)
    slow = solution.simulate(start, policy=lambda x, t: -0.75 * x / norm(x))
    assert slow.cost[-1] == pytest.approx(8, rel=1e-3)


@pytest.mark.filterwarnings(ROUGH)
def test_the_opponent_answers_the_control_that_it_sees():
    solution = bm.solve(games.outguessed().problem, 41)
    assert solution.disturbance([[1.0, 1.0]], u=[[0.6, -2]]) == pytest.approx(
        np.array([[0.3, -1]]), abs=1e-3
    )


@pytest.mark.filterwarnings(ROUGH)
def test_no_disturbance_drives_a_run_into_an_obstacle_or_a_wall():
    case = games.chase_round_a_disc()
    solution, starts = bm.solve(case.problem, 61), case.sample(seeded("runs"))[0][:, :12]
    starts = starts[:, np.isfinite(solution.value(starts))]
    for pushing in ("worst", "random", lambda x, t: -0.5 * x / norm(x)):
        assert {run.status for run in solution.simulate(starts, disturbance=pushing, seed=1)} == {
            "reached"
        }
    run = bm.solve(games.pinned_to_a_wall().problem, 101).simulate(
        [0.1], disturbance=lambda x, t: -0.5
    )
    assert run.status == "finished" and run.states.min() >= 0


def test_an_opponent_and_noise():
    """The noise adds its variance times P over the discount."""
    problem = replace(games.quadratic_to_a_horizon().problem, horizon=None, discount=1, noise=[0.3])
    p = (math.sqrt(4) - 1) / 1.5  # 3 P^2 / 4 + P = 1
    assert bm.solve(problem, 101).value([1.0]) == pytest.approx(p * (1 + 0.09), rel=1e-4)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"discount": 0}, "needs a discount, a target or a horizon"),
        ({"disturbances": None}, "asks for d, the disturbance"),
        ({"disturbances": (-1, 1)}, "disturbances must be a Box"),
        ({"disturbances": bm.Box({"u": (0, 1)})}, "'u' is a duplicate"),
        ({"dynamics": lambda x, u: [x[1], u[0]], "cost": lambda x, u: 1}, "play no part"),
        ({"obstacle": lambda x, d: x[0]}, r"called as obstacle\(x\) or obstacle\(x, t\)"),
        ({"dynamics": lambda x, u, d: [x[1], u[0] + d[0] * np.log(x[0])]}, "dynamics is NaN at"),
    ],
)
def test_bad_input(parts, words):
    with pytest.raises(bm.ProblemError, match=words), np.errstate(all="ignore"):
        bm.solve(replace(QUADRATIC, **parts), 11)


def test_options_that_need_an_opponent():
    solution = bm.solve(
        bm.Problem(states=cube(1, 1), controls=bm.Ball("u"), dynamics=lambda x, u: u, target=[0]),
        21,
    )
    with pytest.raises(bm.ProblemError, match="no disturbance"):
        solution.disturbance([0.5])
    with pytest.raises(bm.ProblemError, match="no disturbance"):
        solution.simulate([0.5], disturbance="random")
