"""Problems at the limit of one method or another, each with its right answer."""

import signal
from dataclasses import replace

import numpy as np
import pytest
from accuracy.classics import CLASSICS
from accuracy.families import generated
from accuracy.scoring import score
from grids import ROUGH, seeded
from known import cube, least_time
from scipy.stats import norm

import bellmin as bm

ROOM = dict.fromkeys("xy", bm.Walls(-2, 2))
METHODS = ["fast-marching", "policy", "semi-lagrangian"]


def is_right(solution, x, truth, within):
    miss = abs(solution.value(x) - truth)
    return miss <= solution.error(x) and miss <= within * abs(truth)


TOO_LOW = pytest.mark.xfail(reason="3% low on this grid", raises=AssertionError, strict=True)


@pytest.mark.filterwarnings(ROUGH)
@pytest.mark.parametrize("nodes", [None, pytest.param(151, marks=TOO_LOW)])
def test_a_barred_direction_that_is_oblique_to_the_grid(nodes):
    """Grushin's plane, turned. At the origin it cannot move along b."""
    c, s = np.cos(0.9), np.sin(0.9)

    def flow(x, u):
        along = (c * x[0] + s * x[1]) * u[1]
        return [c * u[0] - s * along, s * u[0] + c * along]

    problem = least_time(states=cube(2, 2), dynamics=flow, target=[0, 0])
    solution = bm.solve(problem, nodes, method="policy")
    assert solution.stats.stand_in and is_right(solution, [c, s], 1, 0.01)


@pytest.mark.filterwarnings(ROUGH)
@pytest.mark.parametrize(("nodes", "within"), [(41, 0.03), (120, 0.004)])
def test_chosen_noise_that_is_oblique_to_the_grid(nodes, within):
    def cost(x, u):
        wave = np.sin(x[0] + x[1])
        return wave + 0.98 * np.maximum(0.04 * wave, wave)

    problem = bm.Problem(
        states=dict.fromkeys("xy", bm.Periodic(0, 2 * np.pi)),
        controls=bm.Box({"u": (0.2, 1)}),
        dynamics=lambda x, u: [0, 0],
        noise=lambda x, u: [[0.6 * u[0], 0], [0.8 * u[0], 0]],
        cost=cost,
        discount=1,
    )
    assert is_right(bm.solve(problem, nodes), [1, 0.3], np.sin(1.3), within)


@pytest.mark.parametrize("top", [0.2, 0.4, 1.5])
def test_what_an_edge_does_under_noise_is_in_the_error(top):
    """Leland's owners. With no curvature at the edge, the whole option to default is bent."""
    problem = bm.Problem(
        states={"d": (0, top)},
        dynamics=lambda x, u: [0],
        noise=lambda x: [0.1 * x[0]],
        cost=lambda x, u: x[0] - 0.04,
        stopping_cost=lambda x: 0,
        discount=0.02,
        maximize=True,
    )
    solution, power = bm.solve(problem), np.sqrt(4.25) - 0.5
    barrier, x = 0.04 * power / (1 + power), np.linspace(0.05, 0.9 * top, 9)
    misses = abs(solution.value([x]) - 50 * (x - 0.04 + (0.04 - barrier) * (barrier / x) ** power))
    assert (misses <= solution.error([x])).all() and solution.error([x[-1]]) < 10 * misses[-1]


@pytest.mark.parametrize("nodes", [None, 495])
@pytest.mark.parametrize(("power", "within"), [(-2, 2e-3), (-3, 5e-3)])
def test_power_utility(power, within, nodes):
    problem = bm.Problem(
        states={"w": (0.01, 100)},
        controls=bm.Box({"c": (0.001, 1), "share": (0, 2)}),
        dynamics=lambda x, u: [x[0] * (0.02 + 0.04 * u[1] - u[0])],
        noise=lambda x, u: [0.2 * u[1] * x[0]],
        cost=lambda x, u: (u[0] * x[0]) ** power / power,
        discount=0.04,
        maximize=True,
    )
    aversion = 1 - power
    spent = (0.04 - power * (0.02 + 0.02 / aversion)) / aversion
    assert is_right(
        bm.solve(problem, nodes, focus={"w": 0.01}), [1], spent**-aversion / power, within
    )


@pytest.mark.parametrize("nodes", [None, 150])
def test_the_chance_of_a_hit(nodes):
    problem = bm.Problem(
        states={"x": (-2, 5)},
        dynamics=lambda x, u: [0.3],
        noise=[0.5],
        cost=lambda x, u: 0,
        horizon=2,
        target=lambda x: x[0],
        terminal_cost=lambda x: 1.0 * (x[0] <= 0),
    )
    chance = norm.cdf(-0.9 / 0.5**0.5) + np.exp(-0.72) * norm.cdf(0.3 / 0.5**0.5)
    assert is_right(bm.solve(problem, nodes), [0.3], chance, 1e-3)


@pytest.mark.slow
def test_the_chance_of_a_hit_that_is_told_by_its_time():
    """Monte Carlo gives 0.354."""
    problem = bm.Problem(
        states=cube(2, 3),
        controls=bm.Ball(["u", "v"], 0.3),
        dynamics=lambda x, u: u,
        noise=[0.5, 0.5],
        cost=lambda x, u: 0,
        horizon=2,
        target=lambda x: np.hypot(*x) - 1,
        terminal_cost=lambda x, t: 1.0 * (t < 2),
    )
    assert bm.solve(problem, 121).value([1.3, 0]) == pytest.approx(0.354, abs=3e-3)


@pytest.mark.parametrize("method", METHODS[1:])
def test_a_terminal_cost_is_that_within_the_target(method):
    problem = least_time(
        states=cube(2, 2),
        target=lambda x: np.hypot(*x) - 0.5,
        terminal_cost=lambda x: 1.0 * (np.hypot(*x) <= 0.5),
    )
    solution, x = (
        bm.solve(problem, 80, method=method),
        np.array([[1, -0.7, 0.53], [0.4, 1.2, 0.05]]),
    )
    assert solution.value(x) == pytest.approx(np.hypot(*x) + 0.5, rel=2e-3)
    assert solution.achieved(x) == pytest.approx(np.hypot(*x) + 0.5, rel=2e-2)


HEATER = bm.Problem(
    states={"T": (15, 25)},
    controls=bm.Finite("u", [0, 1]),
    dynamics=lambda x, u: [-0.1 * (x[0] - 10) + 2 * u[0]],
    cost=lambda x, u: (x[0] - 20) ** 2 + u[0],
)


@pytest.mark.parametrize("nodes", [11, 100, 101, None])
@pytest.mark.parametrize("method", METHODS[1:])
def test_with_no_free_rest_the_value_is_unbounded(method, nodes, request):
    if (method, nodes) == ("policy", 11):
        reason = "it fails to settle, without naming the cause"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=bm.NotConverged, strict=True))
    with pytest.raises(bm.ProblemError, match="never dies away"):
        bm.solve(HEATER, nodes, method=method)


def test_a_rest_that_chatters_for_free_is_one():
    solution = bm.solve(replace(HEATER, cost=lambda x, u: (x[0] - 20) ** 2), 101)
    assert solution.value([21]) == pytest.approx(1000 * np.log(1.1) - 95, rel=0.05)


def test_long_steps_say_that_they_cannot_chatter():
    with pytest.raises(bm.ProblemError, match=r'chattering, give method="policy"'):
        bm.solve(replace(HEATER, cost=lambda x, u: (x[0] - 20) ** 2), 101, method="semi-lagrangian")


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("beyond", [0.05, 0.3])
def test_a_best_rest_beyond_the_window_is_not_trusted(method, beyond):
    """Without the edge the value is p times the squared distance from that rest."""
    centre, p = np.array([[2 + beyond], [0.3]]), (4.25**0.5 - 0.5) / 2
    problem = bm.Problem(
        states={"x": (-2, 2), "y": (-2, 2)},
        controls=bm.Box({"u": (-5, 5), "v": (-5, 5)}),
        dynamics=lambda x, u: u,
        cost=lambda x, u: (x[0] - centre[0, 0]) ** 2 + (x[1] - centre[1, 0]) ** 2 + u @ u,
        discount=0.5,
    )
    solution, x = bm.solve(problem, 151, method=method), seeded(beyond).uniform(-2, 2, (2, 400))
    is_covered = abs(solution.value(x) - p * ((x - centre) ** 2).sum(axis=0)) <= solution.error(x)
    assert is_covered[solution.trusted(x)].all() and not solution.trusted([1.9, 0.3])


def test_a_rest_at_a_kink_in_the_dynamics():
    problem = bm.Problem(
        states={"a": bm.Walls(-1, 10)},
        controls=bm.Box({"c": (0.01, 5)}),
        dynamics=lambda x, u: [1 + np.where(x[0] < 0, 0.2, 0.02) * x[0] - u[0]],
        cost=lambda x, u: -1 / u[0],
        discount=0.05,
        maximize=True,
    )
    for nodes in (None, 401, 1601):
        assert is_right(bm.solve(problem, nodes), [0], -20, 1e-3)


@pytest.mark.slow
def test_the_law_tracks_over_a_long_horizon():
    problem = bm.Problem(
        states={"x": (-3, 3)},
        controls=bm.Box({"u": (-2, 2)}),
        dynamics=lambda x, u: u,
        cost=lambda x, u, t: (x[0] - np.sin(t)) ** 2 + u[0] ** 2,
        horizon=1000,
    )
    assert bm.solve(problem, 101).achieved([1]) == pytest.approx(250, rel=1e-3)


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
def test_the_law_pumps_an_oscillator_over_a_long_horizon(monkeypatch):
    """Its functions do not take the time, but its value swings with it."""
    problem = bm.Problem(
        states=cube(2, 2),
        controls=bm.Box({"u": (-0.02, 0.02)}),
        dynamics=lambda x, u: [x[1], u[0] - x[0]],
        cost=lambda x, u: 0,
        horizon=20 * np.pi,
        terminal_cost=lambda x: x[0],
    )
    assert bm.solve(problem, 41).achieved([0.3, 0]) == pytest.approx(0.3 - 0.8, rel=0.01)
    monkeypatch.setattr("bellmin.formulations.slices.SLICE_BYTES", 8 * 41**2 * 30)
    assert "few-slices" in bm.solve(problem, 41).stats.doubts


@pytest.mark.filterwarnings(ROUGH)
@pytest.mark.parametrize(("method", "within"), list(zip(METHODS, [1e-6, 1e-6, 0.05], strict=True)))
def test_a_run_reaches_a_target_on_a_wall(method, within):
    solution = bm.solve(least_time(states=ROOM, target=lambda x: 2 - x[0]), 81, method=method)
    run = solution.simulate([1, 0], 5)
    assert run.status == "reached" and run.time[-1] == pytest.approx(1, rel=within)


@pytest.fixture(scope="module")
def round_a_steep_obstacle():
    problem = least_time(
        states=ROOM,
        target=lambda x: np.hypot(x[0] - 1, x[1]) - 0.3,
        obstacle=lambda x: (x[0] / 0.3) ** 10 + x[1] ** 10 - 1,
    )
    return bm.solve(problem, 81)


def test_a_run_passes_a_steep_obstacle(round_a_steep_obstacle):
    run = round_a_steep_obstacle.simulate([-1, 0.1], 8)
    assert run.status == "reached" and run.time[-1] == pytest.approx(2.6, rel=0.01)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
def test_ctrl_c_within_a_kernel_is_a_keyboard_interrupt(round_a_steep_obstacle):
    x = seeded("ctrl-c").uniform([-0.4, -1.1], [-0.3, 1.1], (3000, 2)).T
    round_a_steep_obstacle.value(x)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(5):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, 0.02)
                while True:
                    round_a_steep_obstacle.value(x)
    finally:
        signal.signal(signal.SIGALRM, before)


def on_a_map(blocked, nodes=None):
    walls = bm.Map(blocked, [(0, count - 1) for count in blocked.shape]).distance()
    states = {
        name: bm.Walls(-0.5, count - 0.5) for name, count in zip("xy", blocked.shape, strict=True)
    }
    return bm.solve(least_time(states=states, target=[1, 1], obstacle=lambda x: walls(*x)), nodes)


@pytest.mark.parametrize("seed", range(15))
def test_a_pixel_whose_four_neighbours_are_blocked_is_sealed(seed):
    rng = seeded("sealed", seed)
    shape = rng.integers(30, 100, 2) if seed else (96, 44)
    i, j = rng.integers(5, np.subtract(shape, 3)) if seed else (37, 34)
    blocked = np.zeros(shape, bool)
    blocked[[i - 1, i + 1, i, i], [j, j, j - 1, j + 1]] = True
    assert (
        on_a_map(blocked).value(rng.uniform(-0.4, 0.4, (2, 50)) + np.c_[[i, j]]) == np.inf
    ).all()


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
@pytest.mark.parametrize("nodes", range(14, 40, 2))
def test_crossing_walls_hold_on_any_grid(nodes):
    blocked = np.zeros((64, 64), bool)
    blocked[32] = blocked[:, 32] = True
    assert (on_a_map(blocked, nodes).value([[54, 54, 10], [54, 10, 54]]) == np.inf).all()


def test_crossing_walls_are_no_gap():
    blocked = np.zeros((512, 512), bool)
    blocked[264, :476] = blocked[231:298, 99] = True
    assert on_a_map(blocked).stats.doubts == []


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
def test_the_mountain_cars_error_is_a_number():
    problem = bm.Reachability(
        states={"x": (-1.2, 0.6), "v": (-0.07, 0.07)},
        controls=bm.Box({"u": (-1, 1)}),
        dynamics=lambda x, u: [x[1], 0.001 * u[0] - 0.0025 * np.cos(3 * x[0])],
        reach=lambda x: 0.5 - x[0],
        horizon=200,
    )
    solution = bm.solve(problem)
    assert np.isfinite([solution.error([-0.4, 0], t) for t in (0, 130)]).all()
    assert solution.value([-0.4, 0], 130) == pytest.approx(0.2875, abs=1e-3)


@pytest.fixture(scope="module")
def tracking_bounds():
    """For each constant in `avoid`, the least bound that is found, and its error."""

    def bound(room):
        problem = bm.Reachability(
            states={"r": (-1.5, 1.5), "v": (-2, 2)},
            controls=bm.Box({"u": (-0.984, 0.984)}),
            disturbances=bm.Box({"d": (-0.5, 0.5)}),
            dynamics=lambda x, u, d: [x[1] - d[0], u[0]],
            avoid=lambda x: room - abs(x[0]),
        )
        solution = bm.solve(problem, 101)
        return room - solution.values.max(), solution.error([0, 0])

    return np.transpose([bound(room) for room in (0, 0.5, 1)])


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
def test_a_constant_added_to_avoid_changes_nothing_else(tracking_bounds):
    bounds, errors = tracking_bounds
    assert np.ptp(bounds) < 1e-4 and (abs(bounds - 0.25 / 0.984) < errors).all()


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
@pytest.mark.xfail(reason="the plateau is worn down by a cell, to 0.288", strict=True)
def test_the_tracking_bound_is_right_to_five_percent(tracking_bounds):
    assert tracking_bounds[0] == pytest.approx(0.25 / 0.984, rel=0.05)


def test_a_path_that_ends_on_an_edge_is_trusted():
    case = CLASSICS["liquidation"]
    assert score(case, *case.sample(seeded("liquidation")), 1478).trusted > 0.9


@pytest.mark.slow
@pytest.mark.xfail(
    reason="at some edges an oblique control is used up in staying inside, and never arrives",
    raises=bm.NotConverged,
    strict=True,
)
@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
def test_a_turned_double_integrator_reaches_a_point_from_all_of_its_window():
    exact, _ = generated("to a point", 1)
    assert bm.solve(exact.problem, method="policy").stats.error < np.inf
